/* The linear maps that have more structure than a sparse matrix. */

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

INLINE lanes sum_square(long width, const double *first, const double *second, const lanes *x, long stride) {
    lanes total = splat(0);
    long i = 0;
    for (; i + 6 <= width; i += 6) {
        lanes part[6] = {0};
        for (long j = 0; j < width; j++)
            for (int p = 0; p < 6; p++) part[p] += second[j] * x[(i + p) * stride + j];
        for (int p = 0; p < 6; p++) total += first[i + p] * part[p];
    }
    for (; i < width; i++) {
        lanes part = splat(0);
        for (long j = 0; j < width; j++) part += second[j] * x[i * stride + j];
        total += first[i] * part;
    }
    return total;
}

/* In a lattice of `size` points in two or three dimensions, whose lines and planes have these lengths. */
void sum_windows(long groups, long rows, long dim, long width, long size, long line, long plane, const long *starts,
                 const double *weights, const lanes *x, lanes *y) {
    for (long g = 0; g < groups; g++, x += size)
        for (long row = 0; row < rows; row++) {
            const double *own = weights + row * dim * width, *last_two = own + (dim - 2) * width;
            lanes total = splat(0);
            for (long i = 0; i < (dim == 3 ? width : 1); i++)
                total += (dim == 3 ? own[i] : 1) * sum_square(width, last_two, last_two + width, x + starts[row] + i * plane, line);
            *y++ = total;
        }
}
