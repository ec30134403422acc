"""Likely mistakes in a heat job that would still give a model."""

import difflib
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from tbmor.analysis.thermal.approximations import Conductor
from tbmor.errors import InputError
from tbmor.io.heat.entries import Entry
from tbmor.io.heat.surroundings import Surroundings

_LOWEST_START_IN_KELVIN = 100.0  # an initial temperature below this is taken for Celsius
_ROOM_IN_CELSIUS = (10.0, 60.0)  # above the cold of space, and below liquid nitrogen
_ALIKE = 0.75  # difflib's ratio from which two names count as one that was misspelt


def refuse_misspelt_probes(
    conductors: Sequence[Conductor], thermometers: Collection[str], defined: Collection[str]
) -> None:
    """A name that is no probe becomes an input, and the conductivity then ignores the temperature.

    Args:
        conductors: Those with a law.
        thermometers: The probes that a law may use.
        defined: The names that the job's further laws use or compute.
    """
    for conductor in conductors:
        for name in (x for x in conductor.law.names if x not in thermometers and x not in defined):
            same_initial = {
                x.casefold(): x for x in thermometers if x[0].lower() == name[0].lower()
            }
            alike = difflib.get_close_matches(name.casefold(), same_initial, 1, _ALIKE)
            if alike:
                raise InputError(
                    f"the conductivity of {conductor.region} uses {name!r}, which is no probe; did "
                    f"you mean {same_initial[alike[0]]!r}? If it is an input, give it a name that "
                    "differs more"
                )


def check_temperatures(spec: Entry, surroundings: Surroundings) -> Iterator[str]:
    """Refuse radiation from a start in Celsius, and yield warnings of other mixed scales."""
    initial = spec.get("initial", 0.0)
    if surroundings.radiation and initial < _LOWEST_START_IN_KELVIN:
        raise InputError(f"radiation needs kelvin, but the initial temperature is {initial:g}")
    for entry in surroundings.radiation:
        ambient = entry.ambient.constant
        if ambient is not None and _ROOM_IN_CELSIUS[0] <= ambient <= _ROOM_IN_CELSIUS[1]:
            yield (
                f"{entry.name} radiates to {ambient:g} K; if that was meant in Celsius, write "
                f"{ambient + 273.15:g}"
            )
    around = [film.ambient.constant for film in surroundings.films]
    around += [fixed.temperature.constant for fixed in surroundings.fixed]
    known = [x for x in around if x is not None]
    if "initial" not in spec and known and min(known) > 2 * _LOWEST_START_IN_KELVIN:
        yield (
            f"the part starts at a temperature of 0, though its surroundings are at "
            f"{min(known):g}; give it an initial temperature"
        )


def overlaps(surroundings: Surroundings) -> Iterator[str]:
    """A note for each pair of films, or of radiating entries, that share facets."""
    kinds = {
        "films": [film.surface for film in surroundings.films],
        "radiation": [entry.surface for entry in surroundings.radiation],
    }
    for key, surfaces in kinds.items():
        facets = [np.unique(surface.facets) for surface in surfaces]
        for later, surface in enumerate(surfaces):
            for earlier in range(later):
                common = np.intersect1d(facets[earlier], facets[later], assume_unique=True)
                if len(common):
                    yield (
                        f"entries {earlier + 1} and {later + 1} of {key} add up where both act: "
                        f"{surface.on(common).area:.4g} m^2"
                    )
