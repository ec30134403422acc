"""A frequency band for a model that comes without one."""

import math

import numpy as np

from tbmor.analysis.frozen import frozen
from tbmor.engines.engine import Engine
from tbmor.errors import InputError, SingularError
from tbmor.interpolation.chains import Chain, make_walks
from tbmor.interpolation.columns import collect_columns, column_norms
from tbmor.systems.coefficients import Monomial
from tbmor.systems.ranges import InputRange

_MOMENTS = 8
_WIDEST = 1e5  # from the slowest pole to the top of the band


def estimate_band(engine: Engine, box: InputRange | None = None) -> tuple[float, float]:
    """A band that spans the poles: at the smallest and at the largest inputs of a range."""
    if box is None:
        return _band(engine)
    bands = []
    for u in (box.smallest, np.where(-box.low > box.high, box.low, box.high)):
        with engine.variant(frozen(engine.system, u)) as held:
            bands.append(_band(held))
    return min(low for low, _ in bands), max(high for _, high in bands)


def _band(engine: Engine) -> tuple[float, float]:
    """Whole decades from below the slowest pole to the fastest, or five above the slowest.

    The fastest follows from the sizes of K's terms. The slowest is the radius of convergence of
    K⁻¹B b near the origin, from its Taylor coefficients: one factorisation. Collective.
    """
    system, space = engine.system, engine.space
    sizes: dict[float, float] = {}
    for t in system.K:
        if not isinstance(c := t.coefficient, Monomial) or not c.integral:
            raise InputError(f"give --band: the poles of a model with the term {t} are unknown")
        if size := abs(c.scale) * space.operator(t).norm:
            sizes[c.power] = sizes.get(c.power, 0.0) + size
    if len(sizes) < 2:
        raise InputError("give --band: K(s) has one power of s only, so poles give no time scale")
    degree = max(sizes) - min(sizes)
    fastest = (sizes[min(sizes)] / sizes[max(sizes)]) ** (1 / degree)
    shift = fastest * 1e-10 ** (1 / degree)  # beside the origin, which may be a pole
    direction = np.random.default_rng(0).random(system.m) + 0.5
    walks = make_walks(system, [Chain([shift], direction, derivatives=[_MOMENTS])], [])
    try:
        columns = collect_columns(engine, walks).right
    except SingularError as error:
        raise SingularError(f"no band can be estimated, so give --band: {error}") from None
    norms = column_norms(space, columns)
    slowest = fastest
    if norms[-1] > 0:  # two steps at once, since the slowest poles may be a pair
        slowest = min(math.sqrt(_MOMENTS * (_MOMENTS - 1) * norms[-3] / norms[-1]), fastest)
    if slowest < 1.01 * shift:  # a pole at the origin sets no time scale
        slowest = fastest / _WIDEST ** (1 / degree)
    top = min(fastest, _WIDEST * slowest)
    return 10.0 ** math.floor(math.log10(slowest / 3)), 10.0 ** math.ceil(math.log10(top))
