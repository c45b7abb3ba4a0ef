/* A stack of frames of equal size. See tape.py. */
#include <stdlib.h>
#include <string.h>

typedef struct { char *data; long frame, count, capacity; } tape;

int open_frame(tape *t) {
    if (t->count == t->capacity) {
        long capacity = t->capacity + t->capacity / 4 + 4;
        char *data = realloc(t->data, capacity * t->frame + 1);
        if (!data) return 1;
        t->data = data, t->capacity = capacity;
    }
    t->count++;
    return 0;
}

/* Returns whether a frame is left. */
int close_frame(tape *t) { return --t->count > 0; }

void save(const tape *t, long offset, long bytes, const char *x) { memcpy(t->data + (t->count - 1) * t->frame + offset, x, bytes); }

void restore(const tape *t, long offset, long bytes, char *x) { memcpy(x, t->data + (t->count - 1) * t->frame + offset, bytes); }

void release(tape *t) { free(t->data), t->data = 0, t->count = t->capacity = 0; }
