/* `lanes` holds one value of each of LANES paths. No operation mixes two lanes, so a path's
 * result does not depend on its neighbours, even if they are NaN. */
#include <math.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

#if LANES == 1
typedef double lanes;
typedef long mask;
#define LANE(x, l) (x)
INLINE lanes pick(mask condition, lanes a, lanes b) { return condition ? a : b; }
INLINE lanes lanes_abs(lanes a) { return fabs(a); }
#else
typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef long mask __attribute__((vector_size(8 * LANES)));
#define LANE(x, l) (x)[l]
INLINE lanes pick(mask condition, lanes a, lanes b) { return (lanes)((condition & (mask)a) | (~condition & (mask)b)); }
INLINE lanes lanes_abs(lanes a) { return (lanes)((mask)a & 0x7fffffffffffffff); }
#endif

/* Several groups at once share the loads of a matrix, and hide each other's latency. */
#define OVER_GROUPS(call) \
    long g = 0; \
    for (; g + 4 <= groups; g += 4) call(4); \
    for (; g + 2 <= groups; g += 2) call(2); \
    for (; g < groups; g++) call(1);

INLINE lanes splat(double x) { return x - (lanes){0}; }
INLINE int any(mask m) {
    long found = 0;
    for (int l = 0; l < LANES; l++) found |= LANE(m, l);
    return found != 0;
}
/* Unlike lanes_max, this keeps a NaN from either side. */
INLINE lanes running_max(lanes a, lanes b) { return pick((b > a) | (b != b), b, a); }
/* As fmax and fmin, these ignore one. */
INLINE lanes lanes_max(lanes a, lanes b) { return pick((a > b) | (b != b), a, b); }
INLINE lanes lanes_min(lanes a, lanes b) { return pick((a < b) | (b != b), a, b); }

/* The cheapest of the three kinds, for where a NaN may go either way. */
INLINE lanes greater(lanes a, lanes b) { return pick(a > b, a, b); }
INLINE lanes lesser(lanes a, lanes b) { return pick(a < b, a, b); }
INLINE lanes clipped(lanes a, lanes low, lanes high) { return lesser(high, greater(low, a)); }

/* The entries of a factor decay away from its diagonal, and subnormal numbers are slow. */
INLINE lanes flushed(lanes x) { return pick(lanes_abs(x) < 1e-100, splat(0), x); }

/* The sum of weights[i] x[i]. */
INLINE lanes weighted(int count, const double *weights, const lanes *x) {
    lanes sum = weights[0] * x[0];
    for (int i = 1; i < count; i++) sum += weights[i] * x[i];
    return sum;
}

INLINE lanes lanes_entry(const double *array, lanes index) {
#if LANES == 1
    return array[(long)index];
#else
    typedef int places __attribute__((vector_size(4 * LANES)));
    const places at = __builtin_convertvector(index, places);
    lanes found;
#pragma GCC unroll 8
    for (int l = 0; l < LANES; l++) found[l] = array[at[l]];
    return found;
#endif
}

INLINE void add_at(double *array, lanes index, lanes x) {
    for (int l = 0; l < LANES; l++) array[(long)LANE(index, l)] += LANE(x, l);
}

INLINE double sum_of_lanes(lanes x) {
    double sum = LANE(x, 0);
    for (int l = 1; l < LANES; l++) sum += LANE(x, l);
    return sum;
}

/* For a lone path, whose own cells are in at most four lanes. Lane l has `count` numbers from x + first[l] step on. */
typedef lanes unaligned __attribute__((aligned(8), may_alias));

INLINE void transpose(lanes *a) {
#if LANES == 2
    lanes p = a[0], q = a[1];
    a[0] = (lanes){p[0], q[0]}, a[1] = (lanes){p[1], q[1]};
#elif LANES == 4
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(p, q, ...) __builtin_shuffle(p, q, (mask){__VA_ARGS__})
#endif
    lanes p = SHUFFLE(a[0], a[1], 0, 4, 2, 6), q = SHUFFLE(a[0], a[1], 1, 5, 3, 7);
    lanes r = SHUFFLE(a[2], a[3], 0, 4, 2, 6), s = SHUFFLE(a[2], a[3], 1, 5, 3, 7);
    a[0] = SHUFFLE(p, r, 0, 1, 4, 5), a[1] = SHUFFLE(q, s, 0, 1, 4, 5);
    a[2] = SHUFFLE(p, r, 2, 3, 6, 7), a[3] = SHUFFLE(q, s, 2, 3, 6, 7);
#endif
}

INLINE void read_cells(int count, const double *x, const int *first, long step, lanes *values) {
    int c = 0;
    for (; c + LANES <= count; c += LANES) {
        lanes a[LANES];
        for (int l = 0; l < LANES; l++) a[l] = *(const unaligned *)(x + first[l] * step + c);
        transpose(a);
        for (int l = 0; l < LANES; l++) values[c + l] = a[l];
    }
    for (; c < count; c++) {
        lanes a;
        for (int l = 0; l < LANES; l++) LANE(a, l) = x[first[l] * step + c];
        values[c] = a;
    }
}

/* Only the first `real` lanes are written. */
INLINE void write_cells(int count, double *x, const int *first, long step, const lanes *values, int real, int adds) {
    int c = 0;
    for (; c + LANES <= count; c += LANES) {
        lanes a[LANES];
        for (int l = 0; l < LANES; l++) a[l] = values[c + l];
        transpose(a);
        for (int l = 0; l < LANES; l++) {
            unaligned *y = (unaligned *)(x + first[l] * step + c);
            if (adds) a[l] += *y;
            if (l < real) *y = a[l];
        }
    }
    for (int l = 0; l < LANES; l++)
        for (int d = c; d < count && l < real; d++) {
            double *y = x + first[l] * step + d;
            *y = adds ? *y + LANE(values[d], l) : LANE(values[d], l);
        }
}

#define EACH_LANE_1(f) INLINE lanes lanes_##f(lanes a) { \
    for (int l = 0; l < LANES; l++) LANE(a, l) = f(LANE(a, l)); \
    return a; }
#define EACH_LANE_2(f) INLINE lanes lanes_##f(lanes a, lanes b) { \
    for (int l = 0; l < LANES; l++) LANE(a, l) = f(LANE(a, l), LANE(b, l)); \
    return a; }

/* out[i][j][k] = sum_l table[j][l] in[i][l][k]: one factor of a sum factorisation. */
INLINE void contract(int before, int rows, int columns, int after, const double *restrict table,
                     const lanes *restrict in, lanes *restrict out) {
    for (int i = 0; i < before; i++)
        for (int j = 0; j < rows; j++)
            for (int k = 0; k < after; k++) {
                lanes sum = table[j * columns] * in[i * columns * after + k];
                for (int l = 1; l < columns; l++) sum += table[j * columns + l] * in[(i * columns + l) * after + k];
                out[(i * rows + j) * after + k] = sum;
            }
}
