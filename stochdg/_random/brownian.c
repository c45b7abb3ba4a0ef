/* Brownian motion as a pure function of (stream, time). Follows normal.h.
 *
 * B(1) is one normal number. B(2^e) follows from it by independent increments upwards and by
 * bridges downwards, and each interval [2^e, 2^(e+1)] is bisected DEPTH times by bridges. Every
 * normal number is a hash of its stream and of its place in that tree, so no order of evaluation
 * can change a value. A time that is marked as deep is bisected on, down to its last bit. The
 * inner loops run over streams and vectorise. */

/* out = weight (a + b) + deviation N(0, 1) */
static inline void draw(int n, double *out, double weight, const double *a, const double *b,
                        double deviation, const uint64_t *streams, uint64_t node) {
    double radial[BATCH], angle[BATCH];
    polar(n, radial, angle, streams, node);
#pragma omp simd
    for (int s = 0; s < n; s++) out[s] = weight * (a[s] + b[s]) + deviation * sqrt(radial[s]) * sine(M_PI * angle[s]);
}

/* For few streams, the new levels of one descent fill the registers together. Sets their deviation N(0, 1). */
static void draw_levels(int n, double *out, int count, const uint64_t *nodes, const double *deviations,
                        const uint64_t *streams) {
    uint64_t mixed[BATCH];
    double radial[BATCH], angle[BATCH];
    int total = count * n, padded = (total + 7) & -8;
    for (int j = 0; j < count; j++)
        for (int s = 0; s < n; s++) mixed[j * n + s] = streams[s] ^ nodes[j], out[j * n + s] = deviations[j];
    for (int i = total; i < padded; i++) mixed[i] = out[i] = 0;
    polar(padded, radial, angle, mixed, 0);
#pragma omp simd
    for (int i = 0; i < padded; i++) out[i] = out[i] * sqrt(radial[i]) * sine(M_PI * angle[i]);
}

static const double ZERO[BATCH];

static void power_of_two(int n, double *out, int octave, const uint64_t *streams) {
    draw(n, out, 0, ZERO, ZERO, 1, streams, node_key(0, 0));
    for (int e = 1; e <= octave; e++) draw(n, out, 1, out, ZERO, sqrt(ldexp(1, e - 1)), streams, node_key(e, 0));
    for (int e = -1; e >= octave; e--) draw(n, out, 0.5, out, ZERO, sqrt(ldexp(1, e - 1)), streams, node_key(e, 0));
}

static void sample_batch(int n, const uint64_t *streams, long count, const double *times, const char *is_deep,
                         double *out, long stride) {
    double ends[2][BATCH], middle[ALL_BITS][BATCH], deviation[ALL_BITS];
    uint64_t held[ALL_BITS] = {0}; /* the node that each row of `middle` holds */
    int octave = INT32_MIN;
    for (long i = 0; i < count; i++, out += stride) {
        if (times[i] <= 0) { memset(out, 0, n * sizeof(double)); continue; }
        /* Rounding the time makes 0.1 + 0.2 and 0.3 the same instant. */
        int kept = is_deep[i] ? ALL_BITS : TIME_BITS, depth = is_deep[i] ? ALL_BITS : DEPTH;
        uint64_t bits = (as_bits(times[i]) + (1 << (ALL_BITS - kept) >> 1)) >> (ALL_BITS - kept);
        int e = (int)(bits >> kept) - 1023;
        if (e != octave) {
            octave = e;
            power_of_two(n, ends[0], e, streams);
            power_of_two(n, ends[1], e + 1, streams);
            memset(held, 0, sizeof held);
            for (int level = 0; level < ALL_BITS; level++) deviation[level] = sqrt(ldexp(1, e - level - 2));
        }
        const double *left = ends[0], *right = ends[1];
        uint64_t node = 1, remainder = bits << (64 - kept);
        double drawn[BATCH], *next = drawn;
        int is_few = n * depth <= BATCH;
        if (is_few) {
            uint64_t keys[ALL_BITS], ahead = node;
            int level = 0, fresh = 0;
            for (uint64_t rest = remainder; level < depth && rest; level++, ahead = 2 * ahead + (rest >> 63), rest <<= 1)
                if (fresh || held[level] != ahead) keys[fresh++] = node_key(e, ahead), held[level] = 0;
            draw_levels(n, drawn, fresh, keys, deviation + level - fresh, streams);
        }
        for (int level = 0; level < depth && remainder; level++, remainder <<= 1) {
            if (held[level] != node && is_few)
                for (int s = 0; s < n; s++) middle[level][s] = 0.5 * (left[s] + right[s]) + *next++;
            else if (held[level] != node) draw(n, middle[level], 0.5, left, right, deviation[level], streams, node_key(e, node));
            held[level] = node;
            if (remainder >> 63) left = middle[level]; else right = middle[level];
            node = 2 * node + (remainder >> 63);
        }
        double fraction = remainder * 0x1p-64;
        for (int s = 0; s < n; s++) out[s] = left[s] + fraction * (right[s] - left[s]);
    }
}

/* out[time][stream] */
void sample(long stream_count, const uint64_t *streams, long time_count, const double *times, const char *is_deep,
            double *out) {
    for (long first = 0; first < stream_count; first += BATCH) {
        int n = stream_count - first < BATCH ? stream_count - first : BATCH;
        sample_batch(n, streams + first, time_count, times, is_deep, out + first, stream_count);
    }
}

/* Away from the tree, each stream has two sequences of normal numbers N, one for each `kind`.
 * out[i][stream] = sum of weights[j - starts[0]] N_j, for j from starts[i] up to starts[i + 1]. */
void sum_steps(long stream_count, const uint64_t *streams, long kind, long count, const long *starts,
               const double *weights, double *out) {
    for (long first = 0; first < stream_count; first += BATCH) {
        int n = stream_count - first < BATCH ? stream_count - first : BATCH;
        double two[2][BATCH];
        for (long i = 0; i < count; i++) {
            double *sum = out + i * stream_count + first;
            for (long j = starts[i]; j < starts[i + 1]; j++) {
                if (j % 2 == 0 || j == starts[0]) draw_two(n, two, streams + first, node_key(BEYOND_DOUBLES + kind, j / 2));
                const double weight = weights[j - starts[0]], *normal = two[j % 2], *before = j > starts[i] ? sum : ZERO;
#pragma omp simd
                for (int s = 0; s < n; s++) sum[s] = before[s] + weight * normal[s];
            }
        }
    }
}

/* streams[mode][path], from the key of one noise term. */
void make_streams(const uint64_t *key, long modes, const uint64_t *numbers, long path_count, const uint64_t *paths, uint64_t *streams) {
    for (long m = 0; m < modes; m++)
        for (long p = 0; p < path_count; p++)
            streams[m * path_count + p] = mix(mix(key[0] + mix(numbers[m] + 1)) ^ mix(key[1] + mix(paths[p] + 1)));
}

/* B(1) of the stream that each pair of a mode's key and a path's key makes, as out[path][mode]. */
void first_normals(long modes, const uint64_t *mode_keys, long paths, const uint64_t *path_keys, double *out) {
    for (long p = 0; p < paths; p++)
        for (long first = 0; first < modes; first += BATCH) {
            int n = modes - first < BATCH ? modes - first : BATCH;
            uint64_t streams[BATCH];
#pragma omp simd
            for (int s = 0; s < n; s++) streams[s] = mix(mode_keys[first + s] ^ path_keys[p]);
            draw(n, out + p * modes + first, 0, ZERO, ZERO, 1, streams, node_key(0, 0));
        }
}
