/* Copy or add rows of `width` doubles. A vector's list names its rows; without one, they come in order. */
#include <string.h>

typedef struct { double *values; const int *list; long between_groups, between_rows; } rows;

static inline __attribute__((always_inline)) void move_rows(long groups, long count, long width, long adds, rows x, rows y) {
    for (long g = 0; g < groups; g++)
        for (long i = 0; i < count; i++) {
            const double *from = x.values + g * x.between_groups + (x.list ? x.list[i] : i) * x.between_rows;
            double *to = y.values + g * y.between_groups + (y.list ? y.list[i] : i) * y.between_rows;
            if (adds) for (long l = 0; l < width; l++) to[l] += from[l];
            else memcpy(to, from, width * sizeof(double));
        }
}

void move(long groups, long count, long width, long adds, double *x, const int *x_list, long x_groups, long x_rows,
          double *y, const int *y_list, long y_groups, long y_rows) {
    rows from = {x, x_list, x_groups, x_rows}, to = {y, y_list, y_groups, y_rows};
#define WIDTH(n) case n: move_rows(groups, count, n, adds, from, to); break;
    switch (width) {
        WIDTH(1) WIDTH(2) WIDTH(4) WIDTH(8)
        default: move_rows(groups, count, width, adds, from, to);
    }
}
