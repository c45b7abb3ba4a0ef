/* Solve a block circulant system by an FFT over the cells, with the paths in the lanes.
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

typedef struct {
    long block;            /* unknowns in a cell */
    pair *spectrum;        /* [first axis][middle axis][frequencies of the last axis][block] */
    pair *line, *spare;
} workspace;

/* Along the last axis, two real unknowns of a cell make one complex line. */
static void real_forward(workspace w, long n, const number *roots, const int *rows, const lanes *b, pair *out) {
    long pairs = (w.block + 1) / 2;
    for (long j = 0; j < n; j++, rows += w.block)
        for (long i = 0; i < pairs; i++)
            w.line[j * pairs + i] = (pair){b[rows[2 * i]], 2 * i + 1 < w.block ? b[rows[2 * i + 1]] : splat(0)};
    const pair *z = transform(n, pairs, roots, w.line, w.spare);
    for (long k = 0; k <= n / 2; k++, out += w.block)
        for (long i = 0; i < pairs; i++) {
            pair here = z[k * pairs + i], mirrored = conjugate(z[(k ? n - k : 0) * pairs + i]);
            out[2 * i] = plus(here, mirrored);
            if (2 * i + 1 < w.block) out[2 * i + 1] = times_i(minus(mirrored, here));
        }
}

static void real_backward(workspace w, long n, const number *roots, const int *rows, const pair *in, lanes *x) {
    long pairs = (w.block + 1) / 2;
    for (long k = 0; k <= n / 2; k++, in += w.block)
        for (long i = 0; i < pairs; i++) {
            pair first = in[2 * i], second = 2 * i + 1 < w.block ? in[2 * i + 1] : (pair){0};
            w.line[(k ? n - k : 0) * pairs + i] = plus(conjugate(first), times_i(conjugate(second)));
            w.line[k * pairs + i] = plus(first, times_i(second));
        }
    const pair *z = transform(n, pairs, roots, w.line, w.spare);
    for (long j = 0; j < n; j++, rows += w.block)
        for (long i = 0; i < pairs; i++) {
            x[rows[2 * i]] = z[j * pairs + i].re;
            if (2 * i + 1 < w.block) x[rows[2 * i + 1]] = z[j * pairs + i].im;
        }
}

/* Transform n cells that lie `step` apart. With `inverse`, go on to multiply by its blocks and
 * transform again: on conjugated values, that is the backward transform. */
static void complex_line(workspace w, long n, const number *roots, pair *cells, long step, const number *inverse) {
    long b = w.block;
    for (long j = 0; j < n; j++)
        for (long i = 0; i < b; i++) w.line[j * b + i] = cells[j * step * b + i];
    pair *z = transform(n, b, roots, w.line, w.spare), *other = z == w.line ? w.spare : w.line;
    if (inverse) {
        for (long j = 0; j < n; j++)
            for (long i = 0; i < b; i++) {
                pair sum = {0};
                for (long l = 0; l < b; l++) sum = plus(sum, times(*inverse++, z[j * b + l]));
                other[j * b + i] = conjugate(sum);
            }
        z = transform(n, b, roots, other, z);
    }
    for (long j = 0; j < n; j++)
        for (long i = 0; i < b; i++) cells[j * step * b + i] = z[j * b + i];
}

/* The lattice is n0 x n1 x n2, with n1 = 1 in 2D. `rows` lists its unknowns, and `inverse` the
 * inverse symbol as [middle axis][frequencies of the last axis][first axis][block][block]. */
void solve(long groups, long n0, long n1, long n2, long block, const number *roots, const int *rows,
           const number *inverse, pair *spectrum, pair *line, pair *spare, const lanes *b, lanes *x) {
    workspace w = {block, spectrum, line, spare};
    const number *roots1 = roots + n0, *roots2 = roots1 + n1;
    long half = n2 / 2 + 1, plane = n1 * half, size = n0 * n1 * n2 * block;
    for (long g = 0; g < groups; g++, b += size, x += size) {
        for (long i = 0; i < n0; i++) {
            for (long j = i * n1; j < (i + 1) * n1; j++)
                real_forward(w, n2, roots2, rows + j * n2 * block, b, spectrum + j * half * block);
            for (long k = 0; n1 > 1 && k < half; k++) complex_line(w, n1, roots1, spectrum + (i * plane + k) * block, half, 0);
        }
        for (long k = 0; k < plane; k++) complex_line(w, n0, roots, spectrum + k * block, plane, inverse + k * n0 * block * block);
        for (long i = 0; i < n0; i++) {
            for (long k = 0; n1 > 1 && k < half; k++) complex_line(w, n1, roots1, spectrum + (i * plane + k) * block, half, 0);
            for (long j = i * n1; j < (i + 1) * n1; j++)
                real_backward(w, n2, roots2, rows + j * n2 * block, spectrum + j * half * block, x);
        }
    }
}
