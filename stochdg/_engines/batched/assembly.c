/* Build and thin out matrices in compressed rows. */
#include <math.h>

/* Entity e has the entries values[kinds[e]][p] at its row i[p] and its column j[p]. Rows from `owned` on are left out.
 * Without `indices`, this counts each row's entries in `ends`; with them, `ends` says where its next one goes. */
void spread(long entities, long count, long owned, const int *rows, long row_count, const long *i, long row_step,
            long row_offset, const int *columns, long column_count, const long *j, long column_step, long column_offset,
            const int *kinds, const double *values, long *ends, int *indices, double *data) {
    for (long e = 0; e < entities; e++, rows += row_count, columns += column_count)
        for (long p = 0; p < count; p++) {
            double value = values[kinds[e] * count + p];
            long row = rows[i[p]] * row_step + row_offset;
            if (value == 0 || row >= owned) continue;
            long place = ends[row]++;
            if (indices) indices[place] = columns[j[p]] * column_step + column_offset, data[place] = value;
        }
}

/* In place: drop what is this small beside the largest entry of its row and component. */
#define PRUNE(name, index) \
void name(long rows, long components, double negligible, index *starts, index *columns, double *values) { \
    double limit[components]; \
    for (long row = 0, first = 0, kept = 0; row < rows; row++) { \
        long end = starts[row + 1]; \
        for (long c = 0; c < components; c++) limit[c] = 0; \
        for (long p = first; p < end; p++) { \
            double *own = limit + (components > 1 ? columns[p] % components : 0), size = negligible * fabs(values[p]); \
            if (size > *own || size != size) *own = size; \
        } \
        for (long p = first; p < end; p++) \
            if (values[p] != 0 && !(fabs(values[p]) <= limit[components > 1 ? columns[p] % components : 0])) \
                columns[kept] = columns[p], values[kept++] = values[p]; \
        starts[row + 1] = kept, first = end; \
    } \
}
PRUNE(prune4, int)
PRUNE(prune8, long)
