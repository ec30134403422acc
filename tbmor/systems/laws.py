"""Laws: inputs that are computed from other inputs, from parameters and from outputs.

The model stays bilinear in its m *channels*, the columns of B. A channel is given by the user,
computed by a law, or fed back from the output of the same name.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from tbmor.errors import InputError, nearest_name
from tbmor.systems.formulas import Formula, Places, derivative, evaluator, named, parse, substituted
from tbmor.systems.intervals import enclosure
from tbmor.systems.matrices import Array


class Laws(Mapping[str, str]):
    """The text of each law by the name of its channel. A law needs only those before it."""

    def __init__(
        self, laws: Mapping[str, Any], channels: Sequence[str], outputs: Sequence[str]
    ) -> None:
        self.names = (*channels, *outputs)
        formulas = {name: parse_law(name, text) for name, text in laws.items()}
        self.places = {name: j for j, name in enumerate(channels)}
        for name in (x for own, formula in formulas.items() for x in (own, *formula.names)):
            if name not in self.places:
                raise InputError(
                    f"a law names {name!r}, which is no input{nearest_name(name, channels)}"
                )
        try:
            graph = {name: formula.names for name, formula in formulas.items()}
            order = [x for x in TopologicalSorter(graph).static_order() if x in formulas]
        except CycleError as error:
            raise InputError(
                f"the laws form a cycle: {' needs '.join(error.args[1][::-1])}"
            ) from None
        self.formulas, self.channels = {name: formulas[name] for name in order}, list(channels)
        used = {name for formula in formulas.values() for name in formula.names}
        self.computed = np.array([name in formulas for name in channels], bool)
        self.fed = np.array([name in used and name in outputs for name in channels], bool)
        self.fed &= ~self.computed
        self.sources = [list(outputs).index(channels[j]) for j in np.flatnonzero(self.fed)]

    def __getitem__(self, name: str) -> str:
        return str(self.formulas[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.formulas)

    def __len__(self) -> int:
        return len(self.formulas)

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if not key.startswith("_")}

    @cached_property
    def partials(self) -> list[tuple[int, int, Formula]]:
        """(i, j, ∂ law i / ∂ channel j), in the order of the laws."""
        return [
            (self.places[name], self.places[other], derivative(formula, other))
            for name, formula in self.formulas.items()
            for other in formula.names
        ]

    @cached_property
    def _values(self) -> list[tuple[Places, Any]]:
        """Functions that compute the channels at some places, each after those that it needs.

        Laws that differ only in their names share a function, which computes them all at once. A
        surface that radiates may have hundreds of such.
        """
        depths: dict[str, int] = {}  # a law needs only those of a lower depth
        alike: dict[tuple[int, Formula], list[str]] = {}
        for name, formula in self.formulas.items():
            depths[name] = 1 + max((depths.get(x, 0) for x in formula.names), default=0)
            alike.setdefault((depths[name], _anonymous(formula)), []).append(name)

        functions = []
        for (_, pattern), names in sorted(alike.items(), key=lambda item: item[0][0]):
            arguments = zip(*(self.formulas[name].names for name in names), strict=True)
            places = dict(zip(pattern.names, map(self._places_of, arguments), strict=True))
            functions.append((self._places_of(names), evaluator(pattern, places)))
        return functions

    def _places_of(self, names: Sequence[str]) -> Places:
        places = [self.places[name] for name in names]
        return places[0] if len(set(places)) == 1 else np.array(places)

    @cached_property
    def _slopes(self) -> list[tuple[int, int, Any]]:
        return [(i, j, evaluator(slope, self.places)) for i, j, slope in self.partials]

    def acting_on(self, marked: Array) -> Array:
        """The ``marked`` channels, and all that they are computed from."""
        marked = marked.copy()
        for i, j, _ in reversed(self.partials):
            marked[j] |= marked[i]
        return marked

    def needed_for(self, channels: Iterable[int]) -> "Laws":
        """Only the laws that it takes to compute these channels."""
        needed = self.acting_on(np.isin(np.arange(len(self.channels)), list(channels)))
        formulas = {name: x for name, x in self.formulas.items() if needed[self.places[name]]}
        return Laws(formulas, self.channels, ())

    def driven_by(self, channel: int) -> tuple[list[int], "Laws"]:
        """Only the laws that change with a channel, on only the channels that they involve.

        Returns:
            The places of those channels, with the given one first; and the laws.
        """
        changing = {channel}
        for i, j, _ in self.partials:
            if j in changing:
                changing.add(i)
        formulas = {name: x for name, x in self.formulas.items() if self.places[name] in changing}
        read = {j for i, j, _ in self.partials if i in changing}
        involved = [channel, *sorted((changing | read) - {channel})]
        return involved, Laws(formulas, [self.channels[j] for j in involved], ())

    def linear_in(self, marked: Array) -> bool:
        """Whether every law is affine in the ``marked`` channels, taken together."""
        marked = marked.copy()
        for i, j, _ in self.partials:
            marked[i] |= marked[j]
        slopes = (slope for _, j, slope in self.partials if marked[j])
        return not any(marked[self.places[name]] for slope in slopes for name in slope.names)

    def complete(self, u: Any) -> Any:
        """Rows of channels with the computed ones filled in, whatever they held."""
        if not self.formulas:
            return u
        values = np.array(u) + 0.0
        with np.errstate(all="ignore"):
            for places, law in self._values:
                values.T[places] = law(values.T)
        return values

    def jacobian(self, u: Array) -> Array:
        """For each row u, the derivatives of all channels in those that are not computed."""
        values, m = self.complete(u).T, len(self.channels)
        J = np.zeros((m, m, *values.shape[1:]))
        J[(own := np.flatnonzero(~self.computed)), own] = 1
        with np.errstate(all="ignore"):
            for i, j, slope in self._slopes:
                J[i] += np.where(J[j] != 0, slope(values) * J[j], 0)
        return J.T.swapaxes(-1, -2)

    def bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Rows of ranges with bounds for the computed channels, which may be too wide."""
        low, high = np.array(low, float), np.array(high, float)
        ranges = {name: (low.T[j], high.T[j]) for name, j in self.places.items()}
        with np.errstate(all="ignore"):
            for name, formula in self.formulas.items():
                ranges[name] = enclosure(formula, ranges)
                low.T[self.places[name]], high.T[self.places[name]] = ranges[name]
        return low, high

    def refuse(self, points: Array, bad: Array) -> None:
        """Name the first law that is marked as ``bad`` at one of these rows of channels, if any."""
        if not bad.any():
            return
        for name, formula in self.formulas.items():
            if (rows := bad[:, self.places[name]]).any():
                u = self.complete(points[np.argmax(rows)])
                values = (f"{x} = {np.round(u[self.places[x]], 12):.6g}" for x in formula.names)
                raise InputError(
                    f"the law {name} = {formula} is not finite at {', '.join(values)}, "
                    "which is within the range"
                )


def _anonymous(formula: Formula) -> Formula:
    """With its names replaced by their numbers, in the order in which they appear."""
    return substituted(formula, {name: named(str(k)) for k, name in enumerate(formula.names)})


def parse_law(name: Any, text: Any) -> Formula:
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"the law for {name}: {error}") from None


NO_LAWS = Laws({}, (), ())
