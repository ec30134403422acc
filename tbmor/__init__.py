"""Structure-preserving reduction of large bilinear control systems.

Importing tbmor starts neither MPI nor PETSc. Its names are loaded on first use, which also lets
the command line limit BLAS's threads before NumPy starts them.
"""

import importlib
from typing import Any

__version__ = "0.2.0"

_MODULES = {
    "analysis.stability.poles": ("dominant_poles", "stability"),
    "analysis.simulation.sensitivity": ("misfit",),
    "analysis.simulation.trajectories": ("simulate",),
    "analysis.simulation.state_space": ("step",),
    "analysis.frequency.transfer": ("transfer_function",),
    "analysis.validation.comparison": ("validate",),
    "engines.engine": ("Resources",),
    "errors": ("InputError", "ReductionWarning", "SingularError", "TbmorError"),
    "examples": ("example",),
    "interpolation.chains": ("Chain",),
    "io.models.files": ("load", "save"),
    "io.models.pymor_models": ("from_pymor", "to_pymor"),
    "io.models.linearised": ("to_control", "to_scipy"),
    "io.runs.fields": ("field",),
    "reduction": ("Reduction", "reduce", "reduce_with_report"),
    "systems.functions": ("term",),
    "systems.inputs": ("fix", "with_laws", "with_parameter"),
    "systems.mechanics": ("with_damper", "with_spring"),
    "systems.outputs": ("with_results",),
    "systems.structures": ("first_order", "second_order", "time_delay"),
    "systems.system": ("BilinearSystem",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tbmor' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tbmor.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
