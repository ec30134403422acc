/* An FMI 2.0 unit for a bilinear model, from tbmor. C99; compile this file alone.
 *
 * The value references count the inputs and parameters, the outputs, the states and their
 * derivatives.
 */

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

#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX PREFIX
#endif
#include "fmi2Functions.h"

enum { FIRST_STATE = INPUTS + OUTPUTS, FIRST_SLOPE = FIRST_STATE + STATES };

typedef struct {
    Motion motion;
    Equations equations;
    Stepper stepper;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[128];
} Unit;

static Motion *motion_of(fmi2Component c) { return &((Unit *)c)->motion; }

static fmi2Status fail(fmi2Component c, const char *cause) {
    const Unit *unit = (const Unit *)c;
    if (unit->logger)
        unit->logger(unit->environment, unit->name, fmi2Error, "logStatusError", cause);
    return fmi2Error;
}

static fmi2Status hold_inputs(Unit *unit) {
    if (peak(unit->motion.now.u, INPUTS) == HUGE_VAL) return fail(unit, "an input is not finite");
    if (hold(&unit->equations, unit->motion.now.u)) return fmi2OK;
    return fail(unit, "the mass matrix is singular at these inputs and parameters");
}

/* Life */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c) {
    Motion *m = motion_of(c);
    free(m->past);
    memset(m, 0, sizeof *m);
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

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return hold_inputs((Unit *)c); }

/* Values */

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real slopes[], size_t count) {
    Unit *unit = (Unit *)c;
    if (count != STATES) return fail(c, "the number of states is wrong");
    if (hold_inputs(unit) != fmi2OK) return fmi2Error;
    slope(&unit->equations, unit->motion.now.z, slopes);
    add_delayed(&unit->motion, &unit->equations, unit->motion.now.t, 1, slopes);
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       fmi2Real values[]) {
    const Motion *m = motion_of(c);
    double all[FIRST_SLOPE + STATES];
    int sloped = 0;
    memcpy(all, m->now.u, sizeof m->now.u);
    outputs(m, all + INPUTS);
    memcpy(all + FIRST_STATE, m->now.z, sizeof m->now.z);
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= FIRST_SLOPE + STATES) return fail(c, "there is no such variable");
        if (references[i] >= FIRST_SLOPE && !sloped++)
            if (fmi2GetDerivatives(c, all + FIRST_SLOPE, STATES) != fmi2OK) return fmi2Error;
        values[i] = all[references[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       const fmi2Real values[]) {
    Moment *now = &motion_of(c)->now;
    for (size_t i = 0; i < count; i++) {
        if (references[i] < INPUTS)
            now->u[references[i]] = values[i];
        else if (references[i] >= FIRST_STATE && references[i] < FIRST_SLOPE)
            now->z[references[i] - FIRST_STATE] = values[i];
        else
            return fail(c, "only inputs, parameters and states can be set");
    }
    return fmi2OK;
}

/* Going back in time */

static fmi2Status copy_motion(fmi2Component c, Motion *target, const Motion *source) {
    Moment *past = (Moment *)malloc((source->count + 1) * sizeof(Moment));
    if (!past) return fail(c, "memory is short");
    if (source->count) memcpy(past, source->past, source->count * sizeof(Moment));
    free(target->past);
    *target = *source;
    target->past = past;
    target->capacity = source->count + 1;
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (!*state) *state = calloc(1, sizeof(Motion));
    return *state ? copy_motion(c, (Motion *)*state, motion_of(c)) : fail(c, "memory is short");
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
    if (count != STATES) return fail(c, "the number of states is wrong");
    memcpy(motion_of(c)->now.z, z, sizeof(double) * STATES);
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real z[], size_t count) {
    if (count != STATES) return fail(c, "the number of states is wrong");
    memcpy(z, motion_of(c)->now.z, sizeof(double) * STATES);
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real sizes[], size_t count) {
    for (size_t i = 0; i < count; i++) sizes[i] = 1;
    return fmi2OK;
}

/* Co-Simulation */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean final) {
    Unit *unit = (Unit *)c;
    if (!(h >= 0 && h < HUGE_VAL)) return fail(c, "a step must be finite, and not negative");
    if (hold_inputs(unit) != fmi2OK) return fmi2Error;
    if (h > 0 && !advance(&unit->motion, &unit->equations, &unit->stepper, h))
        return fail(c, "memory is short");
    if (peak(unit->motion.now.z, STATES) == HUGE_VAL)
        return fail(c, "the response has grown without bound");
    return fmi2OK;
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
ANSWER(fmi2GetDirectionalDerivative, UNSUPPORTED, fmi2Component c,
       const fmi2ValueReference unknowns[], size_t rows, const fmi2ValueReference knowns[],
       size_t columns, const fmi2Real seed[], fmi2Real result[])
ANSWER(fmi2SetRealInputDerivatives, UNSUPPORTED, fmi2Component c, const fmi2ValueReference which[],
       size_t count, const fmi2Integer orders[], const fmi2Real values[])
ANSWER(fmi2GetRealOutputDerivatives, UNSUPPORTED, fmi2Component c, const fmi2ValueReference which[],
       size_t count, const fmi2Integer orders[], fmi2Real values[])
ANSWER(fmi2CancelStep, UNSUPPORTED, fmi2Component c)
ANSWER(fmi2GetStatus, fmi2Discard, fmi2Component c, const fmi2StatusKind kind, fmi2Status *value)
ANSWER(fmi2GetIntegerStatus, fmi2Discard, fmi2Component c, const fmi2StatusKind k, fmi2Integer *v)
ANSWER(fmi2GetStringStatus, fmi2Discard, fmi2Component c, const fmi2StatusKind k, fmi2String *v)
