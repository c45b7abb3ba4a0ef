/* Anderson's iteration of depth two for M u - step K(u) = load. Each lane takes its own decisions. */

enum { GOING, DONE, STALLED, LOST };
/* Inner products of the residual r, and of its differences a and b from the two before; then the
 * squares of the last change and of u, for each component. At the start, two others take a place. */
enum { RR, RA, RB, AA, AB, BB, BY_COMPONENT, SCALE = RA, SIZE = RB };

typedef struct { lanes status, tolerance, first, norm, rate, best, slow_rounds, is_moving, share[2]; } progress;
typedef struct { long round, is_resumed, trusts_start, most_rounds, goes_on; } control;

#define OF_DEPTH(call) if (c->round == 0) call(0); else if (c->round == 1) call(1); else call(2);

INLINE void measure_group(int depth, long rows, long components, const double *weights, const int *starts,
                          const int *columns, const double *mass, double step, const lanes *restrict operator,
                          const lanes *restrict u, const lanes *load, const lanes *scale, lanes *restrict r,
                          lanes *restrict earlier, lanes *sums) {
    lanes s[BY_COMPONENT] = {0};
    for (long i = 0, part = 0; i < rows; i++, part = part + 1 < components ? part + 1 : 0) {
        lanes value = -step * operator[i] - load[i];
        if (!starts) value += mass[i] * u[i];
        else for (long p = starts[i]; p < starts[i + 1]; p++) value += mass[p] * u[columns[p]];
        const lanes r1 = r[i], r2 = earlier[i];
        if (depth) earlier[i] = r1;
        r[i] = value;
        lanes x = weights[part] * value;
        s[RR] += x * x;
        if (depth == 0) {
            lanes y = weights[part] * scale[i];
            s[SCALE] += y * y, s[SIZE] += u[i] * u[i];
            continue;
        }
        lanes a = x - weights[part] * r1;
        s[RA] += x * a, s[AA] += a * a;
        if (depth == 1) continue;
        lanes b = x - weights[part] * r2;
        s[RB] += x * b, s[AB] += a * b, s[BB] += b * b;
    }
    memcpy(sums, s, sizeof s);
}

/* The last residual moves from `r` to `earlier`. A diagonal mass comes without `starts`. */
void measure(const control *c, long groups, long rows, long stride, long components, lanes *r, lanes *earlier, lanes *sums,
             const double *weights, const int *starts, const int *columns, const double *mass, const double *step,
             const lanes *operator, const lanes *u, const lanes *load, const lanes *scale) {
    for (long g = 0, at = 0; g < groups; g++, at += stride, sums += BY_COMPONENT + 2 * components) {
#define CALL(depth) measure_group(depth, rows, components, weights, starts, columns, mass, *step, operator + at, \
                                  u + at, load + at, scale + at, r + at, earlier + at, sums)
        OF_DEPTH(CALL)
#undef CALL
    }
}

INLINE mask has_changed_less_than(double share, long components, const lanes *sums) {
    mask all = splat(0) == 0;
    for (const lanes *s = sums + BY_COMPONENT; s < sums + BY_COMPONENT + 2 * components; s += 2) all &= s[0] <= share * share * s[1];
    return all;
}

INLINE lanes root(lanes a) {
    for (int l = 0; l < LANES; l++) LANE(a, l) = sqrt(LANE(a, l));
    return a;
}

INLINE void judge_group(const control *c, long components, double tolerance, double limit, const lanes *s, progress *p) {
    const mask always = splat(0) == 0, never = splat(0) != 0;
    lanes norm = root(s[RR]), rate = norm / p->norm;
    if (c->round == 0) {
        if (!c->is_resumed) {
            p->status = pick((s[SCALE] < limit * limit) & (s[SIZE] < INFINITY), splat(GOING), splat(LOST));
            p->first = norm, p->tolerance = tolerance * lanes_max(root(s[SCALE]), norm);
        }
        p->status = pick(p->status == STALLED, splat(GOING), p->status);
        p->best = splat(INFINITY), p->slow_rounds = splat(0);
    }
    mask is_going = p->status == GOING, is_done = (norm <= p->tolerance) & (norm < INFINITY), is_last = never;
    mask is_slow = c->round ? (norm < 0.7 * p->best) == 0 : never;
    /* One norm over several fields hides the small ones, so each must also stand still. */
    if (components > 1 && c->round) is_done &= is_slow | has_changed_less_than(10 * tolerance, components, s);
    else if (components > 1) is_done &= c->trusts_start ? always : never;
    /* At either of the last two rates, one more change lands within the tolerance, and needs no check. */
    else if (c->round > 1) is_last = (norm <= 1e3 * p->tolerance) & (norm * lanes_max(rate, p->rate) <= 0.5 * p->tolerance);
    /* The residual of a stiff system cannot fall below its own rounding error. */
    is_done |= (norm == 0) | (is_slow & (norm <= 1e4 * p->tolerance) & has_changed_less_than(tolerance, components, s));
    p->slow_rounds = pick(is_slow, p->slow_rounds + 1, splat(0));
    mask is_stalled = (p->slow_rounds >= 3) | (((norm <= 100 * p->first) & (norm < INFINITY)) == 0);
    lanes status = pick(is_done | is_last, splat(DONE), pick(is_stalled, splat(STALLED), splat(GOING)));
    p->is_moving = pick(is_going & ((status == GOING) | (is_last & (norm > 0.01 * p->tolerance))), splat(1), splat(0));
    p->status = pick(is_going, status, p->status);
    p->norm = pick(is_going, norm, p->norm), p->rate = rate, p->best = lanes_min(p->best, norm);

    lanes determinant = s[AA] * s[BB] - s[AB] * s[AB];
    mask has_two = c->round > 1 ? determinant > 1e-8 * s[AA] * s[BB] : never, has_one = c->round ? s[AA] > 0 : never;
    p->share[0] = pick(has_two, (s[RA] * s[BB] - s[RB] * s[AB]) / determinant, pick(has_one, s[RA] / s[AA], splat(0)));
    p->share[1] = pick(has_two, (s[RB] * s[AA] - s[RA] * s[AB]) / determinant, splat(0));
}

/* Returns whether all paths rest. */
int judge(control *c, long groups, long components, const lanes *sums, double tolerance, double limit, progress *paths) {
    int is_moving = 0, is_going = 0;
    for (long g = 0; g < groups; g++) {
        judge_group(c, components, tolerance, limit, sums + g * (BY_COMPONENT + 2 * components), paths + g);
        is_moving |= any(paths[g].is_moving != 0), is_going |= any(paths[g].status == GOING);
    }
    c->goes_on = is_going && c->round + 1 < c->most_rounds;
    return !is_moving;
}

int goes_on(const control *c) { return c->goes_on; }

/* `g1` and `g2` are the two iterates before, each less its preconditioned residual. The present one replaces `g2`. */
INLINE void move_group(int depth, long rows, long components, progress p, const lanes *restrict change,
                       const lanes *restrict g1, lanes *restrict g2, lanes *restrict u, lanes *sums) {
    enum { PIECE = 64 }; /* of the nodes, which then stay in the nearest cache for all components */
    memset(sums + BY_COMPONENT, 0, 2 * components * sizeof(lanes));
    for (long first = 0, end; first < rows; first = end) {
        end = first + PIECE * components < rows ? first + PIECE * components : rows;
        for (long part = 0; part < components; part++) {
            lanes changes = splat(0), sizes = splat(0);
            for (long i = first + part; i < end; i += components) {
                lanes old = u[i], now = old - change[i], new = now;
                if (depth > 0) new -= p.share[0] * (now - g1[i]);
                if (depth > 1) new -= p.share[1] * (now - g2[i]);
                g2[i] = now, u[i] = new = pick(p.is_moving != 0, new, old);
                changes += (new - old) * (new - old), sizes += new * new;
            }
            sums[BY_COMPONENT + 2 * part] += changes, sums[BY_COMPONENT + 2 * part + 1] += sizes;
        }
    }
}

/* The shares give the least combination of the residuals. u becomes the same one of the corrected iterates. */
void move(control *c, long groups, long rows, long stride, long components, lanes *iterates, lanes *sums,
          const progress *paths, const lanes *change, lanes *u) {
    for (long g = 0, at = 0; g < groups; g++, at += stride, sums += BY_COMPONENT + 2 * components) {
        lanes *g1 = iterates + (c->round + 1) % 2 * groups * stride + at, *g2 = iterates + c->round % 2 * groups * stride + at;
#define CALL(depth) move_group(depth, rows, components, paths[g], change + at, g1, g2, u + at, sums)
        OF_DEPTH(CALL)
#undef CALL
    }
    c->round++;
}
