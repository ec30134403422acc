"""What feedback does to a small model: the gain on its errors, and the closed loop's outputs.

The search for the worst input opens the loop, and takes an output that is fed back for one more
input. Closing it turns the errors e found so into (I − L)⁻¹ e, where L is the loop's response.
"""

from collections.abc import Sequence

import numpy as np

from tbmor.analysis.simulation.trajectories import longest_step
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.worst_case.switching import Switching, respond_to_all
from tbmor.engines.serial import SerialEngine
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_CORNERS = 4  # of the range that are tried, beside those that drive the loop furthest
_STEPS = 12  # of a step response, each longer than the last
_SETTLED = 5.0  # of 1/ω at the band's lower end
_RUNAWAY = 100.0  # a larger gain means a loop that is about to run away, which no order mends


def _slopes(model: BilinearSystem, u: Array, rate: float) -> Array:
    """Of the open loop's outputs in each channel that no law computes, at a low ``rate``."""
    u, x0 = model.laws.complete(u), np.zeros(model.n) if model.x0 is None else model.x0
    K, B = frozen(model, u).K, model.B(rate)
    inverse = np.linalg.inv(dense(K(rate)))
    x = inverse @ (B @ u + (K(rate) - K(0)) @ x0)
    loads = B + np.column_stack([N_j(rate) @ x if N_j else 0 * x for N_j in model.N])
    response = model.C(rate) @ inverse @ loads + (0 if model.D is None else model.D)
    return response @ np.nan_to_num(model.laws.jacobian(u), posinf=0, neginf=0)


def _corners(model: BilinearSystem, box: InputRange, rate: float) -> Array:
    """Those that drive the outputs which are fed back furthest up and down, and random others."""
    up = _slopes(model, box.middle, rate)[model.laws.sources].real.sum(axis=0) > 0
    extreme = np.where([up, ~up], box.high, box.low)
    return np.vstack([extreme, box.corners(_CORNERS, np.random.default_rng(0))])


def loop_gain(model: BilinearSystem, box: InputRange, rate: float, scales: Array) -> float:
    """The largest ‖(I − L)⁻¹‖∞ at a low ``rate``, for errors in units of these ``scales``."""
    laws, gains = model.laws, [1.0]
    for u in _corners(model, box, rate):
        L = _slopes(model, u, rate)[:, laws.fed]
        spread = L @ np.linalg.pinv(np.eye(len(laws.sources)) - L[laws.sources])
        own = np.arange(model.p)[:, None] == laws.sources
        sums = abs(spread + own) @ scales[laws.sources] / scales + ~own.any(axis=1)
        gains.append(float(sums.max()))
    return min(max(gains), _RUNAWAY)


def steps_at_corners(
    model: BilinearSystem, box: InputRange, band: tuple[float, float]
) -> list[Switching]:
    steps = np.geomspace(1 / band[1], _SETTLED / band[0], _STEPS).clip(max=longest_step(model))
    corners = _corners(model, box, band[0])
    return [Switching(steps, np.tile(u, (_STEPS, 1)), band[1]) for u in corners]


def closed_responses(
    team: Team, models: Sequence[BilinearSystem], signals: Sequence[Switching]
) -> list[list[Array]]:
    """By signal and model: the outputs by time. Collective."""
    tasks = [(model, signal) for signal in signals for model in models]
    found = team.map(lambda task: respond_to_all(SerialEngine(task[0]), task[1:])[0], tasks)
    return [found[i : i + len(models)] for i in range(0, len(found), len(models))]
