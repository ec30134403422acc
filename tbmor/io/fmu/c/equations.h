/* The equations z' = J z + b while the inputs are held.
 *
 * For DEGREE 2, z = (x, w) with x' = RATE w, and the terms give w'. The terms of K with the power
 * DEGREE are the mass, by whose inverse all others are multiplied. No term uses the states beyond
 * the LIVE ones: their derivatives are the algebraic unknowns.
 */

#define STATES (DEGREE * ORDER)
#define LAST (STATES - ORDER) /* where the states start whose derivatives the terms give */
#define WIDEST (ORDER > INPUTS ? ORDER : INPUTS)

typedef struct {
    double u[INPUTS];
    int ready;             /* whether the rest belongs to u */
    unsigned long version; /* counts the changes of J */
    Factors mass;
    double solved[TERMS][ORDER * WIDEST];
    double J[ORDER * STATES]; /* its last rows */
} Equations;

static double weight(const Term *term, const double *u) {
    return term->input < 0 ? 1 : u[term->input];
}

static int is_mass(const Term *term) { return term->function == 'K' && term->power == DEGREE; }

static int divide_by_mass(Equations *e) {
    memset(e->mass.lu, 0, sizeof e->mass.lu);
    for (const Term *term = TERM; term < TERM + TERMS; term++)
        if (is_mass(term)) add(e->mass.lu, weight(term, e->u), term->matrix, ORDER * ORDER);
    if (!factor(&e->mass)) return 0;
    for (int k = 0; k < TERMS; k++) {
        const int columns = TERM[k].function == 'B' ? INPUTS : ORDER;
        if (TERM[k].function == 'C' || is_mass(TERM + k)) continue;
        memcpy(e->solved[k], TERM[k].matrix, sizeof(double) * ORDER * columns);
        for (int j = 0; j < columns; j++) solve(&e->mass, e->solved[k] + j * ORDER);
    }
    return 1;
}

/* Take up these inputs. Returns 0 if the mass is singular at them. */
static int hold(Equations *e, const double *u) {
    int changed = !e->ready, new_mass = !e->ready;
    for (const Term *term = TERM; term < TERM + TERMS; term++)
        if (term->delay == 0 && weight(term, u) != weight(term, e->u)) {
            changed = 1;
            new_mass |= is_mass(term);
        }
    memcpy(e->u, u, sizeof e->u);
    e->ready = !new_mass || divide_by_mass(e);
    if (changed && e->ready) {
        memset(e->J, 0, sizeof e->J);
        for (int k = 0; k < TERMS; k++)
            if (TERM[k].function == 'K' && TERM[k].delay == 0 && !is_mass(TERM + k))
                add(e->J + TERM[k].power * ORDER * ORDER, -weight(TERM + k, u), e->solved[k],
                    ORDER * ORDER);
        e->version++;
    }
    return e->ready;
}

/* f += J z */
static void add_jacobian(const Equations *e, const double *z, double *f) {
    add(f, RATE, z + LAST, LAST);
    add_product(f + LAST, 1, e->J, z, ORDER, STATES);
}

/* f = z', but for the delayed terms */
static void slope(const Equations *e, const double *z, double *f) {
    memset(f, 0, sizeof(double) * STATES);
    add_jacobian(e, z, f);
    for (int k = 0; k < TERMS; k++)
        if (TERM[k].function == 'B' && TERM[k].delay == 0)
            add_product(f + LAST, 1, e->solved[k], e->u, ORDER, INPUTS);
}
