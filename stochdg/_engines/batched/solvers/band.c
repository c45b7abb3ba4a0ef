/* Crout's elimination, without pivoting, for BAND entries on each side of the diagonal and BORDER full last rows and columns.
 *
 * Line i of the matrix holds row i of the band, its entries in the last columns, and column i of the last rows. The lines
 * of the last rows hold only their entries in the last columns. */

enum { RIGHT = 2 * BAND + 1, BELOW = RIGHT + BORDER, WIDTH = BELOW + BORDER };

/* A solve waits for memory, so each of its sweeps has its own part of the lines. BAND lines of zeros come first. Pivots are
 * inverted, and divide their rows of the band. */
typedef struct { lanes (*lower)[BAND + 1], (*upper)[BAND], (*right)[BORDER + !BORDER], (*below)[BORDER + !BORDER]; } factors;

INLINE factors of_group(lanes *all, long group, long inner) {
    const long lines = BAND + inner + BORDER;
    lanes *own = all + group * lines * WIDTH;
    factors f = {(void *)own, (void *)(own + lines * (BAND + 1)), (void *)(own + lines * RIGHT), (void *)(own + lines * BELOW)};
    return (factors){f.lower + BAND, f.upper + BAND, f.right + BAND, f.below + BAND};
}

/* The border decays along the line. Between these lines it is zero. */
typedef struct { long first, end; } gap;
/* Against the largest entry before it. That is below rounding for any units of the fields that one may expect. */
#define DECAYED 1e-40

/* Of mass - step K, where K's entries are at `places` in `stiffness`. Returns whether a pivot is negative or zero. */
int factorise(long groups, long inner, lanes *all, gap *gaps, const double *mass, const int *places, const char *has_border,
              const lanes *stiffness, long entries, const double *step) {
    mask is_indefinite = splat(0) != 0;
    const double k = *step;
#define ENTRY(i, j) (places[(i) * WIDTH + (j)] < 0 ? splat(0) : mass[(i) * WIDTH + (j)] - k * stiffness[places[(i) * WIDTH + (j)]])
    for (long g = 0; g < groups; g++, stiffness += entries) {
        const factors f = of_group(all, g, inner);
        lanes corner[BORDER + 1][BORDER + 1], largest[2 * BORDER + 1] = {0};
        gap longest = {0, 0}, present = {0, 0};
        for (int q = 0; q < BORDER; q++)
            for (int r = 0; r < BORDER; r++) corner[q][r] = ENTRY(inner + q, RIGHT + r);
        for (long i = 0; i < inner; i++) {
            lanes a[WIDTH];
            for (int j = 0; j < RIGHT; j++) a[j] = ENTRY(i, j);
            for (int j = RIGHT; j < WIDTH; j++) a[j] = has_border[i] ? ENTRY(i, j) : splat(0);
            for (int p = 0, earlier = i - BAND; p < BAND; p++, earlier++) {
                for (int j = 0; j < BAND; j++) a[p + 1 + j] -= a[p] * f.upper[earlier][j];
                for (int q = 0; q < BORDER; q++) {
                    a[RIGHT + q] -= a[p] * f.right[earlier][q];
                    a[BELOW + q] -= f.below[earlier][q] * f.upper[earlier][BAND - 1 - p];
                }
            }
            is_indefinite |= a[BAND] <= 0;
            /* A regular matrix may have a zero pivot. Indefinite factors only precondition, so a small one will do. */
            if (any(a[BAND] == 0))
                for (int j = BAND + 1; j < BELOW; j++) a[BAND] = pick(a[BAND] == 0, 1e-8 * a[j], a[BAND]);
            const lanes inverse = f.lower[i][BAND] = 1 / a[BAND];
            for (int j = 0; j < BAND; j++) f.lower[i][j] = a[j] * inverse, f.upper[i][j] = a[BAND + 1 + j] * inverse;
            mask is_there = splat(0) != 0;
            for (int j = 0; j < 2 * BORDER; j++) {
                lanes entry = j < BORDER ? a[RIGHT + j] * inverse : a[RIGHT + j];
                largest[j] = greater(largest[j], lanes_abs(entry));
                a[RIGHT + j] = pick(lanes_abs(entry) < DECAYED * largest[j], splat(0), entry), is_there |= a[RIGHT + j] != 0;
            }
            for (int q = 0; q < BORDER; q++) {
                f.right[i][q] = a[RIGHT + q], f.below[i][q] = a[BELOW + q];
                for (int r = 0; r < BORDER; r++) corner[q][r] -= a[BELOW + q] * a[RIGHT + r];
            }
            present = (gap){any(is_there) ? i + 1 : present.first, i + 1};
            if (present.end - present.first > longest.end - longest.first) longest = present;
        }
        gaps[g] = longest;
        for (int q = 0; q < BORDER; q++) {
            lanes *a = f.right[inner + q];
            for (int r = 0; r < BORDER; r++) a[r] = corner[q][r];
            for (int p = 0; p < q; p++)
                for (int r = p + 1; r < BORDER; r++) a[r] -= a[p] * f.right[inner + p][r];
            is_indefinite |= a[q] <= 0;
            a[q] = 1 / a[q];
            for (int r = q + 1; r < BORDER; r++) a[r] *= a[q];
        }
    }
    return any(is_indefinite);
}

/* `near` holds the unknowns that were found last, the latest first. */
INLINE void push(lanes *near, lanes x) {
    for (int p = BAND - 1; p > 0; p--) near[p] = near[p - 1];
    near[0] = x;
}

void substitute(long groups, long inner, lanes *all, const gap *gaps, const int *rows, const lanes *b, lanes *x) {
    for (long g = 0; g < groups; g++, b += inner + BORDER, x += inner + BORDER) {
        const factors f = of_group(all, g, inner);
        const gap quiet = gaps[g];
        lanes behind[BAND] = {0}, ahead[BAND] = {0}, last[BORDER + 1];
        for (int q = 0; q < BORDER; q++) last[q] = b[rows[inner + q]];
        for (long i = 0; i < inner; i++) {
            lanes y = f.lower[i][BAND] * b[rows[i]];
            for (int p = 0; p < BAND; p++) y -= f.lower[i][p] * behind[BAND - 1 - p];
            push(behind, x[rows[i]] = y);
            if (i < quiet.first || i >= quiet.end)
                for (int q = 0; q < BORDER; q++) last[q] -= f.below[i][q] * y;
        }
        for (int q = 0; q < BORDER; q++) {
            for (int p = 0; p < q; p++) last[q] -= f.right[inner + q][p] * last[p];
            last[q] *= f.right[inner + q][q];
        }
        for (int q = BORDER - 1; q >= 0; q--) {
            for (int r = q + 1; r < BORDER; r++) last[q] -= f.right[inner + q][r] * last[r];
            x[rows[inner + q]] = last[q];
        }
        for (long i = inner - 1; i >= 0; i--) {
            lanes y = x[rows[i]];
            if (i < quiet.first || i >= quiet.end)
                for (int q = 0; q < BORDER; q++) y -= f.right[i][q] * last[q];
            for (int j = BAND - 1; j >= 0; j--) y -= f.upper[i][j] * ahead[j];
            push(ahead, x[rows[i]] = y);
        }
    }
}
