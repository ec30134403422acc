"""The search for the input under which a reduced model is furthest from its reference.

Random signals give the starts. The inputs that act linearly are then set to their best values for
every output, also with the bilinear inputs held at their ends. The outputs that are furthest off go
on to Krotov's ascent in all inputs. The same ascent, on the outputs themselves, finds their full
scales. The result is a local maximum, and so a lower bound; without bilinear inputs it is the
maximum. Everything here is collective.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from tbmor.analysis.worst_case.ascent import (
    Moves,
    Swept,
    Trials,
    full_sweep,
    linear_sweep,
    linear_sweep_either_way,
)
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.mapped import AnyDynamics, MappedDynamics
from tbmor.analysis.worst_case.mapped_ascent import mapped_sweep
from tbmor.analysis.worst_case.pairs import Pair
from tbmor.analysis.worst_case.running import Simulation, run_trials
from tbmor.analysis.worst_case.signals import parameter_groups
from tbmor.analysis.worst_case.tuning import ROUNDING, SearchTuning
from tbmor.systems.matrices import Array

# The estimated operations for a segment, over n². Maps count for more, since the memory limits
# their speed.
_OPERATIONS_OF_SEGMENT = 60
_OPERATIONS_OF_MAPPED_SEGMENT = 200


class Search:
    """The search on one pair of models, whose errors count as the gauge says."""

    def __init__(self, pair: Pair, gauge: Gauge, tuning: SearchTuning) -> None:
        self._pair = pair
        self._gauge = gauge
        self._box = gauge.box
        self._tuning = tuning
        self._moves = Moves(pair.system, gauge.box)

    def replay(self, u: Array) -> Findings:
        """What these signals do, as they are."""
        last = np.full(len(u), len(self._pair.schedule) - 1)
        trials = Trials(u, np.zeros(len(u), int), np.ones(len(u)), last)
        return self._run_unaimed(trials, Simulation(_replay, moves_bilinear_inputs=False))

    def worst_case(
        self, found: Findings, enough: float = 1.0, *, at_corners: bool = False
    ) -> Findings:
        """What was ``found``, with the signals that ascents from it reach; the worst come first.

        An error of ``enough`` times its scale needs no refining, and ends the ascent.
        ``at_corners`` adds starts whose bilinear inputs are held at their ends.
        """
        if self._moves.linear.any():
            found = self._with_best_linear_inputs(found)
        if at_corners and self._moves.bilinear.any():
            found = self._with_held_corners(found)
        if self._moves.linear.any():
            found = self._with_linear_extremes(found)
        if self._moves.bilinear.any():
            found = self._with_full_scales(found)  # those that random signals show are too small
            if self._tuning.sweeps:
                starts = self._starts(found, enough)
                found = self._ascend(
                    starts, found, self._tuning.sweeps, self._tuning.window, enough
                )
            if self._tuning.sweeps and self._pair.mapped:
                found = self._with_wider_windows(found, enough)
        return found.worst_first(self._gauge)

    def review(self, found: Findings, enough: float = 1.0) -> Findings:
        """Try what a search on a surrogate has ``found`` on a better reference. The worst of the
        result come first.

        The worst signals are replayed, and so are those that drive the outputs furthest, since they
        show best what the surrogate lacks. The worst of all these then take one sweep.

        In two cases the whole search is then made on this reference, unless the error is
        ``enough`` already. One is that this shows far more error than the surrogate did: most of
        the error is then the surrogate's own, and no search has climbed it yet. The other is that
        switches strike a model that rings. A long resonant drive can then reach states that the
        surrogate lacks, and one sweep shows little of them. That search needs maps to be
        affordable, so a large full model that rings gets it only in the first case.
        """
        on_surrogate = found.shares(self._gauge).max()
        finalists = self._tuning.finalists
        rows = np.union1d(range(finalists), found.furthest_first(self._gauge)[:finalists])
        trials = found.trials(rows, found.shares(self._gauge)[rows].argmax(axis=1))
        replayed = self._run(trials, Simulation(_replay, moves_bilinear_inputs=False))
        found = Findings.joined([replayed, found.without_errors()])
        found = self._ascend(found.trials(*self._finalists(found)), found, 1, self._tuning.window)

        error = found.shares(self._gauge).max()
        is_surprising = self._tuning.is_surprising(error, on_surrogate)
        has_long_drives = self._pair.mapped and self._moves.bilinear.any()
        if (is_surprising or has_long_drives) and error < enough:
            return self.worst_case(found, enough, at_corners=True)
        return found.worst_first(self._gauge)

    # The inputs that act linearly

    def _with_best_linear_inputs(self, found: Findings) -> Findings:
        """Every output's worst error, on one signal's bilinear inputs."""
        worst = self._all_outputs_on_one_signal(found, found.shares(self._gauge))
        return Findings.joined([found, self._run_either_way(worst)])

    def _with_linear_extremes(self, found: Findings) -> Findings:
        """Every output's highest and lowest value, on one signal's bilinear inputs. These belong to
        the reference alone. So they are left out for values of the parameters that an earlier
        search has covered, which shows in its having sought a full scale there.
        """
        groups = parameter_groups(found.u, self._box)
        covered = np.isin(groups, groups[found.scale_sought.any(axis=1)])
        if not self._box.scales.relative or covered.all():
            return found
        new = found.rows(np.flatnonzero(~covered))
        furthest = self._all_outputs_on_one_signal(new, new.shares_of_peaks(self._gauge))
        return Findings.joined([found, self._extremes(furthest, self._linear_ascent())])

    def _with_held_corners(self, found: Findings) -> Findings:
        """Every output's worst error while the bilinear inputs are held at their low ends, and at
        their high ends.

        Random signals leave such a corner too soon to show an output that is wrong only there, and
        the ascent goes on with few outputs.
        """
        trials = self._all_outputs_on_one_signal(found, found.shares(self._gauge))
        parts = [found]
        for ends in (self._box.low, self._box.high):
            u = np.where(self._moves.bilinear, ends, trials.u)
            if self._moves.linear.any():
                parts.append(self._run_either_way(trials._replace(u=u)))
            else:  # nothing is left to choose, so one signal serves all outputs
                parts.append(self.replay(u[trials.output == 0]))
        return Findings.joined(parts)

    def _run_either_way(self, trials: Trials) -> Findings:
        """Set the linear inputs so that each trial's error is largest, with either sign."""
        if self._pair.system.initial:
            return self._run(trials.both_ways(), self._linear_ascent())

        def sweep(models: Sequence[AnyDynamics], block: Trials) -> Swept:
            return linear_sweep_either_way(models, self._moves, block)

        return self._run(trials, Simulation(sweep, moves_bilinear_inputs=False))

    def _all_outputs_on_one_signal(self, found: Findings, scores: Array) -> Trials:
        """For each value of the parameters, the signal with the highest sum of scores serves all
        outputs. So they share its factorisations.
        """
        sums = np.broadcast_to(scores.sum(axis=1, keepdims=True), scores.shape)
        return found.trials(*self._best_for_each_output(found, sums))

    # The full scales

    def _with_full_scales(self, found: Findings) -> Findings:
        """With the extremes of the outputs that are furthest off, where those are not known yet."""
        if not self._box.scales.relative:
            return found
        shares = found.shares(self._gauge)
        signals, outputs = self._leaders(found, shares, self._tuning.fewest_starts)
        outputs = self._scale_setters(found, signals, outputs)
        groups = parameter_groups(found.u, self._box)
        wanted = {}
        for signal, output in zip(signals, outputs, strict=True):
            if not found.scale_sought[groups == groups[signal], output].any():
                wanted[groups[signal], output] = signal, output
        if not wanted:
            return found
        trials = self._peak_trials(found, *np.transpose(list(wanted.values())))
        extremes = self._extremes(trials, self._full_ascent(self._tuning.window))
        sought = np.tile(trials.output, 2)[:, None] == np.arange(self._pair.system.p)
        return Findings.joined([found, extremes._replace(scale_sought=sought)])

    def _peak_trials(self, found: Findings, signals: Array, outputs: Array) -> Trials:
        """For each output: of the signals with its own signal's parameters, that of its peak."""
        groups = parameter_groups(found.u, self._box)
        alike = groups[:, None] == groups[signals]
        return found.trials(np.where(alike, found.peaks[:, outputs], -1).argmax(axis=0), outputs)

    def _scale_setters(self, found: Findings, signals: Array, outputs: Array) -> Array:
        """The states of a field have the full scale of the one that swings most."""
        first_state = self._box.scales.field
        if first_state is None:
            return outputs
        swings = found.sizes(self._gauge).swings[signals, first_state:]
        return np.where(outputs < first_state, outputs, first_state + swings.argmax(axis=1))

    def _extremes(self, starts: Trials, ascent: Simulation) -> Findings:
        """The reduced model finds the signals of the highest and the lowest outputs at the end,
        which is cheap, and the reference measures them.
        """

        def run(models: Sequence[AnyDynamics], trials: Trials) -> Swept:
            reference, reduced = models
            u, (reduced_y,) = ascent.run([reduced], trials)
            u = reference.team.broadcast(u)
            return Swept(u, [reference.respond(u), reduced_y])

        count = len(starts.u)
        last = np.full(count, len(self._pair.schedule) - 1)
        trials = starts._replace(phase=np.ones(count), end=last).both_ways()
        return self._run_unaimed(trials, ascent._replace(run=run))

    # The ascent in all inputs

    def _starts(self, found: Findings, enough: float) -> Trials:
        """The worst signals of the outputs that are furthest off, then the same in the opposite
        direction, and then likewise each output's next worst signal.
        """
        shares = found.shares(self._gauge)
        count = self._tuning.fewest_starts
        if shares.max() < enough:
            count = max(count, self._affordable_starts())
        rounds: list[Trials] = []
        while sum(len(trials.u) for trials in rounds) < count:
            leading = max(count // 2, self._tuning.fewest_starts)
            rounds.append(found.trials(*self._leaders(found, shares, leading)).both_ways())
            shares[self._best_for_each_output(found, shares)] = -1
        return Trials.joined(rounds).rows(slice(count))

    def _affordable_starts(self) -> int:
        n = self._pair.system.n
        schedule = self._pair.schedule
        if self._pair.mapped:  # a stretch outside the window costs about as much as a segment in it
            segments = min(len(schedule), self._tuning.window + len(schedule.stretches))
            operations = _OPERATIONS_OF_MAPPED_SEGMENT * segments * n**2
        else:
            factorisations = np.count_nonzero(schedule.ringing == 0)
            operations = factorisations * n**3 + _OPERATIONS_OF_SEGMENT * len(schedule) * n**2
        wished = self._tuning.starts_per_input * self._moves.bilinear.sum()
        return int(min(wished, self._tuning.operations / operations))

    def _ascend(
        self, trials: Trials, found: Findings, sweeps: int, window: int, enough: float = 1.0
    ) -> Findings:
        """Sweep until the largest error stops to grow. The first sweep says little about a start,
        so all take a second one; after that, the better half goes on each time.
        """
        if not self._moves.bilinear.any():
            return Findings.joined([self._run(trials, self._linear_ascent()), found])
        largest = 0.0
        for sweep in range(sweeps):
            swept = self._run(trials, self._full_ascent(window))
            own = np.arange(len(swept.u))
            found = Findings.joined([swept, found])
            shares = found.shares(self._gauge)[own, trials.output]
            converged = shares.max() <= self._tuning.least_gain * largest
            if converged or shares.max() >= enough:
                break
            largest = shares.max()
            count = len(own) if sweep == 0 else max(len(own) // 2, self._tuning.finalists)
            going_on = np.argsort(-shares, kind="stable")[:count]
            trials = swept.trials(going_on, trials.output[going_on])
            if sweep < sweeps - 1:
                found = self._without(found, going_on)
        return found

    def _with_wider_windows(self, found: Findings, enough: float) -> Findings:
        """Switches long before the end matter if they feed a resonance that rings until then.

        If a wider window pays, the ascent is repeated in it, since the narrower one may have hidden
        where the error is largest.
        """
        window = self._tuning.window
        while window < len(self._pair.schedule) and found.shares(self._gauge).max() < enough:
            window *= self._tuning.widening
            found, has_paid = self._try_window(found, window)
            if not has_paid:
                break
            if found.shares(self._gauge).max() < enough:
                starts = self._starts(found, enough).rows(slice(self._tuning.fewest_starts))
                found = self._ascend(starts, found, self._tuning.sweeps, window, enough)
        return found

    def _try_window(self, found: Findings, window: int) -> tuple[Findings, bool]:
        """With the finalists swept in this window; and whether that has clearly raised an error.

        First the finalists' outputs are driven as far as the window allows. That raises their full
        scales, and shows an error that only a large swing causes, which no small change of the
        finalists would lead to.
        """
        signals, outputs = self._finalists(found)
        driven = self._extremes(
            self._peak_trials(found, signals, outputs), self._full_ascent(window)
        )
        # The old errors over the new scales, so that a larger scale does not hide a gain.
        before = Findings.joined([found, driven.without_errors()]).shares(self._gauge)

        found = Findings.joined([found, driven])
        finalists = found.trials(*self._finalists(found))
        found = Findings.joined([self._run(finalists, self._full_ascent(window)), found])
        if self._pair.system.initial:
            found = self._ascend(self._ending_later(finalists, window), found, 2, window)
        after = found.shares(self._gauge)

        needed = self._tuning.least_gain_of_window * before[:, outputs].max(axis=0) + ROUNDING
        return found, bool((after[:, outputs].max(axis=0) > needed).any())

    def _ending_later(self, trials: Trials, window: int) -> Trials:
        """The trials with their objectives in the middle of a window that begins at the start, and
        at its end.

        An initial state gives each time errors of its own, and an ascent stays with the time that
        it has begun at. If that is early, a wider window alone would allow no longer drive.
        """
        last = min(window, len(self._pair.schedule)) - 1
        ends = (np.full(len(trials.u), end) for end in (last // 2, last))
        return Trials.joined([trials._replace(end=end) for end in ends])

    def _finalists(self, found: Findings) -> tuple[Array, Array]:
        return self._leaders(found, found.shares(self._gauge), self._tuning.finalists)

    def _without(self, found: Findings, superseded: Array) -> Findings:
        """Drop the signals that the next sweep will improve, so that the worst ones stay distinct.
        A sweep raises only one output at one time, so the worst signal of all is kept.
        """
        worst = found.shares(self._gauge).max(axis=1).argmax()
        dropped = superseded[superseded != worst]
        return found.rows(np.setdiff1d(np.arange(len(found.u)), dropped))

    def _linear_ascent(self) -> Simulation:
        return Simulation(
            lambda models, x: linear_sweep(models, self._moves, x), moves_bilinear_inputs=False
        )

    def _full_ascent(self, window: int) -> Simulation:
        def sweep(models: Sequence[AnyDynamics], trials: Trials) -> Swept:
            if isinstance(models[0], MappedDynamics):
                return mapped_sweep(cast(list[MappedDynamics], models), self._moves, trials, window)
            return full_sweep(cast(list[Dynamics], models), self._moves, trials)

        return Simulation(sweep, moves_bilinear_inputs=True)

    # Choosing and running

    def _best_for_each_output(self, found: Findings, scores: Array) -> tuple[Array, Array]:
        """For each value of the parameters and each output: the signal of the highest score, and
        that output.
        """
        groups = parameter_groups(found.u, self._box)
        best = [
            np.where(groups[:, None] == group, scores, -np.inf).argmax(axis=0)
            for group in np.unique(groups)
        ]
        return np.concatenate(best), np.tile(np.arange(scores.shape[1]), len(best))

    def _leaders(self, found: Findings, scores: Array, count: int) -> tuple[Array, Array]:
        """Those of :meth:`_best_for_each_output` that have the highest scores."""
        signals, outputs = self._best_for_each_output(found, scores)
        chosen = np.argsort(-scores[signals, outputs], kind="stable")[:count]
        return signals[chosen], outputs[chosen]

    def _run(self, trials: Trials, simulation: Simulation) -> Findings:
        return run_trials(self._pair, trials, simulation, self._tuning.other_time_ratio)

    def _run_unaimed(self, trials: Trials, simulation: Simulation) -> Findings:
        """For signals that were not made to raise an error, so that its time is an accident. A
        sweep does best at the end, where the segments are short; only an initial state can make an
        error early on that no input could make later.
        """
        elsewhere = self._tuning.other_time_ratio if self._pair.system.initial else np.inf
        return run_trials(self._pair, trials, simulation, elsewhere)


def _replay(models: Sequence[AnyDynamics], trials: Trials) -> Swept:
    return Swept(trials.u, [model.respond(trials.u) for model in models])
