/* Sums of Fourier modes for one path, with neighbouring lines in the lanes. Follows fft.h. */

INLINE lanes loaded(const double *x) { lanes found; memcpy(&found, x, sizeof found); return found; }

/* x[mode][column] has the coefficients of 1, cos, sin, cos 2, sin 2, ... They are summed at `size` points, and each row
 * weighs `width` of those. The result is y[column][row], so the next axis comes first in its turn. */
void along_first_axis(long side, long columns, long size, long rows, long width, const long *starts, const double *weights,
                      const plan *f, pair *work, const double *x, double *y) {
    for (long next = 0; next < columns; next += 2 * LANES) {
        /* Two real lines make a complex one. The last may overlap those before. */
        long first = next + 2 * LANES > columns ? columns - 2 * LANES : next;
        work[0] = (pair){loaded(x + first), loaded(x + first + LANES)};
        for (long k = side / 2 + 1; k < size - side / 2; k++) work[f->at[k].place] = (pair){0};
        for (long k = 1; 2 * k < side; k++) {
            const double *own = x + (2 * k - 1) * columns + first;
            __builtin_prefetch(own + 4 * LANES), __builtin_prefetch(own + columns + 4 * LANES);
            pair cosine = {loaded(own), loaded(own + LANES)}, sine = times_i((pair){loaded(own + columns), loaded(own + columns + LANES)});
            work[f->at[k].place] = plus(cosine, sine), work[f->at[size - k].place] = minus(cosine, sine);
        }
        transform_scrambled(f, 1, work, 1);
        memcpy(work + size, work, width * sizeof(pair));
        for (long row = 0; row < rows; row++) {
            const double *own = weights + row * width;
            const pair *near = work + starts[row];
            pair sum[2] = {0};
            for (long j = 0; j + 1 < width; j += 2)
                for (int i = 0; i < 2; i++) sum[i].re += own[j + i] * near[j + i].re, sum[i].im += own[j + i] * near[j + i].im;
            if (width % 2) sum[0].re += own[width - 1] * near[width - 1].re, sum[0].im += own[width - 1] * near[width - 1].im;
            pair total = plus(sum[0], sum[1]);
            for (int l = 0; l < LANES; l++)
                y[(first + l) * rows + row] = LANE(total.re, l), y[(first + LANES + l) * rows + row] = LANE(total.im, l);
        }
    }
}

/* Each point weighs a square or a cube of a lattice, whose lines and planes have these lengths. */
void interpolate(long points, long dim, long line, long plane, const long *corners, const double *weights, const double *x,
                 double *y) {
    for (long point = 0; point < points; point++, weights += dim * WIDTH) {
        const double *last_two = weights + (dim - 2) * WIDTH;
        double sums[WIDTH] = {0}, total = 0;
        for (long k = 0; k < (dim == 3 ? WIDTH : 1); k++)
            for (int i = 0; i < WIDTH; i++) {
                const double weight = (dim == 3 ? weights[k] : 1) * last_two[i], *near = x + corners[point] + k * plane + i * line;
#pragma omp simd
                for (int j = 0; j < WIDTH; j++) sums[j] += weight * near[j];
            }
        for (int j = 0; j < WIDTH; j++) total += last_two[WIDTH + j] * sums[j];
        y[point] = total;
    }
}
