/* The integral X of an Ornstein-Uhlenbeck process, as a pure function of (stream, time). Follows normal.h.
 *
 * The pair (X, Y) is Markov: dX = Y dt / tau, and dY = -Y dt / tau + dW. It is bisected on the tree of brownian.c, and
 * X takes the normal numbers that the Brownian motion takes there. So it tends to that very path as tau falls.
 *
 * All follows from one fact. Given Y at both ends of an interval s, the increment of X is normal, with the mean
 * r (Y0 + Y1) and the variance s - 2 tau r, where r = tanh(s / 2 tau). */

/* Below tau / 2^SMOOTH, a cubic misses less than 1e-5 of the variance of any increment. */
enum { SMOOTH = 14 };

typedef struct { double x[BATCH], y[BATCH]; } state;

static double variance_given_ends(double s, double tau) {
    double x = s / tau, x2 = x * x;
    return x < 0.03 ? s * x2 * (1. / 12 - x2 * (1. / 120 - x2 * 17 / 20160)) : s - 2 * tau * tanh(x / 2);
}

/* Onwards by the time s. */
static void go_on(int n, state *z, double s, double tau, const uint64_t *streams, uint64_t node) {
    double normal[2][BATCH], r = tanh(s / tau / 2), rest = variance_given_ends(s, tau);
    double of_y = -tau / 2 * expm1(-2 * s / tau), of_x = rest + r * r * of_y, decay = exp(-s / tau), gain = -expm1(-s / tau);
    draw_two(n, normal, streams, node);
    for (int i = 0; i < n; i++) {
        z->x[i] += gain * z->y[i] + sqrt(of_x) * normal[0][i];
        z->y[i] = decay * z->y[i] + r * of_y / sqrt(of_x) * normal[0][i] + sqrt(of_y * (rest / of_x)) * normal[1][i];
    }
}

/* In the middle of an interval, X and Y are independent given the ends. */
typedef struct { double x_by_y, y_by_x, y_by_y, x_deviation, y_deviation; } bridge;

static bridge bridge_of(double length, double tau) {
    double s = length / 2, r = tanh(s / tau / 2), rest = variance_given_ends(s, tau);
    /* Y in the middle, as its ends alone have it; and what the increment of X says of it. */
    double mean = 0.5 / cosh(s / tau), variance = tau / 2 * tanh(s / tau), total = 2 * r * r * variance + rest;
    if (!(total > 0)) return (bridge){r / 2, 0, mean, 0, 0};
    double gain = r * variance / total;
    return (bridge){r / 2, gain, mean - gain * r * (1 + 2 * mean), sqrt(rest / 2), sqrt(variance * (rest / total))};
}

/* `out` may be one of the ends. */
static inline void bisect(int n, state *out, const state *left, const state *right, bridge b, const uint64_t *streams, uint64_t node) {
    double normal[2][BATCH];
    draw_two(n, normal, streams, node);
#pragma omp simd
    for (int i = 0; i < n; i++) {
        double x0 = left->x[i], x1 = right->x[i], y0 = left->y[i], y1 = right->y[i];
        out->x[i] = fma(b.x_deviation, normal[0][i], fma(b.x_by_y, y0 - y1, 0.5 * (x0 + x1)));
        out->y[i] = fma(b.y_deviation, normal[1][i], fma(b.y_by_x, x1 - x0, b.y_by_y * (y0 + y1)));
    }
}

/* At 2^octave and at twice that. */
static void find_ends(int n, state *ends, const state *start, int octave, double tau, const uint64_t *streams) {
    ends[1] = *start;
    go_on(n, ends + 1, 1, tau, streams, node_key(0, 0));
    for (int e = 1; e <= octave + 1; e++) {
        if (e > octave) ends[0] = ends[1];
        go_on(n, ends + 1, ldexp(1, e - 1), tau, streams, node_key(e, 0));
    }
    for (int e = -1; e >= octave; e--)
        bisect(n, ends + (e > octave), start, ends + 1, bridge_of(ldexp(1, e + 1), tau), streams, node_key(e, 0));
}

static void sample_batch(int n, const uint64_t *streams, double tau, long count, const double *times, const char *is_deep,
                         double *out, long stride) {
    state start, ends[2], middle[ALL_BITS];
    bridge bridges[ALL_BITS];
    uint64_t held[ALL_BITS]; /* the node that each row of `middle` holds */
    double normal[2][BATCH];
    int octave = INT32_MIN;
    draw_two(n, normal, streams, node_key(BEYOND_DOUBLES + 3, 0));
    for (int i = 0; i < n; i++) start.x[i] = 0, start.y[i] = sqrt(tau / 2) * normal[0][i];
    for (long j = 0; j < count; j++, out += stride) {
        if (times[j] <= 0) { memset(out, 0, n * sizeof(double)); continue; }
        int kept = is_deep[j] ? ALL_BITS : TIME_BITS, depth = is_deep[j] ? ALL_BITS : DEPTH;
        uint64_t bits = (as_bits(times[j]) + (1 << (ALL_BITS - kept) >> 1)) >> (ALL_BITS - kept);
        int e = (int)(bits >> kept) - 1023, smooth = e - ilogb(tau) + SMOOTH, level = 0;
        if (e != octave) {
            octave = e;
            find_ends(n, ends, &start, e, tau, streams);
            memset(held, 0, sizeof held);
        }
        const state *left = ends, *right = ends + 1;
        uint64_t node = 1, remainder = bits << (64 - kept);
        for (; level < depth && level < smooth && remainder; level++, remainder <<= 1) {
            if (!held[level]) bridges[level] = bridge_of(ldexp(1, e - level), tau);
            if (held[level] != node) bisect(n, middle + level, left, right, bridges[level], streams, node_key(e, node));
            held[level] = node;
            if (remainder >> 63) left = middle + level; else right = middle + level;
            node = 2 * node + (remainder >> 63);
        }
        /* Hermite's cubic, or the chord where the slopes at the ends say little. */
        double f = remainder * 0x1p-64, bend = level >= smooth ? f * (1 - f) : 0, slope = ldexp(1, e - level) / tau;
        double by_rise = f + bend * (2 * f - 1), by_left = bend * (1 - f) * slope, by_right = -bend * f * slope;
        for (int i = 0; i < n; i++)
            out[i] = left->x[i] + by_rise * (right->x[i] - left->x[i]) + by_left * left->y[i] + by_right * right->y[i];
    }
}

/* out[time][stream] */
void sample(long stream_count, const uint64_t *streams, double tau, long time_count, const double *times,
            const char *is_deep, double *out) {
    for (long first = 0; first < stream_count; first += BATCH) {
        int n = stream_count - first < BATCH ? stream_count - first : BATCH;
        sample_batch(n, streams + first, tau, time_count, times, is_deep, out + first, stream_count);
    }
}
