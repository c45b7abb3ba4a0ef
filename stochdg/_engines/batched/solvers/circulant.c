/* Solve a block circulant system by an FFT over the cells. Follows fft.h. */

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

/* inverse[f] = scale / sum_o phases[f][o] (mass[o] - step stiffness[places[o]]), with the frequencies f in the lanes.
 * Gauss and Jordan's method, without pivoting. Returns whether a pivot is negative or zero. */
int invert_symbol(long frequencies, long offsets, long b, const pair *phases, const double *mass, const long *places,
                   const double *stiffness, const double *step, double scale, pair *restrict a, number *inverse) {
    mask is_indefinite = splat(0) != 0;
    for (long first = 0; first < frequencies; first += LANES, phases += offsets) {
        memset(a, 0, b * b * sizeof(pair));
        for (long o = 0; o < offsets; o++)
            for (long e = 0; e < b * b; e++) {
                double entry = mass[o * b * b + e] - *step * stiffness[places[o * b * b + e]];
                if (entry) a[e].re += entry * phases[o].re, a[e].im += entry * phases[o].im;
            }
        for (long k = 0; k < b; k++) {
            pair *row = a + k * b, pivot = row[k];
            is_indefinite |= pivot.re <= 0;
            lanes factor = 1 / (pivot.re * pivot.re + pivot.im * pivot.im);
            pivot = (pair){pivot.re * factor, -pivot.im * factor};
            row[k] = (pair){splat(1), splat(0)};
            for (long j = 0; j < b; j++) row[j] = product(pivot, row[j]);
            for (pair *other = a; other < a + b * b; other += b) {
                if (other == row) continue;
                pair multiple = other[k];
                other[k] = (pair){0};
                for (long j = 0; j < b; j++) other[j] = minus(other[j], product(multiple, row[j]));
            }
        }
        for (long l = 0; l < LANES && first + l < frequencies; l++)
            for (long e = 0; e < b * b; e++) *inverse++ = (number){scale * LANE(a[e].re, l), scale * LANE(a[e].im, l)};
    }
    return any(is_indefinite);
}
