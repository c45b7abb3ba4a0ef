/* Normal numbers that are a hash of a stream and of a place in a tree of times. */
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { DEPTH = 28, TIME_BITS = 44, ALL_BITS = 52, BATCH = 128, BEYOND_DOUBLES = 2000 /* an octave */ };

/* The SplitMix64 finaliser. */
static inline uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
}

static inline double as_double(uint64_t bits) { double x; memcpy(&x, &bits, 8); return x; }
static inline uint64_t as_bits(double x) { uint64_t bits; memcpy(&bits, &x, 8); return bits; }

/* c[0] + c[1] z + ... + c[7] z^7, by Estrin's scheme. */
static inline double series(const double *c, double z) {
    double z2 = z * z;
    return fma(fma(fma(c[7], z, c[6]), z2, fma(c[5], z, c[4])), z2 * z2, fma(fma(c[3], z, c[2]), z2, fma(c[1], z, c[0])));
}

/* Series in place of libm's log and sin: they vectorise, and give the same bits on every machine. */
static inline double logarithm(double x) {
    static const double atanh[] = {2, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15};
    uint64_t exponent = (as_bits(x) + (as_bits(1.0) - as_bits(M_SQRT1_2))) >> 52;
    double m = as_double(as_bits(x) - ((exponent - 1023) << 52)), s = (m - 1) / (m + 1);
    return fma(as_double(as_bits(0x1p52) | exponent) - (0x1p52 + 1023), M_LN2, s * series(atanh, s * s));
}

static inline double sine(double x) { /* for |x| <= pi / 2 */
    static const double taylor[] = {1, -1. / 6, 1. / 120, -1. / 5040, 1. / 362880, -1. / 39916800,
                                    1. / 6227020800, -1. / 1307674368000};
    return x * series(taylor, x * x);
}

/* Node 0 of an octave is the value at its left end; nodes 1, 2, ... number its bisections as a heap. */
static inline uint64_t node_key(int octave, uint64_t node) {
    /* Deep nodes have more bits than the octave leaves them. */
    return mix(mix(((uint64_t)(octave + 2048) << 40) + (node & 0xffffffffff)) + 0x9e3779b97f4a7c15 * (1 + (node >> 40)));
}

/* The squared radius and the angle over pi, for Box and Muller's method: 40 bits give the one and 24 the other.
 * Short loops run faster than one long chain of dependent operations. */
static inline void polar(int n, double *radial, double *angle, const uint64_t *streams, uint64_t node) {
#pragma omp simd
    for (int s = 0; s < n; s++) {
        uint64_t bits = mix(streams[s] ^ node);
        radial[s] = as_double(as_bits(1.0) | (bits >> 24 << 12) | 1 << 11) - 1;
        angle[s] = as_double(as_bits(1.0) | (bits << 40 >> 12) | 1 << 27) - 1.5;
    }
#pragma omp simd
    for (int s = 0; s < n; s++) radial[s] = -2 * logarithm(radial[s]);
}

/* Both normal numbers of one draw. The angle's last bit gives the cosine its sign. */
static inline void draw_two(int n, double out[2][BATCH], const uint64_t *streams, uint64_t node) {
    double radial[BATCH], angle[BATCH];
    polar(n, radial, angle, streams, node);
#pragma omp simd
    for (int s = 0; s < n; s++) {
        double radius = sqrt(radial[s]);
        uint64_t sign = as_bits(angle[s] + 1.5) >> 28 << 63;
        out[0][s] = radius * sine(M_PI * angle[s]);
        out[1][s] = as_double(as_bits(radius) ^ sign) * sine(M_PI * (0.5 - fabs(angle[s])));
    }
}
