/* The elimination tree of a symmetric pattern, and the entries in each column of its factor. See ordering.py. */

/* Unknown order[i] is the i-th, and `places` is the inverse. Only the first `eliminated` have columns.
 * Returns zero if there are more than `most` entries. */
int count_entries(long count, long eliminated, const int *starts, const int *columns, const int *order, const int *places,
                  double most, int *marks, int *parents, int *counts) {
    long total = 0;
    for (int i = 0; i < count && total <= most; i++) {
        if (i < eliminated) parents[i] = -1, marks[i] = i, counts[i] = 1;
        for (long p = starts[order[i]]; p < starts[order[i] + 1]; p++)
            for (int j = places[columns[p]]; j < i && j < eliminated && marks[j] != i; j = parents[j], total++) {
                if (parents[j] < 0) parents[j] = i;
                counts[j]++, marks[j] = i;
            }
    }
    return total <= most;
}

/* New places, at which each subtree is in one piece. `room` starts as ones. */
void postorder(long count, const int *parents, int *room, int *places) {
    for (long j = 0; j < count; j++)
        if (0 <= parents[j] && parents[j] < count) room[parents[j]] += room[j];
    /* A node's `room` turns from the size of its subtree to where its next child ends. */
    for (int j = count - 1, of_roots = count; j >= 0; j--) {
        int *end = 0 <= parents[j] && parents[j] < count ? room + parents[j] : &of_roots;
        places[j] = *end - 1, *end -= room[j], room[j] = places[j];
    }
}
