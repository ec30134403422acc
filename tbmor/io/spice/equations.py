"""A model in the form that suits a circuit simulator.

With z for the change of the state since the start, and δ for the channels' distances from a
nominal point, the equations are

    τ z′ + G z = b + B δ + Σ δ_j N_j z,    y = c + C z + D δ,

with a diagonal τ. So each state is a node with one capacitor to ground, or with none if it is
algebraic. A simulator starts its iterations with every node at 0 V, and measures its errors against
each node's voltage. Here 0 V is the initial state, at which the laws are defined, and an offset
such as 300 K costs no accuracy.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from tbmor.analysis.simulation.descriptor import LARGEST, is_singular
from tbmor.engines.scaling.units import find_units
from tbmor.engines.serial import SerialWorkspace
from tbmor.errors import InputError
from tbmor.systems.admissible import known_bounds
from tbmor.systems.coefficients import Monomial, Relaxing
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, dense
from tbmor.systems.relaxation import relaxation_times, with_internal_states
from tbmor.systems.system import BilinearSystem

_ROUNDING = 1e-12  # of the longest time constant, or of G's unit diagonal: less is taken for zero
_NEARLY_SYMMETRIC = 1e-6  # the skew part of G, up to which its symmetric part gives good modes
_MOST_VOLTS = 1e6  # of a state; its rounding then stays far below a microvolt
_SHIFT = 1e-6  # of the fast rates: added to the rates of a model that has no steady state


@dataclass(frozen=True)
class Equations:
    """The arrays of the equations above.

    Attributes:
        tau: The diagonal of τ, which is zero for an algebraic state.
        G: The conductances between the states, at the nominal point.
        b: What drives the states at the start, with the channels at their nominal values.
        B: What δ adds to that.
        N: The matrices N_j, by the channel j.
        c: The outputs at the start, with the channels at their nominal values.
        C: What z adds to the outputs.
        D: What δ adds to them.
        nominal: The channels from which δ counts.
        sizes: How large each δ may become, roughly.
    """

    tau: Array
    G: Array
    b: Array
    B: Array
    N: dict[int, Array]
    c: Array
    C: Array
    D: Array
    nominal: Array
    sizes: Array


def equations_of(system: BilinearSystem) -> Equations:
    """Each Prony term gives the system further states."""
    _check(system)
    system = with_internal_states(system).in_memory()
    units = find_units(SerialWorkspace(system))
    form = _FirstOrder(units.of(system) if units else system)
    D = np.zeros((system.p, system.m)) if system.D is None else system.D
    nominal, sizes = _nominal_point(system, form.C @ form.start, D)
    G = form.K - sum(nominal[j] * N_j for j, N_j in form.N.items())
    b = form.B @ nominal - G @ form.start
    B = form.B.copy()
    for j, N_j in form.N.items():
        B[:, j] += N_j @ form.start
    tau, left, V = _diagonalised(form.E, G)
    tau = np.where(np.abs(tau) > _ROUNDING * np.abs(tau).max(), tau, 0.0)
    G = left @ G @ V
    volt = _volt(tau, G, left @ np.column_stack([b, B * sizes]), form.C @ V)
    return Equations(
        tau=tau,
        G=np.where(np.abs(G) > _ROUNDING, G, 0.0),
        b=left @ b / volt,
        B=left @ B / volt,
        N={j: left @ N_j @ V for j, N_j in form.N.items()},
        c=form.C @ form.start + D @ nominal,
        C=form.C @ V * volt,
        D=D,
        nominal=nominal,
        sizes=sizes,
    )


def _check(system: BilinearSystem) -> None:
    of_terms = (_unfit_term(label, t) for label, t in system.terms())
    cause = _too_large(system) or _complex(system) or next(filter(None, of_terms), None)
    if cause:
        raise InputError(f"a SPICE subcircuit cannot express this model: {cause}")


def _too_large(system: BilinearSystem) -> str | None:
    states = system.n * (1 + len(relaxation_times(system)))
    if states <= LARGEST:
        return None
    count = f"{system.n:,} states"
    if states > system.n:
        count += f", or {states:,} with the internal ones of its relaxations"
    return f"it has {count}, and the limit is {LARGEST:,}; reduce it to a lower order"


def _complex(system: BilinearSystem) -> str | None:
    has_real_feedthrough = system.D is None or np.isrealobj(system.D)
    return None if system.real and has_real_feedthrough else "it is complex"


def _unfit_term(label: str, t: Term) -> str | None:
    """Why a term of the function with this ``label`` has no first-order form, if it has none."""
    term = f"the term {t} of {label}(s)"
    c = t.coefficient
    if isinstance(c, Relaxing):
        if label == "B":
            return f"{term} has a relaxation"
        c = c.factor
    if not isinstance(c, Monomial) or not c.integral:
        return f"{term} has no whole power of s"
    if c.delay:
        return f"{term} has a delay; an FMU can hold that"
    if label == "B" and c.power:
        return f"{term} needs the derivative of an input"
    return None


class _FirstOrder:
    """E w′ + K w = B u + Σ u_j N_j w and y = C w, for w = (x, x′ / rate, x″ / rate², …).

    w goes as far as N and C need it. A derivative that the equations fix at once, such as an
    acceleration, is then an algebraic unknown, which a circuit simulator does not mind.
    """

    def __init__(self, system: BilinearSystem) -> None:
        n = system.n
        stiffness = _by_power(system.K)
        degree = max(stiffness)
        others = [int(t.monomial().power) for F in (system.C, *system.N) for t in F]
        self._count = max(degree, max(others) + 1)  # of the blocks of w
        self._rate = _typical_rate(stiffness)
        size = self._count * n
        self.E = np.eye(size)
        self.K = -self._rate * np.eye(size, k=n)
        self.E[-n:] = 0
        if degree == self._count:
            self.E[-n:, -n:] = stiffness.pop(degree) * self._rate ** (degree - 1)
        self.K[-n:] = self._side_by_side(stiffness, n)
        above = ((size - n, 0), (0, 0))
        self.B = np.pad(_by_power(system.B)[0], above)
        self.N = {
            j: np.pad(self._side_by_side(_by_power(N_j), n), above)
            for j, N_j in enumerate(system.N)
            if N_j
        }
        self.C = self._side_by_side(_by_power(system.C), system.p)
        self.start = np.zeros(size)
        if system.x0 is not None:
            self.start[:n] = system.x0
        if system.v0 is not None:
            self.start[n : 2 * n] = system.v0 / self._rate

    def _side_by_side(self, matrices: dict[int, Array], rows: int) -> Array:
        blocks = np.zeros((rows, self._count, len(self.E) // self._count))
        for power, matrix in matrices.items():
            blocks[:, power] = matrix * self._rate**power
        return blocks.reshape(rows, -1)


def _by_power(function: MatrixFunction) -> dict[int, Array]:
    sums: dict[int, Array] = {}
    for t in function:
        c = t.monomial()
        sums[int(c.power)] = sums.get(int(c.power), 0) + np.real(c.scale) * dense(t.matrix)
    return sums


def _typical_rate(stiffness: dict[int, Array]) -> float:
    """The s at which the lowest and the highest power weigh alike."""
    norms = {power: la.norm(matrix, 1) for power, matrix in stiffness.items() if matrix.any()}
    if len(norms) < 2:
        return 1.0
    return (norms[min(norms)] / norms[max(norms)]) ** (1 / (max(norms) - min(norms)))


def _nominal_point(system: BilinearSystem, outputs: Array, D: Array) -> tuple[Array, Array]:
    """Channels in the middle of their ranges, and how far they may go from there.

    An output that is fed back is at its initial value. An input without a range is at 1, where
    more laws are defined than at 0.
    """
    laws = system.laws
    bounds = np.array(known_bounds(system))
    known = np.isfinite(bounds).all(axis=0)
    low, high = np.where(known, bounds, [[0.0], [2.0]])
    middle = (low + high) / 2
    if laws.sources:
        middle[laws.fed] = (outputs + D @ (middle * system.given))[laws.sources]
        unknown = laws.fed & ~known
        low[unknown] = high[unknown] = middle[unknown]
    points = np.nan_to_num(laws.complete(np.array([middle, low, high])), posinf=0, neginf=0)
    sizes = np.abs(points - points[0]).max(axis=0)
    sizes = np.where(sizes > 0, sizes, np.abs(points[0]))
    return rounded(points[0]), rounded(np.where(sizes > 0, sizes, 1.0))


def rounded(values: Array) -> Array:
    """To six digits. A formula then holds them exactly, though ngspice keeps only eleven there."""
    return np.array([float(f"{x:.6g}") for x in values])


def _diagonalised(E: Array, G: Array) -> tuple[Array, Array, Array]:
    """τ, L and V, such that L E V is the diagonal τ, and L G V is well conditioned.

    A symmetric model goes to its modes, so that G becomes diagonal too and its netlist short.
    """
    shifted = G
    if is_singular(G) and E.any():
        shifted = G + _SHIFT * (la.norm(G, 1) / la.norm(E, 1) or 1.0) * E
    try:
        if _is_symmetric(E, _ROUNDING) and _is_symmetric(shifted, _NEARLY_SYMMETRIC):
            tau, V = la.eigh((E + E.T) / 2, (shifted + shifted.T) / 2)
            return tau, V.T, V
    except la.LinAlgError:
        pass  # it is not definite
    try:
        U, tau, transposed = la.svd(np.linalg.solve(shifted, E))
        return tau, np.linalg.solve(shifted.T, U).T, transposed.T
    except la.LinAlgError:
        raise InputError("the model's equations are singular in the middle of its range") from None


def _volt(tau: Array, G: Array, loads: Array, C: Array) -> float:
    """The size of a state that one volt stands for.

    A simulator takes a microvolt for nothing, so one volt stands for at most the largest state.
    Beside the penalty of a fixed temperature, a far smaller state can move an output by its whole
    swing. One volt then stands for that size, and the larger states have higher voltages.
    """
    states = la.lstsq(G + np.diag(tau) / (np.abs(tau).max() or 1.0), loads)[0]
    largest = np.abs(states).max()
    if not largest:
        return 1.0
    swings = np.abs(C @ states).max(axis=1)
    moving = swings > 0
    smallest_that_matters = np.min(swings[moving] / np.abs(C[moving]).max(axis=1), initial=largest)
    return max(smallest_that_matters, largest / _MOST_VOLTS)


def _is_symmetric(matrix: Array, level: float) -> bool:
    return bool(np.abs(matrix - matrix.T).max() <= level * np.abs(matrix).max())
