/* Call functions in turn, many times over. */
#include <string.h>

enum { WHOLE = 24, REAL = 8 };
enum { CALL, CHECK, FEED };
typedef struct { long kind, function, whole[WHOLE]; double real[REAL]; } instruction;

/* On x86-64 and AArch64, doubles travel apart from pointers and integers, and spare arguments do no harm. */
#define EIGHT(x) x, x, x, x, x, x, x, x
#define EIGHT_OF(x) (x)[0], (x)[1], (x)[2], (x)[3], (x)[4], (x)[5], (x)[6], (x)[7]
typedef int any_function(EIGHT(long), EIGHT(long), EIGHT(long), EIGHT(double));

/* Returns the rounds that were finished before a check found something. */
int repeat(long count, const instruction *program, long rounds) {
    for (long round = 0; round < rounds; round++)
        for (const instruction *i = program; i < program + count; i++) {
            const long *w = i->whole;
            if (i->kind == FEED) memcpy((char *)w[0], (char *)w[2] + round * w[3], w[1]);
            else if (((any_function *)i->function)(EIGHT_OF(w), EIGHT_OF(w + 8), EIGHT_OF(w + 16), EIGHT_OF(i->real))
                     && i->kind == CHECK) return round;
        }
    return rounds;
}
