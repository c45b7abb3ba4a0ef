/* The scaling limiter. A cell has NODES values. `means` has a row for each local cell, at `places`.
 * The owned cells come first there too. */

/* Sets the owned cells' means, and a copy. Returns whether one is out of bounds. */
int average(long groups, long cells, long owned, const int *nodes, const double *mean_weights,
            const int *places, double lower, double upper, const lanes *u, lanes *restrict means, lanes *restrict copy) {
    mask is_out = splat(0) != 0;
    for (long g = 0; g < groups; g++, u += cells * NODES, means += cells, copy += owned)
        for (long c = 0; c < owned; c++) {
            lanes values[NODES];
            for (int i = 0; i < NODES; i++) values[i] = u[nodes[c * NODES + i]];
            lanes mean = means[places[c]] = copy[c] = weighted(NODES, mean_weights + c * NODES, values);
            is_out |= (mean < lower) | (mean > upper);
        }
    return any(is_out);
}

typedef struct { long owned, total, width; const int *neighbours; const double *volumes; lanes lower, upper; } region;

/* Each cell fills its neighbours in proportion to their room, and hands them the rest to pass on.
 * A ghost is left with what it has been given. */
INLINE int pass_on(region r, lanes *means, lanes *before, long *givers) {
    long count = 0;
    for (long c = r.owned; c < r.total; c++) before[c] = means[c], means[c] = splat(0);
    for (long c = 0; c < r.owned; c++) {
        lanes inside = clipped(before[c] = means[c], r.lower, r.upper);
        /* Compared as masses, since ahead of a front a mean's product with the volume may underflow to zero. */
        mask gives = lanes_abs((means[c] - inside) * r.volumes[c]) > 1e-14 * lanes_abs(inside) * r.volumes[c];
        if (any(gives)) givers[count++] = c, means[c] = pick(gives, inside, means[c]);
    }
    for (long *giver = givers; giver < givers + count; giver++) {
        const int *others = r.neighbours + *giver * r.width;
        lanes inside = clipped(before[*giver], r.lower, r.upper), excess = (before[*giver] - inside) * r.volumes[*giver];
        mask gives = lanes_abs(excess) > 1e-14 * lanes_abs(inside) * r.volumes[*giver];
        lanes room[r.width], all_room = splat(0);
        double volume = 0;
        for (long j = 0; j < r.width; j++) {
            lanes theirs = clipped(before[others[j]], r.lower, r.upper);
            all_room += room[j] = r.volumes[others[j]] * pick(excess > 0, r.upper - theirs, theirs - r.lower);
            volume += r.volumes[others[j]];
        }
        lanes whole = greater(all_room, lanes_abs(excess)), rest = (1 - all_room / whole) / volume;
        for (long j = 0; j < r.width; j++)
            means[others[j]] += pick(gives, (room[j] / whole / r.volumes[others[j]] + rest) * excess, splat(0));
    }
    return count > 0;
}

/* What has found no room nearby is shared out over the whole mesh, which takes these sums of the clipped means. */
typedef struct { lanes excess, near, below, above, volume; } tally;

INLINE tally clip(region r, lanes *means) {
    tally t = {0};
    for (long c = 0; c < r.owned; c++) {
        lanes inside = clipped(means[c], r.lower, r.upper), below = inside - r.lower, above = r.upper - inside;
        t.excess += r.volumes[c] * (means[c] - inside), means[c] = inside;
        t.near += r.volumes[c] * lesser(below, above), t.volume += r.volumes[c];
        t.below += r.volumes[c] * below, t.above += r.volumes[c] * above;
    }
    return t;
}

/* Cells at a bound come last, so that no mass appears far ahead of a front. */
INLINE void share_out(region r, tally t, lanes *means) {
    mask has_excess = lanes_abs(t.excess) > 0, is_near = t.near >= lanes_abs(t.excess);
    if (!any(has_excess)) return;
    lanes far = pick(t.excess > 0, t.above, t.below), sum = pick(is_near, t.near, pick(far > 0, far, t.volume));
    for (long c = 0; c < r.owned; c++) {
        lanes below = means[c] - r.lower, above = r.upper - means[c];
        lanes weight = pick(is_near, lesser(below, above), pick(far > 0, pick(t.excess > 0, above, below), splat(1)));
        means[c] += pick(has_excess, weight / sum * t.excess, splat(0));
    }
}

#define REGION long groups, long owned, long total, long width, const int *neighbours, const double *volumes, double lower, double upper, lanes *means
#define OF_REGION {owned, total, width, neighbours, volumes, splat(lower), splat(upper)}

/* Clip the means, and move the mass that this frees to the nearest cells with room, `reach` cells far at most. */
void redistribute(REGION, lanes *before, long *givers, long reach, long *has_moved) {
    region r = OF_REGION;
    for (long g = 0; g < groups; g++, means += total) {
        mask is_out = splat(0) != 0;
        for (long c = 0; c < total; c++) is_out |= (means[c] < lower) | (means[c] > upper);
        if (!any(is_out)) continue;
        *has_moved = 1;
        for (long round = 0; round < reach && pass_on(r, means, before, givers);) round++;
        share_out(r, clip(r, means), means);
    }
}

/* The same in its three parts, for a split mesh. */
int pass_on_all(REGION, lanes *before, long *givers) {
    int found = 0;
    for (long g = 0; g < groups; g++) found |= pass_on((region)OF_REGION, means + g * total, before, givers);
    return found;
}

void clip_all(REGION, tally *tallies) {
    for (long g = 0; g < groups; g++) tallies[g] = clip((region)OF_REGION, means + g * total);
}

void share_all_out(REGION, const tally *tallies) {
    for (long g = 0; g < groups; g++) share_out((region)OF_REGION, tallies[g], means + g * total);
}

/* Give each cell its new mean, and scale it towards that until it is within bounds at all `count` checks. */
void scale(long groups, long cells, long owned, const int *nodes, const int *places, double lower,
           double upper, long count, const double *checks, double lebesgue_constant, const lanes *means,
           const lanes *old_means, lanes *restrict u) {
    for (long g = 0; g < groups; g++, u += cells * NODES, means += cells, old_means += owned)
        for (long c = 0; c < owned; c++) {
            lanes mean = means[places[c]], deviations[NODES], reach = splat(0), highest = splat(1e-300), lowest = -highest;
            for (int i = 0; i < NODES; i++) reach = greater(lanes_abs(deviations[i] = u[nodes[c * NODES + i]] - old_means[c]), reach);
            reach *= lebesgue_constant;
            mask is_touched = (mean + reach > upper) | (mean - reach < lower) | (lanes_abs(mean - old_means[c]) > 0);
            if (!any(is_touched)) continue;
            for (long j = 0; j < count; j++) {
                lanes sample = weighted(NODES, checks + j * NODES, deviations);
                highest = greater(sample, highest), lowest = lesser(sample, lowest);
            }
            lanes room = clipped(lesser((upper - mean) / highest, (lower - mean) / lowest), splat(0), splat(1));
            for (int i = 0; i < NODES; i++) {
                /* Rounding must not leave a value just outside, where a root of it would be undefined. */
                lanes scaled = mean + room * deviations[i], inside = clipped(scaled, splat(lower), splat(upper));
                lanes *value = u + nodes[c * NODES + i];
                *value = pick(is_touched, pick(lanes_abs(inside - scaled) <= 1e-14 * (lanes_abs(mean) + reach), inside, scaled), *value);
            }
        }
}
