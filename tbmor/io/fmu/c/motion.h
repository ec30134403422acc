/* A model on its way through time, with as much of its past as its delays need. */

#include <stdlib.h>

/* Delayed terms are held over half a step, and the past is linear between the halves. Steps are so
 * short that either costs this share of the largest state so far. */
#define DELAY_ERROR 4e-6
#define SHORTEST_STEP (1e-9 * SHORTEST_DELAY) /* passes a jump of a delayed term */

typedef struct {
    double t, z[STATES], u[INPUTS]; /* in the past, u was held until t */
} Moment;

typedef struct {
    Moment now, first;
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

static void outputs(const Motion *m, double *y) {
    memset(y, 0, sizeof(double) * OUTPUTS);
    add_product(y, 1, FEEDTHROUGH, m->now.u, OUTPUTS, INPUTS);
    for (const Term *term = TERM; term < TERM + TERMS; term++)
        if (term->function == 'C') {
            const Moment then = term->delay > 0 ? recalled(m, m->now.t - term->delay) : m->now;
            add_product(y, 1, term->matrix, then.z + term->power * ORDER, OUTPUTS, ORDER);
        }
}

static Moment stepped(const Motion *m, const Equations *e, Stepper *s, Moment from, double h) {
    double f[STATES], d[STATES];
    slope(e, from.z, f);
    add_delayed(m, e, from.t + h / 2, 1, f);
    change(s, e, h, f, d);
    add(from.z, 1, d, STATES);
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

/* Go on for the time h with the inputs that are held. Returns 0 if memory is short. */
static int advance(Motion *m, const Equations *e, Stepper *s, double h) {
    const double end = m->now.t + h, close = 1e-13 * fmax(fabs(end), h);
    if (LONGEST_DELAY == 0) {
        m->now = stepped(m, e, s, m->now, h);
        return 1;
    }
    if (!m->count) {
        m->first = m->now;
        m->stride = SHORTEST_DELAY;
        if (!remember(m)) return 0;
    }
    while (end - m->now.t > close && peak(m->now.z, STATES) < HUGE_VAL)
        if (!try_step(m, e, s, fmin(m->stride, end - m->now.t))) return 0;
    m->now.t = end;
    return 1;
}
