"""The reduction as users call it from Python."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from tbmor.automatic.tuning import Tuning
from tbmor.engines import open_engine
from tbmor.engines.engine import Resources
from tbmor.errors import ReductionWarning
from tbmor.flags import for_caller
from tbmor.hints import Band, Communicator, FilePath, Ranges
from tbmor.interpolation.chains import Chain
from tbmor.io.runs.checkpoints import Checkpoints
from tbmor.options.declaration import build
from tbmor.promise import require_promise
from tbmor.reduction.job import reduce_on
from tbmor.reduction.result import Reduction
from tbmor.settings import Settings
from tbmor.systems.system import BilinearSystem


def reduce(
    system: BilinearSystem,
    *,
    input_range: Ranges | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | Sequence[float] | None = None,
    band: Band | None = None,
    field: bool = False,
    order: int | None = None,
    method: Literal["auto", "mtx", "bwt", "sft", "stt"] | None = None,
    points: int | None = None,
    levels: int = 2,
    derivatives: int = 0,
    two_sided: bool | None = None,
    right: Sequence[Chain] = (),
    left: Sequence[Chain] = (),
    batch: int | None = None,
    seed: int = 0,
    comm: Communicator | None = None,
    resources: Resources | None = None,
    checkpoints: FilePath | None = None,
    tuning: Tuning | None = None,
) -> BilinearSystem:
    """Make a small model of the same structure, whose outputs stay within a tolerance.

    Say what the inputs can do with ``input_range``, and how exact the outputs must be with
    ``tolerance`` or ``absolute_tolerance``. The other options have defaults that suit most models.

    Args:
        system: The full model.
        input_range: The values that each input can take. The tolerance is then meant for any
            signal within these ranges, and is tested by a search for the worst one. That is no
            proof. For a tolerance, a bilinear model needs this or a ``band``.
        tolerance: The error that may be left. With ranges it is a share of each output's full
            scale, which is how far the inputs can move that output. Without them it is relative to
            each response. The default is 0.001, unless ``absolute_tolerance`` or ``order`` is
            given.
        absolute_tolerance: The error that may be left, in the outputs' units: one number for all
            outputs, or one for each. It needs ``input_range``.
        band: The frequencies that matter. With ranges, its top limits how fast the inputs switch.
            Without ranges, a bilinear model is made for small inputs only. By default the tolerance
            holds however fast or slowly the inputs change.
        field: Whether the tolerance is to hold at every state too, for :func:`field`.
        order: The number of states to keep. With a tolerance it is the most that are allowed.
        method: ``"auto"``, the default, works to the tolerance. The others are recipes, which
            interpolate at fixed frequencies and promise no error.
        points: For a recipe, the number of frequencies, which are spread over the band on a
            logarithmic scale. For ``"auto"``, the size of its first batch of samples.
        levels: How many of the series of transfer functions a recipe interpolates. The first is the
            linear response, and each further one passes through the bilinear terms once more.
        derivatives: The order up to which a recipe also matches derivatives, at each level.
        two_sided: Whether to project from the left with a basis of its own. By default a recipe
            does not, and ``"auto"`` chooses.
        right: Interpolation conditions of your own, in place of a method.
        left: The same for the left basis.
        batch: How many samples ``"auto"`` takes at a time. The default is 6, or more on more ranks.
        seed: The seed of all random choices.
        comm: The ranks that share the work. Every one of them gets the whole reduced model. A model
            of PETSc matrices brings its own communicator.
        resources: How those ranks may use the machine.
        checkpoints: A folder from which the same call resumes after an interruption.
        tuning: Other constants for the automatic method, for experiments with it. The class is
            ``tbmor.automatic.tuning.Tuning``.

    Returns:
        The reduced model. If the tolerance is out of reach, it is the best one that was found.

    Raises:
        InputError: If the options do not fit the model or each other.

    Warns:
        ReductionWarning: If the tolerance is missed, the reduced model is unstable, or
            interpolation conditions are lost.

    Example:
        >>> part = tbmor.first_order(
        ...     A=np.diag([-1.0, -2.0, -3.0, -4.0]),
        ...     B=np.c_[np.ones(4), np.zeros(4)],
        ...     C=np.ones((1, 4)),
        ...     N=[None, -np.eye(4)],
        ...     inputs=["heater [W]", "cooling"],
        ...     outputs=["sensor [K]"],
        ... )
        >>> ranges = {"heater": (0, 10), "cooling": (0, 2)}
        >>> rom = tbmor.reduce(part, input_range=ranges, absolute_tolerance=0.1)
        >>> rom.n < part.n
        True
    """
    settings = build(Settings, locals())
    return _reduce_for_caller(system, settings, comm, resources, checkpoints, tuning).rom


def reduce_with_report(
    system: BilinearSystem,
    *,
    input_range: Ranges | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | Sequence[float] | None = None,
    band: Band | None = None,
    field: bool = False,
    order: int | None = None,
    method: Literal["auto", "mtx", "bwt", "sft", "stt"] | None = None,
    points: int | None = None,
    levels: int = 2,
    derivatives: int = 0,
    two_sided: bool | None = None,
    right: Sequence[Chain] = (),
    left: Sequence[Chain] = (),
    batch: int | None = None,
    seed: int = 0,
    comm: Communicator | None = None,
    resources: Resources | None = None,
    checkpoints: FilePath | None = None,
    tuning: Tuning | None = None,
) -> Reduction:
    """Reduce a model as :func:`reduce` does, and also return the verdict, the errors and the bases.

    It takes the same arguments as :func:`reduce`.

    Returns:
        The reduced model and all that is known of it.

    Example:
        >>> A = -np.diag(np.arange(1.0, 21))
        >>> system = tbmor.first_order(A=A, B=np.ones((20, 1)), C=np.ones((1, 20)))
        >>> result = tbmor.reduce_with_report(system, band=(0.1, 10), tolerance=1e-3)
        >>> result.estimate.reached, result.stability.stable
        (True, True)
    """
    settings = build(Settings, locals())
    return _reduce_for_caller(system, settings, comm, resources, checkpoints, tuning)


def _reduce_for_caller(
    system: BilinearSystem,
    settings: Settings,
    comm: Communicator | None,
    resources: Resources | None,
    checkpoints: FilePath | None,
    tuning: Tuning | None,
) -> Reduction:
    """Open an engine, reduce on it, and pass on the run's warnings as Python warnings."""
    require_promise(system, settings)
    folder = None if checkpoints is None else Path(checkpoints)
    with open_engine(system, comm, resources=resources) as engine:
        result = reduce_on(engine, settings, folder, tuning=tuning)
        if isinstance(engine.store, Checkpoints):
            engine.store.remove()
    if engine.team.rank == 0:
        for message in result.warnings:
            warnings.warn(message, ReductionWarning, stacklevel=3)
    return replace(result, warnings=[for_caller(message) for message in result.warnings])
