/* A model on its way through time, with as much of its past as its delays need. */

#include <stdlib.h>

/* Delayed terms are held over half a step, and the past is linear between the halves. Steps are so
 * short that either costs this share of the largest state so far. */
#define DELAY_ERROR 4e-6
#define CLOSED 1e-13 /* of an output that is fed back, with which a feedthrough closes the loop */
#define LOOPS 200
#define NO_MEMORY "memory is short"
#define SHORTEST_STEP (1e-9 * SHORTEST_DELAY) /* passes a jump of a delayed term */

typedef struct {
    double t, z[STATES], u[INPUTS]; /* in the past, u was held until t */
} Moment;

typedef struct {
    Moment now, first;
    double rates[2][INPUTS]; /* the first two derivatives of the inputs, for the next step */
    double stride, largest;
    Moment *past;
    size_t count, capacity;
} Motion;

/* Returns 0 if memory is short. */
static int remember(Motion *m) {
    size_t old = 0;
    if (m->count == m->capacity) {
        while (old + 1 < m->count && m->past[old + 1].t < m->now.t - LONGEST_DELAY) old++;
        if (old) memmove(m->past, m->past + old, (m->count -= old) * sizeof(Moment));
        if (2 * m->count >= m->capacity) {
            Moment *larger = (Moment *)realloc(m->past, (2 * m->capacity + 64) * sizeof(Moment));
            if (!larger) return 0;
            m->past = larger;
            m->capacity = 2 * m->capacity + 64;
        }
    }
    m->past[m->count++] = m->now;
    return 1;
}

/* Before the start, the model rests at its first position with no input. */
static Moment recalled(const Motion *m, double t) {
    Moment found = m->count ? m->first : m->now;
    size_t low = 0, high = m->count - 1;
    if (!m->count || t <= m->first.t) {
        memset(found.z + ORDER, 0, sizeof(double) * LAST);
        memset(found.u, 0, sizeof found.u);
        return found;
    }
    while (high > low + 1) *(m->past[(low + high) / 2].t < t ? &low : &high) = (low + high) / 2;
    found = m->past[high];
    if (t < found.t && m->past[low].t < found.t) {
        const double share = (found.t - t) / (found.t - m->past[low].t);
        for (int i = 0; i < STATES; i++) found.z[i] += share * (m->past[low].z[i] - found.z[i]);
    }
    return found;
}

/* f += sign * the delayed terms of z' at the time t */
static void add_delayed(const Motion *m, const Equations *e, double t, double sign, double *f) {
    for (int k = 0; k < TERMS; k++)
        if (TERM[k].delay > 0 && TERM[k].function != 'C') {
            const Moment then = recalled(m, t - TERM[k].delay);
            if (TERM[k].function == 'B')
                add_product(f + LAST, sign, e->solved[k], then.u, ORDER, INPUTS);
            else
                add_product(f + LAST, -sign * weight(TERM + k, e->u), e->solved[k],
                            then.z + TERM[k].power * ORDER, ORDER, ORDER);
        }
}

/* y += the outputs for the states z, their derivatives f and the channels u, but for delayed ones */
static void add_outputs(const double *z, const double *f, const double *u, double *y) {
    add_product(y, 1, FEEDTHROUGH, u, OUTPUTS, INPUTS);
    for (const Term *term = TERM; term < TERM + TERMS; term++)
        if (term->function == 'C' && term->delay == 0)
            add_product(y, 1, term->matrix, term->power == DEGREE ? f + LAST : z + term->power * ORDER,
                        OUTPUTS, ORDER);
}

static void outputs(const Motion *m, const Moment *at, const double *f, double *y) {
    memset(y, 0, sizeof(double) * OUTPUTS);
    add_outputs(at->z, f, at->u, y);
    for (const Term *term = TERM; term < TERM + TERMS; term++)
        if (term->function == 'C' && term->delay > 0) {
            const Moment then = recalled(m, at->t - term->delay);
            add_product(y, 1, term->matrix, then.z + term->power * ORDER, OUTPUTS, ORDER);
        }
}

/* Give the channels that are fed back their outputs. Returns 0 if they had them already. */
static int feed_back(const double *y, double *u) {
    int changed = 0;
    for (int j = 0; j < INPUTS; j++)
        if (SOURCE[j] >= 0) {
            changed |= !(fabs(y[SOURCE[j]] - u[j]) <= CLOSED * fabs(u[j]));
            u[j] = y[SOURCE[j]];
        }
    return changed;
}

/* Fill in a moment's channels, and find f = z' and the outputs. Returns the cause of a failure. */
static const char *evaluate(const Motion *m, Equations *e, Moment *at, double *f, double *y) {
    memset(f, 0, sizeof(double) * STATES);
    if (FED_BACK && !DIRECT) {
        outputs(m, at, f, y);
        feed_back(y, at->u);
    }
    for (int loop = 0; loop < LOOPS; loop++) {
        laws(at->u);
        if (peak(at->u, INPUTS) == HUGE_VAL) return "an input or the value of a law is not finite";
        if (!hold(e, at->u)) return "the mass matrix is singular at these inputs and parameters";
        slope(e, at->z, f);
        add_delayed(m, e, at->t, 1, f);
        outputs(m, at, f, y);
        if (!feed_back(y, at->u)) return NULL;
    }
    return "the feedback through the feedthrough does not converge";
}

/* df and dy for the changes dz and du, at a moment that has been evaluated, with its f. */
static void differentiate(const Motion *m, const Equations *e, const Moment *at, const double *f,
                          const double *dz, double *du, double *df, double *dy) {
    for (int loop = 0; loop == 0 || (loop < LOOPS && feed_back(dy, du)); loop++) {
        changes_of_laws(at->u, du);
        memset(df, 0, sizeof(double) * STATES);
        for (const Term *term = TERM; term < TERM + TERMS; term++)
            if (term->function == 'B' && term->delay == 0) {
                add_product(df + LAST, 1, term->matrix, du, ORDER, INPUTS);
            } else if (term->input >= 0 && du[term->input] != 0) {
                const Moment then = term->delay > 0 ? recalled(m, at->t - term->delay) : *at;
                add_product(df + LAST, -du[term->input], term->matrix,
                            is_mass(term) ? f + LAST : then.z + term->power * ORDER, ORDER, ORDER);
            }
        solve(&e->mass, df + LAST);
        add_jacobian(e, dz, df);
        memset(dy, 0, sizeof(double) * OUTPUTS);
        add_outputs(dz, df, du, dy);
    }
}

static Moment stepped(const Motion *m, const Equations *e, Stepper *s, Moment from, double h) {
    double f[STATES], d[STATES];
    slope(e, from.z, f);
    add_delayed(m, e, from.t + h / 2, 1, f);
    change(s, e, h, f, d);
    add(from.z, 1, d, LIVE);
    from.t += h;
    return from;
}

/* Two half steps, if their error allows. Returns 0 if memory is short. */
static int try_step(Motion *m, const Equations *e, Stepper *s, double h) {
    const Moment middle = stepped(m, e, s, m->now, h / 2), end = stepped(m, e, s, middle, h / 2);
    const double largest = fmax(m->largest, peak(end.z, STATES)), allowed = DELAY_ERROR * largest;
    double f[STATES] = {0}, d[STATES], error;
    add_delayed(m, e, end.t - SHORTEST_STEP / 8, 0.5, f);
    add_delayed(m, e, m->now.t + SHORTEST_STEP / 8, -0.5, f);
    change(s, e, h / 2, f, d);
    error = peak(d, STATES);
    for (int i = 0; i < STATES; i++) d[i] = middle.z[i] - (m->now.z[i] + end.z[i]) / 2;
    error = fmax(error, peak(d, STATES));
    if (error > allowed && h > SHORTEST_STEP && middle.t > m->now.t + 1e-14 * fabs(m->now.t)) {
        m->stride = h / 2;
        return 1;
    }
    if (5 * error <= allowed) m->stride = fmin(2 * m->stride, SHORTEST_DELAY);
    m->largest = largest;
    m->now = middle;
    if (!remember(m)) return 0;
    m->now = end;
    return remember(m);
}

/* Start the past, if there are delays and it is empty. Returns 0 if memory is short. */
static int begin(Motion *m) {
    if (LONGEST_DELAY == 0 || m->count) return 1;
    m->first = m->now;
    m->stride = SHORTEST_DELAY;
    return remember(m);
}

/* Go on for the time h with the inputs that are held. Returns 0 if memory is short. */
static int advance(Motion *m, const Equations *e, Stepper *s, double h) {
    const double end = m->now.t + h, close = 1e-13 * fmax(fabs(end), h);
    if (LONGEST_DELAY == 0) {
        m->now = stepped(m, e, s, m->now, h);
        return 1;
    }
    if (!begin(m)) return 0;
    while (end - m->now.t > close && peak(m->now.z, STATES) < HUGE_VAL)
        if (!try_step(m, e, s, fmin(m->stride, end - m->now.t))) return 0;
    m->now.t = end;
    return 1;
}
