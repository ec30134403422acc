"""The sizes at which the inputs of a small model act, from its transfer functions."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frequency.channels import FLOOR
from tbmor.analysis.stability.frozen import frozen, generic_vector
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_POWER_STEPS = 8  # give the size of a dominant eigenvalue
_FINEST = 0.1  # of the input that changes the response by its own size
_OUTWEIGHS = 30.0  # times another response: then that is lost in the full scale
_PROBES = 12  # frequencies at which the third level is compared with the first


def as_felt(system: BilinearSystem, box: InputRange, omega: float) -> InputRange:
    """The box with what a small model says of the sizes at which its inputs act.

    That is the ``finest`` size of each bilinear input, below which it has no effect; and a size
    for each *separate* input, which has no range and is tried alone. See :class:`InputRange`.

    Args:
        system: The model.
        box: The range of its inputs.
        omega: A rate at which it is about at rest.
    """
    K = dense(frozen(system, box.smallest).K(omega))
    box = replace(box, finest=_finest_inputs(system, box, K, omega))
    if not np.any(box.separate):
        return box
    X = np.linalg.lstsq(K, dense(system.B(omega)), None)[0]
    return _with_separate_sizes(system, box, X)


def _finest_inputs(system: BilinearSystem, box: InputRange, K: Array, omega: float) -> Array:
    """For each input, the power of ten below which u_j K⁻¹ N_j has only small eigenvalues."""
    finest = box.amplitude.copy()
    factors = la.lu_factor(K, check_finite=False)
    for j, N_j in enumerate(system.N):
        if not N_j:
            continue
        N = N_j(omega)
        x = generic_vector(system.n)
        with np.errstate(all="ignore"):
            for _ in range(_POWER_STEPS):
                x = la.lu_solve(factors, N @ (x / np.linalg.norm(x)), check_finite=False)
            felt = 10 ** np.floor(np.log10(_FINEST / np.linalg.norm(x)))
        finest[j] = np.fmin(finest[j], felt)
    return finest


def _with_separate_sizes(system: BilinearSystem, box: InputRange, X: Array) -> InputRange:
    """Make each separate input so large that its state at rest, a column of X, outweighs the
    initial state and the parameters' loads. Those cannot be switched off, and get their own turn.
    """
    held = system.laws.complete(box.amplitude * box.is_parameter)
    others = la.norm(X @ held) + sum(la.norm(state) for state in system.initial.values())
    if system.laws:
        X = X @ system.laws.jacobian(held)
    with np.errstate(all="ignore"):
        sizes = 10 ** np.ceil(np.log10(_OUTWEIGHS * others / la.norm(X, axis=0)))
    sizes = np.nan_to_num(sizes, posinf=1)
    high = np.where(box.separate & (sizes > 0), sizes, box.high)
    return replace(box, high=high, loaded=bool(others))


def one_at_a_time(box: InputRange, u: Array) -> Array:
    """The rows of u with the separate inputs on in turn."""
    return np.where(box.separate, np.where(box.turns(len(u)), box.high, 0.0), u)


def small_signal_limit(system: BilinearSystem, band: tuple[float, float], accuracy: float) -> float:
    """About the size of input up to which G1 and G2 describe a small model.

    At that size u, u² |G3| is ``accuracy`` times |G1| in some output, somewhere in the band.
    """
    with np.errstate(all="ignore"):
        ratios = [_third_over_first(system, s) for s in 1j * np.geomspace(*band, _PROBES)]
        largest = np.fmax.reduce(np.ravel(ratios), initial=0.0)
        return float(np.sqrt(accuracy / largest))


def _third_over_first(system: BilinearSystem, s: complex) -> Array:
    """For each output: Σ_jk |C K⁻¹ N_j K⁻¹ N_k X| over |C X|, each at its largest input."""
    factors = la.lu_factor(dense(system.K(s)), check_finite=False)
    C = dense(system.C(s))
    N = [N_j(s) for N_j in system.N if N_j]
    X = la.lu_solve(factors, dense(system.B(s)), check_finite=False)
    Zh = la.lu_solve(factors, C.T, trans=1, check_finite=False).T
    second = np.array([la.lu_solve(factors, N_k @ X, check_finite=False) for N_k in N])
    third = np.sum([abs(Zh @ N_j @ second).sum(axis=0) for N_j in N], axis=0)
    first = np.maximum(abs(C @ X).max(axis=1), FLOOR * la.norm(C, axis=1) * la.norm(X))
    return third.max(axis=1) / first
