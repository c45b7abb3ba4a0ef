/* Call functions in turn, many times over. */
#include <string.h>

enum { WHOLE = 24, REAL = 8 };
enum { CALL, CHECK, FEED, FALLIBLE, BACK };
typedef struct { long kind, back, function, whole[WHOLE]; double real[REAL]; } instruction;

/* On x86-64 and AArch64, doubles travel apart from pointers and integers, and spare arguments do no harm. */
#define EIGHT(x) x, x, x, x, x, x, x, x
#define EIGHT_OF(x) (x)[0], (x)[1], (x)[2], (x)[3], (x)[4], (x)[5], (x)[6], (x)[7]
typedef int any_function(EIGHT(long), EIGHT(long), EIGHT(long), EIGHT(double));

/* Returns the rounds that were finished before a check found something, or a fallible call gave an error code.
 * `error` then gets that code, and the call's place in the program. */
int repeat(long count, const instruction *program, long *error, long rounds) {
    for (long round = 0; round < rounds; round++)
        for (long place = 0; place < count; place++) {
            const instruction *i = program + place;
            const long *w = i->whole;
            if (i->kind == FEED) {
                memcpy((char *)w[0], (char *)w[2] + round * w[1], w[1]);
                continue;
            }
            int code = ((any_function *)i->function)(EIGHT_OF(w), EIGHT_OF(w + 8), EIGHT_OF(w + 16), EIGHT_OF(i->real));
            if (i->kind == CALL || !code) continue;
            if (i->kind == BACK) {
                place -= i->back;
                continue;
            }
            if (i->kind == FALLIBLE) error[0] = code, error[1] = place;
            return round;
        }
    return rounds;
}

/* Counts a call, and says whether that makes no power of two. */
int is_not_due(long *count) {
    ++*count;
    return (*count & (*count - 1)) != 0;
}
