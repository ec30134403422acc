"""Choosing a heat model's radiating patches and hottest nodes, and measuring what they leave out.

The full model is run with the exact physics: at rest under extreme and uneven inputs, and in time
after switches between those. Patches are then cut where the emitted heat varies, and their number
is raised until the same runs with patches stay within a share of the tolerance.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.thermal import scenarios
from tbmor.analysis.thermal.approximations import Approximations, Choices
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.thermal.patches import MOST_PATCHES, Cut, best_cuts, patch_numbers
from tbmor.analysis.thermal.physics import EXACT, Physics, Variant
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.errors import InputError
from tbmor.settings import DEFAULT_TOLERANCE, Settings
from tbmor.systems.admissible import bilinear_inputs, range_of
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange, Pair

_PATCH_SHARE = 1 / 3  # of the tolerance: what the patches may take
_HOT_SHARE = 0.2  # of the tolerance: a node that is hotter than the chosen ones by this joins them
_BETWEEN_SAMPLES = 1.1  # what an error may be, as a multiple of the largest that the runs show
_RANGE_MARGIN = 0.05  # of a range's width: a time step may overshoot
_LEAST_GROWTH = 1.3  # of the number of patches from one try to the next
_SKETCH = 24  # random combinations that stand for the emitted heat in all the runs
_LENGTHS = 5  # of time steps in a run; the shortest is 1/625 of the slowest time constant
_LENGTHS_FOR_HOT_NODES = 8  # the hottest place moves within the first instants
_MOST_ROUNDS = 6  # of random runs that look for a hot node which is still missing
_NOISE = 1e-9  # of an output's size: a swing or an error below this is rounding
_DEMAND = Demand(1, 8 * 400)  # one task, with some blocks of states for each scenario


class Study(NamedTuple):
    """What a study found.

    Attributes:
        choices: The patches and the nodes to build the model with.
        ranges: For the inputs of that model, and for the outputs that it feeds back.
        error: Of that model against the exact physics; None if it approximates nothing.
    """

    choices: Choices
    ranges: dict[str, Pair]
    error: ModellingError | None


class _Snapshot(NamedTuple):
    """A block of states ``x``, with a row of channels in ``u`` for each of its columns."""

    u: Array
    x: Array


class _Readings(NamedTuple):
    """A row for each state of some runs: the delivered outputs, and the approximated nodes."""

    outputs: Array
    nodes: Array

    def gaps_to(self, other: "_Readings") -> Array:
        """The largest gap of each output, and last that of any node."""
        outputs = abs(self.outputs - other.outputs).max(axis=0)
        outputs[outputs < _NOISE * abs(self.outputs).max(axis=0)] = 0
        return _BETWEEN_SAMPLES * np.append(outputs, abs(self.nodes - other.nodes).max(initial=0))


def study(engine: Engine, parts: Approximations, settings: Settings) -> Study:
    """Collective.

    Args:
        engine: Has the model with one patch for each surface and one node for each hottest value.
        parts: What the model approximates.
        settings: The user's range and tolerances.
    """
    engine.choose_solver()
    return engine.solo(lambda space: _Study(Physics(space, parts), settings).run(), _DEMAND)


class _Study:
    def __init__(self, physics: Physics, settings: Settings) -> None:
        self._physics = physics
        self._parts = physics.parts
        self._system = physics.system
        self._settings = settings
        self._box = self._box_of_inputs()
        self._films = bilinear_inputs(self._system) & self._system.given
        generator = np.random.default_rng(0)
        self._groups = scenarios.extreme_settings(
            self._box, self._films, self._warming(), generator
        )
        self._swing = 0.0  # of the node that moves most
        self._slowest: dict[bytes, float] = {}  # by a group's inputs

    def _box_of_inputs(self) -> InputRange:
        """In it, an output that is fed back and has no range of the user's stays at its start."""
        system = self._system
        start = self._physics.outputs(self._physics.x0[:, None])[0]
        defaults = {system.output_ports[i].name: (start[i], start[i]) for i in system.laws.sources}
        given = self._settings.input_range
        box = range_of(system, {} if given is None else given, defaults)
        assert box is not None
        self._unranged = {
            port.name
            for port, pair in zip(system.channels, box.pairs, strict=True)
            if defaults.get(port.name) == pair
        }
        return box

    def _warming(self) -> Array:
        """Marks the inputs that bring more heat into the part at their high end."""
        box = self._box
        plain = self._with_patches([[] for _ in self._parts.radiators], local_conductivity=False)
        x = self._physics.at_rest(box.middle[None], plain)
        warming = np.ones(self._system.m, bool)
        for j in np.flatnonzero(box.varying & self._system.given):
            ends = np.tile(box.middle, (2, 1))
            ends[:, j] = box.low[j], box.high[j]
            at_low, at_high = self._physics.total_heat(ends, np.tile(x, 2), plain)
            warming[j] = at_high >= at_low
        return warming

    def _with_patches(self, cuts: Sequence[Sequence[Cut]], *, local_conductivity: bool) -> Variant:
        pairs = zip(self._parts.radiators, cuts, strict=True)
        return Variant([patch_numbers(x.centres, own) for x, own in pairs], local_conductivity)

    def _extreme_runs(self, variant: Variant, lengths: int = _LENGTHS) -> Iterator[_Snapshot]:
        """Each scenario at rest, from the initial state, and from the rest of another scenario.

        Every call takes the same starts and the same time steps, so that its states compare.
        """
        physics = self._physics
        rests = []
        for u in self._groups:
            rests.append(physics.at_rest(u, variant))
            if u.tobytes() not in self._slowest:
                self._slowest[u.tobytes()] = physics.slowest_time(u, rests[-1])
            self._swing = max(self._swing, abs(rests[-1] - physics.x0[:, None]).max())
            yield _Snapshot(u, rests[-1])
        others = np.hstack(rests)
        generator = np.random.default_rng(0)
        for u in self._groups:
            chosen = generator.choice(others.shape[1], len(u), replace=False)
            starts = np.hstack([np.tile(physics.x0[:, None], len(u)), others[:, chosen]])
            twice = np.vstack([u, u])
            yield _Snapshot(twice, starts)
            for x in physics.march(twice, starts, variant, self._slowest[u.tobytes()], lengths):
                yield _Snapshot(twice, x)

    def _read(self, variant: Variant, *watchers: "_Sketches | _Extremes") -> _Readings:
        nodes = self._physics.approximated_nodes
        outputs = []
        temperatures = []
        for snapshot in self._extreme_runs(variant):
            outputs.append(self._physics.delivered(*snapshot, variant))
            temperatures.append((snapshot.x[nodes].T - self._physics.x0[nodes]).astype(np.float32))
            for watcher in watchers:
                watcher.see(snapshot)
        return _Readings(np.vstack(outputs), np.vstack(temperatures))

    def run(self) -> Study:
        sketches = _Sketches(self._physics)
        exact = self._read(EXACT, sketches)
        allowed = self._allowed(exact)
        cuts = self._enough_cuts(exact, sketches, _PATCH_SHARE * allowed)
        final = self._with_patches(cuts, local_conductivity=False)
        extremes = _Extremes(self._physics, final)
        errors = exact.gaps_to(self._read(final, extremes))
        names = [port.name for port in self._system.delivered_ports]
        margins = {
            name: _HOT_SHARE * allowed[names.index(name)] for name in self._parts.hot_regions
        }
        hot_nodes, shortfalls = self._hot_nodes(final, margins)
        for name, shortfall in shortfalls.items():
            errors[names.index(name)] += shortfall
        choices = Choices([[list(cut) for cut in own] for own in cuts], hot_nodes)
        return Study(choices, self._ranges(extremes), self._modelling_error(choices, errors))

    def _allowed(self, exact: _Readings) -> Array:
        """The tolerance of each delivered output in its own unit, and last that of the field."""
        settings = self._settings
        count = exact.outputs.shape[1]
        absolute = settings.absolute_tolerance
        allowed = np.full(count + 1, np.inf)
        if absolute:
            if len(absolute) not in (1, count):
                raise InputError(
                    f"--absolute-tolerance has {len(absolute)} entries, but the model has {count} "
                    "outputs; give one for each, or one for all"
                )
            allowed = np.append(np.resize(absolute, count), min(absolute))
        if settings.tolerance or not absolute:
            start = self._physics.delivered(
                self._box.middle[None], self._physics.x0[:, None], EXACT
            )
            swings = np.append(abs(exact.outputs - start).max(axis=0), self._swing)
            allowed = np.minimum(allowed, (settings.tolerance or DEFAULT_TOLERANCE) * swings)
        if not settings.field:
            allowed[-1] = np.inf
        return allowed.clip(np.finfo(float).tiny)

    def _enough_cuts(
        self, exact: _Readings, sketches: "_Sketches", budget: Array
    ) -> list[list[Cut]]:
        """For each radiator the first so many of its best cuts.

        An error goes about as the variance of the emitted heat that is left within the patches.
        So each try tells how many the next one needs.
        """
        radiators = self._parts.radiators
        trees = [
            best_cuts(x.centres, x.areas, sketch, (x.patches or MOST_PATCHES) - 1)
            for x, sketch in zip(radiators, sketches.values, strict=True)
        ]
        free = [k for k, radiator in enumerate(radiators) if radiator.patches is None]
        counts = [0 if k in free else len(cuts) for k, (cuts, _) in enumerate(trees)]
        while True:
            cuts = [tree[0][:count] for tree, count in zip(trees, counts, strict=True)]
            growing = [k for k in free if counts[k] < len(trees[k][0])]
            if not growing:
                return cuts
            patched = self._read(self._with_patches(cuts, local_conductivity=True))
            excess = (exact.gaps_to(patched) / budget).max()
            if excess <= 1:
                return cuts
            left = {k: trees[k][1][counts[k]] for k in growing}
            target = sum(left.values()) / max(excess, _LEAST_GROWTH) / len(growing)
            for k in growing:
                if left[k] == max(left.values()) or left[k] > target:
                    needed = np.count_nonzero(trees[k][1] > target)
                    least = int(_LEAST_GROWTH * (counts[k] + 1))
                    most = max(4 * (counts[k] + 1), 8)  # the prediction is rough from afar
                    counts[k] = min(max(needed, least), most, len(trees[k][0]))

    def _hot_nodes(
        self, variant: Variant, margins: Mapping[str, float]
    ) -> tuple[dict[str, list[int]], dict[str, float]]:
        """For each hottest value, nodes whose largest is always within its margin of the region's.

        After the extreme runs come rounds of random ones, which start where earlier runs were on
        their way. They end when a round needs next to no new node.

        Returns:
            The nodes, and how far below the hottest one they fell in the last round at most.
        """
        if not margins:
            return {}, {}
        covers = {
            name: _Cover(nodes, margins[name]) for name, nodes in self._parts.hot_regions.items()
        }
        generator = np.random.default_rng(1)
        runs = self._extreme_runs(variant, _LENGTHS_FOR_HOT_NODES)
        for round_number in range(_MOST_ROUNDS):
            shortfalls = dict(margins)
            passed = []
            for _, x in runs:
                passed.append(x[:, generator.integers(x.shape[1])])
                for name, cover in covers.items():
                    shortfalls[name] = max(shortfalls[name], cover.extend(x))
            if round_number > 0 and all(shortfalls[x] <= 1.5 * margins[x] for x in margins):
                break
            runs = self._random_runs(variant, np.array(passed).T, generator)
        return {name: cover.chosen for name, cover in covers.items()}, shortfalls

    def _random_runs(
        self, variant: Variant, starts: Array, generator: np.random.Generator
    ) -> Iterator[_Snapshot]:
        for u in scenarios.random_settings(self._box, self._films, generator):
            start = starts[:, generator.integers(starts.shape[1], size=len(u))]
            slowest = max(self._slowest.values()) * generator.uniform(0.2, 1)
            for x in self._physics.march(u, start, variant, slowest, _LENGTHS_FOR_HOT_NODES):
                yield _Snapshot(u, x)

    def _ranges(self, extremes: "_Extremes") -> dict[str, Pair]:
        system = self._system
        pairs = zip(system.channels, self._box.pairs, strict=True)
        ranges = {port.name: pair for port, pair in pairs if port.name not in system.laws}
        for name, (low, high) in extremes.ranges.items():
            if name in self._unranged or name not in ranges:
                margin = _RANGE_MARGIN * (high - low)
                floor = low / 2 if low > 0 else -np.inf  # a law in kelvin may end at zero
                ranges[name] = max(low - margin, floor), high + margin
        return ranges

    def _modelling_error(self, choices: Choices, errors: Array) -> ModellingError | None:
        causes = []
        remedies = []
        if self._parts.radiators:
            causes.append(f"radiation in {sum(len(cuts) + 1 for cuts in choices.cuts)} patch(es)")
            if any(radiator.patches for radiator in self._parts.radiators):
                remedies.append("Leave out `patches`, so that tbmor chooses enough of them.")
            elif any(len(cuts) + 1 == MOST_PATCHES for cuts in choices.cuts):
                remedies.append(
                    f"A surface has at most {MOST_PATCHES} patches; divide it into several."
                )
            else:
                remedies.append(
                    "A patch is at least one facet, so a finer mesh allows smaller ones."
                )
        if self._parts.conductors:
            regions = " and ".join(dict.fromkeys(x.region for x in self._parts.conductors))
            causes.append(f"one conductivity throughout {regions}")
            remedies.append("Divide such a region into several, each with a probe for its own law.")
        if choices.hot_nodes:
            count = sum(map(len, choices.hot_nodes.values()))
            causes.append(f"taking the hottest of {count} node(s)")
            remedies.append("A hottest value over a smaller region needs fewer nodes.")
        if not errors.any():
            return None
        outputs = tuple(errors[:-1].tolist())
        return ModellingError(outputs, float(errors[-1]), " and ".join(causes), " ".join(remedies))


class _Sketches:
    """For each radiator, random combinations of what its facets emit in all the states seen."""

    def __init__(self, physics: Physics) -> None:
        self._radiators = physics.parts.radiators
        self._generator = np.random.default_rng(0)
        self.values = [np.zeros((len(x.centres), _SKETCH)) for x in self._radiators]

    def see(self, snapshot: _Snapshot) -> None:
        mixing = self._generator.standard_normal((len(snapshot.u), _SKETCH))
        for radiator, sketch in zip(self._radiators, self.values, strict=True):
            temperatures = radiator.facet_rows @ snapshot.x / radiator.areas[:, None]
            sketch += temperatures**4 @ mixing


class _Extremes:
    """The lowest and the highest value of each output that is fed back, in all the states seen."""

    def __init__(self, physics: Physics, variant: Variant) -> None:
        self._physics = physics
        self._patches = variant.patches or ()
        self.ranges: dict[str, Pair] = {}

    def see(self, snapshot: _Snapshot) -> None:
        physics = self._physics
        outputs = physics.outputs(snapshot.x)
        fed = {
            physics.system.output_ports[i].name: outputs[:, i] for i in physics.system.laws.sources
        }
        for k, patches in enumerate(self._patches):
            radiator = physics.parts.radiators[k]
            if radiator.name in fed:
                means = physics.patch_means(k, patches, snapshot.x)
                fed |= dict(zip(radiator.patch_names(len(means)), means, strict=True))
        for name, values in fed.items():
            low, high = self.ranges.get(name, (np.inf, -np.inf))
            self.ranges[name] = min(low, float(values.min())), max(high, float(values.max()))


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
        margin = max(self._margin, _NOISE * abs(hottest).max())
        while (shortfalls > margin).any():
            missed = shortfalls > margin
            served = (field[:, missed] >= hottest[missed] - margin).sum(axis=1)
            candidates = np.flatnonzero(served == served.max())
            warmth = field[candidates][:, missed].sum(axis=1)
            best = candidates[np.argmax(warmth >= warmth.max() - _NOISE * abs(warmth).max())]
            self.chosen.append(int(self._nodes[best]))
            shortfalls = np.minimum(shortfalls, hottest - field[best])
        return before
