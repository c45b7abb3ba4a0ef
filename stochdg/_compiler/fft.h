/* A fast Fourier transform with the paths in the lanes.
 *
 * Library FFTs vectorise within one transform, which suits long transforms. These are short and
 * many, and taking one path to a lane needs no shuffles at all. */

typedef struct { lanes re, im; } pair;
typedef struct { double re, im; } number;

INLINE pair plus(pair a, pair b) { return (pair){a.re + b.re, a.im + b.im}; }
INLINE pair minus(pair a, pair b) { return (pair){a.re - b.re, a.im - b.im}; }
INLINE pair times_i(pair a) { return (pair){-a.im, a.re}; }
INLINE pair conjugate(pair a) { return (pair){a.re, -a.im}; }
INLINE pair times(number w, pair a) { return (pair){w.re * a.re - w.im * a.im, w.re * a.im + w.im * a.re}; }
INLINE pair product(pair a, pair b) { return (pair){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

/* out[l] = sum_k in[k * step] w^(k l), where w = roots[turn] is the p-th root of unity; p is 2, 4 or odd. */
INLINE void butterfly(int p, const pair *in, long step, const number *roots, long turn, pair *out) {
    if (p == 2) {
        out[0] = plus(in[0], in[step]), out[1] = minus(in[0], in[step]);
    } else if (p == 4) {
        pair a = plus(in[0], in[2 * step]), b = minus(in[0], in[2 * step]);
        pair c = plus(in[step], in[3 * step]), d = times_i(minus(in[step], in[3 * step]));
        out[0] = plus(a, c), out[1] = minus(b, d), out[2] = minus(a, c), out[3] = plus(b, d);
    } else {
        out[0] = in[0];
        for (int k = 1; 2 * k < p; k++) out[0] = plus(out[0], plus(in[k * step], in[(p - k) * step]));
        for (int l = 1; 2 * l < p; l++) {
            pair even = in[0], odd = {0};
            for (int k = 1; 2 * k < p; k++) {
                number w = roots[k * l % p * turn];
                pair sum = plus(in[k * step], in[(p - k) * step]), difference = minus(in[k * step], in[(p - k) * step]);
                even.re += w.re * sum.re, even.im += w.re * sum.im;
                odd.re += w.im * difference.re, odd.im += w.im * difference.im;
            }
            out[l] = plus(even, times_i(odd)), out[p - l] = minus(even, times_i(odd));
        }
    }
}

/* One radix-p pass of Stockham's algorithm, after passes whose radices multiply to `done`. */
INLINE void pass(int p, long n, long done, long batch, const number *restrict roots,
                 const pair *restrict x, pair *restrict y, pair *restrict out) {
    long m = n / done / p, s = done * batch;
    for (long j = 0; j < m; j++)
        for (long q = 0; q < s; q++) {
            butterfly(p, x + q + s * j, s * m, roots, n / p, out);
            y[q + s * p * j] = out[0];
            for (int l = 1; l < p; l++) y[q + s * (p * j + l)] = j ? times(roots[j * l * done], out[l]) : out[l];
        }
}

/* Transform `batch` interleaved lines of length n. The result is in x or y, and is returned. */
static pair *transform(long n, long batch, const number *roots, pair *x, pair *y) {
    for (long done = 1; done < n;) {
        long left = n / done, p = left % 4 == 0 ? 4 : 2;
        while (left % p) p++;
        pair small[5];
        switch (p) {
        case 2: pass(2, n, done, batch, roots, x, y, small); break;
        case 3: pass(3, n, done, batch, roots, x, y, small); break;
        case 4: pass(4, n, done, batch, roots, x, y, small); break;
        case 5: pass(5, n, done, batch, roots, x, y, small); break;
        default: { pair large[p]; pass(p, n, done, batch, roots, x, y, large); }
        }
        pair *swapped = x;
        x = y, y = swapped, done *= p;
    }
    return x;
}
