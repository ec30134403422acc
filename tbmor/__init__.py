"""Structure-preserving reduction of large bilinear control systems.

Importing tbmor starts neither MPI nor PETSc. Its names are loaded on first use, which also lets
the command line limit BLAS's threads before NumPy starts them.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # what editors and type checkers see of the names that are loaded later
    from tbmor.analysis.frequency.transfer import transfer_function as transfer_function
    from tbmor.analysis.simulation.sensitivity import Misfit as Misfit
    from tbmor.analysis.simulation.sensitivity import misfit as misfit
    from tbmor.analysis.simulation.state_space import StepResult as StepResult
    from tbmor.analysis.simulation.state_space import step as step
    from tbmor.analysis.simulation.trajectories import Trajectory as Trajectory
    from tbmor.analysis.simulation.trajectories import simulate as simulate
    from tbmor.analysis.stability.poles import Stability as Stability
    from tbmor.analysis.stability.poles import dominant_poles as dominant_poles
    from tbmor.analysis.stability.poles import stability as stability
    from tbmor.analysis.validation.comparison import validate as validate
    from tbmor.analysis.validation.result import Validation as Validation
    from tbmor.engines.engine import Resources as Resources
    from tbmor.errors import InputError as InputError
    from tbmor.errors import ReductionWarning as ReductionWarning
    from tbmor.errors import SingularError as SingularError
    from tbmor.errors import TbmorError as TbmorError
    from tbmor.examples import example as example
    from tbmor.interpolation.chains import Chain as Chain
    from tbmor.io.models.files import load as load
    from tbmor.io.models.files import save as save
    from tbmor.io.models.linearised import to_control as to_control
    from tbmor.io.models.linearised import to_scipy as to_scipy
    from tbmor.io.models.pymor_models import from_pymor as from_pymor
    from tbmor.io.models.pymor_models import to_pymor as to_pymor
    from tbmor.io.runs.fields import field as field
    from tbmor.reduction.functions import reduce as reduce
    from tbmor.reduction.functions import reduce_with_report as reduce_with_report
    from tbmor.reduction.result import Reduction as Reduction
    from tbmor.systems.fixing import fix as fix
    from tbmor.systems.functions import term as term
    from tbmor.systems.inputs import with_laws as with_laws
    from tbmor.systems.inputs import with_parameter as with_parameter
    from tbmor.systems.mechanics import with_damper as with_damper
    from tbmor.systems.mechanics import with_spring as with_spring
    from tbmor.systems.outputs import with_results as with_results
    from tbmor.systems.structures import first_order as first_order
    from tbmor.systems.structures import second_order as second_order
    from tbmor.systems.structures import time_delay as time_delay
    from tbmor.systems.system import BilinearSystem as BilinearSystem

__version__ = "0.2.0"

_MODULES = {
    "analysis.stability.poles": ("Stability", "dominant_poles", "stability"),
    "analysis.simulation.sensitivity": ("Misfit", "misfit"),
    "analysis.simulation.trajectories": ("Trajectory", "simulate"),
    "analysis.simulation.state_space": ("StepResult", "step"),
    "analysis.frequency.transfer": ("transfer_function",),
    "analysis.validation.comparison": ("validate",),
    "analysis.validation.result": ("Validation",),
    "engines.engine": ("Resources",),
    "errors": ("InputError", "ReductionWarning", "SingularError", "TbmorError"),
    "examples": ("example",),
    "interpolation.chains": ("Chain",),
    "io.models.files": ("load", "save"),
    "io.models.pymor_models": ("from_pymor", "to_pymor"),
    "io.models.linearised": ("to_control", "to_scipy"),
    "io.runs.fields": ("field",),
    "reduction.functions": ("reduce", "reduce_with_report"),
    "reduction.result": ("Reduction",),
    "systems.fixing": ("fix",),
    "systems.functions": ("term",),
    "systems.inputs": ("with_laws", "with_parameter"),
    "systems.mechanics": ("with_damper", "with_spring"),
    "systems.outputs": ("with_results",),
    "systems.structures": ("first_order", "second_order", "time_delay"),
    "systems.system": ("BilinearSystem",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def _load(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tbmor' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tbmor.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name
    __getattr__ = _load
