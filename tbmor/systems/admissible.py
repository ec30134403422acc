"""The inputs that a model admits: from a user's ranges to a box, and leaving that box."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from tbmor.errors import InputError, ReductionWarning, nearest_name
from tbmor.systems.extremes import survey
from tbmor.systems.formulas import derivative
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange, Pair
from tbmor.systems.system import BilinearSystem

_UNBOUNDED = 1e100  # stands in where interval arithmetic finds no bound
_SLACK = 1e-9  # of a range's ends: what a table's digits or an interpolation may add


def bilinear_inputs(system: BilinearSystem) -> Array:
    """The channels that act through N, be it by way of a law."""
    return system.laws.acting_on(np.array([bool(N_j) for N_j in system.N]))


def range_of(
    system: BilinearSystem,
    pairs: Sequence[Pair] | Mapping[str, Pair] | None,
    defaults: Mapping[str, Pair] | None = None,
) -> InputRange | None:
    """The box of these pairs and of the system's parameters; None without pairs or varying ones.

    There is a pair for each input, with or without the parameters, or one for all; or they go by
    name. An input that acts only through B needs none, since it is judged on its own. Computed
    channels are zero in the box, and an output that is fed back counts as a further input.
    ``defaults`` serve the names that have no pair.
    """
    names, laws = [x.name for x in system.channels], system.laws
    held = np.arange(system.m) >= system.m - len(system.parameters)
    ends = {x.name: (x.low, x.high) for x in system.parameters} | dict(defaults or {})
    inputs, separate = [names[j] for j in np.flatnonzero(system.given & ~held)], np.array(False)
    if isinstance(pairs, Mapping):
        ends |= _by_name(system, pairs)
    elif pairs is not None:
        ends |= _in_order(system, list(pairs), inputs)
    elif not laws and not system.results and all(low == high for low, high in ends.values()):
        return None
    elif (bilinear_inputs(system) & system.given & ~held).any() and not (laws or system.results):
        raise InputError("a model with parameters and bilinear inputs needs --input-range")
    elif _superposes(system, system.given & ~held):
        ends, separate = ends | dict.fromkeys(inputs, (0.0, 1.0)), system.given & ~held
    ends |= dict.fromkeys(laws, (0.0, 0.0))
    if missing := [name for name in names if name not in ends]:
        fed = " (an output that is fed back needs one too)" * bool(laws.sources)
        raise InputError(
            f"there is no range for {', '.join(missing)}{fed}; give it by name, as in "
            f"--input-range={missing[0]}=0:100"
        )
    low, high = np.array([ends[name] for name in names], float).T
    found = survey(laws, low, high)
    return InputRange(low, high, held, separate=separate, peaks=found.peaks, levels=found.levels)


def _superposes(system: BilinearSystem, inputs: Array) -> bool:
    """Whether all that the model delivers is affine in these inputs, so that they need no sizes."""
    coupled = (bilinear_inputs(system) & inputs).any()
    if coupled or system.laws.sources:
        return False
    moving = {x.name for x in (*compress(system.channels, inputs), *system.output_ports)}
    for name, formula in (system.laws.formulas | system.results.formulas).items():
        changing = moving.intersection(formula.names)
        if any(moving.intersection(derivative(formula, x).names) for x in changing):
            return False
        if changing:
            moving.add(name)
    return True


def _by_name(system: BilinearSystem, pairs: Mapping[str, Pair]) -> Mapping[str, Pair]:
    known = [x.name for x in system.channels if x.name not in system.laws]
    for name in pairs:
        if name in system.laws:
            raise InputError(f"{name} is computed by its law, so it takes no range")
        if name not in known:
            raise InputError(
                f"there is a range for {name!r}, but no such input{nearest_name(name, known)}"
            )
    return pairs


def _in_order(system: BilinearSystem, pairs: list[Pair], inputs: list[str]) -> dict[str, Pair]:
    pairs = pairs * (len(inputs) if len(pairs) == 1 and inputs else 1)
    choices = [
        inputs,
        *([x.name for x in ports] for ports in (system.input_ports, system.channels)),
    ]
    if (names := next((x for x in choices if len(x) == len(pairs)), None)) is None:
        raise InputError(
            f"--input-range has {len(pairs)} entries, but the model has {len(inputs)} inputs"
            + f" and {len(system.parameters)} parameters" * bool(system.parameters)
            + "; give one for each input, or one for all"
        )
    return dict(zip(names, pairs, strict=True))


def enclosing(system: BilinearSystem, box: InputRange) -> InputRange:
    """A box of independent channels that holds all which the laws make of this one."""
    found = survey(system.laws, box.low, box.high)
    low, high = np.clip([found.low, found.high], -_UNBOUNDED, _UNBOUNDED)
    return replace(box, low=low, high=high, peaks=None, levels={})


def search_levels(system: BilinearSystem, box: InputRange) -> dict[int, Array]:
    """The values that a search should try, for each input in which some law is not affine.

    They are sorted, and hold the input's ends, the places of the laws' maxima and minima, and a few
    values between, which lie closer together where the laws change fast. The keys are channels.
    """
    found = survey(system.laws, box.low, box.high)
    levels = {}
    for j, between in found.levels.items():
        places = found.peaks[:, j]
        levels[j] = np.union1d(between, places[np.isfinite(places)])
    return levels


def known_bounds(system: BilinearSystem) -> tuple[Array, Array]:
    """For each channel the range in which the model holds; infinite where that is not known."""
    pairs = [(-np.inf, np.inf)] * (system.m - len(system.parameters))
    pairs += [(x.low, x.high) for x in system.parameters]
    low, high = np.array((system.validity and system.validity.input_range) or pairs, float).T
    if system.laws:
        low[system.laws.computed], high[system.laws.computed] = -np.inf, np.inf
    return low, high


def excursion(
    system: BilinearSystem, u: Array, times: Array | None = None, box: InputRange | None = None
) -> str:
    """What to say of the first row of channels outside the ``box`` or the model's own range."""
    low, high = known_bounds(system) if box is None else (box.low, box.high)
    slack = _SLACK * np.maximum(abs(low), abs(high))
    outside = (u.real < low - slack) | (u.real > high + slack)
    outside &= ~system.laws.computed if system.laws else True
    if not outside.any():
        return ""
    k, j = np.argwhere(outside)[0]
    kind = "input" if system.given[j] else "output"
    kind = "parameter" if j >= system.m - len(system.parameters) else kind
    when = "" if times is None else f" at t = {times[k]:g}"
    message = (
        f"the {kind} {system.channels[j].name} is {u[k, j].real:g}{when}, outside its range "
        f"{low[j]:g} to {high[j]:g}, so no tolerance holds there"
    )
    if box is None and system.validity and system.validity.small_inputs:
        message += "; the model is for small inputs only, and --input-range makes one for any size"
    return message


def warn_if_outside(system: BilinearSystem, u: Array, times: Array | None = None) -> None:
    if message := excursion(system, u, times):
        warnings.warn(message, ReductionWarning, stacklevel=3)
