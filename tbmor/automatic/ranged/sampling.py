"""Where the full model is sampled over a range, and how much of each sample matters."""

import numpy as np

from tbmor.analysis.frequency.input_sizes import one_at_a_time
from tbmor.analysis.simulation.time_grids import why_not_searchable
from tbmor.analysis.stability.frozen import drives
from tbmor.analysis.worst_case.schedule import ABOVE_TOP
from tbmor.analysis.worst_case.signals import parameter_groups
from tbmor.automatic.measure import Sample, SampleChain, WeightedSample
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.draws import Drawer, Drawn, Home
from tbmor.automatic.ranged.signal_sets import noise_of
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.admissible import enclosing
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.ranges import InputRange, padded
from tbmor.systems.system import BilinearSystem

_SHORTEST_STEP = 2.0  # times the top rate: about the σ of the shortest time step


def first_chains(context: Context, box: InputRange, initial_states: Array) -> list[SampleChain]:
    """Log-spaced over the band, at random inputs. They continue from the initial state."""
    batches = context.plan.batches
    rates = context.plan.goal.rates
    generator = np.random.default_rng(batches.seed)
    points = np.geomspace(*rates.band, batches.first).astype(complex)
    if not batches.real_points:
        points *= 1j if context.real else 1j * generator.choice([-1, 1], len(points))
    if rates.jumps and rates.instant is not None:  # only this one holds what happens at once
        points = np.r_[points, rates.instant]
    inputs = one_at_a_time(box, box.draw(len(points), generator))
    none = initial_states[:, :0]
    states = none if why_not_searchable(context.engine.system) else initial_states
    return [SampleChain(complex(s), u, states, none) for s, u in zip(points, inputs, strict=True)]


def next_chains(context: Context, training: RangeTraining, count: int) -> list[SampleChain]:
    """Random points, which do as well as those of the largest residuals. They are real for a
    diffusion that does not ring. Each continues from random sums of the states that signals have
    led to.
    """
    experiments = training.experiments
    scope = training.scope
    generator = context.generator(training.draw, "samples")
    drawer = Drawer(context, scope.box, experiments.random, experiments.worst, generator)
    smooth = training.convergence.resonances == 0 and experiments.random is not None
    if context.plan.batches.real_points and smooth:
        points = drawer.across((scope.rates.low, _SHORTEST_STEP * scope.rates.top), count)
        axis = 1 + 0j
    else:
        reach = context.tuning.reach_of_blows if training.switches_while_ringing else ABOVE_TOP
        band = scope.rates.low, reach * scope.rates.top
        points = drawer.onto_resonances(drawer.across(band, count), experiments.poles, band)
        axis = 1j
    points.sort(key=lambda point: abs(point.rate))
    chains = [_chain_at(context, training, point, axis, generator) for point in points]
    return context.team.broadcast(chains)


def _chain_at(
    context: Context,
    training: RangeTraining,
    point: Drawn,
    axis: complex,
    generator: np.random.Generator,
) -> SampleChain:
    s = complex(axis * point.rate)
    none = np.zeros((training.surrogate.model.n, 0))
    if point.home is None:
        return SampleChain(s, point.u, none, none)
    count = context.plan.tuning.plan.continued_chains
    box = training.scope.box
    switching = box.varying & ~box.is_parameter
    # The inputs mirrored in their ranges, so that the chain includes a switch.
    before = np.where(switching, box.low + box.high - point.u, point.u)
    if training.surrogate.field:  # adjoint states make no state more exact
        states, _ = _typical_states(point.home, box, 2 * count, generator)
        return SampleChain(s, point.u, states, none, point.home.scales, before)
    states, adjoints = _typical_states(point.home, box, count, generator)
    return SampleChain(s, point.u, states, adjoints / abs(s), point.home.scales, before)


def _typical_states(
    home: Home, box: InputRange, count: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """As columns: random sums of the states of the signals with the home's parameters, and the same
    sums of their adjoint states, each times its rate.
    """
    signals, row = home
    groups = parameter_groups(signals.u, box)
    alike = groups == groups[row]
    states, adjoints, rates = signals.snapshots
    weights = generator.standard_normal((count, len(rates), alike.sum())) / np.sqrt(alike.sum())
    if signals.schedule.rings_long:  # thousands of segments are then one and the same motion
        weights /= np.sqrt(len(signals.schedule))
    mixed_states = np.tensordot(weights, states[:, alike], 2).T
    mixed_adjoints = np.tensordot(weights * rates[:, None], adjoints[:, alike], 2).T
    return mixed_states * signals.sizes[row], mixed_adjoints / signals.sizes[row]


def weigh(
    context: Context, box: InputRange, model: BilinearSystem, samples: list[Sample], allowed: float
) -> list[WeightedSample]:
    """The samples, with the inputs at their sizes and the outputs over their scales.

    The chains of the first batch bring no scales. The largest responses so far stand in, or with
    parameters those of the sample itself.
    """
    p = model.p
    amplitudes = enclosing(model, box).amplitude
    largest = np.zeros(p + 1)  # of each output, and last of a field
    weighted = []
    for sample in samples:
        driven = _driven_states(model, box, sample)
        own = _output_sizes(model, sample, driven)
        largest = own if box.parametric else np.maximum(own, largest)
        known = sample.chain.scales
        scales = box.scales.of(largest.clip(TINY)) if known is None else padded(known, p + 1)
        X = _with_inputs_at_size(box, sample, amplitudes, driven)
        Z = np.hstack([sample.Z[:, :p] / scales[:p], sample.Z[:, p:]])
        of_field = sample.field_rows * (context.tuning.peak_share / scales[p] / allowed)
        weighted.append(WeightedSample(X, Z, right=of_field, left=of_field[:0], allowed=allowed))
    return weighted


def _driven_states(model: BilinearSystem, box: InputRange, sample: Sample) -> Array:
    """The states under the drives of a frozen response, and those of the continued chains."""
    of_inputs, continued = np.split(sample.X, [model.m], axis=1)
    return np.hstack([of_inputs @ drives(model, box, np.array(sample.chain.u)), continued])


def _output_sizes(model: BilinearSystem, sample: Sample, driven: Array) -> Array:
    noise = noise_of(model) * np.linalg.norm(driven, axis=0).max()
    of_outputs = abs(model.C(sample.chain.s) @ driven).max(axis=1) + noise
    return np.r_[of_outputs, abs(sample.field_rows @ driven).max(initial=0)]


def _with_inputs_at_size(
    box: InputRange, sample: Sample, amplitudes: Array, driven: Array
) -> Array:
    """Each input's column is scaled by its amplitude, but to no more than the largest driven state.
    A bilinear input acts far more strongly where it is frozen at zero than where it is on.
    """
    of_inputs, continued = np.split(sample.X, [len(amplitudes)], axis=1)
    largest_state = np.linalg.norm(driven, axis=0).max() or np.inf
    sizes = np.minimum(amplitudes, largest_state / np.linalg.norm(of_inputs, axis=0).clip(TINY))
    return np.hstack(
        [of_inputs * np.where(box.separate, np.array(sample.chain.u), sizes), continued]
    )
