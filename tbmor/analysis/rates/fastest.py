"""How fast a model can be, from the rows of its matrices and without a solve. Collective."""

from typing import NamedTuple

import numpy as np

from tbmor.engines.operator import row_sums
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array

# A penalty row pins its state to a value. It is this much faster than the typical row ...
_PENALTY = 1e6
# ... and its other entries are this small beside its diagonal one, in good units.
_PINNED = 1e-3
# No physical part is this much faster than the typical row, whatever its other entries are.
_UNPHYSICAL = 1e11
# So far above the fastest row, all that has a mass responds by a millionth of its own size.
_AT_ONCE = 1e6


class Fastest(NamedTuple):
    """Rates in rad/s. What happens faster than ``instant`` counts as happening at once: that is
    feedthrough, the jump of an algebraic state, and a penalty row following its value.
    """

    rate: float  # about that of the fastest pole, but for penalty rows
    instant: float
    degree: float  # the highest power of s in K(s), less the lowest


def has_poles(space: Workspace) -> bool:
    """Whether K(s) has whole powers of s only, and more than one, so that poles set its rates."""
    coefficients = [t.coefficient for t in space.system.K]
    powers = {c.power for c in coefficients if isinstance(c, Monomial)}
    integral = all(isinstance(c, Monomial) and c.integral for c in coefficients)
    return integral and len(powers) > 1


def fastest_rates(space: Workspace, u: Array) -> Fastest:
    """Compare each row of the lowest power of s in K_u(s) with that of the highest.

    Raises:
        InputError: if the model has no poles to take a time scale from.
    """
    sums, diagonals = _rows_by_power(space, u)
    stiffness = sums[min(sums)]
    mass = sums[max(sums)]
    degree = max(sums) - min(sums)
    has_both = (stiffness > 0) & (mass > 0)
    ratios = _gathered(space, stiffness[has_both] / mass[has_both])
    if not degree or not len(ratios):
        raise InputError("give --band: K(s) has one power of s only, so poles give no time scale")

    off_diagonal = 1 - diagonals[min(sums)][has_both] / stiffness[has_both]
    pinned = _gathered(space, (off_diagonal > 0) & (off_diagonal < _PINNED))
    relative = ratios / np.median(ratios)
    penalty = (pinned & (relative > _PENALTY)) | (relative > _UNPHYSICAL)

    rate = ratios[~penalty].max() ** (1 / degree)
    slowest_penalty = ratios[penalty].min(initial=np.inf) ** (1 / degree)
    instant = min(_AT_ONCE * rate, np.sqrt(rate * slowest_penalty))
    return Fastest(float(rate), float(instant), degree)


def _rows_by_power(space: Workspace, u: Array) -> tuple[dict[float, Array], dict[float, Array]]:
    """For each power of s in K_u(s): the sums of the moduli in this rank's rows, and the moduli
    on the diagonal.
    """
    sums: dict[float, Array] = {}
    diagonals: dict[float, Array] = {}
    for factor, t in space.system.frozen_terms(u):
        coefficient = t.coefficient
        if not isinstance(coefficient, Monomial) or not coefficient.integral:
            raise InputError(f"give --band: the poles of a model with the term {t} are unknown")
        size = abs(factor * coefficient.scale)
        rows = size * row_sums(space.block(t))
        if space.team.any(rows.any()):
            diagonal = size * abs(space.block(t).diagonal(space.rows.start))
            sums[coefficient.power] = sums.get(coefficient.power, 0.0) + rows
            diagonals[coefficient.power] = diagonals.get(coefficient.power, 0.0) + diagonal
    return sums, diagonals


def _gathered(space: Workspace, values: Array) -> Array:
    return np.concatenate(space.team.allgather(values))
