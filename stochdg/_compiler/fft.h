/* A fast Fourier transform with the paths in the lanes.
 *
 * Library FFTs vectorise within one transform, which suits long transforms. These are short and
 * many, and taking one path to a lane needs no shuffles at all. */

typedef struct { lanes re, im; } pair;
typedef struct { double re, im; } number;

/* GCC would copy a whole pair in halves of a register, which then cannot be read back at once. */
INLINE pair get(const pair *from) { return (pair){from->re, from->im}; }
INLINE void put(pair *to, pair a) { to->re = a.re, to->im = a.im; }

INLINE pair plus(pair a, pair b) { return (pair){a.re + b.re, a.im + b.im}; }
INLINE pair minus(pair a, pair b) { return (pair){a.re - b.re, a.im - b.im}; }
INLINE pair times_i(pair a) { return (pair){-a.im, a.re}; }
INLINE pair conjugate(pair a) { return (pair){a.re, -a.im}; }
INLINE pair times(number w, pair a) { return (pair){w.re * a.re - w.im * a.im, w.re * a.im + w.im * a.re}; }
INLINE pair product(pair a, pair b) { return (pair){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

/* See fft.py. `root` is exp(-2 pi i k / n), and `place` is where frequency k lies in a scrambled line. */
typedef struct { long n, passes, radices[30]; struct { number root; long place; } at[]; } plan;

INLINE void butterfly_of_four(pair a, pair b, pair c, pair d, pair *out, int step) {
    pair even = plus(a, c), odd = plus(b, d), first = minus(a, c), second = times_i(minus(b, d));
    out[0] = plus(even, odd), out[step] = minus(first, second), out[2 * step] = minus(even, odd), out[3 * step] = plus(first, second);
}

/* out[l] = sum_k in[k] w[k l % p], where w are the p-th roots of unity; p is 2, 4, 8 or odd. */
INLINE void butterfly(int p, const pair *in, const number *w, pair *out) {
    if (p == 2) {
        out[0] = plus(in[0], in[1]), out[1] = minus(in[0], in[1]);
    } else if (p == 4) {
        butterfly_of_four(in[0], in[1], in[2], in[3], out, 1);
    } else if (p == 8) {
        pair a = minus(in[0], in[4]), b = minus(in[1], in[5]), c = times_i(minus(in[6], in[2])), d = minus(in[3], in[7]);
        butterfly_of_four(plus(in[0], in[4]), plus(in[1], in[5]), plus(in[2], in[6]), plus(in[3], in[7]), out, 2);
        pair sum = plus(b, d), difference = minus(b, d), even = plus(a, c), odd = minus(a, c);
        pair first = minus(difference, times_i(sum)), second = plus(difference, times_i(sum));
        out[1] = (pair){even.re + M_SQRT1_2 * first.re, even.im + M_SQRT1_2 * first.im};
        out[5] = (pair){even.re - M_SQRT1_2 * first.re, even.im - M_SQRT1_2 * first.im};
        out[3] = (pair){odd.re - M_SQRT1_2 * second.re, odd.im - M_SQRT1_2 * second.im};
        out[7] = (pair){odd.re + M_SQRT1_2 * second.re, odd.im + M_SQRT1_2 * second.im};
    } else {
        out[0] = get(in);
        for (int k = 1; 2 * k < p; k++) out[0] = plus(out[0], plus(in[k], in[p - k]));
        for (int l = 1; 2 * l < p; l++) {
            pair even = get(in), odd = {-splat(0), -splat(0)};
            for (int k = 1, turn = l; 2 * k < p; k++, turn += turn + l < p ? l : l - p) {
                number root = 2 * turn < p ? w[turn] : (number){w[p - turn].re, -w[p - turn].im};
                pair sum = plus(in[k], in[p - k]), difference = minus(in[k], in[p - k]);
                even.re += root.re * sum.re, even.im += root.re * sum.im;
                odd.re += root.im * difference.re, odd.im += root.im * difference.im;
            }
            out[l] = plus(even, times_i(odd)), out[p - l] = minus(even, times_i(odd));
        }
    }
}

enum { NOT, AFTER, BEFORE };

/* Butterflies of radix p on values that lie `step` apart, with the twiddle factors of every `turn`-th root. */
INLINE void butterflies(int p, int twiddles, const plan *f, long turn, const number *w, long batch, pair *x, long step,
                        pair *restrict in, pair *restrict out) {
    for (const pair *end = x + batch; x < end; x++) {
        __asm__("" : "+r"(f)); /* or the twiddle factors would be read once and spilt */
#pragma GCC unroll 8
        for (int l = 0; l < p; l++) put(in + l, l && twiddles == BEFORE ? times(f->at[l * turn].root, x[l * step]) : get(x + l * step));
        butterfly(p, in, w, out);
#pragma GCC unroll 8
        for (int l = 0; l < p; l++) put(x + l * step, l && twiddles == AFTER ? times(f->at[l * turn].root, out[l]) : get(out + l));
    }
}

/* One pass of Cooley and Tukey's algorithm, on each of so many `pieces` of the line. */
INLINE void pass(int p, int twiddles, const plan *f, long pieces, long m, long batch, pair *x, long stride,
                 number *w, pair *in, pair *out) {
    for (int l = 1; 2 * l < p; l++) w[l] = f->at[l * m * pieces].root;
    for (long piece = 0; piece < pieces; piece++, x += p * m * stride) {
        butterflies(p, NOT, f, 0, w, batch, x, m * stride, in, out);
        for (long j = 1; j < m; j++) butterflies(p, twiddles, f, j * pieces, w, batch, x + j * stride, m * stride, in, out);
    }
}

/* For any other prime, and both transforms. */
static __attribute__((noinline, noclone))
void prime_pass(int p, int twiddles, const plan *f, long pieces, long m, long batch, pair *x, long stride) {
    number w[p];
    pair in[p], out[p];
    pass(p, twiddles, f, pieces, m, batch, x, stride, w, in, out);
}

INLINE void any_pass(long p, int twiddles, const plan *f, long pieces, long m, long batch, pair *x, long stride) {
#define RADIX(r) case r: { number w[r]; pair in[r], out[r]; pass(r, twiddles, f, pieces, m, batch, x, stride, w, in, out); } break;
    switch (p) {
        RADIX(2) RADIX(3) RADIX(4) RADIX(5) RADIX(8)
        default: prime_pass(p, twiddles, f, pieces, m, batch, x, stride);
    }
#undef RADIX
}

/* GCC then orders the instructions before it deals out the registers, and spills fewer. Larger kernels lose by that. */
#pragma GCC push_options
#pragma GCC optimize("schedule-insns", "sched-pressure")

/* A copy for each caller would take long to compile. */
#define ONCE static __attribute__((noinline, noclone, unused))

/* In place, for `batch` lines side by side, whose points lie `stride` apart. The frequencies come out scrambled. */
ONCE void transform(const plan *f, long batch, pair *x, long stride) {
    for (int i = 0, pieces = 1, m = f->n; i < f->passes; pieces *= f->radices[i++])
        any_pass(f->radices[i], AFTER, f, pieces, m /= (int)f->radices[i], batch, x, stride);
}

/* The same transform, from a scrambled line to one in order. */
ONCE void transform_scrambled(const plan *f, long batch, pair *x, long stride) {
    for (int i = f->passes - 1, pieces = f->n, m = 1; i >= 0; m *= f->radices[i--])
        any_pass(f->radices[i], BEFORE, f, pieces /= (int)f->radices[i], m, batch, x, stride);
}

#pragma GCC pop_options
