/* Solve a block circulant system by an FFT over the cells. Follows fft.h.
 *
 * A cell has BLOCK unknowns. With ACROSS there is one path, and `rows` lists only each cell's first. The lanes then
 * hold lines of the last axis, and after its transform, frequencies. With OWN, each path has its own symbol. */

/* A node has FIELDS unknowns. Those of a pair share their rounding errors, so they must be of one field and its units. */
enum { PAIRS = (BLOCK / FIELDS + 1) / 2 * FIELDS };
#define FIRST(i) ((i) + (i) / FIELDS * FIELDS)
#define SECOND(i) (FIRST(i) + FIELDS)
#define FREQUENCY(k) (line + f->at[k].place * PAIRS)

#if ACROSS
enum { TOGETHER = LANES, LISTED = LANES };
typedef double value;
typedef pair factor;
#define SCALED product
INLINE void read_cell(const value *x, const int *rows, lanes *cell) { read_cells(BLOCK, x, rows, 1, cell); }
INLINE void write_cell(value *x, const int *rows, const lanes *cell) { write_cells(BLOCK, x, rows, 1, cell, LANES, 0); }
#else
enum { TOGETHER = 1, LISTED = BLOCK };
typedef lanes value;
#if OWN
typedef pair factor;
#define SCALED product
#else
typedef number factor;
#define SCALED times
#endif
INLINE void read_cell(const value *x, const int *rows, lanes *cell) { for (int i = 0; i < BLOCK; i++) cell[i] = x[rows[i]]; }
INLINE void write_cell(value *x, const int *rows, const lanes *cell) { for (int i = 0; i < BLOCK; i++) x[rows[i]] = cell[i]; }
#endif

INLINE void transpose_pairs(pair *a) {
    lanes re[LANES], im[LANES];
    for (int l = 0; l < TOGETHER; l++) re[l] = a[l].re, im[l] = a[l].im;
    if (ACROSS) transpose(re), transpose(im);
    for (int l = 0; l < TOGETHER; l++) a[l] = (pair){re[l], im[l]};
}

/* Along the last axis, two real unknowns of a cell make one complex line. `out` is [TOGETHER lines][half][BLOCK]. */
static void real_forward(const plan *f, pair *restrict line, long half, const int *rows, const value *b, pair *restrict out) {
    const long n = f->n;
    for (long j = 0; j < n; j++) {
        lanes cell[2 * PAIRS];
        for (int i = BLOCK; i < 2 * PAIRS; i++) cell[i] = splat(0);
        read_cell(b, rows + j * LISTED, cell);
        for (int i = 0; i < PAIRS; i++) line[j * PAIRS + i] = (pair){cell[FIRST(i)], cell[SECOND(i)]};
    }
    transform(f, PAIRS, line, PAIRS);
    for (long h = 0; h < half; h++, out += BLOCK)
        for (int i = 0; i < PAIRS; i++) {
            pair first[TOGETHER], second[TOGETHER];
            for (int l = 0; l < TOGETHER; l++) {
                long k = h * TOGETHER + l < n ? h * TOGETHER + l : 0;
                pair here = get(FREQUENCY(k) + i), mirrored = conjugate(FREQUENCY(k ? n - k : 0)[i]);
                first[l] = plus(here, mirrored), second[l] = times_i(minus(mirrored, here));
            }
            transpose_pairs(first), transpose_pairs(second);
            for (int l = 0; l < TOGETHER; l++) {
                put(out + l * half * BLOCK + FIRST(i), first[l]);
                if (SECOND(i) < BLOCK) put(out + l * half * BLOCK + SECOND(i), second[l]);
            }
        }
}

/* The last of the `real` lines fills the spare lanes. */
static void real_backward(const plan *f, pair *restrict line, long half, long real, const int *rows, const pair *restrict in, value *x) {
    const long n = f->n;
    for (long h = 0; h < half; h++, in += BLOCK)
        for (int i = 0; i < PAIRS; i++) {
            pair first[TOGETHER], second[TOGETHER];
            for (int l = 0; l < TOGETHER; l++) {
                const pair *cell = in + (l < real ? l : real - 1) * half * BLOCK;
                put(first + l, get(cell + FIRST(i))), put(second + l, SECOND(i) < BLOCK ? get(cell + SECOND(i)) : (pair){0});
            }
            transpose_pairs(first), transpose_pairs(second);
            for (long l = 0, k = h * TOGETHER; l < TOGETHER; l++, k++) {
                if (2 * k > n) break;
                FREQUENCY(k ? n - k : 0)[i] = plus(conjugate(first[l]), times_i(conjugate(second[l])));
                FREQUENCY(k)[i] = plus(first[l], times_i(second[l]));
            }
        }
    transform_scrambled(f, PAIRS, line, PAIRS);
    for (long j = 0; j < n; j++) {
        lanes cell[2 * PAIRS];
        for (int i = 0; i < PAIRS; i++) cell[FIRST(i)] = line[j * PAIRS + i].re, cell[SECOND(i)] = line[j * PAIRS + i].im;
        write_cell(x, rows + j * LISTED, cell);
    }
}

/* The lattice has three axes, of which the middle one has one cell in 2D. `line` has room for the last. */
#define LATTICE const plan *first, const plan *middle, const plan *last, pair *line
#define HALF (last->n / 2 / TOGETHER + 1)

/* `rows` lists the unknowns of a slab, which has `count` cells of the first axis. */
void forward(LATTICE, long count, const int *rows, pair *spectrum, const value *b) {
    const long half = HALF, n1 = middle->n;
    for (long i = 0, j = 0; i < count; i++) {
        for (; j < (i + 1) * n1; j += TOGETHER)
            real_forward(last, line, half, rows + j / TOGETHER * last->n * LISTED, b, spectrum + j * half * BLOCK);
        for (long k = 0; n1 > 1 && k < half; k++) transform(middle, BLOCK, spectrum + (i * n1 * half + k) * BLOCK, half * BLOCK);
    }
}

enum { AT_ONCE = 3 }; /* rows, whose sums stay in the registers */

/* The products are conjugated, so that the same transform then goes backward. */
INLINE void multiply_rows(int count, const factor *rows, const pair *z, pair *out) {
    pair sum[AT_ONCE];
    for (int i = 0; i < count; i++) sum[i] = conjugate(SCALED(rows[i * BLOCK], z[0]));
    for (int l = 1; l < BLOCK; l++)
        for (int i = 0; i < count; i++) {
            const factor *a = rows + i * BLOCK + l;
            sum[i].re += a->re * z[l].re, sum[i].re -= a->im * z[l].im;
            sum[i].im -= a->re * z[l].im, sum[i].im -= a->im * z[l].re;
        }
    for (int i = 0; i < count; i++) put(out + i, get(sum + i));
}

/* `spectrum` is [first axis][count][BLOCK], and `inverse` the inverse symbol as [count][first axis][BLOCK][BLOCK]. */
void solve_columns(LATTICE, long count, const factor *restrict inverse, pair *restrict spectrum) {
    for (long k = 0; k < count; k++, spectrum += BLOCK) {
        transform(first, BLOCK, spectrum, count * BLOCK);
        for (pair *cell = spectrum, *end = cell + first->n * count * BLOCK; cell < end; cell += count * BLOCK) {
            pair z[BLOCK];
            for (int i = 0; i < BLOCK; i++) put(z + i, get(cell + i));
            int i = 0;
            for (; i + AT_ONCE <= BLOCK; i += AT_ONCE) multiply_rows(AT_ONCE, inverse + i * BLOCK, z, cell + i);
            if (BLOCK % AT_ONCE) multiply_rows(BLOCK % AT_ONCE, inverse + i * BLOCK, z, cell + i);
            inverse += BLOCK * BLOCK;
        }
        transform_scrambled(first, BLOCK, spectrum, count * BLOCK);
    }
}

void backward(LATTICE, long count, const int *rows, pair *spectrum, value *x) {
    const long half = HALF, n1 = middle->n, lines = count * n1;
    for (long i = 0, j = 0; i < count; i++) {
        for (long k = 0; n1 > 1 && k < half; k++) transform_scrambled(middle, BLOCK, spectrum + (i * n1 * half + k) * BLOCK, half * BLOCK);
        for (; j + TOGETHER <= (i + 1) * n1 || (i == count - 1 && j < lines); j += TOGETHER)
            real_backward(last, line, half, lines - j, rows + j / TOGETHER * last->n * LISTED, spectrum + j * half * BLOCK, x);
    }
}

void solve(LATTICE, long groups, const int *rows, const factor *inverse, pair *spectrum, const value *b, value *x) {
    for (long g = 0, size = first->n * middle->n * last->n * BLOCK; g < groups; g++) {
        forward(first, middle, last, line, first->n, rows, spectrum, b + g * size);
        solve_columns(first, middle, last, line, middle->n * HALF, inverse, spectrum);
        backward(first, middle, last, line, first->n, rows, spectrum, x + g * size);
#if OWN
        inverse += first->n * middle->n * HALF * BLOCK * BLOCK;
#endif
    }
}

enum { INDEFINITE = 1, INACCURATE = 2, ENTRIES = BLOCK * BLOCK };

INLINE lanes size_of(pair a) { return lanes_abs(a.re) + lanes_abs(a.im); }

/* In place, by Gauss and Jordan's method without pivoting. `a` has room for a copy behind it. Says whether a pivot is
 * negative or zero, and whether the result fails to solve for a vector of ones. */
INLINE int invert(pair *restrict a) {
    mask is_indefinite = splat(0) != 0, is_accurate = splat(0) == 0;
    memcpy(a + ENTRIES, a, ENTRIES * sizeof(pair));
    for (long k = 0; k < BLOCK; k++) {
        pair *row = a + k * BLOCK, pivot = row[k];
        is_indefinite |= pivot.re <= 0;
        lanes square = 1 / (pivot.re * pivot.re + pivot.im * pivot.im);
        pivot = (pair){pivot.re * square, -pivot.im * square};
        row[k] = (pair){splat(1), splat(0)};
        for (long j = 0; j < BLOCK; j++) row[j] = product(pivot, row[j]);
        for (pair *other = a; other < a + ENTRIES; other += BLOCK) {
            if (other == row) continue;
            pair multiple = other[k];
            other[k] = (pair){0};
            for (long j = 0; j < BLOCK; j++) other[j] = minus(other[j], product(multiple, row[j]));
        }
    }
    pair x[BLOCK] = {0};
    for (long e = 0; e < ENTRIES; e++) x[e / BLOCK] = plus(x[e / BLOCK], a[e]);
    for (const pair *row = a + ENTRIES; row < a + 2 * ENTRIES; row += BLOCK) {
        pair residual = {splat(-1), splat(0)};
        lanes size = splat(1);
        for (long j = 0; j < BLOCK; j++) residual = plus(residual, product(row[j], x[j])), size += size_of(row[j]) * size_of(x[j]);
        is_accurate &= size_of(residual) <= 1e-12 * size;
    }
    return INDEFINITE * any(is_indefinite) + INACCURATE * any(is_accurate == 0);
}

#if OWN
/* The same as below, with the paths in the lanes. */
int invert_own_symbols(long groups, long frequencies, long offsets, const number *phases, const double *mass,
                       const lanes *stiffness, const double *step, double scale, pair *restrict a, factor *inverse) {
    int faults = 0;
    for (long g = 0; g < groups; g++, stiffness += offsets * ENTRIES)
        for (long f = 0; f < frequencies; f++) {
            memset(a, 0, ENTRIES * sizeof(pair));
            for (long o = 0; o < offsets; o++)
                for (long e = 0; e < ENTRIES; e++) {
                    lanes entry = mass[o * ENTRIES + e] - *step * stiffness[o * ENTRIES + e];
                    a[e].re += entry * phases[f * offsets + o].re, a[e].im += entry * phases[f * offsets + o].im;
                }
            faults |= invert(a);
            for (long e = 0; e < ENTRIES; e++) *inverse++ = (pair){scale * a[e].re, scale * a[e].im};
        }
    return faults;
}
#else
/* inverse[f] = scale / sum_o phases[f][o] (mass[o] - step stiffness[places[o]]), with the frequencies f in the lanes. */
int invert_symbol(long frequencies, long offsets, const pair *phases, const double *mass, const long *places,
                   const double *stiffness, const double *step, double scale, pair *restrict a, factor *inverse) {
    int faults = 0;
    for (long first = 0; first < frequencies; first += LANES, phases += offsets) {
        memset(a, 0, ENTRIES * sizeof(pair));
        for (long o = 0; o < offsets; o++)
            for (long e = 0; e < ENTRIES; e++) {
                double entry = mass[o * ENTRIES + e] - *step * stiffness[places[o * ENTRIES + e]];
                if (entry) a[e].re += entry * phases[o].re, a[e].im += entry * phases[o].im;
            }
        faults |= invert(a);
#if ACROSS
        for (long e = 0; e < ENTRIES; e++) *inverse++ = (pair){scale * a[e].re, scale * a[e].im};
#else
        for (long l = 0; l < LANES && first + l < frequencies; l++)
            for (long e = 0; e < ENTRIES; e++) *inverse++ = (number){scale * LANE(a[e].re, l), scale * LANE(a[e].im, l)};
#endif
    }
    return faults;
}
#endif
