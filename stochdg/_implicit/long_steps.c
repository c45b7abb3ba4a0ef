/* Restore a field's mass. See long_steps.py. */

/* The sum of x, with `weights` if there are any. In pieces, which keeps the rounding error small. */
INLINE lanes sum_of(long rows, const double *weights, const lanes *x) {
    lanes total = splat(0);
    for (long first = 0; first < rows; first += 512) {
        lanes part[4] = {0};
        long i = first, end = first + 512 < rows ? first + 512 : rows;
        for (; i + 4 <= end; i += 4)
            for (int p = 0; p < 4; p++) part[p] += weights ? weights[i + p] * x[i + p] : x[i + p];
        for (; i < end; i++) part[0] += weights ? weights[i] * x[i] : x[i];
        total += (part[0] + part[1]) + (part[2] + part[3]);
    }
    return total;
}

/* These two do what `Engine.balancer` says. Each group has four sums. */
void sum_loads(long groups, long rows, long stride, const lanes *first, const lanes *second, const lanes *third,
               const double *weights, const lanes *x, lanes *sums) {
    for (long at = 0; at < groups * stride; at += stride, sums += 4) {
        sums[0] = sum_of(rows, 0, first + at);
        sums[1] = second ? sum_of(rows, 0, second + at) : splat(0);
        sums[2] = third ? sum_of(rows, 0, third + at) : splat(0);
        sums[3] = sum_of(rows, weights, x + at);
    }
}

void balance(long groups, long rows, const lanes *sums, double volume, double step, lanes *x) {
    for (long g = 0; g < groups; g++, sums += 4) {
        lanes constant = (sums[0] + step * sums[1] - sums[3]) / (volume + step * lanes_abs(sums[2]));
        for (long i = g * rows; i < (g + 1) * rows; i++) x[i] += constant;
    }
}
