"""Poles of the linear part, the solutions of det K(s) = 0, and what they say of stability."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frequency.channels import SHIFT
from tbmor.analysis.stability import eigenvalues
from tbmor.analysis.stability.dissipativity import dissipative, hysteretic
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.scaling.units import find_units, in_good_units
from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.tsqr import orthonormalise
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError, SingularError
from tbmor.hints import Communicator
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, dense
from tbmor.systems.relaxation import relaxation_times, with_internal_states
from tbmor.systems.system import BilinearSystem

DENSE_LIMIT = 2_000  # the largest order whose poles are all computed
_REPORTED = 6  # poles
_SHARP = 0.2  # a damping ratio; a broader peak shows on any grid
_DRIFT = 1e-5  # of the band's lower end: a smaller pole changes nothing in the times that it spans
_ON_AXIS = 1e-9  # of its size: how far rounding moves a simple pole
_BACKWARD_ERROR = 1e-14  # what projecting and the eigensolver change K(s) by

# The search for the poles of a large model:
_ROUNDS = 25  # each gains about a digit on the nearest poles
_CONVERGED = 1e-8  # of a pole's distance from the shift
_BESIDE = 1e-3  # of its size: the shift lies this far from a pole that is looked for
_REAL = 1e-6  # of its size: a smaller imaginary part of a pole is the search's error

Band = tuple[float, float]
ScaledTerms = list[tuple[complex, Term]]  # the sum of factor · term


@dataclass(frozen=True)
class Stability:
    """Whether a model is stable, and the poles that say so.

    Attributes:
        stable: None if the poles cannot be computed, or do not decide it.
        poles: In 1/s, with the rightmost first.
        caveat: What limits this verdict, in words.
        input: Over a range of inputs, the constant one at which these are the poles. The verdict
            then says nothing of inputs that switch.
    """

    stable: bool | None
    poles: Array
    caveat: str = ""
    input: Array | None = None

    def as_dict(self) -> dict[str, Any]:
        """As the reports have it."""
        content = {
            "stable": self.stable,
            "rightmost_poles": self.poles[:_REPORTED],
            "caveat": self.caveat,
        }
        if self.input is not None:
            content["input"] = self.input
        return content


# Small models


def stability(system: BilinearSystem) -> Stability:
    """Tell whether a small model has no pole right of the imaginary axis, beyond rounding.

    The inputs of a bilinear model count as zero. Use :func:`fix` first for other constant values.

    Args:
        system: A small model, such as a reduced one. For a large one, see :func:`dominant_poles`.

    Returns:
        The verdict, with the poles.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> tbmor.stability(lag).stable
        True
    """
    if system.n > DENSE_LIMIT:
        return verdict_on(system)
    space = SerialWorkspace(system)
    units = find_units(space)
    scaled = units.of(space.system) if units else space.system
    return verdict_on(scaled, system.validity.band if system.validity else None)


def verdict_on(system: BilinearSystem, band: Band | None = None) -> Stability:
    """:func:`stability` for a model in memory whose units are good, as a projection's are.

    Args:
        system: The model.
        band: What it is meant for. A pole far below that counts as lying at the origin.
    """
    system = _without_prony_terms(system)
    if system.n > DENSE_LIMIT:
        return Stability(None, np.zeros(0), f"the order exceeds {DENSE_LIMIT}")
    has_delays = system.structure == "time-delay"
    if not has_delays and not _is_polynomial(system):
        caveat = "K(s) is neither a polynomial nor a retarded delay form"
        return Stability(None, np.zeros(0), caveat)

    caveats = []
    by_power = eigenvalues.sums_by_power(system.K.terms)
    if not eigenvalues.is_well_conditioned(by_power[-1]):
        caveats.append("the leading matrix is nearly singular, and infinite poles were left out")
    if has_delays:
        poles = eigenvalues.delay_poles(system.K)
        caveats.append("a delay system has infinitely many poles; the rightmost were searched for")
    else:
        poles = eigenvalues.polynomial_poles(by_power)
    poles = poles[np.argsort(-poles.real, kind="stable")].astype(complex)
    if hysteretic(system):
        caveat = "hysteretic damping holds for positive frequencies only, and not in time"
        return Stability(None, poles[poles.real <= 0], caveat)

    poles = _without_rounding(system, poles)
    stable = not grows(poles, band).any()
    if stable and (poles.real > 0).any():
        caveats.append(
            "a pole at the origin, as near as the band can tell, is a conserved quantity"
        )
    return Stability(stable, poles, "; ".join(caveats))


def grows(poles: Any, band: Band | None) -> Any:
    """Whether poles lie right of the axis by more than rounding does, and by more than a
    projection's errors move that of a conserved quantity from the origin.
    """
    origin = 0.0 if band is None else _DRIFT * band[0]
    return (poles.real > _ON_AXIS * abs(poles)) & (abs(poles) > origin)


def undelayed_poles(system: BilinearSystem) -> Array:
    """A small model's poles with its delays set to zero; none unless K is then a polynomial."""
    system = _without_prony_terms(system)
    if not all(isinstance(t.coefficient, Monomial) and t.coefficient.integral for t in system.K):
        return np.zeros(0, complex)
    return eigenvalues.polynomial_poles(eigenvalues.sums_by_power(system.K.terms))


def resonances(poles: Array, band: Band, real: bool, least_damping: float = SHIFT) -> Array:
    """The two half-power frequencies of each lightly damped pole in the band, sharpest first.

    Of a ``real`` model only the positive ones count. Each pole is taken to have at least the ratio
    ``least_damping``, which keeps the frequencies clear of an undamped one.
    """
    poles = poles[abs(poles.real) < _SHARP * abs(poles)]
    if real:
        poles = poles[poles.imag > 0]
    poles = poles[np.argsort(abs(poles.real / poles.imag))]
    widths = np.maximum(abs(poles.real), least_damping * abs(poles))
    omegas = np.column_stack([poles.imag - widths, poles.imag + widths]).ravel()
    return omegas[(band[0] < abs(omegas)) & (abs(omegas) < band[1])]


def nearest(poles: Array, count: int, target: complex) -> Array:
    """So many of the poles, nearest first."""
    return poles[np.argsort(abs(poles - target), kind="stable")][:count]


def _without_prony_terms(system: BilinearSystem) -> BilinearSystem:
    """A model with internal states in their place has the same poles, and further ones at −1/τ."""
    if not relaxation_times(system):
        return system
    return with_internal_states(system).in_memory()


def _is_polynomial(system: BilinearSystem) -> bool:
    coefficients = [t.coefficient for t in system.K]
    return all(isinstance(c, Monomial) and c.integral and not c.delay for c in coefficients)


def _without_rounding(system: BilinearSystem, poles: Array) -> Array:
    """Mend the poles that only rounding has put right of the axis, up to the first that it has not.

    One that came from infinity is dropped, and any other is put on the axis. The poles come, and
    stay, rightmost first.
    """
    doubtful = np.flatnonzero(poles.real > 0)
    if not len(doubtful):
        return poles
    proven_stable = dissipative(system)
    typical = np.median(abs(poles))
    poles = poles.copy()
    for i in doubtful:
        off_axis = grows(poles[i], None)
        if off_axis and not proven_stable and _is_distinct_from_axis(system, poles[i]):
            break
        from_infinity = off_axis and abs(poles[i]) > typical
        poles[i] = np.inf if from_infinity else 1j * poles[i].imag
    return poles[np.isfinite(poles)]


def _is_distinct_from_axis(system: BilinearSystem, pole: complex) -> bool:
    """A multiple pole, at infinity or of a rigid body at zero, moves by a root of the rounding.
    K(s) is then as singular half way to the axis as it is at the pole.
    """
    halfway = pole - pole.real / 2
    size = sum(abs(t.weight(halfway)) * la.norm(dense(t.matrix), 1) for t in system.K)
    return bool(la.svdvals(dense(system.K(halfway)))[-1] > _BACKWARD_ERROR * size)


# Models of any size


def dominant_poles(
    system: BilinearSystem, count: int = 6, *, target: float = 0.0, comm: Communicator | None = None
) -> Array:
    """Find the poles of a model of any size that lie nearest a target.

    Finding them all in the left half-plane does not prove stability: a pole farther from the
    target may lie in the right one.

    Args:
        system: The model. The inputs of a bilinear one count as zero.
        count: How many poles to look for.
        target: The point on the real axis, in 1/s, around which to look.
        comm: The ranks that share the work, by SLEPc. By default this process does it alone.

    Returns:
        Up to ``count`` complex poles, in 1/s.

    Example:
        >>> A = np.diag([-1.0, -10.0, -100.0])
        >>> system = tbmor.first_order(A=A, B=np.ones((3, 1)), C=np.ones((1, 3)))
        >>> tbmor.dominant_poles(system, 2).real.round(6)
        array([ -1., -10.])
    """
    with open_engine(system, comm) as engine:
        return nearest_poles(engine, count, target)


def nearest_poles(engine: Engine, count: int, target: float) -> Array:
    """:func:`dominant_poles` of an engine's system. Collective."""
    system = engine.system
    with in_good_units(engine) as (scaled, _):
        poles = scaled.search_poles(count, target)
        if poles is not None:
            return poles
        if engine.name == "serial" and system.n <= DENSE_LIMIT:
            poles = verdict_on(scaled.system).poles
            if len(poles):
                return nearest(poles, count, target)
        if system.structure == "general":
            raise InputError(
                "poles are computed for first-order, second-order and delay models only"
            )
        demand = Demand(1, 16 * _ROUNDS * count)
        return scaled.solo(lambda group: poles_by_projection(group, count, target), demand)


def unstable_pole_near(engine: Engine, guess: complex, u: Array, band: Band) -> complex | None:
    """The full model's pole nearest a guess, if that is found and is unstable. Collective.

    Args:
        engine: Holds the model.
        guess: An unstable pole of a projection.
        u: The inputs, which are held.
        band: A pole far below it counts as lying at the origin.
    """

    def search(space: Workspace, _: int) -> Array:
        try:
            return poles_by_projection(space, 1, guess + _BESIDE * abs(guess), u)
        except SingularError:  # the shift is a pole, or lies too near a multiple one
            return poles_by_projection(space, 1, guess + abs(guess), u)

    try:
        (poles,) = engine.deal(search, Demand(1), what="poles")
    except SingularError:
        return None
    if not len(poles) or not grows(poles[0], band):
        return None
    pole = complex(poles[0])
    return pole if abs(pole.imag) > _REAL * abs(pole) else complex(pole.real)


def poles_by_projection(
    space: Workspace, count: int, shift: complex, u: Array | None = None
) -> Array:
    """Those of the ``count`` poles nearest a shift that converge. Collective.

    This is the nonlinear Arnoldi method (Voss, BIT 44, 2004): the basis grows by K(shift)⁻¹ times
    the residuals of the projection's nearest poles. With inputs u, K is K − Σ u_j N_j.
    """
    system = space.system
    team = space.team
    shift = complex(shift)
    terms: ScaledTerms
    if u is None:
        terms = [(1.0, t) for t in system.K]
        solver = space.factors(shift)
    else:
        terms = [(factor, t) for factor, t in system.frozen_terms(u.tolist()) if factor]
        solver = space.frozen(shift, u)

    V = np.zeros((len(space.rows), 0), complex)
    residuals = space.own(np.cos(np.outer(np.arange(system.n) ** 2, 1 + np.arange(count)))) + 0j
    for _ in range(_ROUNDS):
        V, _ = orthonormalise(team, np.asfortranarray(np.hstack([V, solver.solve(residuals)])))
        projected = [Term(space.project_term(t, V, V), t.coefficient).times(f) for f, t in terms]
        poles, vectors = team.first(partial(_ritz_pairs, projected, count, shift))
        if not len(poles):
            return poles
        columns = [
            space.combine([(f * t.weight(pole), t) for f, t in terms], V @ vector[:, None])
            for pole, vector in zip(poles, vectors, strict=True)
        ]
        residuals = np.hstack(columns)
        allowed = [_allowed_residual(space, terms, pole, shift) for pole in poles]
        converged = team.norms(residuals) <= allowed
        if converged.all():
            break
    return poles[converged]


def _ritz_pairs(K: list[Term], count: int, shift: complex) -> tuple[Array, list[Array]]:
    """The poles of a small K(s) nearest the shift, and a null vector at each."""
    no_ports = np.zeros((len(K[0].matrix), 1))
    small = BilinearSystem(K, no_ports, no_ports.T)
    poles = nearest(verdict_on(small).poles, count, shift)
    return poles, [la.svd(small.K(pole))[2][-1].conj() for pole in poles]


def _allowed_residual(space: Workspace, terms: ScaledTerms, pole: complex, shift: complex) -> float:
    """What a small error in the pole leaves, and what rounding does."""

    def norm_of_derivative(order: int) -> float:
        return sum(abs(f * t.weight(pole, order)) * space.operator(t).norm for f, t in terms)

    moved = _CONVERGED * abs(pole - shift) * norm_of_derivative(1)
    return moved + _BACKWARD_ERROR * norm_of_derivative(0)
