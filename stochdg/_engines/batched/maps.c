/* The linear maps that have more structure than a sparse matrix. Follows fft.h. */

/* The table comes in tiles of TILE rows, as [tile][column][row], whose sums all stay in registers. */
INLINE void contract_lines(int together, long line, long rows, long columns, long after, const double *table,
                           const lanes *x, lanes *y) {
    const lanes *in[4];
    lanes *out[4];
    for (int v = 0; v < together; v++) {
        long i = (line + v) / after, k = (line + v) % after;
        in[v] = x + i * columns * after + k, out[v] = y + i * rows * after + k;
    }
    for (long first = 0; first < rows; first += TILE) {
        lanes sum[4][TILE] = {0};
        for (long l = 0; l < columns; l++, table += TILE)
#pragma GCC unroll 4
            for (int v = 0; v < together; v++)
#pragma GCC unroll 8
                for (int j = 0; j < TILE; j++) sum[v][j] += table[j] * in[v][l * after];
#pragma GCC unroll 8
        for (int j = 0; j < TILE; j++)
#pragma GCC unroll 4
            for (int v = 0; v < together; v++)
                if (first + j < rows) out[v][(first + j) * after] = sum[v][j];
    }
}

/* y[i][j][k] = sum_l table[j][l] x[i][l][k] */
void contract_axis(long before, long rows, long columns, long after, const double *table, const lanes *x, lanes *y) {
    long line = 0;
    for (; line + 4 <= before * after; line += 4) contract_lines(4, line, rows, columns, after, table, x, y);
    for (; line < before * after; line++) contract_lines(1, line, rows, columns, after, table, x, y);
}

/* The same where the table's rows are `cells` times `line`, and their transform over the cells is sparse. Its entry p
 * takes column `columns[p]` to `places[p]` of the complex lines, each of which holds two real ones. */
void synthesise(long before, long cells, long line, long side, long after, long entries, const long *places,
                const long *columns, const number *values, const plan *f, pair *work, const lanes *x, lanes *y) {
    long pairs = (line + 1) / 2;
    for (long i = 0; i < before; i++)
        for (long k = 0; k < after; k++) {
            const lanes *in = x + i * side * after + k;
            lanes *out = y + i * cells * line * after + k;
            memset(work, 0, cells * pairs * sizeof(pair));
            for (long p = 0; p < entries; p++)
                work[places[p]].re += values[p].re * in[columns[p] * after], work[places[p]].im += values[p].im * in[columns[p] * after];
            transform_scrambled(f, pairs, work, pairs);
            for (long c = 0; c < cells; c++)
                for (long a = 0; a < line; a++) out[(c * line + a) * after] = a % 2 ? work[c * pairs + a / 2].im : work[c * pairs + a / 2].re;
        }
}

INLINE lanes sum_square(const double *first, const double *second, const lanes *x, long stride) {
    lanes total = splat(0);
    lanes part[WIDTH] = {0};
    for (int i = 0; i < WIDTH; i++, x += stride)
#pragma GCC unroll 16
        for (int j = 0; j < WIDTH; j++) part[j] += first[i] * x[j];
#pragma GCC unroll 16
    for (int j = 0; j < WIDTH; j++) total += second[j] * part[j];
    return total;
}

/* In a lattice of `size` points in two or three dimensions, whose lines and planes have these lengths. */
void sum_windows(long groups, long rows, long dim, long size, long line, long plane, const long *starts,
                 const double *weights, const lanes *x, lanes *y) {
    const long width = WIDTH;
    for (long g = 0; g < groups; g++, x += size)
        for (long row = 0; row < rows; row++) {
            const double *own = weights + row * dim * width, *last_two = own + (dim - 2) * width;
            lanes total = splat(0);
            for (long i = 0; i < (dim == 3 ? width : 1); i++)
                total += (dim == 3 ? own[i] : 1) * sum_square(last_two, last_two + width, x + starts[row] + i * plane, line);
            *y++ = total;
        }
}
