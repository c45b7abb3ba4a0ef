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

/* The panels of a matrix with sorted rows. Columns of values that recur are stored once, if `seen` still has them.
 * Returns how many were stored, or -1 if there is no `room`. */
int make_panels(long rows, const int *row_starts, const int *columns, const double *data, long room,
                long slots, int *seen, int *starts, entry *entries, double (*values)[HEIGHT]) {
    long count = 0, stored = 0;
    for (long first = 0; first < rows; first += HEIGHT, *++starts = count) {
        long next[HEIGHT], end[HEIGHT];
        for (int i = 0; i < HEIGHT; i++)
            next[i] = first + i < rows ? row_starts[first + i] : 0, end[i] = first + i < rows ? row_starts[first + i + 1] : 0;
        for (;;) {
            int column = 0x7fffffff;
            for (int i = 0; i < HEIGHT; i++) if (next[i] < end[i] && columns[next[i]] < column) column = columns[next[i]];
            if (column == 0x7fffffff) break;
            if (stored == room) return -1;
            unsigned long key = 0, bits;
            for (int i = 0; i < HEIGHT; i++) {
                double value = values[stored][i] = next[i] < end[i] && columns[next[i]] == column ? data[next[i]++] : 0;
                memcpy(&bits, &value, sizeof bits);
                key += (bits ^ bits >> 32) * (0x9e3779b97f4a7c15 * (2 * i + 1) ^ 0xbf58476d1ce4e5b8 * i);
            }
            int *place = seen + (key >> 32 & (slots - 1));
            if (*place < 0 || memcmp(values[*place], values[stored], sizeof *values)) *place = stored++;
            entries[count++] = (entry){column, *place};
        }
    }
    return stored;
}
