/* Steps during which the channels vary, by feedback or by the derivatives of the inputs.
 *
 * The method is Hairer and Wanner's L-stable SDIRK of order four, with its embedded one of order
 * three. One factorisation serves a step: each stage iterates with it, and so closes the loop too.
 */
#define STAGES 5
#define GAMMA 0.25
#define OUTPUT_ERROR 1e-7 /* of a step, against the largest size of each output so far */
#define STATE_ERROR 1e-6  /* the same for the states, and what has not yet reached an output */
#define ITERATIONS 12     /* of a stage; if it needs more, a shorter step is cheaper */
#define ITERATED 1e-2     /* of the allowed error */
#define SHORTEST 1e-12    /* of the communication step; a step this short passes any jump */

static const double TABLEAU[STAGES][STAGES] = {
    {0},
    {1. / 2},
    {17. / 50, -1. / 25},
    {371. / 1360, -137. / 2720, 15. / 544},
    {25. / 24, -49. / 48, 125. / 16, -85. / 12},
};
static const double NODES[STAGES] = {1. / 4, 3. / 4, 11. / 20, 1. / 2, 1};
static const double EMBEDDED[STAGES] = {-3. / 16, -27. / 32, 25. / 32, 0, 1. / 4};

typedef struct {
    Moment start; /* of the communication step */
    double y[OUTPUTS], z; /* the largest sizes so far */
} Course;

/* A change of the states over what is allowed. */
static double excess(const Course *course, const double *dz) {
    const double none[STATES + INPUTS] = {0};
    double dy[OUTPUTS] = {0}, largest = peak(dz, LIVE) / (STATE_ERROR * course->z);
    add_outputs(dz, none, none, dy);
    for (int i = 0; i < OUTPUTS; i++) {
        const double size = fmax(course->y[i], 1e-4 * peak(course->y, OUTPUTS));
        if (size > 0) largest = fmax(largest, fabs(dy[i]) / (OUTPUT_ERROR * size));
    }
    return largest;
}

/* Solve z = known + tau f(z), from the state that `at` has. Returns 0 if that fails. */
static int solve_stage(const Motion *m, Equations *e, const Stepper *s, Course *course, double tau,
                       const double *known, Moment *at) {
    const double age = at->t - course->start.t;
    double f[STATES], y[OUTPUTS];
    for (int j = 0; j < INPUTS; j++)
        if (SOURCE[j] == GIVEN)
            at->u[j] = course->start.u[j] + age * (m->rates[0][j] + age / 2 * m->rates[1][j]);
    for (int k = 0; k < ITERATIONS && !evaluate(m, e, at, f, y); k++) {
        for (int i = 0; i < STATES; i++) f[i] = i < LIVE ? known[i] + tau * f[i] - at->z[i] : 0;
        resolve(s, e, tau, f);
        add(at->z, 1, f, LIVE);
        course->z = fmax(course->z, peak(at->z, LIVE));
        for (int i = 0; i < OUTPUTS; i++) course->y[i] = fmax(course->y[i], fabs(y[i]));
        if (excess(course, f) <= ITERATED) return 1;
    }
    return 0;
}

/* The moment after a step, and its error over what is allowed; infinite if it has failed. */
static double try_varying(const Motion *m, Equations *e, Stepper *s, Course *course, double h,
                          Moment *at) {
    double slopes[STAGES][STATES], known[STATES], error[STATES] = {0}, bend[STATES];
    *at = m->now;
    if (!shift(s, e, GAMMA * h)) return HUGE_VAL;
    for (int k = 0; k < STAGES; k++) {
        memcpy(known, m->now.z, sizeof known);
        for (int l = 0; l < k; l++) add(known, h * TABLEAU[k][l], slopes[l], STATES);
        memcpy(bend, at->z, sizeof bend); /* in the end, the stage at half the step */
        at->t = m->now.t + NODES[k] * h;
        if (!solve_stage(m, e, s, course, GAMMA * h, known, at)) return HUGE_VAL;
        for (int i = 0; i < STATES; i++) slopes[k][i] = (at->z[i] - known[i]) / (GAMMA * h);
        add(error, h * EMBEDDED[k], slopes[k], STATES);
    }
    resolve(s, e, GAMMA * h, error); /* or stiff states would spoil the estimate */
    for (int i = 0; i < STATES; i++) bend[i] -= (m->now.z[i] + at->z[i]) / 2;
    if (LONGEST_DELAY == 0) return excess(course, error);
    return fmax(excess(course, error), pow(peak(bend, LIVE) / (DELAY_ERROR * course->z), 2));
}

/* Go on for the time h from a moment that has the outputs y. Returns the cause of a failure. */
static const char *advance_varying(Motion *m, Equations *e, Stepper *s, const double *y, double h) {
    const double end = m->now.t + h, longest = LONGEST_DELAY > 0 ? SHORTEST_DELAY : HUGE_VAL;
    const double shortest = fmax(SHORTEST * h, 1e-14 * fabs(end));
    Course course;
    course.start = m->now;
    course.z = fmax(fmax(m->largest, peak(m->now.z, LIVE)), 1e-6); /* the states are about one */
    for (int i = 0; i < OUTPUTS; i++) course.y[i] = fabs(y[i]);
    s->h = -1; /* its factors are no longer those of a held step */
    if (!begin(m)) return NO_MEMORY;
    for (m->stride = m->stride > 0 ? m->stride : h; end - m->now.t > shortest;) {
        const double step = fmin(fmin(fmax(m->stride, shortest), longest), end - m->now.t);
        Course tried = course;
        Moment next;
        const double error = try_varying(m, e, s, &tried, step, &next);
        const double factor = fmin(fmax(0.8 * pow(error, -0.25), 0.2), 4);
        if (error <= 1 || (step <= shortest && error < HUGE_VAL)) {
            m->now = next;
            course = tried;
            if (LONGEST_DELAY > 0 && !remember(m)) return NO_MEMORY;
            if (step < m->stride && factor > 1) continue; /* cut short by the end */
        } else if (step <= shortest) {
            return "the feedback runs away, or leaves the values at which its laws are defined";
        }
        m->stride = step * factor;
    }
    m->now.t = end;
    m->largest = course.z;
    return NULL;
}
