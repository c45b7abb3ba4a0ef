/* The limiter of a hyperbolic system of N fields. It follows slopes.h, and two functions of (fields, data, direction):
 * `jacobian`, of the flux along the direction, and `positive`, with POSITIVES quantities.
 * The data have DATA entries, at each node of a cell or, if DATA_NODES is 1, for the whole of it. */

/* A positive quantity keeps this share of its value at the cell's mean. A quotient by it then stays within bounds. */
#define FLOOR 0.2

typedef lanes matrix[N][N];
#define EACH(i) for (int i = 0; i < N; i++)

/* The projector on the eigenvector of the fastest wave in one sense, or zero if that wave is not alone.
 * det(x - J) = x^N + c[0] x^(N-1) + ..., and adj(x - J) = x^(N-1) + B[0] x^(N-2) + ...
 * The trace of J is zero, and its eigenvalues lie in [-1, 1] if they are real. */
INLINE void projector(double sense, const lanes *c, matrix *B, matrix P) {
    lanes x = splat(sense), value, slope;
    /* From beyond the last root, Newton's method falls to it. */
    for (int round = 0; round < (N == 2 ? 1 : 8); round++) {
        value = splat(1), slope = splat(0);
        EACH(k) slope = slope * x + value, value = value * x + c[k];
        x -= value / slope;
    }
    mask is_alone = (lanes_abs(value) < 1e-7 * lanes_abs(slope)) & (lanes_abs(slope) > 1e-3);
    lanes trace = splat(0);
    EACH(i) EACH(j) {
        P[i][j] = splat(i == j);
        for (int k = 0; k < N - 1; k++) P[i][j] = P[i][j] * x + B[k][i][j];
    }
    EACH(i) trace += P[i][i];
    trace = 1 / trace;
    EACH(i) EACH(j) P[i][j] = pick(is_alone, P[i][j] * trace, splat(0));
}

/* Into the slowest wave, the fastest, and all between. The coefficients come by Faddeev and LeVerrier's recursion. */
INLINE void split(matrix J, matrix *P) {
    lanes mean = splat(0), spread = splat(0), c[N];
    matrix B[N];
    EACH(i) mean += J[i][i] * (1.0 / N);
    EACH(i) J[i][i] -= mean;
    EACH(i) EACH(j) spread += J[i][j] * J[j][i] * ((N - 1.0) / N);
    for (int l = 0; l < LANES; l++) LANE(spread, l) = sqrt(LANE(spread, l));
    /* Waves that nearly coincide, as at a dry front, have no eigenvectors to speak of. */
    spread = pick(spread > 1e-2 * lanes_abs(mean), 1 / spread, splat(NAN));
    EACH(i) EACH(j) J[i][j] *= spread;
    EACH(k) {
        c[k] = splat(0);
        EACH(i) EACH(j) {
            B[k][i][j] = k ? splat(0) : J[i][j];
            if (k) EACH(m) B[k][i][j] += J[i][m] * B[k - 1][m][j];
        }
        EACH(i) c[k] -= B[k][i][i] * (1.0 / (k + 1));
        EACH(i) B[k][i][i] += c[k];
    }
    projector(-1, c, B, P[0]), projector(1, c, B, P[1]);
    EACH(i) EACH(j) P[2][i][j] = splat(i == j) - P[0][i][j] - P[1][i][j];
}

typedef struct { lanes values[N][NODES], means[N], sizes[N], rises[N][FACETS], data[DATA + 1][DATA_NODES], mean_data[DATA + 1]; } cell;

/* Each wave's part of the slope is limited by its part of the rises. The waves run across the front. */
static void limit_waves(const allowance *a, const shape *s, mask is_troubled, cell *x) {
    lanes slopes[N][DIM], kept[N][DIM] = {0}, direction[DIM] = {splat(1)};
    matrix J, P[3];
    for (int i = N - 1; i >= 0; i--) {
        lanes change = splat(0);
        for (int d = 0; d < DIM; d++) slopes[i][d] = weighted(NODES, s->slope[d], x->values[i]);
        for (int f = 0; f < FACETS; f++) change = greater(lanes_abs(weighted(DIM, s->to_checks[f], slopes[i])), change);
        for (int d = 0; DIM > 1 && d < DIM; d++) direction[d] = pick(change > 1e-6 * x->sizes[i], slopes[i][d] / change, direction[d]);
    }
    jacobian(x->means, x->mean_data, direction, J[0]);
    split(J, P);
    /* Two fields have no third wave, unless theirs coincide. */
    int waves = N > 2 || any(P[2][0][0] + P[2][N - 1][N - 1] > 0.5) ? 3 : 2;
    for (int wave = 0; wave < waves; wave++) EACH(i) {
        lanes slope[DIM] = {0}, rises[FACETS] = {0};
        range r;
        EACH(j) {
            for (int d = 0; d < DIM; d++) slope[d] += P[wave][i][j] * slopes[j][d];
            for (int f = 0; f < FACETS; f++) rises[f] += P[wave][i][j] * x->rises[j][f];
        }
        allow(a, rises, x->sizes[i], &r);
        lanes share = share_of(s, slope, &r);
        for (int d = 0; d < DIM; d++) kept[i][d] += share * slope[d];
    }
    EACH(i) for (int n = 0; n < NODES; n++)
        x->values[i][n] = pick(is_troubled, x->means[i] + weighted(DIM, s->to_nodes[n], kept[i]), x->values[i][n]);
}

#if POSITIVES
/* The least of each quantity at the POINTS. */
INLINE void least_of(const double *checks, const cell *x, lanes *least) {
    for (int j = FACETS; j < CHECKS; j++) {
        lanes state[N], data[DATA + 1], found[POSITIVES];
        EACH(i) state[i] = weighted(NODES, checks + j * NODES, x->values[i]);
        for (int e = 0; e < DATA; e++) data[e] = DATA_NODES == 1 ? x->data[e][0] : weighted(DATA_NODES, checks + j * NODES, x->data[e]);
        positive(state, data, 0, found);
        for (int q = 0; q < POSITIVES; q++) least[q] = j == FACETS ? found[q] : -running_max(-least[q], -found[q]);
    }
}

/* Zhang and Shu's scaling towards the mean, for one concave quantity after another. Says where it has acted. */
INLINE mask keep_positive(const double *checks, const lanes *at_mean, cell *x) {
    lanes least[POSITIVES];
    mask has_acted = splat(0) != 0;
    least_of(checks, x, least);
    for (int q = 0; q < POSITIVES; q++) {
        mask is_low = (least[q] >= FLOOR * at_mean[q]) == 0;
        if (!any(is_low)) continue;
        lanes share = (1 - FLOOR) * at_mean[q] / (at_mean[q] - least[q]);
        share = pick((share > 0) & (share < 1), share, splat(0));
        EACH(i) for (int n = 0; n < NODES; n++)
            x->values[i][n] = pick(is_low, x->means[i] + share * (x->values[i][n] - x->means[i]), x->values[i][n]);
        has_acted |= is_low;
        if (q + 1 < POSITIVES) least_of(checks, x, least);
    }
    return has_acted;
}
#endif

/* A path on which a quantity is negative at a cell's mean becomes NaN there, and `lost` gets its place from 1. */
void limit(long groups, long cells, long owned, const int *nodes, const double *mean_weights, const int *neighbours,
           const allowance *allowances, const shape *shapes, const double *checks, lanes *restrict means,
           lanes *const *fields, const int *data_nodes, const lanes *data, lanes *lost) {
    for (long g = 0; g < groups; g++, data += cells * DATA_NODES * DATA) {
        lanes *u[N];
        EACH(i) find_means(cells, nodes, mean_weights, u[i] = fields[i] + g * cells * NODES, means + i * cells);
        for (long c = 0; c < owned; c++) {
            cell x;
            mask is_changed = splat(0) != 0;
            EACH(i) {
                range r;
                x.means[i] = means[i * cells + c], x.sizes[i] = splat(0);
                for (int n = 0; n < NODES; n++) x.sizes[i] = greater(lanes_abs(x.values[i][n] = u[i][nodes[c * NODES + n]]), x.sizes[i]);
                for (int f = 0; f < FACETS; f++) x.rises[i][f] = means[i * cells + neighbours[c * FACETS + f]] - x.means[i];
                allow(allowances + c, x.rises[i], x.sizes[i], &r);
                is_changed |= strays(checks, x.values[i], x.means[i], &r);
            }
            for (int e = 0; e < DATA; e++) {
                for (int n = 0; n < DATA_NODES; n++) x.data[e][n] = data[data_nodes[c * DATA_NODES + n] * DATA + e];
                x.mean_data[e] = DATA_NODES == 1 ? x.data[e][0] : weighted(DATA_NODES, mean_weights + c * NODES, x.data[e]);
            }
            if (any(is_changed)) limit_waves(allowances + c, shapes + c, is_changed, &x);
#if POSITIVES
            lanes at_mean[POSITIVES];
            positive(x.means, x.mean_data, 0, at_mean);
            is_changed |= keep_positive(checks, at_mean, &x);
            for (int q = 0; q < POSITIVES; q++) {
                /* What rounding leaves of a zero is no fault. */
                mask is_negative = at_mean[q] < 0;
                if (!any(is_negative)) continue;
                lanes nearby = splat(1e-100);
                for (int f = 0; f < FACETS; f++) {
                    lanes state[N], theirs[POSITIVES];
                    EACH(i) state[i] = x.means[i] + x.rises[i][f];
                    positive(state, x.mean_data, 0, theirs);
                    nearby = lanes_max(theirs[q], nearby);
                }
                is_negative = at_mean[q] < -1e-9 * nearby;
                lost[g] = pick(is_negative & (lost[g] == 0), splat(q + 1), lost[g]);
                EACH(i) x.values[i][0] = pick(is_negative, splat(NAN), x.values[i][0]);
                is_changed |= is_negative;
            }
#endif
            if (any(is_changed)) EACH(i) for (int n = 0; n < NODES; n++) u[i][nodes[c * NODES + n]] = x.values[i][n];
        }
    }
}
