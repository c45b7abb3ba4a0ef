/* Paths that end before the others of their block. See stopping.py. */

static void copy_path(long rows, const double *x, long from, double *y, long to) {
    x += from / LANES * rows * LANES + from % LANES, y += to / LANES * rows * LANES + to % LANES;
    for (long i = 0; i < rows; i++) y[i * LANES] = x[i * LANES];
}

/* A step from where a path has ended may well fail, or be slow. So its lane takes the fields of one that runs on. */
void end_paths(long width, double *endings, long count, const long *rows, double *const *vectors, double *const *kept,
               long fields, const double *flags, const double *time) {
    long donor = 0;
    while (donor < width && (flags[donor] || endings[donor] != INFINITY)) donor++;
    for (long p = 0; p < width; p++) {
        if (!flags[p] || isnan(endings[p])) continue;
        if (endings[p] == INFINITY) {
            endings[p] = *time;
            for (long v = 0; v < count; v++) copy_path(rows[v], vectors[v], p, kept[v], p);
        }
        for (long v = 0; v < fields && donor < width; v++) copy_path(rows[v], vectors[v], donor, vectors[v], p);
    }
}

void put_back(long width, const double *endings, long count, const long *rows, double *const *vectors,
              double *const *kept, long fields) {
    for (long p = 0; p < width; p++)
        for (long v = 0; v < count && isfinite(endings[p]); v++) copy_path(rows[v], kept[v], p, vectors[v], p);
}
