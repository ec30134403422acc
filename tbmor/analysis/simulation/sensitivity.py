"""The misfit of a response to measurements, and its gradient in the inputs and parameters.

Each stage of a step is a segment for the dynamics of the search for the worst input, whose discrete
adjoint then gives the gradient of just what :func:`tbmor.simulate` computes.
"""

import inspect
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres

from tbmor.analysis.simulation.descriptor import LARGEST
from tbmor.analysis.simulation.inputs import checked_times, table_of
from tbmor.analysis.simulation.trajectories import steps_for
from tbmor.analysis.stepping.feedback import Feedback
from tbmor.analysis.stepping.stepper import SDIRK2
from tbmor.analysis.worst_case.dynamics import Dynamics, Past, Segment
from tbmor.analysis.worst_case.operators import Dense
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.errors import InputError
from tbmor.systems.admissible import warn_if_outside
from tbmor.systems.inputs import input_index
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_RELAXATIONS = (1 / SDIRK2.gamma - 1, 1.0)
_RESIDUAL, _SWEEPS = 1e-10, 200  # of the adjoint of the feedback, and the most that it may take


class Misfit(NamedTuple):
    value: float
    gradient: Any  # in the form of u


class _Stages(Schedule):
    @cached_property
    def relaxations(self) -> list[tuple[float, ...]]:
        return [_RELAXATIONS[k % 2 :][:1] for k in range(len(self.lengths))]


def misfit(
    system: BilinearSystem,
    u: Any,
    times: Any,
    measured: Any,
    *,
    weights: Any = 1.0,
    step: float | None = None,
) -> Misfit:
    """½ Σ |weights · (y − measured)|² over the ``times`` after the first, and its gradient in u.

    ``u`` is an array or a table by name, as in :func:`tbmor.simulate`, and the gradient has its
    form. ``measured`` has a row for each time, with NaN where nothing is known. Without a ``step``
    there is one for each interval. It costs about three responses, and more with feedback.
    """
    times = checked_times(times)
    values, steps = table_of(system, u, times).values, steps_for(system, times, step)
    if system.n > LARGEST or values.ndim > 2 or any(t.monomial().delay for t in system.B):
        raise InputError("a gradient needs one scenario of a small model without a delay in B(s)")
    lengths = np.outer(np.concatenate(steps), SDIRK2.gamma * np.array(_RELAXATIONS)).ravel()
    schedule = _Stages(lengths, 0 * lengths, lengths.min(), stride=2)
    place = np.interp(schedule.times, times - times[0], np.arange(len(times)))
    left, rows = place.astype(int).clip(max=len(times) - 2), np.arange(len(place))
    entries = np.r_[left + 1 - place, place - left], (np.r_[rows, rows], np.r_[left, left + 1])
    spread = sp.csr_matrix(entries, (len(place), len(times)))
    channels = system.expanded(spread @ values)[None]
    dynamics = Dynamics(Dense(system.in_memory()), schedule)
    y, past = _forward(dynamics, channels)
    warn_if_outside(system, channels[0], times[0] + schedule.times)
    ends = 2 * np.cumsum(list(map(len, steps))) - 1
    try:
        shape = (len(times), system.p)
        measured = np.reshape(measured, shape) if np.size(measured) == len(times) else measured
        measured, weights = (np.broadcast_to(x, shape)[1:] for x in (measured, weights))
    except ValueError:
        raise InputError(
            f"measured and weights must fit {len(times)} times and {system.p} outputs"
        ) from None
    gaps, seeds = (
        np.where(np.isnan(measured), 0, weights * (y[ends] - measured)),
        np.zeros(y.shape, y.dtype),
    )
    seeds[ends] = gaps.conj() * weights
    gradient = spread.T @ _backward(dynamics, channels, past, seeds)[:, system.given]
    return Misfit(float(np.sum(abs(gaps) ** 2) / 2), _like(system, u, gradient))


def _forward(dynamics: Dynamics, u: Array) -> tuple[Array, Past]:
    """The outputs and the stages. The channels of u that are computed or fed back are filled in."""
    laws, (state, recent) = dynamics.system.laws, dynamics.start(1)
    loop, past, outputs = Feedback(len(laws.sources)), dict(recent), []
    loop.y = np.nan_to_num(dynamics.initial_outputs(u)[0, laws.sources].real)
    u[:] = laws.complete(u)

    def stage(i: int, state: Array, fed: Array) -> tuple[Array, tuple[Segment, Array, Array]]:
        if laws.sources:
            u[0, i, laws.fed] = fed
            u[0, i] = laws.complete(u[0, i])
        segment = dynamics.advance(i, u, state, recent)
        y = dynamics.accept(i, u, segment.stages, recent)[0, 0]
        return y[laws.sources].real, (segment, y, u[0, i].copy())

    for i in range(u.shape[1]):
        closing = partial(stage, i, state)
        (stages, state), y, u[0, i] = loop.solve(closing) if laws.sources else closing(loop.y)[1]
        past[i] = stages[0]
        outputs.append(y)
    return np.array(outputs), past


def _backward(dynamics: Dynamics, u: Array, past: Past, seeds: Array) -> Array:
    """The derivatives in the channels that no law computes, for the objective Re Σ seedsᵀ y."""
    laws = dynamics.system.laws
    J = laws.jacobian(u[0]) if laws else None

    def slopes(seeds: Array) -> Array:
        gains = np.zeros(u.shape)
        adjoints = dynamics.adjoint(u, {k: x[None] for k, x in enumerate(seeds) if x.any()}, gains)
        for i, mu in zip(reversed(range(u.shape[1])), adjoints, strict=True):
            gains[:, i] += (
                0 if dynamics.system.linear else dynamics.gains(i, past[i][None], mu, past)
            )
        return gains[0] if J is None else np.einsum("ki,kij->kj", gains[0], J)

    direct = slopes(seeds)
    if not laws.sources or not (b := direct[:, laws.fed].ravel()).any():
        return direct

    def through_loop(nu: Array) -> Array:
        """An output that is fed back counts by ν, the objective's slope in its channel."""
        further = np.zeros(seeds.shape, seeds.dtype)
        further[:, laws.sources] = nu.reshape(len(seeds), -1)
        return slopes(further)

    loop = LinearOperator(
        (len(b),) * 2, lambda nu: nu.ravel() - through_loop(nu)[:, laws.fed].ravel(), dtype=float
    )
    name = "rtol" if "rtol" in inspect.signature(gmres).parameters else "tol"  # as SciPy has it
    return direct + through_loop(
        gmres(loop, b, **{name: _RESIDUAL}, atol=0, restart=_SWEEPS, maxiter=1)[0]
    )


def _like(system: BilinearSystem, u: Any, gradient: Array) -> Any:
    """Summed over the axes along which u is constant."""

    def summed(slopes: Array, given: Any) -> Any:
        shape = np.shape(given)
        if np.size(given) == slopes.size:
            return slopes.reshape(shape)
        slopes = slopes.sum(axis=tuple(range(slopes.ndim - len(shape))))
        return slopes.sum(axis=tuple(np.flatnonzero(np.equal(shape, 1))), keepdims=True)

    if not isinstance(u, Mapping):
        return summed(gradient, u)
    places = np.cumsum(system.given) - 1
    return {key: summed(gradient[:, places[input_index(system, key)]], x) for key, x in u.items()}
