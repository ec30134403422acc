"""The rates that a validation checks a model at, which it finds for itself. Collective."""

import math
from enum import Enum, auto

from tbmor.analysis.rates.fastest import has_poles
from tbmor.analysis.rates.study import Rates, Study, rates_down_to_rest, study_rates
from tbmor.analysis.simulation.time_grids import why_not_searchable
from tbmor.engines.engine import Engine
from tbmor.systems.ranges import InputRange

_EARLIER = 100.0  # steps start so much earlier than a switch is thought to matter


class Switching(Enum):
    """How fast the inputs of a model may switch."""

    WITHIN_BAND = auto()
    INSTANTLY = auto()
    UNKNOWN = auto()  # for a report of version 1 that does not say who chose its band


def rates_to_check(
    engine: Engine,
    box: InputRange | None,
    band: tuple[float, float],
    switching: Switching,
    tolerance: float,
) -> Rates:
    """The engine holds the full model, in good units. ``band`` is the reduced model's, or the
    user's. A model that is for instant switches is also checked wherever it should have held.
    """
    has_steps = has_poles(engine.space) and not why_not_searchable(engine.system)
    if switching is Switching.WITHIN_BAND or not has_steps:
        return rates_down_to_rest(engine, box, band) if box else Rates(*band)
    study = study_rates(engine, box, tolerance)
    assert study.switches is not None
    limited = switching is Switching.UNKNOWN and not _lies_around_poles(band, study)
    if limited or study.switches.impulsive is not None:
        return study.rates_within(band) if box else Rates(*band)
    return study.rates_of_switches(least_top=band[1])


def rates_of_steps(rates: Rates) -> Rates:
    """Steps cost little, so they also look into the instants that a search averages over."""
    if rates.instant is None:
        return rates
    return rates._replace(top=min(_EARLIER * rates.top, rates.instant))


def _lies_around_poles(band: tuple[float, float], study: Study) -> bool:
    """Whether a band is one that tbmor chose for a run without --band, in whole decades."""
    low, top = study.band_of_poles
    whole_decade = math.isclose(math.log10(band[1]), round(math.log10(band[1])), abs_tol=1e-9)
    return math.isclose(band[0], low) and whole_decade and band[1] >= top / 10
