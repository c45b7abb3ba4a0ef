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

/* The inverse of each cell's block, by Gauss and Jordan's method without pivoting. Each row gets `size` entries. */
void invert_blocks(long cells, long size, const int *rows, const int *starts, const int *columns, const double *values,
                   int *places, double (*restrict a)[size], int *new_columns, double *new_values) {
    for (long cell = 0; cell < cells; cell++, rows += size) {
        for (long i = 0; i < size; i++) places[rows[i]] = i;
        for (long i = 0; i < size; i++) {
            for (long j = 0; j < size; j++) a[i][j] = 0;
            for (long p = starts[rows[i]]; p < starts[rows[i] + 1]; p++) a[i][places[columns[p]]] = values[p];
        }
        for (long k = 0; k < size; k++) {
            double inverse = 1 / a[k][k];
            a[k][k] = 1;
            for (long j = 0; j < size; j++) a[k][j] *= inverse;
            for (long i = 0; i < size; i++) {
                double multiple = a[i][k];
                if (i == k || multiple == 0) continue;
                a[i][k] = 0;
                for (long j = 0; j < size; j++) a[i][j] -= multiple * a[k][j];
            }
        }
        for (long i = 0; i < size; i++)
            for (long j = 0; j < size; j++) new_columns[rows[i] * size + j] = rows[j], new_values[rows[i] * size + j] = a[i][j];
    }
}

/* In place, each block a becomes basis^T a basis. Between cells, what is `negligible` among its components becomes zero. */
void change_basis(long cells, const long *starts, const long *columns, long size, long components,
                  const double (*restrict basis)[size], double negligible, double (*restrict half)[size], double *blocks) {
    for (long cell = 0; cell < cells; cell++)
        for (long p = starts[cell]; p < starts[cell + 1]; p++) {
            double (*restrict a)[size] = (void *)(blocks + p * size * size);
            for (int side = 0; side < 2; side++) {
                double (*from)[size] = side ? half : a, (*to)[size] = side ? a : half;
                for (long i = 0; i < size; i++)
                    for (long j = 0; j < size; j++) {
                        double sum = 0;
                        for (long l = j % components; l < size; l += components) sum += from[i][l] * basis[l][j];
                        to[j][i] = sum;
                    }
            }
            for (long pair = 0; columns[p] != cell && pair < components * components; pair++) {
                double largest = 0;
#define EACH_ENTRY for (long i = pair / components; i < size; i += components) for (long j = pair % components; j < size; j += components)
                EACH_ENTRY largest = fabs(a[i][j]) > largest ? fabs(a[i][j]) : largest;
                EACH_ENTRY a[i][j] = fabs(a[i][j]) <= negligible * largest && largest < INFINITY ? 0 : a[i][j];
#undef EACH_ENTRY
            }
        }
}
