"""The misfit of a response to measurements, and its gradient in the inputs and parameters.

The gradient is that of just what :func:`tbmor.simulate` computes, by the integrator's adjoint.
"""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, gmres

from tbmor.analysis.integration.adjoint import Adjoint, gains_through_B, gains_through_N
from tbmor.analysis.integration.integrator import Integrator, Step
from tbmor.analysis.integration.operators import ALL
from tbmor.analysis.integration.spread import CACHE_BYTES, operators_of
from tbmor.analysis.integration.stepper import Stepper
from tbmor.analysis.integration.tableaux import SDIRK2, Stage
from tbmor.analysis.simulation.descriptor import LARGEST
from tbmor.analysis.simulation.inputs import InputTable, checked_times, signal_of, table_of
from tbmor.analysis.simulation.time_grids import Steps, steps_for
from tbmor.engines.serial import SerialWorkspace
from tbmor.errors import InputError
from tbmor.hints import Values
from tbmor.systems.admissible import warn_if_outside
from tbmor.systems.matrices import Array, Sparse
from tbmor.systems.operating_points import input_index
from tbmor.systems.relaxation import with_internal_states
from tbmor.systems.system import BilinearSystem

_RESIDUAL = 1e-10  # of the adjoint of the feedback
_MOST_SWEEPS = 200  # that it may take


class Misfit(NamedTuple):
    """How far a response lies from measurements.

    Attributes:
        value: Half the sum of the squares of the weighted differences.
        gradient: Its derivatives in the inputs: an array or a table by name, as ``u`` was given.
    """

    value: float
    gradient: Any


class _Tape(NamedTuple):
    """A simulation of one scenario, as its adjoint needs it. Its time starts at zero."""

    integrator: Integrator
    steps: list[tuple[Step, list[Stage]]]
    ends: list[float]  # zero, and the end of each step
    times: Array  # of all stages
    u: Array  # the channels, with a row for each stage
    y: Array  # the same of the outputs


def misfit(
    system: BilinearSystem,
    u: Values,
    times: ArrayLike,
    measured: ArrayLike,
    *,
    weights: ArrayLike = 1.0,
    step: float | None = None,
) -> Misfit:
    """Compute how far a response lies from measurements, with the gradient in the inputs.

        ½ Σ |weights · (y − measured)|², summed over the times after the first

    It costs about three simulations, and more with feedback.

    Args:
        system: A model of up to 2,000 states.
        u: The inputs and parameters, as :func:`simulate` takes them with ``times``.
        times: The times of the rows of ``u`` and of ``measured``.
        measured: A row of outputs for each time, with NaN where nothing is known.
        weights: One number, one for each output, or one for each entry of ``measured``.
        step: The longest time step. By default there is one step for each interval.

    Returns:
        The misfit and its gradient, which an optimiser can take as they are.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> times = np.linspace(0, 2, 21)
        >>> measured = 3 * (1 - np.exp(-times))[:, None]  # the response to u = 3
        >>> value, gradient = tbmor.misfit(lag, {"u1": 2.0}, times, measured)
        >>> bool(gradient["u1"] < 0)  # so a larger input fits better
        True
    """
    times = checked_times(times)
    table = table_of(system, u, times)
    steps = steps_for(system, times, step)
    if system.n > LARGEST or table.has_scenarios or any(t.monomial().delay for t in system.B):
        raise InputError("a gradient needs one scenario of a small model without a delay in B(s)")
    outputs = len(system.delivered_ports)
    measured, weights = _by_time_and_output(measured, weights, len(times), outputs)

    tape = _record(with_internal_states(system), InputTable(times - times[0], table.values), steps)
    warn_if_outside(system, tape.u, times[0] + tape.times)
    at_times = len(SDIRK2.rows) * np.cumsum([len(own) for own in steps]) - 1  # among the stages
    y = system.delivered(tape.u[at_times], tape.y[at_times])
    gaps = np.where(np.isnan(measured[1:]), 0, weights[1:] * (y - measured[1:]))
    seeds, direct = _through_results(tape, at_times, gaps.conj() * weights[1:])

    at_stages = (direct + _slopes_with_loop_closed(tape, seeds))[:, system.given]
    gradient = _interpolation(times - times[0], tape.times).T @ at_stages
    return Misfit(float(np.sum(abs(gaps) ** 2) / 2), _in_form_of(system, u, gradient))


def _by_time_and_output(measured: Any, weights: Any, times: int, p: int) -> tuple[Array, Array]:
    try:
        if np.size(measured) == times:
            measured = np.reshape(measured, (times, p))
        return np.broadcast_to(measured, (times, p)), np.broadcast_to(weights, (times, p))
    except ValueError:
        raise InputError(f"measured and weights must fit {times} times and {p} outputs") from None


def _record(system: BilinearSystem, table: InputTable, steps: Steps) -> _Tape:
    integrator = Integrator(operators_of(SerialWorkspace(system), CACHE_BYTES))
    stepper = Stepper(integrator, signal_of(system, table), SDIRK2, steps[0][0])
    kept, ends, times, channels, outputs = [], [0.0], [], [], []
    for own, end in zip(steps, table.times[1:].tolist(), strict=True):
        for left in reversed(range(len(own))):
            h = own[0]
            times += [ends[-1] + node * h for node in SDIRK2.nodes]
            ends.append(end - left * h)
            step, stages, drives = stepper.advance(h, ends[-1])
            kept.append((step, stages))
            for stage, drive in zip(stages, drives, strict=True):
                channels.append(drive.u[0])
                outputs.append(integrator.outputs(step, stage, drive.u)[0])
    return _Tape(integrator, kept, ends, np.array(times), np.array(channels), np.array(outputs))


def _through_results(tape: _Tape, stages: Array, slopes: Array) -> tuple[Array, Array]:
    """From an objective's slopes in the delivered outputs at some ``stages``, its slopes in the
    rows of C and in the channels, at all stages.
    """
    system = tape.integrator.system
    in_outputs = np.zeros(tape.y.shape, slopes.dtype)
    in_channels = np.zeros(tape.u.shape)
    if system.results.trivial:
        in_outputs[stages] = slopes
        return in_outputs, in_channels
    jacobians = system.delivered_slopes(tape.u[stages], tape.y[stages])
    in_channels[stages] = np.einsum("ki,kij->kj", slopes, jacobians[0]).real
    in_outputs[stages] = np.einsum("ki,kij->kj", slopes, jacobians[1])
    return in_outputs, in_channels


def _slopes_in_channels(tape: _Tape, seeds: Array) -> Array:
    """The derivatives of Re Σ seedsᵀ y in each stage's channels, as if those were independent."""
    integrator = tape.integrator
    system = integrator.system
    adjoint = Adjoint(integrator, tape.ends, 1)
    slopes = np.zeros(tape.u.shape) if system.D is None else (seeds @ system.D).real
    last = len(tape.u)
    for step, stages in reversed(tape.steps):
        own = range(last - len(stages), last)
        last = own.start
        drives = [integrator.drive(step, tape.u[k : k + 1]) for k in own]
        own_seeds = [seeds[k : k + 1] if seeds[k].any() else None for k in own]
        mus = adjoint.step_back(step, drives, own_seeds)
        for k, mu, stage in zip(own, mus, stages, strict=True):
            slopes[k] += gains_through_B(integrator.equations.B[0], mu)[0]
            slopes[k] += gains_through_N(integrator, step, mu[None])([stage], ALL)[0]
    return slopes


def _slopes_with_loop_closed(tape: _Tape, seeds: Array) -> Array:
    """The derivatives of Re Σ seedsᵀ y in the channels that no law computes.

    An output that is fed back counts by ν, the objective's slope in its channel. That slope
    depends on all later ν in turn, which gives a linear system for them.
    """
    laws = tape.integrator.system.laws
    if not laws:
        return _slopes_in_channels(tape, seeds)
    jacobians = laws.jacobian(tape.u)

    def through_laws(seeds: Array) -> Array:
        return np.einsum("ki,kij->kj", _slopes_in_channels(tape, seeds), jacobians)

    def through_loop(nu: Array) -> Array:
        fed_seeds = np.zeros_like(seeds)
        fed_seeds[:, laws.sources] = nu.reshape(len(seeds), -1)
        return through_laws(fed_seeds)

    direct = through_laws(seeds)
    rhs = direct[:, laws.fed].ravel()
    if not rhs.any():
        return direct
    loop = LinearOperator(
        (len(rhs), len(rhs)),
        lambda nu: nu.ravel() - through_loop(nu)[:, laws.fed].ravel(),
        dtype=float,
    )
    name = "rtol" if "rtol" in inspect.signature(gmres).parameters else "tol"  # as SciPy has it
    nu, _ = gmres(loop, rhs, **{name: _RESIDUAL}, atol=0, restart=_MOST_SWEEPS, maxiter=1)
    return direct + through_loop(nu)


def _interpolation(times: Array, at: Array) -> Sparse:
    """The matrix that takes values at the times to those ``at`` other times, linearly."""
    place = np.interp(at, times, np.arange(len(times)))
    left = place.astype(int).clip(max=len(times) - 2)
    rows = np.arange(len(at))
    shares = np.r_[left + 1 - place, place - left]
    indices = np.r_[rows, rows], np.r_[left, left + 1]
    return sp.csr_matrix((shares, indices), (len(at), len(times)))


def _in_form_of(system: BilinearSystem, u: Any, gradient: Array) -> Any:
    """A gradient by time and input, as an array or a table like u."""
    if not isinstance(u, Mapping):
        return _summed_to(gradient, np.shape(u))
    columns = np.cumsum(system.given) - 1  # of each channel, among the user's inputs
    return {
        key: _summed_to(gradient[:, columns[input_index(system, key)]], np.shape(values))
        for key, values in u.items()
    }


def _summed_to(slopes: Array, shape: tuple[int, ...]) -> Array:
    """Summed over the axes along which values of this shape were constant."""
    if np.prod(shape) == slopes.size:
        return slopes.reshape(shape)
    slopes = slopes.sum(axis=tuple(range(slopes.ndim - len(shape))))
    constant = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return slopes.sum(axis=constant, keepdims=True)
