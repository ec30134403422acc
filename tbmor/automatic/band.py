"""A frequency band for a model that comes without one."""

import math

import numpy as np

from tbmor.analysis.poles import stability
from tbmor.engines.engine import Engine
from tbmor.errors import InputError, SingularError
from tbmor.interpolation.bases import make_bases
from tbmor.interpolation.chains import Chain, make_walks
from tbmor.interpolation.columns import collect_columns
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.system import BilinearSystem

_MOMENTS = 8
_WIDEST = 1e5  # from the slowest pole to the top of the band


def estimate_band(engine: Engine) -> tuple[float, float]:
    """Whole decades from below the slowest pole to the fastest, or five above the slowest.

    The fastest follows from the sizes of K's terms. The slowest is a Ritz value of a few moments
    near the origin, at the price of one factorisation. Collective.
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
    low, high = min(sizes), max(sizes)
    fastest = (sizes[low] / sizes[high]) ** (1 / (high - low))
    shift = fastest * 1e-10 ** (1 / (high - low))  # beside the origin, which may be a pole
    direction = np.random.default_rng(0).random(system.m) + 0.5
    walks = make_walks(system, [Chain([shift], direction, derivatives=[_MOMENTS])], [])
    try:
        V = make_bases(space.team, collect_columns(engine, walks), None).V
    except SingularError as error:
        raise SingularError(f"no band can be estimated, so give --band: {error}") from None
    small = space.project(V, V)
    K = [
        Term(t.matrix, Monomial(t.monomial().scale, t.monomial().power))  # delays set to zero
        for t in small.K
    ]
    poles = space.team.first(lambda: stability(BilinearSystem(K, small.B, small.C)).poles)
    moduli = np.abs(poles[np.abs(poles) > 1e-2 * shift])
    slowest = min(moduli.min(initial=fastest), fastest)
    top = min(max(fastest, moduli.max(initial=0)), _WIDEST * slowest)
    return 10.0 ** math.floor(math.log10(slowest / 3)), 10.0 ** math.ceil(math.log10(top))
