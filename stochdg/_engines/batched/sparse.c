/* Sparse matrices, shared by all paths, on a block of vectors. `stride` is a vector's rows. */

typedef struct { const int *starts, *columns; const double *values; } csr;

/* The vectors of several groups. Hiding how their addresses are related makes the compiler keep each
 * in a register, where it would otherwise work one out again for every entry. */
typedef struct { char *of[4]; } vectors;
#define AT(v, g, row) (*(lanes *)((v).of[g] + (long)(row) * sizeof(lanes)))

INLINE vectors spread(int together, const lanes *first, long stride) {
    vectors v;
    for (int g = 0; g < together; g++) {
        v.of[g] = (char *)(first + g * stride);
        __asm__("" : "+r"(v.of[g]));
    }
    return v;
}

INLINE void add_row(int together, csr a, long row, vectors x, lanes *sum) {
    long j = a.starts[row], end = a.starts[row + 1];
    if (together < 4 && end - j >= 8) {
        lanes part[4][2] = {0};
        for (; j + 4 <= end; j += 4)
            for (int p = 0; p < 4; p++)
                for (int g = 0; g < together; g++) part[p][g] += a.values[j + p] * AT(x, g, a.columns[j + p]);
        for (int g = 0; g < together; g++) sum[g] += (part[0][g] + part[1][g]) + (part[2][g] + part[3][g]);
    }
    for (; j < end; j++)
        for (int g = 0; g < together; g++) sum[g] += a.values[j] * AT(x, g, a.columns[j]);
}

/* From row i on, while the rows have this length. A loop over so few entries would cost more than they do. */
INLINE long multiply_short_rows(int together, int length, long i, long rows, csr a, vectors x, lanes *y, long y_stride) {
    for (long j = a.starts[i]; i < rows && a.starts[i + 1] == j + length; i++, j += length)
        for (int g = 0; g < together; g++) {
            lanes sum = a.values[j] * AT(x, g, a.columns[j]);
            for (int p = 1; p < length; p++) sum += a.values[j + p] * AT(x, g, a.columns[j + p]);
            y[g * y_stride + i] = sum;
        }
    return i;
}

INLINE void multiply_groups(int together, long rows, csr a, const lanes *x, long x_stride,
                            double beta, const lanes *z, lanes *y, long y_stride) {
    vectors xs = spread(together, x, x_stride);
    for (long i = 0; i < rows;) {
#define SHORT(n) case n: i = multiply_short_rows(together, n, i, rows, a, xs, y, y_stride); continue;
        if (!beta && together < 4) switch (a.starts[i + 1] - a.starts[i]) { SHORT(1) SHORT(2) SHORT(3) SHORT(4) SHORT(6) SHORT(8) }
#undef SHORT
        lanes sum[4];
        for (int g = 0; g < together; g++) sum[g] = beta ? beta * z[g * y_stride + i] : splat(0);
        add_row(together, a, i, xs, sum);
        for (int g = 0; g < together; g++) y[g * y_stride + i] = sum[g];
        i++;
    }
}

/* y = A x + beta z */
void multiply(long groups, long rows, const int *starts, const int *columns, const double *values,
              const lanes *x, long x_stride, double beta, const lanes *z, lanes *y, long y_stride) {
    csr a = {starts, columns, values};
#define CALL(n) multiply_groups(n, rows, a, x + g * x_stride, x_stride, beta, z + g * y_stride, y + g * y_stride, y_stride)
    OVER_GROUPS(CALL)
#undef CALL
}

INLINE void substitute_groups(int together, long rows, csr lower, csr upper, const double *inverse_diagonal,
                              const int *source, const int *target, const lanes *b, lanes *x, long stride) {
    vectors bs = spread(together, b, stride), xs = spread(together, x, stride);
    lanes sum[4];
    for (long i = 0; i < rows; i++) {
        long from = source[i], to = target[i];
        for (int g = 0; g < together; g++) sum[g] = AT(bs, g, from);
        add_row(together, lower, i, xs, sum);
        for (int g = 0; g < together; g++) AT(xs, g, to) = sum[g];
    }
    for (long i = 0; i < rows; i++) {
        long row = target[rows - 1 - i];
        for (int g = 0; g < together; g++) sum[g] = inverse_diagonal[i] * AT(xs, g, row);
        add_row(together, upper, i, xs, sum);
        for (int g = 0; g < together; g++) AT(xs, g, row) = sum[g];
    }
}

/* Forward and backward substitution. The factors come negated, without their diagonals and with
 * their columns already permuted; the upper one has its rows reversed and scaled. */
void substitute(long groups, long rows,
                const int *lower_starts, const int *lower_columns, const double *lower_values,
                const int *upper_starts, const int *upper_columns, const double *upper_values,
                const double *inverse_diagonal, const int *source, const int *target, const lanes *b, lanes *x) {
    csr lower = {lower_starts, lower_columns, lower_values}, upper = {upper_starts, upper_columns, upper_values};
#define CALL(n) substitute_groups(n, rows, lower, upper, inverse_diagonal, source, target, b + g * rows, x + g * rows, rows)
    OVER_GROUPS(CALL)
#undef CALL
}

/* The inner product of each path's x and y. */
void dot(long groups, long rows, const lanes *x, const lanes *y, long stride, lanes *result) {
    for (long g = 0; g < groups; g++, x += stride, y += stride) {
        lanes part[4] = {0};
        long i = 0;
#if LANES == 1
        double many[32] = {0};
        for (; i + 32 <= rows; i += 32)
#pragma omp simd
            for (int p = 0; p < 32; p++) many[p] += x[i + p] * y[i + p];
        for (int p = 0; p < 32; p++) part[p % 4] += many[p];
#endif
        for (; i + 4 <= rows; i += 4)
            for (int p = 0; p < 4; p++) part[p] += x[i + p] * y[i + p];
        for (; i < rows; i++) part[0] += x[i] * y[i];
        result[g] = (part[0] + part[1]) + (part[2] + part[3]);
    }
}

/* y += alpha x, with each path's own alpha. */
void add_multiple(long groups, long rows, const lanes *alpha, const lanes *x, lanes *y) {
    for (long g = 0; g < groups; g++)
        for (long i = g * rows; i < (g + 1) * rows; i++) y[i] += alpha[g] * x[i];
}

/* y = beta y + x */
void scale_and_add(long groups, long rows, const lanes *beta, const lanes *x, lanes *y) {
    for (long g = 0; g < groups; g++)
        for (long i = g * rows; i < (g + 1) * rows; i++) y[i] = beta[g] * y[i] + x[i];
}

/* How many values are NaN or beyond the limit. */
int count_unbounded(long count, const double *values, double limit) {
    int found = 0;
    for (long i = 0; i < count; i++) found += !(values[i] < limit);
    return found;
}

void clear(long groups, long count, long stride, double *x) {
    for (long g = 0; g < groups; g++) memset(x + g * stride, 0, count * sizeof(double));
}

void copy(long count, const double *x, double *y) { memmove(y, x, count * sizeof(double)); }

void take_rows(long count, const int *rows, const lanes *x, lanes *y) {
    for (long i = 0; i < count; i++) y[i] = x[rows[i]];
}

/* Every `y_step`-th row of y from every `x_step`-th of x, through all groups. */
void copy_rows(long count, const lanes *x, long x_first, long x_step, lanes *y, long y_first, long y_step) {
    for (long i = 0; i < count; i++) y[y_first + i * y_step] = x[x_first + i * x_step];
}

void add_rows(long count, const lanes *x, long x_first, long x_step, lanes *y, long y_first, long y_step) {
    for (long i = 0; i < count; i++) y[y_first + i * y_step] += x[x_first + i * x_step];
}

/* y[t] = a x + b z, or y[t] += that if `adds`, where a and b are row t of `factors`. x may be a lone y. */
void combine(long count, long targets, lanes *const *y, const double *factors, const lanes *x, const lanes *z, long adds) {
    enum { PIECE = 64 }; /* of x and z, which then stays in the nearest cache for all targets */
    for (long first = 0; first < count; first += PIECE)
        for (long t = 0, end = first + PIECE < count ? first + PIECE : count; t < targets; t++) {
            double a = factors[2 * t], b = factors[2 * t + 1];
            lanes *out = y[t];
            if (adds) for (long i = first; i < end; i++) out[i] += a * x[i] + b * z[i];
            else for (long i = first; i < end; i++) out[i] = a * x[i] + b * z[i];
        }
}

/* Whether the arrays hold what they did at the last call, if that `is_known`. */
int are_as_before(long count, const double *const *arrays, const long *sizes, double *copies, long *is_known) {
    int are_same = *is_known;
    for (long i = 0; i < count; copies += sizes[i++])
        if (memcmp(copies, arrays[i], sizes[i] * sizeof(double))) are_same = 0, memcpy(copies, arrays[i], sizes[i] * sizeof(double));
    *is_known = 1;
    return are_same;
}

void to_all_paths(long groups, long rows, const double *x, lanes *restrict y) {
    for (long g = 0; g < groups; g++)
        for (long i = 0; i < rows; i++) *y++ = splat(x[i]);
}
