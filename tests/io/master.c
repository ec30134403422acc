/* Steps an FMU's binary through Co-Simulation and prints its outputs.
 * Arguments: the binary and the GUID. INPUTS and OUTPUTS list the value references.
 */
#include <stdio.h>

#include "fmi2FunctionTypes.h"

#ifdef _WIN32
#include <windows.h>
#define OPEN(path) LoadLibraryA(path)
#define FIND GetProcAddress
#else
#include <dlfcn.h>
#define OPEN(path) dlopen(path, RTLD_NOW)
#define FIND dlsym
#endif
#define CALL(name) ((name##TYPE *)FIND(library, #name))

int main(int count, char **words) {
    const fmi2ValueReference inputs[] = {INPUTS}, outputs[] = {OUTPUTS};
    const fmi2CallbackFunctions callbacks = {0};
    void *library = OPEN(words[1]);
    fmi2Component unit = CALL(fmi2Instantiate)("a", fmi2CoSimulation, words[2], "", &callbacks, 0, 0);
    for (int k = 0; k < 100; k++) {
        double u[] = {1 + k % 7 * 0.5, 270 + k % 11 * 5, k / 9 % 2 * 40}, y[sizeof outputs];
        if (CALL(fmi2SetReal)(unit, inputs, 3, u) || CALL(fmi2DoStep)(unit, k, 1, 1)) return 1;
        if (CALL(fmi2GetReal)(unit, outputs, sizeof outputs / sizeof *outputs, y)) return 1;
        for (size_t i = 0; i < sizeof outputs / sizeof *outputs; i++) printf("%.17g ", y[i]);
        printf("\n");
    }
    return 0;
}
