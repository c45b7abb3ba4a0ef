/* The dense parts of a solve by traces. A cell has BLOCK unknowns, of which the other cells see SEEN combinations. */

/* So many rows at a time, whose sums stay in the registers. */
enum { AT_ONCE = 3 };

INLINE void within_cell(int together, const double *table, const int *rows, const lanes *b, lanes *x, long stride,
                        lanes *traces, long trace_stride) {
    lanes own[BLOCK][4];
    for (int j = 0; j < BLOCK; j++)
        for (int g = 0; g < together; g++) own[j][g] = b[g * stride + rows[j]];
#pragma GCC unroll 4
    for (int first = 0; first < BLOCK + SEEN; first += AT_ONCE) {
        lanes sum[AT_ONCE][4] = {0};
        for (int j = 0; j < BLOCK; j++)
            for (int i = 0; i < AT_ONCE && first + i < BLOCK + SEEN; i++)
                for (int g = 0; g < together; g++) sum[i][g] += table[(first + i) * BLOCK + j] * own[j][g];
        for (int i = 0; i < AT_ONCE && first + i < BLOCK + SEEN; i++)
            for (int g = 0; g < together; g++) {
                if (first + i < BLOCK) x[g * stride + rows[first + i]] = sum[i][g];
                else traces[g * trace_stride + first + i - BLOCK] = sum[i][g];
            }
    }
}

/* Each cell's table takes its part of b to its part of x, and then to its traces. */
void within_cells(long groups, long cells, const double *tables, const int *rows, const lanes *b, lanes *x, long stride,
                  lanes *traces) {
#define CALL(n) for (long c = 0; c < cells; c++) within_cell(n, tables + c * (BLOCK + SEEN) * BLOCK, rows + c * BLOCK, \
    b + g * stride, x + g * stride, stride, traces + (g * cells + c) * SEEN, cells * SEEN)
    OVER_GROUPS(CALL)
#undef CALL
}

INLINE void from_neighbours(int together, const double *table, const int *rows, const int *columns,
                            const lanes *restrict traces, long trace_stride, lanes *restrict x, long stride) {
    lanes seen[FELT][4];
    for (int j = 0; j < FELT; j++)
        for (int g = 0; g < together; g++) seen[j][g] = traces[g * trace_stride + columns[j]];
    for (int i = 0; i < BLOCK; i++)
        for (int g = 0; g < together; g++) {
            lanes sum = x[g * stride + rows[i]];
            for (int j = 0; j < FELT; j++) sum -= table[i * FELT + j] * seen[j][g];
            x[g * stride + rows[i]] = sum;
        }
}

/* Each cell's part of x loses its table times the FELT traces that it lists. */
void between_cells(long groups, long cells, const double *tables, const int *rows, const int *columns,
                   const lanes *traces, lanes *x, long stride) {
#define CALL(n) for (long c = 0; c < cells; c++) from_neighbours(n, tables + c * BLOCK * FELT, rows + c * BLOCK, \
    columns + c * FELT, traces + g * cells * SEEN, cells * SEEN, x + g * stride, stride)
    OVER_GROUPS(CALL)
#undef CALL
}
