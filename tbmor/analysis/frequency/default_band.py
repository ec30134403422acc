"""A frequency band for a model that comes without one."""

import math

import numpy as np
import scipy.linalg as la

from tbmor.analysis.stability.frozen import frozen
from tbmor.engines.engine import Engine
from tbmor.engines.operator import row_sums
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Solve, Workspace
from tbmor.errors import InputError, SingularError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange

_STEPS = 14  # of Arnoldi's method: the poles of a rigid body, and some beyond them
_WIDEST = 1e5  # from the slowest pole to the top of the band
_BELOW = 3.0  # the band starts at least this far below the slowest pole
_PENALTY = 1e6  # a row that is this much faster than the typical one is a constraint
_BESIDE_ZERO = 1e-10  # of K's largest term: the first shift, since the origin may be a pole
_ZERO = 1e-14  # the same, for the size below which rounding may have made a pole out of zero ...
_GAP = 100.0  # ... which it has if the next one is this much faster
_SHIFTS = 7  # each is at most this gap from the last


def estimate_band(engine: Engine, box: InputRange | None = None) -> tuple[float, float]:
    """Whole decades from below the slowest pole to the fastest, or to five above the slowest; with
    a range, at its smallest and at its largest inputs. Penalty rows, algebraic parts and rigid
    bodies have poles that do not count. Collective.
    """
    if box is None:
        return _band(engine)
    bands = []
    for u in (box.smallest, np.where(-box.low > box.high, box.low, box.high)):
        with engine.variant(frozen(engine.system, u)) as held:
            bands.append(_band(held))
    return min(low for low, _ in bands), max(high for _, high in bands)


def _band(engine: Engine) -> tuple[float, float]:
    fastest, degree = _fastest(engine.space)
    try:
        slowest = engine.solo(
            lambda group: _slowest(group, fastest, degree), Demand(1, 32 * _STEPS)
        )
    except SingularError as error:
        raise SingularError(f"no band can be estimated, so give --band: {error}") from None
    top = min(max(fastest, _BELOW * slowest), _WIDEST * slowest)
    return 10.0 ** math.floor(math.log10(slowest / _BELOW)), 10.0 ** math.ceil(math.log10(top))


def _fastest(space: Workspace) -> tuple[float, float]:
    """From the rows of K's lowest and highest powers of s; and by how much those powers differ."""
    sizes: dict[float, Array] = {}
    for t in space.system.K:
        if not isinstance(c := t.coefficient, Monomial) or not c.integral:
            raise InputError(f"give --band: the poles of a model with the term {t} are unknown")
        if space.team.any((rows := abs(c.scale) * row_sums(space.block(t))).any()):
            sizes[c.power] = sizes.get(c.power, 0.0) + rows
    low, high = (sizes[power] for power in (min(sizes), max(sizes)))
    both = (low > 0) & (high > 0)
    ratios = np.concatenate(space.team.allgather(low[both] / high[both]))
    if len(sizes) < 2 or not len(ratios):
        raise InputError("give --band: K(s) has one power of s only, so poles give no time scale")
    degree = max(sizes) - min(sizes)
    return ratios[ratios <= _PENALTY**degree * np.median(ratios)].max() ** (1 / degree), degree


def _slowest(space: Workspace, fastest: float, degree: float) -> float:
    """Of the poles that the inputs reach. Those far below the shift look alike, so it follows."""
    shift, zero = (fastest * level ** (1 / degree) for level in (_BESIDE_ZERO, _ZERO))
    lowest = 0.0
    for _ in range(_SHIFTS):
        try:
            sizes = np.sort(np.abs(_poles_near(space, shift)))
        except SingularError:  # a multiple pole at the origin leaves no digits this near it
            if (lowest := _GAP * shift) > fastest:
                raise
            shift, zero, sizes = lowest, _GAP * zero, np.array([lowest])
            continue
        rigid = np.flatnonzero((sizes < zero) & (np.r_[sizes[1:], np.inf] > _GAP * sizes))
        sizes = sizes[rigid.max(initial=-1) + 1 :]
        if not len(sizes) or sizes[0] > _WIDEST * fastest:  # no pole sets a time scale
            return fastest / _WIDEST ** (1 / degree)
        if _BELOW * sizes[0] > shift or shift == lowest:
            break
        shift = max(sizes[0], shift / _GAP, lowest)
    return float(sizes[0])


def _poles_near(space: Workspace, shift: float) -> Array:
    """Ritz values of the quadratic Taylor polynomial of K at the shift, as a companion pencil."""
    system, team, s = space.system, space.team, complex(shift)
    loads = space.apply(system.B, s, np.eye(system.m))
    load = loads @ (
        (1 + np.random.default_rng(0).random(system.m)) / team.norms(loads).clip(1e-300)
    )
    if not team.any(load.any()):
        load = space.own(np.cos(np.arange(system.n) ** 2))

    def solved(rhs: Array) -> Array:
        return space.solve([Solve(s, rhs)])[0]

    curved = any(t.weight(s, 2) for t in system.K)
    x = solved(load[:, None])
    Q = np.vstack([x, 0 * x[: len(x) * curved]]) / team.norms(x)
    H = np.zeros((_STEPS + 1, _STEPS), complex)
    for k in range(_STEPS):
        x, y = Q[: len(load), -1:], Q[len(load) :, -1:]
        rhs = space.apply(system.K, s, x, order=1)
        if curved:
            rhs += space.apply(system.K, s, y, order=2) * (shift / 2)
        q = np.vstack([-solved(rhs), x[: len(y)] / shift])
        before = team.norms(q)[0]
        for _ in range(2):
            H[: k + 1, k] += (overlap := team.inner(Q, q))[:, 0]
            q = q - Q @ overlap
        H[k + 1, k] = team.norms(q)[0]
        if H[k + 1, k].real <= _ZERO * before:
            break
        Q = np.hstack([Q, q / H[k + 1, k]])
    values = team.first(lambda: la.eigvals(H[: k + 1, : k + 1]))
    return shift + 1 / values[np.abs(values) > _ZERO * np.abs(values).max()]
