/* Merge a block of paths into the mean and the sum of squared deviations, by Chan's formula. */
#include <math.h>

/* `values` is (dofs, new). `deviations` is (dofs, new + 1): the shift of the mean counts as one more. */
void merge(long dofs, long old, long new, const double *values, double *mean, double *squares, double *deviations) {
    const double share = (double)new / (old + new), weight = sqrt(old * share);
    for (long dof = 0; dof < dofs; dof++) {
        const double *restrict x = values + dof * new;
        double *restrict d = deviations + dof * (new + 1), offset = 0, sum = 0;
        /* From the first path's value, so that equal paths have no variance at all. */
        #pragma omp simd reduction(+ : offset)
        for (long p = 0; p < new; p++) offset += x[p] - x[0];
        offset /= new;
        #pragma omp simd reduction(+ : sum)
        for (long p = 0; p < new; p++) {
            d[p] = (x[p] - x[0]) - offset;
            sum += d[p] * d[p];
        }
        const double shift = x[0] + offset - mean[dof];
        d[new] = shift * weight;
        mean[dof] += shift * share;
        squares[dof] += sum + d[new] * d[new];
    }
}

/* The same squares between the nodes. `deviations` is (cells, nodes, width), and `to_fine` is (fine, nodes). */
void add_fine_squares(long cells, long nodes, long fine, long width, const double *deviations, const double *to_fine,
                      double *squares) {
    double there[width];
    for (long cell = 0; cell < cells; cell++)
        for (long point = 0; point < fine; point++) {
            const double *row = to_fine + point * nodes, *d = deviations + cell * nodes * width;
            double sum = 0;
            for (long p = 0; p < width; p++) there[p] = row[0] * d[p];
            for (long node = 1; node < nodes; node++)
                for (long p = 0; p < width; p++) there[p] += row[node] * d[node * width + p];
            #pragma omp simd reduction(+ : sum)
            for (long p = 0; p < width; p++) sum += there[p] * there[p];
            squares[cell * fine + point] += sum;
        }
}
