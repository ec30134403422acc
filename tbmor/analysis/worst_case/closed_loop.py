"""What feedback does to a small model: the gain on its errors, and where it drives the outputs.

The search for the worst input opens the loop, and takes an output that is fed back for one more
input. Closing it turns the errors e found so into (I − L)⁻¹ e, where L is the loop's response.
"""

import numpy as np

from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.worst_case.schedule import Spacing, WorstInput, step_schedule
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_CORNERS = 4  # of the range that are tried, beside those that drive the loop furthest
_SPACING = Spacing(per_octave=0.5)  # each step takes several factorisations at each stage
_RUNAWAY = 100.0  # a larger gain means a loop that is about to run away, which no order mends


def loop_gain(model: BilinearSystem, box: InputRange, rate: float, scales: Array) -> float:
    """The largest ‖(I − L)⁻¹‖∞ at a low ``rate``, for errors in units of these ``scales``."""
    laws = model.laws
    is_source = np.arange(model.p)[:, None] == laws.sources  # by output and fed channel
    gains = [1.0]
    for u in _corners(model, box, rate):
        L = _slopes(model, u, rate)[:, laws.fed]
        around = L @ np.linalg.pinv(np.eye(len(laws.sources)) - L[laws.sources])
        from_sources = abs(around + is_source) @ scales[laws.sources] / scales
        own_error = np.where(is_source.any(axis=1), 0.0, 1.0)
        gains.append(float((from_sources + own_error).max()))
    return min(max(gains), _RUNAWAY)


def steps_to_corners(model: BilinearSystem, box: InputRange, rates: Rates) -> list[WorstInput]:
    """Constant signals, on a schedule that goes to rest in few steps."""
    return _steps(model, rates, _corners(model, box, rates.low))


def steps_to_extremes(
    model: BilinearSystem, box: InputRange, rates: Rates, parameters: Array
) -> list[WorstInput]:
    """The same, to the corners that drive each output furthest up and down, as far as its slopes
    tell. The parameters, and the separate input that is on, are those of the row ``parameters``.
    """
    middle = np.where(box.naming, parameters, box.middle)
    raises = _slopes(model, middle, rates.low).real > 0
    patterns, counts = np.unique(raises & box.varying & ~box.naming, axis=0, return_counts=True)
    commonest = patterns[np.argsort(-counts, kind="stable")[:_CORNERS]]
    corners = np.where(np.vstack([commonest, ~commonest]), box.high, box.low)
    return _steps(model, rates, np.unique(np.where(box.naming, parameters, corners), axis=0))


def _steps(model: BilinearSystem, rates: Rates, corners: Array) -> list[WorstInput]:
    schedule = step_schedule(model, rates, np.zeros(0), _SPACING, SearchTuning())
    return [WorstInput(schedule, np.tile(u, (len(schedule), 1))) for u in corners]


def _corners(model: BilinearSystem, box: InputRange, rate: float) -> Array:
    """Those that drive the outputs which are fed back furthest up and down, and random others."""
    raises = _slopes(model, box.middle, rate)[model.laws.sources].real.sum(axis=0) > 0
    extreme = np.where([raises, ~raises], box.high, box.low)
    return np.vstack([extreme, box.corners(_CORNERS, np.random.default_rng(0))])


def _slopes(model: BilinearSystem, u: Array, rate: float) -> Array:
    """Of the open loop's outputs in each channel that no law computes, at a low ``rate``."""
    u = model.laws.complete(u)
    x0 = np.zeros(model.n) if model.x0 is None else model.x0
    K = frozen(model, u).K
    B = model.B(rate)
    inverse = np.linalg.inv(dense(K(rate)))
    x = inverse @ (B @ u + (K(rate) - K(0)) @ x0)
    loads = B + np.column_stack([N_j(rate) @ x if N_j else np.zeros_like(x) for N_j in model.N])
    response = model.C(rate) @ inverse @ loads
    if model.D is not None:
        response = response + model.D
    if not model.laws:
        return response
    return response @ np.nan_to_num(model.laws.jacobian(u), posinf=0, neginf=0)
