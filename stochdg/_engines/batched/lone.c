/* A sparse matrix on one path: panels of eight rows, which fill the lanes and share their columns. */

enum { HEIGHT = 8, PARTS = HEIGHT / LANES };
typedef struct { int column, values; } entry;

/* y = A x + beta z. x may be y: then each panel reads what those before it wrote, or after it if `is_backward`. */
void multiply(long rows, long is_backward, const int *starts, const entry *entries, const lanes *values,
              const double *x, double beta, const double *z, double *y) {
    for (long panels = (rows + HEIGHT - 1) / HEIGHT, count = 0; count < panels; count++) {
        long panel = is_backward ? panels - 1 - count : count, first = panel * HEIGHT;
        lanes sum[PARTS] = {0};
        for (const entry *e = entries + starts[panel]; e < entries + starts[panel + 1]; e++)
            for (int p = 0; p < PARTS; p++) sum[p] += values[(long)e->values * PARTS + p] * x[e->column];
        if (first + HEIGHT <= rows) {
            for (int p = 0; p < PARTS; p++)
                ((unaligned *)(y + first))[p] = beta ? sum[p] + beta * ((const unaligned *)(z + first))[p] : sum[p];
        } else {
            double last[HEIGHT];
            for (int p = 0; p < PARTS; p++) *(unaligned *)(last + p * LANES) = sum[p];
            for (long i = first; i < rows; i++) y[i] = beta ? last[i - first] + beta * z[i] : last[i - first];
        }
    }
}
