/* What the slope limiters share. A cell has NODES values, and is checked on its FACETS and at POINTS further places. */

enum { CHECKS = FACETS + POINTS };

/* As `_Neighbourhood` in tvb.py explains them. Where no combination exists, its `excess` is infinite. */
typedef struct { double combinations[2][FACETS][FACETS], excess[2][FACETS], reach[POINTS], threshold; } allowance;
typedef struct { double slope[DIM][NODES], to_checks[CHECKS][DIM], to_nodes[NODES][DIM]; } shape;
typedef struct { lanes lowest[CHECKS], highest[CHECKS]; } range;

/* How far a field of this `size` may stray from the cell's mean, if its neighbours' means rise by so much. */
INLINE void allow(const allowance *a, const lanes *rises, lanes size, range *r) {
    /* The second term keeps rounding from deciding which cells are troubled. */
    lanes slack = a->threshold + 1e-10 * size, up = splat(1e-300), down = splat(-1e-300);
    for (int f = 0; f < FACETS; f++) {
        lanes ahead = weighted(FACETS, a->combinations[0][f], rises), behind = weighted(FACETS, a->combinations[1][f], rises);
        r->highest[f] = greater(lesser(ahead + a->excess[0][f], behind + a->excess[1][f]), slack);
        r->lowest[f] = lesser(greater(ahead - a->excess[0][f], behind - a->excess[1][f]), -slack);
        up = greater(rises[f], up), down = lesser(rises[f], down);
    }
    for (int j = 0; j < POINTS; j++) r->highest[FACETS + j] = a->reach[j] * up + slack, r->lowest[FACETS + j] = a->reach[j] * down - slack;
}

INLINE mask strays(const double *checks, const lanes *values, lanes mean, const range *r) {
    lanes beyond = splat(0);
    for (int j = 0; j < CHECKS; j++) {
        lanes deviation = weighted(NODES, checks + j * NODES, values) - mean;
        beyond = greater(greater(deviation - r->highest[j], r->lowest[j] - deviation), beyond);
    }
    return beyond > 0;
}

/* The largest share of a slope that stays in the range. */
INLINE lanes share_of(const shape *s, const lanes *slope, const range *r) {
    lanes share = splat(1);
    for (int j = 0; j < CHECKS; j++) {
        lanes linear = weighted(DIM, s->to_checks[j], slope);
        share = lesser(pick(linear != 0, clipped(linear, r->lowest[j], r->highest[j]) / linear, splat(1)), share);
    }
    return share;
}

INLINE void find_means(long cells, const int *nodes, const double *mean_weights, const lanes *u, lanes *restrict means) {
    for (long c = 0; c < cells; c++) {
        lanes values[NODES];
        for (int i = 0; i < NODES; i++) values[i] = u[nodes[c * NODES + i]];
        means[c] = weighted(NODES, mean_weights + c * NODES, values);
    }
}
