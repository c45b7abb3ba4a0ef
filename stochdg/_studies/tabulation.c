/* A field from its Chebyshev series in the time and in one number of each path. See tabulation.py. */

static void chebyshev(double x, double *values) {
    values[0] = 1, values[1] = x;
    for (int m = 2; m < TERMS; m++) values[m] = 2 * x * values[m - 1] - values[m - 2];
}

/* `length` is a multiple of 4 LANES. */
INLINE void combine(long count, long length, const double *restrict factors, const double *restrict terms,
                    double *restrict sums) {
    for (long i = 0; i < length; i += 4 * LANES) {
        lanes sum[4] = {0};
        for (long m = 0; m < count; m++)
            for (int j = 0; j < 4; j++) sum[j] += factors[m] * ((const lanes *)(terms + m * length + i))[j];
        for (int j = 0; j < 4; j++) ((lanes *)(sums + i))[j] = sum[j];
    }
}

/* Path p lies at places[p], in units of a tile, and gets NaN in `rests` if it has none. A tile has rows of this
 * length. The first says how many terms in time follow for each term in place; the last entry of each is the rest. */
void interpolate(long width, long rows, long length, const double *instant, const double *places, long count,
                 const double *const *tiles, double *scratch, double *field, double *rests) {
    double in_time[TERMS], in_place[TERMS], *values = scratch + TERMS * length;
    char is_used[count];
    long own[width];
    memset(is_used, 0, count);
    for (long p = 0; p < width; p++) {
        own[p] = places[p] >= 0 && places[p] < count ? (long)places[p] : -1, rests[p] = NAN;
        if (own[p] >= 0) is_used[own[p]] = 1;
    }
    chebyshev(*instant, in_time);
    for (long tile = 0; tile < count; tile++) {
        if (!is_used[tile] || !tiles[tile]) continue;
        const double *counts = tiles[tile], *terms = counts + length;
        long used = 0;
        for (; used < TERMS && counts[used]; terms += (long)counts[used++] * length)
            combine(counts[used], length, in_time, terms, scratch + used * length);
        for (long p = 0; p < width; p++) {
            if (own[p] != tile) continue;
            chebyshev(2 * (places[p] - tile) - 1, in_place);
            combine(used, length, in_place, scratch, values);
            double *column = field + p / LANES * rows * LANES + p % LANES;
            for (long i = 0; i < rows; i++) column[i * LANES] = values[i];
            rests[p] = values[length - 1];
        }
    }
}
