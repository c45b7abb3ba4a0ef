/* A sparse matrix in panels of four rows that share their columns, so that each load of x serves four entries. */

#if SINGLE
typedef float entry;
#else
typedef double entry;
#endif

INLINE void add_column(int together, const entry *values, const lanes *x, long stride, lanes sum[][4]) {
    for (int g = 0; g < together; g++)
        for (int i = 0; i < 4; i++) sum[g][i] += values[i] * x[g * stride];
}

INLINE void multiply_panel(int together, long first, long step, long p, long end, const int *columns,
                           const entry *values, const lanes *x, const lanes *z, lanes *y, long stride) {
    lanes sum[4][4] = {0};
    if (together == 1) {
#if LANES == 1
        /* The panel's rows fill a register. */
        typedef double four __attribute__((vector_size(32)));
        four part[2] = {0};
        for (; p + 2 <= end; p += 2)
            for (int j = 0; j < 2; j++) {
                const entry *v = values + 4 * (p + j);
                part[j] += (four){v[0], v[1], v[2], v[3]} * x[columns[p + j]];
            }
        for (int i = 0; i < 4; i++) sum[0][i] = part[0][i] + part[1][i];
#else
        for (; p + 2 <= end; p += 2)
            for (int j = 0; j < 2; j++) add_column(1, values + 4 * (p + j), x + columns[p + j], stride, sum + j);
        for (int i = 0; i < 4; i++) sum[0][i] += sum[1][i];
#endif
    }
    for (; p < end; p++) add_column(together, values + 4 * p, x + columns[p], stride, sum);
    for (int g = 0; g < together; g++)
        for (int i = 0; i < 4; i++) {
            long row = g * stride + first + i * step;
            y[row] = z ? z[row] - sum[g][i] : sum[g][i];
        }
}

/* The sums of so many groups fit in the registers. */
#ifdef __AVX512F__
enum { AT_ONCE = 4 };
#else
enum { AT_ONCE = 2 };
#endif

INLINE void multiply_groups(int together, long panels, long is_backward, const long *starts, const int *columns,
                            const entry *values, const lanes *x, const lanes *z, lanes *y, long stride) {
    for (long panel = 0; panel < panels; panel++)
        for (long g = 0; g < together; g += AT_ONCE)
            multiply_panel(together < AT_ONCE ? together : AT_ONCE, is_backward ? 4 * (panels - panel) - 1 : 4 * panel,
                           is_backward ? -1 : 1, starts[panel], starts[panel + 1], columns, values,
                           x + g * stride, z ? z + g * stride : 0, y + g * stride, stride);
}

/* y = A x, or z - A x if there is a z, with the rows of A reversed if `is_backward`.
 * x may be y: then each panel reads what those before it wrote. */
void multiply(long groups, long panels, long is_backward, const long *starts, const int *columns, const entry *values,
              const lanes *x, const lanes *z, lanes *y, long stride) {
#define CALL(n) multiply_groups(n, panels, is_backward, starts, columns, values, x + g * stride, z ? z + g * stride : 0, y + g * stride, stride)
    OVER_GROUPS(CALL)
#undef CALL
}

INLINE void spread_panel(int together, long last, long first_entry, long p, const int *columns, const entry *values,
                         lanes *x, long stride) {
    lanes own[AT_ONCE][4];
    for (int g = 0; g < together; g++)
        for (int i = 0; i < 4; i++) own[g][i] = x[g * stride + last - i], x[g * stride + last - i] = splat(0);
    while (--p >= first_entry) {
        const entry *v = values + 4 * p;
        lanes *target = x + columns[p], sum[AT_ONCE];
        for (int g = 0; g < together; g++) sum[g] = target[g * stride];
        for (int i = 0; i < 4; i++)
            for (int g = 0; g < together; g++) sum[g] += v[i] * own[g][i];
        for (int g = 0; g < together; g++) target[g * stride] = sum[g];
    }
}

/* The transpose of a backward product in place. */
void spread(long groups, long panels, const long *starts, const int *columns, const entry *values, lanes *x, long stride) {
#define CALL(n) \
    for (long panel = panels - 1; panel >= 0; panel--) \
        for (long h = g; h < g + n; h += AT_ONCE) \
            spread_panel(n < AT_ONCE ? n : AT_ONCE, 4 * (panels - panel) - 1, starts[panel], starts[panel + 1], columns, \
                         values, x + h * stride, stride)
    OVER_GROUPS(CALL)
#undef CALL
}
