/* Restore a field's mass, and refine a solution. See long_steps.py. */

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

/* These two restore the mass. Each group has four sums. */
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

/* The rest work on the first `rows` of each group. */
#define VECTOR long groups, long rows, long stride, lanes *restrict
#define EACH_ROW for (long g = 0; g < groups; g++) for (long i = g * stride; i < g * stride + rows; i++)

void find_residual(VECTOR residual, const lanes *mass, const lanes *operator, const lanes *load, double step, lanes *change) {
    EACH_ROW residual[i] = (mass[i] - step * operator[i]) - load[i];
    memset(change, 0, groups * stride * sizeof(lanes));
}

void weigh(VECTOR x, const double *weights, lanes *totals) {
    for (long g = 0; g < groups; g++) totals[g] = sum_of(rows, weights, x + g * stride);
}

/* Without a `direction`, a constant. */
void take_off(VECTOR x, const double *direction, const lanes *totals) {
    EACH_ROW x[i] -= direction ? direction[i - g * stride] * totals[g] : totals[g];
}

/* Each group gets the squares of the change and of u. */
void correct(VECTOR u, const lanes *change, const lanes *is_going, lanes *restrict sums) {
    for (long g = 0; g < groups; g++) {
        lanes changes = splat(0), sizes = splat(0);
        for (long i = g * stride; i < g * stride + rows; i++) {
            u[i] = pick(is_going[g] != 0, u[i] - change[i], u[i]);
            changes += change[i] * change[i], sizes += u[i] * u[i];
        }
        sums[2 * g] = changes, sums[2 * g + 1] = sizes;
    }
}
