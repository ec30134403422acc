/* The exact change of z' = J z + b over any time h: h phi(h J) z', with phi(s) = (exp(s) - 1) / s.
 *
 * While J keeps changing, phi is a Chebyshev series in T = (I - h J / SERIES_POLE)^-1, which costs
 * one factorisation however stiff J is. That series holds near the negative real axis, so an
 * oscillation takes several pieces. Once the pieces have cost as much as the matrix h phi(h J)
 * does, that is formed by scaling and squaring.
 */

#define SAME_STEP 1e-10   /* a master's steps differ by their rounding */
#define TURN 2.0          /* radians of an oscillation that one piece of the series can follow */
#define SERIES_ERROR 1e-8 /* of its last terms, against the change */
#define TAYLOR_NORM 0.125 /* of h J, at which TAYLOR_TERMS give every digit */
#define TAYLOR_TERMS 10

typedef struct {
    double h, pieces, spent;
    unsigned long version;
    int factored, formed;
    Factors shifted;
    double change[STATES * STATES]; /* h phi(h J) */
    double growth[STATES * STATES]; /* exp(h J) - I */
    double work[STATES * STATES];
} Stepper;

/* With DEGREE 2 the positions are eliminated, which leaves a matrix of the size ORDER. */
static int shift(Stepper *s, const Equations *e, double tau) {
    memset(s->shifted.lu, 0, sizeof s->shifted.lu);
    add(s->shifted.lu, -tau, e->J + LAST * ORDER, ORDER * ORDER);
    add(s->shifted.lu, -tau * tau * RATE, e->J, LAST * ORDER);
    for (int i = 0; i < ORDER; i++) s->shifted.lu[i * ORDER + i] += 1;
    return factor(&s->shifted);
}

/* z = (I - tau J)^-1 z */
static void resolve(const Stepper *s, const Equations *e, double tau, double *z) {
    add_product(z + LAST, tau, e->J, z, ORDER, LAST);
    solve(&s->shifted, z + LAST);
    add(z, tau * RATE, z + LAST, LAST);
}

/* Add the change over one piece to d. Returns 0 if the series has not converged. */
static int add_piece(const Stepper *s, const Equations *e, const double *f, double *d) {
    const double h = s->h / s->pieces, tau = h / SERIES_POLE;
    double older[STATES] = {0}, newer[STATES], image[STATES], sum[STATES] = {0}, tail = 0;
    memcpy(newer, f, sizeof newer);
    add_jacobian(e, d, newer);
    resolve(s, e, tau, newer);
    add(sum, SERIES[0], newer, STATES);
    for (int k = 1; k <= SERIES_DEGREE; k++) {
        memcpy(image, newer, sizeof image);
        resolve(s, e, tau, image);
        for (int i = 0; i < STATES; i++) {
            const double next = (k > 1 ? 2 : 1) * (2 * image[i] - newer[i]) - older[i];
            older[i] = newer[i];
            newer[i] = next;
        }
        add(sum, SERIES[k], newer, STATES);
        if (k > SERIES_DEGREE - 3) tail += fabs(SERIES[k]) * peak(newer, STATES);
    }
    add(d, h, sum, STATES);
    return tail <= SERIES_ERROR * peak(sum, STATES) && tail < HUGE_VAL;
}

/* A = 2 A + X A */
static void double_step(double *A, const double *X, double *work) {
    for (int i = 0; i < STATES * STATES; i++) work[i] = 2 * A[i];
    for (int j = 0; j < STATES; j++)
        add_product(work + j * STATES, 1, X, A + j * STATES, STATES, STATES);
    memcpy(A, work, sizeof(double) * STATES * STATES);
}

static void form(Stepper *s, const Equations *e) {
    const double norm = STATES * peak(e->J, ORDER * STATES) + (DEGREE - 1) * RATE;
    double h = s->h;
    int doublings = 0;
    for (; h * norm > TAYLOR_NORM && norm < HUGE_VAL; h /= 2) doublings++;
    memset(s->change, 0, sizeof s->change);
    memset(s->growth, 0, sizeof s->growth);
    for (int j = 0; j < STATES; j++) {
        double term[STATES] = {0}, *change = s->change + j * STATES;
        term[j] = h;
        for (int k = 2; k <= TAYLOR_TERMS + 1; k++) {
            double next[STATES] = {0};
            add(change, 1, term, STATES);
            add_jacobian(e, term, next);
            for (int i = 0; i < STATES; i++) term[i] = next[i] * h / k;
        }
        add_jacobian(e, change, s->growth + j * STATES);
    }
    while (doublings--) {
        double_step(s->change, s->growth, s->work);
        double_step(s->growth, s->growth, s->work);
    }
}

/* d = h phi(h J) f */
static void change(Stepper *s, const Equations *e, double h, const double *f, double *d) {
    if (s->version != e->version || fabs(h - s->h) > SAME_STEP * h) {
        s->h = h;
        s->version = e->version;
        s->pieces = floor(h * RINGING / TURN) + 1;
        s->spent = s->factored = s->formed = 0;
    }
    while (!s->formed && (s->spent += s->pieces) <= STATES) {
        int good = s->factored || shift(s, e, s->h / s->pieces / SERIES_POLE);
        memset(d, 0, sizeof(double) * STATES);
        for (int k = 0; k < s->pieces && good; k++) good = add_piece(s, e, f, d);
        s->factored = good;
        if (good) return;
        s->pieces *= 4;
    }
    if (!s->formed) form(s, e);
    s->formed = 1;
    memset(d, 0, sizeof(double) * STATES);
    add_product(d, 1, s->change, f, STATES, STATES);
}
