"""The stability of a small model for every constant input in a range."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.analysis.stability.frozen import coupled_inputs, frozen, generic_vector
from tbmor.analysis.stability.poles import Band, Stability, undelayed_poles, verdict_on
from tbmor.engines.team import Team
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array, dense, times
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

CORNERS = 64  # all of six inputs; with more inputs, a random choice
_EXTREME_CORNERS = 2  # all inputs high, and all low
_INNER = 8  # points; the rightmost pole is nearly always at a corner
_CLIMBS = 16  # where there are too many corners to try them all
_SUSPECTS = 4  # inputs at which the dear search for the poles of a delay system runs
_BESIDE = 1e-6  # of its size: how far from a pole inverse iteration starts
CONSTANT_INPUTS_ONLY = "this was checked for constant inputs only"


def stability_over(
    system: BilinearSystem, box: InputRange, band: Band | None = None, team: Team | None = None
) -> Stability:
    """The stability at the least stable constant input. Collective over the ``team``.

    It says nothing of inputs that switch, and its caveat tells so.

    Args:
        system: A small model.
        box: The range of its inputs.
        band: What it is meant for. A pole far below that counts as lying at the origin.
        team: Shares the inputs that are tried.
    """
    team = team or Team()
    caveats = []
    if coupled_inputs(system, box).any():
        caveats.append(CONSTANT_INPUTS_ONLY)
    count = np.count_nonzero(box.varying & bilinear_inputs(system))
    if team.first(lambda: dissipative(system, box)):  # a proof, so poles are only for the report
        found = least_stable(system, probes(system, box, _EXTREME_CORNERS), band, team)
        found = replace(found, stable=True)
    elif 2**count <= CORNERS:
        found = least_stable(system, probes(system, box), band, team)
    else:
        summits = team.map(lambda u: climb(system, box, u)[1], probes(system, box)[:_CLIMBS])
        found = least_stable(system, np.unique(summits, axis=0), band, team)
        caveats.append(f"the least stable of 2^{count} corners was searched for, which is no proof")
    if found.caveat:
        caveats.insert(0, found.caveat)
    return replace(found, caveat="; ".join(caveats))


def probes(system: BilinearSystem, box: InputRange, corners: int = CORNERS) -> Array:
    """Rows of inputs to compute poles at: up to so many corners, and a few inner points."""
    generator = np.random.default_rng(0)
    bilinear = bilinear_inputs(system)
    inner_count = min(_INNER, corners) if (bilinear & box.varying).any() else 0
    inner = box.inner(inner_count, generator)
    return np.vstack([box.corners(corners, generator, bilinear), inner])


def least_stable(
    system: BilinearSystem, inputs: Array, band: Band | None = None, team: Team | None = None
) -> Stability:
    """The stability at that row of ``inputs`` which has the rightmost pole. Collective."""
    team = team or Team()
    if system.structure == "time-delay":
        suspicion = team.map(lambda u: _rightmost(system, u).real, inputs)
        inputs = inputs[np.argsort(suspicion)[-_SUSPECTS:]]
    found = team.map(lambda u: replace(verdict_on(frozen(system, u), band), input=u), inputs)
    unstable = [each for each in found if each.stable is False]
    return max(unstable or found, key=lambda each: each.poles.real.max(initial=-np.inf))


def climb(system: BilinearSystem, box: InputRange, u: Array) -> tuple[complex, Array]:
    """Push a small model's rightmost pole further right, with its delays set to zero.

    From the inputs u, each step goes to the corner that the pole's gradient points to.

    Returns:
        The last pole, and its inputs.
    """
    pole = _rightmost(system, u)
    while np.isfinite(pole):
        slopes = _slopes_of_pole(system, u, pole)
        corner = np.select([slopes > 0, slopes < 0], [box.high, box.low], u)
        if (corner == u).all():
            break
        further = _rightmost(system, corner)
        if further.real <= pole.real:
            break
        pole = further
        u = corner
    return pole, u


def _rightmost(system: BilinearSystem, u: Array) -> complex:
    poles = undelayed_poles(frozen(system, u))
    return complex(poles[np.argmax(poles.real)]) if len(poles) else complex(-np.inf)


def _slopes_of_pole(system: BilinearSystem, u: Array, pole: complex) -> Array:
    """∂ Re(pole) / ∂u_j = Re(wᵀ N_j v / wᵀ K_u′ v), for the null vectors v of K_u and w of K_uᵀ.

    One step of inverse iteration gives those.
    """
    s = pole + _BESIDE * (abs(pole) or 1)
    K = frozen(system, u).K
    factors = la.lu_factor(dense(K(s)), check_finite=False)
    start = generic_vector(system.n) + 0j
    v = la.lu_solve(factors, start, check_finite=False)[:, None]
    w = la.lu_solve(factors, start, trans=1, check_finite=False)

    def form(F: MatrixFunction, order: int) -> complex:
        return sum(
            t.weight(s, order) * (w @ times(t.matrix, v))[0] for t in F if t.weight(s, order)
        )

    slopes = (np.array([form(N_j, 0) for N_j in system.N]) / form(K, 1)).real
    return slopes @ system.laws.jacobian(u) if system.laws else slopes
