/* Loads by the numbers that they depend on, such as the time. See loads.py. */
#include <string.h>

/* There are `room` places that are filled once, and one more for the latest load. */
typedef struct { long filled, has_latest, next, last_start, is_missing; } memory;
#define MEMORY memory *m, long room, long count, const double *const *numbers, double *keys, long rows, double *loads, double *load

/* Returns whether it has the load. A block goes on, or begins where the run did or where the last new loads did. */
int recall(MEMORY) {
    const long likely[] = {m->next, m->next - 1, 0, m->last_start, room};
    for (int tried = 0; tried < 5; tried++) {
        long place = likely[tried], same = 0;
        if (place < 0 || place >= m->filled + m->has_latest) continue;
        while (same < count && keys[place * count + same] == *numbers[same]) same++;
        if (same < count) continue;
        memcpy(load, loads + place * rows, rows * sizeof(double));
        m->next = place + 1, m->is_missing = 0;
        return 1;
    }
    return 0;
}

void remember(MEMORY) {
    const long place = m->filled;
    for (long i = 0; i < count; i++) keys[place * count + i] = *numbers[i];
    memcpy(loads + place * rows, load, rows * sizeof(double));
    if (!m->is_missing) m->last_start = place;
    m->next = place + 1, m->is_missing = 1;
    if (place < room) m->filled++;
    else m->has_latest = 1;
}
