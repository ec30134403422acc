"""Choosing a heat model's radiating patches and hottest nodes, and measuring what they leave out.

The full model is run with the exact physics: to its steady state at corners of the range, and in
time after switches between those. Patches are then cut where the emitted heat varies, and their
number is raised until the same runs with patches stay within a share of the tolerance. The
error is measured on those runs and on fresh random ones.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.thermal.approximations import Approximations, Choices
from tbmor.analysis.thermal.hot_nodes import find_hot_nodes
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.thermal.patches import MOST_PATCHES, Cut, Tree, grow_tree, patch_numbers
from tbmor.analysis.thermal.physics import EXACT, Physics, Variant
from tbmor.analysis.thermal.runs import Runs, Snapshot
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.errors import InputError
from tbmor.settings import DEFAULT_TOLERANCE, Settings
from tbmor.systems.admissible import range_of
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange, Pair

_PATCH_SHARE = 1 / 3  # of the tolerance: what the patches may take
_HOT_SHARE = 0.2  # of the tolerance: a node that is hotter than the chosen ones by this joins them
_BETWEEN_SAMPLES = 1.1  # what an error may be, as a multiple of the largest that the runs show
_RANGE_MARGIN = 0.05  # of a range's width: a time step may overshoot
_LEAST_GROWTH = 1.3  # of the number of patches from one try to the next
_MOST_GROWTH = 6  # the same, since a prediction from afar is rough
_SKETCH = 24  # random combinations that stand for the emitted heat in all the runs
_ROUNDING = 1e-9  # of an output's size: a smaller error counts as none
_DEMAND = Demand(1, 8 * 400)  # one task, which holds some hundred states in doubles

_Watch = Callable[[Snapshot], None]


class Findings(NamedTuple):
    """What a study found.

    Attributes:
        choices: The patches and the nodes to build the model with.
        ranges: For the inputs of that model, and for the outputs that it feeds back.
        error: Of that model against the exact physics; None if it approximates nothing.
    """

    choices: Choices
    ranges: dict[str, Pair]
    error: ModellingError | None


class _Readings(NamedTuple):
    """A row for each state of some runs.

    Attributes:
        outputs: The delivered ones.
        rises: Of the nodes at which an approximation acts, over their initial temperatures.
    """

    outputs: Array
    rises: Array

    def gaps_to(self, other: "_Readings") -> Array:
        """The error of each output, and last that of the field."""
        outputs = abs(self.outputs - other.outputs).max(axis=0)
        outputs[outputs < _ROUNDING * abs(self.outputs).max(axis=0)] = 0
        return _BETWEEN_SAMPLES * np.append(outputs, abs(self.rises - other.rises).max(initial=0))


def study(engine: Engine, parts: Approximations, settings: Settings) -> Findings:
    """Choose what a heat model approximates, and measure the error of that. Collective.

    Args:
        engine: Has the model with one patch for each surface and one node for each hottest value.
        parts: What the model approximates.
        settings: The user's range and tolerances.
    """
    engine.choose_solver()
    return engine.solo(lambda space: _study(Physics(space, parts), settings), _DEMAND)


def _study(physics: Physics, settings: Settings) -> Findings:
    box, unranged = _box_of_inputs(physics, settings)
    runs = Runs(physics, box)
    emission = _Emission(physics.parts)
    exact = _read_extremes(runs, EXACT, emission.see)
    allowed = _allowed(settings, runs, exact, box)
    cuts, enough = _enough_cuts(runs, emission.trees(), exact, _PATCH_SHARE * allowed)

    final = Variant(_patches(physics.parts, cuts), local_conductivity=False)
    seen = _Seen(physics, final)
    errors = exact.gaps_to(_read_extremes(runs, final, seen.see))
    if physics.parts.radiators or physics.parts.conductors:
        fresh = _read(physics, runs.fresh(final), final, seen.see)
        errors = np.maximum(errors, _read(physics, runs.fresh(EXACT), EXACT).gaps_to(fresh))

    # A hottest value must be as good as the tightest output that is computed from it needs.
    margins = {
        name: _HOT_SHARE * (allowed[:-1][slopes > 0] / slopes[slopes > 0]).min()
        for name, slopes in seen.hot_slopes.items()
    }
    hot = find_hot_nodes(runs, final, margins)
    for name, found in hot.items():
        errors[:-1] += seen.hot_slopes[name] * found.shortfall

    choices = Choices(
        cuts=[[list(cut) for cut in own] for own in cuts],
        hot_nodes={name: found.nodes for name, found in hot.items()},
    )
    ranges = _ranges(physics, box, unranged, seen.extremes)
    return Findings(choices, ranges, _modelling_error(physics.parts, choices, errors, enough))


def _box_of_inputs(physics: Physics, settings: Settings) -> tuple[InputRange, list[str]]:
    """The user's range, and the outputs that are fed back and have none. Those keep their start."""
    system = physics.system
    start = physics.outputs(physics.x0[:, None])[0]
    defaults = {system.output_ports[i].name: (start[i], start[i]) for i in system.laws.sources}
    box = range_of(system, {} if settings.input_range is None else settings.input_range, defaults)
    assert box is not None
    pairs = zip(system.channels, box.pairs, strict=True)
    return box, [port.name for port, pair in pairs if defaults.get(port.name) == pair]


def _read_extremes(runs: Runs, variant: Variant, watch: _Watch | None = None) -> _Readings:
    return _read(runs.physics, runs.extreme(variant, runs.step_lengths), variant, watch)


def _read(
    physics: Physics, snapshots: Iterable[Snapshot], variant: Variant, watch: _Watch | None = None
) -> _Readings:
    """Make some runs of a variant. ``watch`` sees each of their snapshots."""
    nodes = physics.approximated_nodes
    outputs = []
    rises = []
    for snapshot in snapshots:
        outputs.append(physics.delivered(snapshot.u, snapshot.x, variant))
        rises.append((snapshot.x[nodes].T - physics.x0[nodes]).astype(np.float32))
        if watch:
            watch(snapshot)
    return _Readings(np.vstack(outputs), np.vstack(rises))


def _allowed(settings: Settings, runs: Runs, exact: _Readings, box: InputRange) -> Array:
    """The tolerance of each delivered output in its own unit, and last that of the field."""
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
        start = runs.physics.delivered(box.middle[None], runs.physics.x0[:, None], EXACT)
        swings = np.append(abs(exact.outputs - start).max(axis=0), runs.largest_swing)
        allowed = np.minimum(allowed, (settings.tolerance or DEFAULT_TOLERANCE) * swings)
    if not settings.field:
        allowed[-1] = np.inf
    return allowed.clip(np.finfo(float).tiny)


def _patches(parts: Approximations, cuts: Sequence[Sequence[Cut]]) -> list[Array]:
    return [patch_numbers(x.centres, own) for x, own in zip(parts.radiators, cuts, strict=True)]


def _enough_cuts(
    runs: Runs, trees: Sequence[Tree], exact: _Readings, budget: Array
) -> tuple[list[list[Cut]], bool]:
    """For each radiator so many of its tree's cuts that the errors stay within the ``budget``.

    An error goes about as the variance of the emitted heat that is left within the patches. So each
    try tells how many cuts the next one needs.

    Returns:
        The cuts, and whether they were found to be enough before the trees ran out.
    """
    parts = runs.physics.parts
    counts = [0] * len(trees)
    while True:
        cuts = [tree.cuts[:count] for tree, count in zip(trees, counts, strict=True)]
        growing = [k for k, tree in enumerate(trees) if counts[k] < len(tree.cuts)]
        if not growing:
            return cuts, False
        patched = _read_extremes(runs, Variant(_patches(parts, cuts), local_conductivity=True))
        excess = (exact.gaps_to(patched) / budget).max()
        if excess <= 1:
            return cuts, True
        # Aim at a variance that is lower by the excess, in equal shares for the radiators.
        variances = {k: trees[k].variances[counts[k]] for k in growing}
        target = sum(variances.values()) / max(excess, _LEAST_GROWTH) / len(growing)
        for k in (k for k in growing if variances[k] >= target):
            patches = counts[k] + 1
            needed = np.count_nonzero(trees[k].variances > target)
            bounded = np.clip(needed, int(_LEAST_GROWTH * patches), _MOST_GROWTH * patches)
            counts[k] = min(int(bounded), len(trees[k].cuts))


def _ranges(
    physics: Physics, box: InputRange, unranged: Collection[str], extremes: Mapping[str, Pair]
) -> dict[str, Pair]:
    """The inputs' ranges, and for each output that is fed back one that holds its ``extremes``."""
    system = physics.system
    pairs = zip(system.channels, box.pairs, strict=True)
    ranges = {port.name: pair for port, pair in pairs if port.name not in system.laws}
    for name, (low, high) in extremes.items():
        if name in unranged or name not in ranges:
            margin = _RANGE_MARGIN * (high - low)
            floor = low / 2 if low > 0 else -np.inf  # a law in kelvin may end at zero
            ranges[name] = max(low - margin, floor), high + margin
        else:
            ranges[name] = min(ranges[name][0], low), max(ranges[name][1], high)
    return ranges


def _modelling_error(
    parts: Approximations, choices: Choices, errors: Array, enough_patches: bool
) -> ModellingError | None:
    if not errors.any():
        return None
    causes = []
    remedies = []
    if parts.radiators:
        counts = [len(cuts) + 1 for cuts in choices.cuts]
        causes.append(f"radiation in {sum(counts)} patch(es)")
        if not enough_patches:
            remedies.append(_remedy_for_patches(parts, counts))
    if parts.conductors:
        regions = " and ".join(dict.fromkeys(x.region for x in parts.conductors))
        causes.append(f"taking one conductivity throughout {regions}")
        remedies.append("Divide such a region into several, each with a probe for its own law.")
    if choices.hot_nodes:
        count = sum(map(len, choices.hot_nodes.values()))
        causes.append(f"taking the hottest of {count} node(s)")
    remedy = " ".join(remedies) or "Raise the tolerance."
    outputs = tuple(errors[:-1].tolist())
    return ModellingError(outputs, float(errors[-1]), " and ".join(causes), remedy)


def _remedy_for_patches(parts: Approximations, counts: Sequence[int]) -> str:
    if any(x.patches == count for x, count in zip(parts.radiators, counts, strict=True)):
        return "Leave out `patches`, so that tbmor chooses enough of them."
    if MOST_PATCHES in counts:
        return f"A surface has at most {MOST_PATCHES} patches; divide it into several."
    return "A patch is at least one facet, so a finer mesh allows smaller ones."


class _Emission:
    """For each radiator, random combinations of its facets' T⁴ in all the states seen.

    They vary over the surface as the states do, and take far less memory.
    """

    def __init__(self, parts: Approximations) -> None:
        self._radiators = parts.radiators
        self._generator = np.random.default_rng(0)
        self._sketches = [np.zeros((len(x.centres), _SKETCH)) for x in self._radiators]

    def see(self, snapshot: Snapshot) -> None:
        mixing = self._generator.standard_normal((len(snapshot.u), _SKETCH))
        for radiator, sketch in zip(self._radiators, self._sketches, strict=True):
            temperatures = radiator.facet_rows @ snapshot.x / radiator.areas[:, None]
            sketch += temperatures**4 @ mixing

    def trees(self) -> list[Tree]:
        """For each radiator as many cuts as it may have, in the order of their use."""
        return [
            grow_tree(x.centres, x.areas, sketch, (x.patches or MOST_PATCHES) - 1)
            for x, sketch in zip(self._radiators, self._sketches, strict=True)
        ]


class _Seen:
    """What the model with the patches of a ``variant`` does in all the states seen.

    Attributes:
        extremes: The lowest and the highest value of each output that is fed back, by its name.
        hot_slopes: For each hottest value, the largest slope of each delivered output in it.
    """

    def __init__(self, physics: Physics, variant: Variant) -> None:
        self._physics = physics
        self._patches = variant.patches or ()
        self.extremes: dict[str, Pair] = {}
        self.hot_slopes: dict[str, Array] = {}

    def see(self, snapshot: Snapshot) -> None:
        for name, slopes in self._physics.slopes_in_hottest(*snapshot).items():
            self.hot_slopes[name] = np.maximum(self.hot_slopes.get(name, 0.0), slopes)
        system = self._physics.system
        outputs = self._physics.outputs(snapshot.x)
        fed = {system.output_ports[i].name: outputs[:, i] for i in system.laws.sources}
        for k, patches in enumerate(self._patches):
            radiator = self._physics.parts.radiators[k]
            if radiator.name in fed:  # it is not if the emissivity is zero
                means = self._physics.patch_means(k, patches, snapshot.x)
                fed |= dict(zip(radiator.patch_names(len(means)), means, strict=True))
        for name, values in fed.items():
            low, high = self.extremes.get(name, (np.inf, -np.inf))
            self.extremes[name] = min(low, float(values.min())), max(high, float(values.max()))
