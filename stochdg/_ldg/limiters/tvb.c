/* The TVB limiter. A cell has NODES values, and is checked on its FACETS and at POINTS further places. */

enum { CHECKS = FACETS + POINTS };

/* As `_Neighbourhood` in tvb.py explains them. Where no combination exists, its `excess` is infinite. */
typedef struct { double combinations[2][FACETS][FACETS], excess[2][FACETS], reach[POINTS], threshold; } allowance;
typedef struct { double slope[DIM][NODES], to_checks[CHECKS][DIM], to_nodes[NODES][DIM]; } shape;

INLINE void flatten(const shape *s, mask is_troubled, lanes mean, const lanes *lowest, const lanes *highest, lanes *values) {
    lanes slope[DIM], scale = splat(1);
    for (int d = 0; d < DIM; d++) slope[d] = weighted(NODES, s->slope[d], values);
    for (int j = 0; j < CHECKS; j++) {
        lanes linear = weighted(DIM, s->to_checks[j], slope);
        scale = lesser(pick(linear != 0, clipped(linear, lowest[j], highest[j]) / linear, splat(1)), scale);
    }
    for (int i = 0; i < NODES; i++) values[i] = pick(is_troubled, mean + scale * weighted(DIM, s->to_nodes[i], slope), values[i]);
}

void limit(long groups, long cells, long owned, const int *nodes, const double *mean_weights, const int *neighbours,
           const allowance *allowances, const shape *shapes, const double *checks,
           lanes *restrict means, lanes *restrict u) {
    for (long g = 0; g < groups; g++, u += cells * NODES) {
        lanes values[NODES];
        for (long c = 0; c < cells; c++) {
            for (int i = 0; i < NODES; i++) values[i] = u[nodes[c * NODES + i]];
            means[c] = weighted(NODES, mean_weights + c * NODES, values);
        }
        for (long c = 0; c < owned; c++) {
            const allowance *a = allowances + c;
            lanes size = splat(0), rises[FACETS], up = splat(1e-300), down = splat(-1e-300), lowest[CHECKS], highest[CHECKS];
            for (int i = 0; i < NODES; i++) size = greater(lanes_abs(values[i] = u[nodes[c * NODES + i]]), size);
            /* The second term keeps rounding from deciding which cells are troubled. */
            lanes slack = a->threshold + 1e-10 * size;
            for (int f = 0; f < FACETS; f++) {
                rises[f] = means[neighbours[c * FACETS + f]] - means[c];
                up = greater(rises[f], up), down = lesser(rises[f], down);
            }
            for (int f = 0; f < FACETS; f++) {
                lanes ahead = weighted(FACETS, a->combinations[0][f], rises), behind = weighted(FACETS, a->combinations[1][f], rises);
                highest[f] = greater(lesser(ahead + a->excess[0][f], behind + a->excess[1][f]), slack);
                lowest[f] = lesser(greater(ahead - a->excess[0][f], behind - a->excess[1][f]), -slack);
            }
            for (int j = 0; j < POINTS; j++) highest[FACETS + j] = a->reach[j] * up + slack, lowest[FACETS + j] = a->reach[j] * down - slack;
            lanes beyond = splat(0);
            for (int j = 0; j < CHECKS; j++) {
                lanes deviation = weighted(NODES, checks + j * NODES, values) - means[c];
                beyond = greater(greater(deviation - highest[j], lowest[j] - deviation), beyond);
            }
            if (!any(beyond > 0)) continue;
            flatten(shapes + c, beyond > 0, means[c], lowest, highest, values);
            for (int i = 0; i < NODES; i++) u[nodes[c * NODES + i]] = values[i];
        }
    }
}
