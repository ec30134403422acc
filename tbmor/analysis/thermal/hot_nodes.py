"""Finding the few nodes of a region that can be its hottest, to within a margin."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tbmor.analysis.thermal.physics import Variant
from tbmor.analysis.thermal.runs import Runs
from tbmor.systems.matrices import Array

_SHORTER_STEPS = 3  # further lengths, since the hottest place moves in the first instants
_MOST_ROUNDS = 6
_NEARLY_NONE = 1.5  # margins: a round whose shortfall is below this ends the search
_ROUNDING = 1e-9  # of a temperature


class HotNodes(NamedTuple):
    """Those of one region, and how far below its hottest node their largest may be, in kelvin.

    That ``shortfall`` is at least the margin that they were chosen with.
    """

    nodes: list[int]
    shortfall: float


def find_hot_nodes(
    runs: Runs, variant: Variant, margins: Mapping[str, float]
) -> dict[str, HotNodes]:
    """For each hottest value, nodes whose largest is within its margin in every state seen.

    The first round has the extreme runs. Each further one has random runs, which start from states
    that the round before passed through. The nodes were chosen without them, so their shortfall
    estimates that under any other input. The rounds end when it is small. Collective.

    Args:
        runs: Of the model.
        variant: The approximations that the model will have.
        margins: In kelvin, by the names of the probes.
    """
    if not margins:
        return {}
    regions = runs.physics.parts.hot_regions
    covers = {name: _Cover(regions[name], margin) for name, margin in margins.items()}
    generator = np.random.default_rng(1)
    step_lengths = runs.step_lengths + _SHORTER_STEPS
    snapshots = runs.extreme(variant, step_lengths)
    for round_number in range(_MOST_ROUNDS):
        shortfalls = dict(margins)
        on_the_way = []
        for _, x in snapshots:
            on_the_way.append(x[:, generator.integers(x.shape[1])].copy())
            for name, cover in covers.items():
                shortfalls[name] = max(shortfalls[name], cover.extend(x))
        small = all(shortfalls[name] <= _NEARLY_NONE * margins[name] for name in margins)
        if round_number > 0 and small:
            break
        snapshots = runs.random(variant, step_lengths, np.transpose(on_the_way), generator)
    return {name: HotNodes(cover.chosen, shortfalls[name]) for name, cover in covers.items()}


class _Cover:
    """Some nodes of a region, whose hottest is near the region's own in each state seen."""

    def __init__(self, nodes: Array, margin: float) -> None:
        self._nodes = nodes
        self._margin = margin
        self.chosen: list[int] = []

    def extend(self, x: Array) -> float:
        """Add the nodes that these states need. Returns by how much those before fell short."""
        field = x[self._nodes]
        hottest = field.max(axis=0)
        shortfalls = hottest - x[self.chosen].max(axis=0, initial=-np.inf)
        before = float(shortfalls.max())
        margin = max(self._margin, _ROUNDING * abs(hottest).max())
        while (shortfalls > margin).any():
            missed = shortfalls > margin
            best = _serving_most(field[:, missed], hottest[missed] - margin)
            self.chosen.append(int(self._nodes[best]))
            shortfalls = np.minimum(shortfalls, hottest - field[best])
        return before


def _serving_most(field: Array, hot_enough: Array) -> int:
    """The row that is hot enough in the most columns. Of several, the first of the warmest."""
    served = np.count_nonzero(field >= hot_enough, axis=1)
    candidates = np.flatnonzero(served == served.max())
    warmth = field[candidates].sum(axis=1)
    return int(candidates[np.argmax(warmth >= warmth.max() - _ROUNDING * abs(warmth).max())])
