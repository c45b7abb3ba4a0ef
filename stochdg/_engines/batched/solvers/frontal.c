/* Multifrontal elimination without pivoting, straight into the panels of panels.c. See frontal.py.
 *
 * Columns with much the same rows make a node of the tree. Its front is a dense matrix on those rows, by columns. */
#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

typedef struct {
    void (*trsm)(const char *, const char *, const char *, const char *, int *, int *, double *, double *, int *, double *, int *);
    void (*syrk)(const char *, const char *, int *, int *, double *, double *, int *, double *, double *, int *);
    void (*gemm)(const char *, const char *, int *, int *, int *, double *, double *, int *, double *, int *, double *, double *, int *);
} blas;

#define AT(i, j) a[(i) + (long)(j) * stride]

/* The first `width` of `size` unknowns. If it `is_symmetric`, by Cholesky's method on the lower triangle alone. */
static void eliminate(const blas *call, int is_symmetric, double *a, int stride, int size, int width) {
    int rest = size - width, half = width / 2;
    if (width <= 1 || (long)width * size * size <= 2000) {
        for (int k = 0; k < width; k++) {
            double inverse = 1 / (is_symmetric ? AT(k, k) = sqrt(AT(k, k)) : AT(k, k));
            for (int i = k + 1; i < size; i++) AT(i, k) *= inverse;
            for (int j = k + 1; j < size; j++) {
                double factor = is_symmetric ? AT(j, k) : AT(k, j);
                for (int i = is_symmetric ? j : k + 1; i < size; i++) AT(i, j) -= factor * AT(i, k);
            }
        }
        return;
    }
    eliminate(call, is_symmetric, a, stride, width, half);
    eliminate(call, is_symmetric, &AT(half, half), stride, width - half, width - half);
    double one = 1, minus = -1, *below = &AT(width, 0), *beside = &AT(0, width), *corner = &AT(width, width);
    if (rest && is_symmetric) {
        call->trsm("R", "L", "T", "N", &rest, &width, &one, a, &stride, below, &stride);
        call->syrk("L", "N", &rest, &width, &minus, below, &stride, &one, corner, &stride);
    } else if (rest) {
        call->trsm("R", "U", "N", "N", &rest, &width, &one, a, &stride, below, &stride);
        call->trsm("L", "L", "N", "U", &width, &rest, &one, a, &stride, beside, &stride);
        call->gemm("N", "N", &rest, &rest, &width, &minus, below, &stride, beside, &stride, &one, corner, &stride);
    }
}

/* An upper triangle that is being written. The arrays fill from their ends, since its last panel is applied first. */
typedef struct { long *starts; int *columns; double (*values)[4]; } panels;
typedef struct { int column; double value; } entry;
typedef struct { panels out; long count, rows, is_full; entry *waiting[4]; } triangle;

enum { END = 0x7fffffff };

static void write_panel(triangle *t) {
    long first = t->rows - 4, place = t->out.starts[t->count - first / 4];
    const entry *next[4] = {t->waiting[0], t->waiting[1], t->waiting[2], t->waiting[3]};
    /* Only values that are not finite can fill the zeros of a front, and so need more room than was counted. */
    if ((t->is_full |= place < 4)) return;
    double own[4][4] = {0}, inverse[4][4] = {0};
    for (int i = 0; i < 4; i++)
        for (; next[i]->column < first + 4; next[i]++) own[i][next[i]->column - first] = next[i]->value;
    for (int j = 0; j < 4; j++) {
        for (int i = j; i >= 0; i--) {
            double sum = i == j;
            for (int l = i + 1; l <= j; l++) sum -= own[i][l] * inverse[l][j];
            inverse[i][j] = sum / own[i][i];
        }
        t->out.columns[--place] = first + j;
        for (int i = 0; i < 4; i++) t->out.values[place][3 - i] = inverse[i][j];
    }
    for (;;) {
        int column = END;
        for (int i = 0; i < 4; i++) column = next[i]->column < column ? next[i]->column : column;
        if (column == END || (t->is_full = !place)) break;
        double found[4];
        for (int i = 0; i < 4; i++) found[i] = next[i]->column == column ? next[i]++->value : 0;
        t->out.columns[--place] = column;
        for (int i = 0; i < 4; i++) {
            double sum = 0;
            for (int l = i; l < 4; l++) sum -= inverse[i][l] * found[l];
            t->out.values[place][3 - i] = sum;
        }
    }
    t->out.starts[t->count - first / 4 - 1] = place;
}

/* Beyond the diagonal, it has `count` entries that lie `step` apart. Unknowns that are not eliminated follow the padding. */
static void write_row(triangle *t, double diagonal, long count, const int *columns, const double *values, long step,
                      long eliminated, double negligible) {
    entry *to = t->waiting[t->rows % 4];
    *to++ = (entry){t->rows, diagonal};
    for (long p = 0; p < count; p++) {
        *to = (entry){columns[p] + (columns[p] >= eliminated) * (4 * t->count - eliminated), values[p * step]};
        to += !(fabs(values[p * step]) <= negligible);
    }
    to->column = END;
    if (++t->rows % 4 == 0) write_panel(t);
}

typedef struct { int first, width, size, parent, child, sibling, filled, *rows; double *front; } node;

/* A column joins the node before it if that adds few zeros. The last node holds what is not eliminated. */
static long find_nodes(long count, long eliminated, const int *parents, const int *counts, node *nodes, int *node_of) {
    long found = 0;
    for (long j = 0, zeros = 0; j < eliminated; j++) {
        node *last = nodes + found - 1;
        long more = j && parents[j - 1] == j ? (long)last->width * (counts[j] + 1 - counts[j - 1]) : -1;
        if (more >= 0 && zeros + more <= 8 + (long)last->width * last->size / 8)
            zeros += more, last->size = last->width++ + counts[j];
        else
            zeros = 0, nodes[found++] = (node){j, 1, counts[j], -1, -1};
        node_of[j] = found - 1;
    }
    nodes[found] = (node){eliminated, count - eliminated, count - eliminated, -1, -1};
    for (long j = eliminated; j < count; j++) node_of[j] = found;
    for (node *own = nodes; own < nodes + found; own++) {
        int parent = parents[own->first + own->width - 1];
        if (parent >= 0) own->parent = node_of[parent], own->sibling = nodes[own->parent].child, nodes[own->parent].child = own - nodes;
    }
    return found;
}

typedef struct { const int *starts, *columns; const double *values; } csr;

static void find_rows(long count, csr graph, const int *order, const int *places, const int *node_of, node *nodes) {
    for (int i = 0; i < count; i++) {
        node *own = nodes + node_of[i];
        own->rows[own->filled++] = i;
        for (long p = graph.starts[order[i]]; p < graph.starts[order[i] + 1]; p++) {
            if (places[graph.columns[p]] >= i) continue;
            for (node *n = nodes + node_of[places[graph.columns[p]]]; n->rows[n->filled - 1] != i; n = nodes + n->parent)
                n->rows[n->filled++] = i;
        }
    }
}

/* Adds what the children have left over, and frees them. `within` has each row's place in the front. */
static void add_children(int is_symmetric, const node *own, node *nodes, const int *within, int *targets) {
    for (int number = own->child; number >= 0; number = nodes[number].sibling) {
        node *child = nodes + number;
        for (int i = child->width; i < child->size; i++) targets[i] = within[child->rows[i]];
        for (long j = child->width; j < child->size; j++) {
            double *restrict to = own->front + (long)targets[j] * own->size;
            const double *from = child->front + j * child->size;
            for (long i = is_symmetric ? j : child->width; i < child->size; i++) to[targets[i]] += from[i];
        }
        free(child->front), child->front = 0;
    }
}

enum { DONE, NO_MEMORY, BROKE_DOWN };
/* Against the rest of its column. A smaller one may be what rounding has left of a zero, which a trial need not show. */
#define SMALLEST_PIVOT 1e-10

/* The matrix comes by its rows and by its columns. Unless it `is_symmetric`, `lower` gets the transpose of the lower
 * factor. `schur` gains what the elimination adds among the other unknowns. */
int factorise(const blas *call, long is_symmetric, long count, long eliminated, const int *order, const int *places,
              const int *parents, const int *counts, const csr *given, double negligible, const panels *out, double *schur) {
    const csr graph = given[0], by_rows = given[1], by_columns = given[2];
    node *nodes = malloc((eliminated + 1) * sizeof(node));
    int *node_of = malloc((3 * count + 1) * sizeof(int)), *within = node_of + count, *targets = within + count;
    long found = nodes && node_of ? find_nodes(count, eliminated, parents, counts, nodes, node_of) : -1, total = 1, largest = 0;
    for (long n = 0; n <= found; n++) total += nodes[n].size, largest = nodes[n].size > largest ? nodes[n].size : largest;
    int *rows = malloc(total * sizeof(int));
    entry *waiting = malloc(8 * (largest + 2) * sizeof(entry));
    int status = found >= 0 && rows && waiting ? DONE : NO_MEMORY;
    triangle upper = {out[0], (eliminated + 3) / 4}, lower = {out[1], upper.count};
    for (int i = 0; i < 4; i++) upper.waiting[i] = waiting + i * (largest + 2), lower.waiting[i] = waiting + (4 + i) * (largest + 2);
    for (long n = 0, used = 0; n <= found; used += nodes[n++].size) nodes[n].rows = rows + used;
    if (status == DONE) find_rows(count, graph, order, places, node_of, nodes);
#ifdef __SSE2__
    /* After a short step the entries decay fast, and subnormal numbers are slow. */
    const unsigned mode = _mm_getcsr();
    _MM_SET_FLUSH_ZERO_MODE(_MM_FLUSH_ZERO_ON);
#endif
    for (node *own = nodes; status == DONE && own <= nodes + found; own++) {
        const int stride = own->size, width = own->width, is_last = own == nodes + found;
        double *a = own->front = is_last ? schur : calloc((long)stride * stride, sizeof(double));
        if (!a) { status = NO_MEMORY; break; }
        for (int i = 0; i < stride; i++) within[own->rows[i]] = i;
        add_children(is_symmetric, own, nodes, within, targets);
        if (is_last) break;
        for (int k = 0, j = own->first; k < width; k++, j++) {
            for (long p = by_columns.starts[order[j]]; p < by_columns.starts[order[j] + 1]; p++)
                if (places[by_columns.columns[p]] >= j && by_columns.values[p]) AT(within[places[by_columns.columns[p]]], k) += by_columns.values[p];
            for (long p = by_rows.starts[order[j]]; !is_symmetric && p < by_rows.starts[order[j] + 1]; p++)
                if (places[by_rows.columns[p]] > j && by_rows.values[p]) AT(k, within[places[by_rows.columns[p]]]) += by_rows.values[p];
        }
        eliminate(call, is_symmetric, a, stride, stride, width);
        for (int k = 0; k < width; k++) {
            const int left = stride - k - 1, *later = own->rows + k + 1;
            int is_sound = fabs(AT(k, k)) > 0;
            for (int i = k + 1; !is_symmetric && i < stride; i++) is_sound &= fabs(AT(i, k)) * SMALLEST_PIVOT <= 1;
            if (!is_sound) status = BROKE_DOWN;
            write_row(&upper, AT(k, k), left, later, &AT(k, k) + (is_symmetric ? 1 : stride), is_symmetric ? 1 : stride, eliminated, negligible);
            if (!is_symmetric) write_row(&lower, 1, left, later, &AT(k + 1, k), 1, eliminated, negligible);
        }
    }
    while (status == DONE && upper.rows % 4) {
        write_row(&upper, 1, 0, 0, 0, 0, 0, 0);
        if (!is_symmetric) write_row(&lower, 1, 0, 0, 0, 0, 0, 0);
    }
#ifdef __SSE2__
    _mm_setcsr(mode);
#endif
    for (long n = 0; n < found; n++) free(nodes[n].front);
    free(nodes), free(node_of), free(rows), free(waiting);
    return upper.is_full || lower.is_full ? BROKE_DOWN : status;
}
