/* Each path takes as many substeps as its Courant number needs. See noise_substeps.py. */
#include <math.h>

void count_substeps(long paths, double courant_of_one, double most, const double *courant, double *left, double *share,
                    double *is_too_far) {
    for (long p = 0; p < paths; p++) {
        double count = isfinite(courant[p]) ? fmax(ceil(courant[p] / courant_of_one), 1) : 1;
        if (count > most) is_too_far[p] = count = 1;
        left[p] = count, share[p] = 1 / count;
    }
}

/* A path that has taken all of its own stands still. Returns how many go on. */
int next_substep(long paths, double *left, double *share) {
    int going = 0;
    for (long p = 0; p < paths; p++) {
        if (--left[p] > 0) going++;
        else share[p] = 0;
    }
    return going;
}

int count_nonzero(long paths, const double *values) {
    int found = 0;
    for (long p = 0; p < paths; p++) found += values[p] != 0;
    return found;
}
