/* An FMI 2.0 unit for a bilinear model, from tbmor. C99; compile this file alone.
 *
 * The value references count the channels, the outputs, the states, their derivatives and the
 * results. A channel is an input or a parameter that is given, the value of a law, or the output
 * that is its source.
 */
#include <math.h>
#include <stdio.h>

enum { GIVEN = -1 };

static inline double sign(double x) { return (double)(x > 0) - (x < 0); }

/* A slope times a change. Either may be infinite where the other is zero, and so does not count. */
static inline double chained(double slope, double change) {
    return slope == 0 || change == 0 ? 0 : slope * change;
}

/* A matrix of K, B or C, times u[input] unless that is -1, on a derivative of the delayed state. */
typedef struct {
    char function;
    int input, power;
    double delay;
    const double *matrix;
} Term;

#include "model.h"

#include "dense.h"
#include "equations.h"
#include "stepping.h"

#include "motion.h"
#include "varying.h"

#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX PREFIX
#endif
#include "fmi2Functions.h"

enum { FIRST_STATE = INPUTS + OUTPUTS, FIRST_SLOPE = FIRST_STATE + LIVE };
enum { FIRST_RESULT = FIRST_SLOPE + LIVE, VARIABLES = FIRST_RESULT + RESULTS };

typedef struct {
    Motion motion;
    Equations equations;
    Stepper stepper;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[128];
    int warned;
    double f[STATES], y[OUTPUTS], r[RESULTS + 1]; /* as last evaluated; C has no empty arrays */
} Unit;

static Motion *motion_of(fmi2Component c) { return &((Unit *)c)->motion; }

static fmi2Status fail(fmi2Component c, const char *cause) {
    const Unit *unit = (const Unit *)c;
    if (unit->logger)
        unit->logger(unit->environment, unit->name, fmi2Error, "logStatusError", cause);
    return fmi2Error;
}

/* Once in a run, name a channel that is outside the range in which the model holds. */
static void watch_ranges(Unit *unit) {
    const Moment *now = &unit->motion.now;
    char message[640];
    for (int j = 0; j < INPUTS && !unit->warned && unit->logger; j++) {
        const double slack = 1e-9 * fmax(fabs(LOW[j]), fabs(HIGH[j]));
        if (now->u[j] + slack >= LOW[j] && now->u[j] - slack <= HIGH[j]) continue;
        snprintf(message, sizeof message,
                 "%s is %g at t = %g, outside its range %g to %g, so no tolerance holds there",
                 NAME[j], now->u[j], now->t, LOW[j], HIGH[j]);
        unit->logger(unit->environment, unit->name, fmi2Warning, "logStatusWarning", message);
        unit->warned = 1;
    }
}

static fmi2Status update(Unit *unit) {
    const char *cause =
        evaluate(&unit->motion, &unit->equations, &unit->motion.now, unit->f, unit->y);
    if (cause) return fail(unit, cause);
    watch_ranges(unit);
    return fmi2OK;
}

/* Life */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c) {
    Motion *m = motion_of(c);
    free(m->past);
    memset(m, 0, sizeof *m);
    ((Unit *)c)->warned = 0;
    memcpy(m->now.z, START_STATES, sizeof m->now.z);
    memcpy(m->now.u, START_INPUTS, sizeof m->now.u);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Unit *unit = (Unit *)calloc(1, sizeof(Unit));
    if (!unit) return NULL;
    if (name) strncpy(unit->name, name, sizeof unit->name - 1);
    if (callbacks) {
        unit->logger = callbacks->logger;
        unit->environment = callbacks->componentEnvironment;
    }
    if (!guid || strcmp(guid, GUID)) {
        fail(unit, "the GUID is that of another model");
    } else if (type == fmi2ModelExchange && LONGEST_DELAY > 0) {
        fail(unit, "a model with delays offers Co-Simulation only");
    } else {
        fmi2Reset(unit);
        return unit;
    }
    free(unit);
    return NULL;
}

void fmi2FreeInstance(fmi2Component c) {
    if (c) free(motion_of(c)->past);
    free(c);
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    motion_of(c)->now.t = start;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return update((Unit *)c); }

/* Values */

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real slopes[], size_t count) {
    Unit *unit = (Unit *)c;
    if (count != LIVE) return fail(c, "the number of states is wrong");
    if (update(unit) != fmi2OK) return fmi2Error;
    memcpy(slopes, unit->f, sizeof(double) * LIVE);
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       fmi2Real values[]) {
    Unit *unit = (Unit *)c;
    Moment *now = &unit->motion.now;
    int sloped = DIRECT || FED_BACK;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= VARIABLES) return fail(c, "there is no such variable");
        sloped |= references[i] >= FIRST_SLOPE && references[i] < FIRST_RESULT;
    }
    if (sloped && update(unit) != fmi2OK) return fmi2Error;
    laws(now->u);
    outputs(&unit->motion, now, unit->f, unit->y);
    results(now->u, unit->y, unit->r);
    for (size_t i = 0; i < count; i++) {
        const fmi2ValueReference k = references[i];
        values[i] = k < INPUTS         ? now->u[k]
                    : k < FIRST_STATE  ? unit->y[k - INPUTS]
                    : k < FIRST_SLOPE  ? now->z[k - FIRST_STATE]
                    : k < FIRST_RESULT ? unit->f[k - FIRST_SLOPE]
                                       : unit->r[k - FIRST_RESULT];
    }
    return fmi2OK;
}

/* Where an input, a parameter or a state lies in a moment; NULL for any other variable. */
static double *place(Moment *moment, fmi2ValueReference k) {
    if (k < INPUTS) return SOURCE[k] == GIVEN ? moment->u + k : NULL;
    return k >= FIRST_STATE && k < FIRST_SLOPE ? moment->z + (k - FIRST_STATE) : NULL;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       const fmi2Real values[]) {
    for (size_t i = 0; i < count; i++) {
        double *variable = place(&motion_of(c)->now, references[i]);
        if (!variable) return fail(c, "only inputs, parameters and states can be set");
        *variable = values[i];
    }
    return fmi2OK;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[],
                                        size_t rows, const fmi2ValueReference knowns[],
                                        size_t columns, const fmi2Real seed[], fmi2Real result[]) {
    Unit *unit = (Unit *)c;
    Moment change = {0};
    double df[STATES], dy[OUTPUTS], dr[RESULTS + 1] = {0};
    for (size_t j = 0; j < columns; j++) {
        double *variable = place(&change, knowns[j]);
        if (!variable) return fail(c, "a derivative is in inputs, parameters and states");
        *variable += seed[j];
    }
    if (update(unit) != fmi2OK) return fmi2Error;
    differentiate(&unit->motion, &unit->equations, &unit->motion.now, unit->f, change.z, change.u,
                  df, dy);
    results(unit->motion.now.u, unit->y, unit->r);
    changes_of_results(unit->motion.now.u, unit->y, unit->r, change.u, dy, dr);
    for (size_t i = 0; i < rows; i++) {
        const fmi2ValueReference k = unknowns[i];
        if (k < INPUTS || (k >= FIRST_STATE && k < FIRST_SLOPE) || k >= VARIABLES)
            return fail(c, "a derivative is of outputs and of the derivatives of states");
        result[i] = k < FIRST_STATE    ? dy[k - INPUTS]
                    : k < FIRST_RESULT ? df[k - FIRST_SLOPE]
                                       : dr[k - FIRST_RESULT];
    }
    return fmi2OK;
}

/* Going back in time */

static fmi2Status copy_motion(fmi2Component c, Motion *target, const Motion *source) {
    Moment *past = (Moment *)malloc((source->count + 1) * sizeof(Moment));
    if (!past) return fail(c, NO_MEMORY);
    if (source->count) memcpy(past, source->past, source->count * sizeof(Moment));
    free(target->past);
    *target = *source;
    target->past = past;
    target->capacity = source->count + 1;
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (!*state) *state = calloc(1, sizeof(Motion));
    return *state ? copy_motion(c, (Motion *)*state, motion_of(c)) : fail(c, NO_MEMORY);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    return state ? copy_motion(c, motion_of(c), (Motion *)state) : fail(c, "the state is missing");
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (state && *state) {
        free(((Motion *)*state)->past);
        free(*state);
        *state = NULL;
    }
    return fmi2OK;
}

/* Model Exchange */

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *events) {
    memset(events, 0, sizeof *events);
    /* An event is a jump of an input. Some solvers step past it, and restart only if told this. */
    events->valuesOfContinuousStatesChanged = fmi2True;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final, fmi2Boolean *event,
                                       fmi2Boolean *stop) {
    *event = *stop = fmi2False;
    return fmi2OK;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real t) {
    motion_of(c)->now.t = t;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real z[], size_t count) {
    if (count != LIVE) return fail(c, "the number of states is wrong");
    memcpy(motion_of(c)->now.z, z, sizeof(double) * LIVE);
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real z[], size_t count) {
    if (count != LIVE) return fail(c, "the number of states is wrong");
    memcpy(z, motion_of(c)->now.z, sizeof(double) * LIVE);
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real sizes[], size_t count) {
    for (size_t i = 0; i < count; i++) sizes[i] = 1;
    return fmi2OK;
}

/* Co-Simulation */

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference references[],
                                       size_t count, const fmi2Integer orders[],
                                       const fmi2Real values[]) {
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= INPUTS || SOURCE[references[i]] != GIVEN || orders[i] < 1 || orders[i] > 2)
            return fail(c, "only the first two derivatives of an input can be set");
        motion_of(c)->rates[orders[i] - 1][references[i]] = values[i];
    }
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean final) {
    Unit *unit = (Unit *)c;
    Motion *m = &unit->motion;
    const char *cause = NULL;
    if (!(h >= 0 && h < HUGE_VAL)) return fail(c, "a step must be finite, and not negative");
    if (update(unit) != fmi2OK) return fmi2Error;
    if (h > 0 && (FED_BACK || peak(m->rates[0], INPUTS) + peak(m->rates[1], INPUTS) > 0))
        cause = advance_varying(m, &unit->equations, &unit->stepper, unit->y, h);
    else if (h > 0 && !advance(m, &unit->equations, &unit->stepper, h))
        cause = NO_MEMORY;
    if (h > 0) memset(m->rates, 0, sizeof m->rates);
    if (peak(m->now.z, STATES) == HUGE_VAL) cause = "the response has grown without bound";
    return cause ? fail(c, cause) : fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    *value = motion_of(c)->now.t;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    *value = fmi2False;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

/* What the standard requires of every unit, and this one has no use for */

#define ANSWER(function, status, ...) \
    fmi2Status function(__VA_ARGS__) { return status; }
#define NO_VARIABLES(function, type) \
    ANSWER(function, count ? fail(c, "there is no such variable") : fmi2OK, fmi2Component c, \
           const fmi2ValueReference references[], size_t count, type values[])
#define UNSUPPORTED fail(c, "this function is not supported")

ANSWER(fmi2SetDebugLogging, fmi2OK, fmi2Component c, fmi2Boolean on, size_t n, const fmi2String k[])
ANSWER(fmi2EnterInitializationMode, fmi2OK, fmi2Component c)
ANSWER(fmi2Terminate, fmi2OK, fmi2Component c)
ANSWER(fmi2EnterEventMode, fmi2OK, fmi2Component c)
ANSWER(fmi2EnterContinuousTimeMode, fmi2OK, fmi2Component c)
ANSWER(fmi2GetEventIndicators, fmi2OK, fmi2Component c, fmi2Real indicators[], size_t count)
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)
ANSWER(fmi2SerializedFMUstateSize, UNSUPPORTED, fmi2Component c, fmi2FMUstate state, size_t *size)
ANSWER(fmi2SerializeFMUstate, UNSUPPORTED, fmi2Component c, fmi2FMUstate s, fmi2Byte b[], size_t n)
ANSWER(fmi2DeSerializeFMUstate, UNSUPPORTED, fmi2Component c, const fmi2Byte bytes[], size_t size,
       fmi2FMUstate *state)
ANSWER(fmi2GetRealOutputDerivatives, UNSUPPORTED, fmi2Component c, const fmi2ValueReference which[],
       size_t count, const fmi2Integer orders[], fmi2Real values[])
ANSWER(fmi2CancelStep, UNSUPPORTED, fmi2Component c)
ANSWER(fmi2GetStatus, fmi2Discard, fmi2Component c, const fmi2StatusKind kind, fmi2Status *value)
ANSWER(fmi2GetIntegerStatus, fmi2Discard, fmi2Component c, const fmi2StatusKind k, fmi2Integer *v)
ANSWER(fmi2GetStringStatus, fmi2Discard, fmi2Component c, const fmi2StatusKind k, fmi2String *v)
