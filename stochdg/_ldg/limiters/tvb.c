/* The TVB limiter. It follows slopes.h. */

void limit(long groups, long cells, long owned, const int *nodes, const double *mean_weights, const int *neighbours,
           const allowance *allowances, const shape *shapes, const double *checks,
           lanes *restrict means, lanes *restrict u) {
    for (long g = 0; g < groups; g++, u += cells * NODES) {
        find_means(cells, nodes, mean_weights, u, means);
        for (long c = 0; c < owned; c++) {
            lanes values[NODES], size = splat(0), rises[FACETS], slope[DIM];
            range r;
            for (int i = 0; i < NODES; i++) size = greater(lanes_abs(values[i] = u[nodes[c * NODES + i]]), size);
            for (int f = 0; f < FACETS; f++) rises[f] = means[neighbours[c * FACETS + f]] - means[c];
            allow(allowances + c, rises, size, &r);
            mask is_troubled = strays(checks, values, means[c], &r);
            if (!any(is_troubled)) continue;
            for (int d = 0; d < DIM; d++) slope[d] = weighted(NODES, shapes[c].slope[d], values);
            lanes share = share_of(shapes + c, slope, &r);
            for (int i = 0; i < NODES; i++)
                u[nodes[c * NODES + i]] = pick(is_troubled, means[c] + share * weighted(DIM, shapes[c].to_nodes[i], slope), values[i]);
        }
    }
}
