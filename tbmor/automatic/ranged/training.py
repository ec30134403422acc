"""The training set over a range: a surrogate, and the experiments that candidates are tried on.

The experiments are random signals, frozen responses, and the worst signals that the last verdict
has found. This module only holds the records; :mod:`.experiments` fills them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.frozen import coupled_inputs
from tbmor.analysis.stability.poles import Stability
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.automatic.measure import Candidate, Convergence, Surrogate
from tbmor.automatic.ranged.frozen_responses import FrozenResponses
from tbmor.automatic.ranged.signal_sets import SignalSet, noise_of
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import first_outputs, with_outputs
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem


class Scope(NamedTuple):
    """The inputs and the rates that a candidate has to hold for."""

    box: InputRange  # with the scales of the errors
    rates: Rates  # narrower than the goal's, if the full model is unstable
    reserved: Array | float  # of each output's scale, for the error of the full model itself
    suspect_inputs: Array  # rows, at which a candidate's poles are checked before it is judged
    instability: Stability | None = None  # of the full model


class Observed(NamedTuple):
    """The surrogate as the experiments see it.

    For a field, some states of the full model are further outputs. First come the *monitored*
    ones, whose worst inputs are sought and which move from verdict to verdict. Then come those at
    which the vectors of the basis peak.
    """

    operators: Local  # of the surrogate with those outputs; they keep its factors
    monitored: Array
    peaks: Array

    @property
    def model(self) -> BilinearSystem:
        return self.operators.system

    @property
    def states(self) -> Array:
        return np.r_[self.monitored, self.peaks]

    @property
    def searched_outputs(self) -> int:
        """How many of the first outputs the search for the worst input looks at."""
        return self.model.p - len(self.peaks)

    @property
    def fixed_outputs(self) -> Array:
        """The outputs that stay the same for as long as the surrogate does."""
        own = self.searched_outputs - len(self.monitored)
        return np.r_[:own, self.searched_outputs : self.model.p]

    def gauge(self, scope: Scope, random: SignalSet | None) -> Gauge:
        """The random signals show how large the states are, and so what is only their rounding."""
        size = 0.0 if random is None else random.sizes.min()
        return Gauge(scope.box, noise_of(self.model) * size, scope.reserved)


class FrozenPoles(NamedTuple):
    """The surrogate's poles at the inputs u."""

    u: Array
    poles: Array


class Experiments(NamedTuple):
    poles: Sequence[FrozenPoles]  # at the two extreme corners
    random: SignalSet | None  # None if the model has no form in time
    worst: SignalSet | None  # None before the first verdict
    frozen: FrozenResponses

    @property
    def all_poles(self) -> Array:
        return np.concatenate([each.poles for each in self.poles])


class Lessons(NamedTuple):
    """What the searches so far have taught. It outlives a surrogate."""

    margin: float  # the worst input's error, over that of the random signals
    order: int = 0  # of the last candidate
    least_order: int = 0  # above a candidate that has failed; reset for each new surrogate
    schedule: Schedule | None = None
    findings: Findings | None = None  # of the last verdict, on that schedule; the worst first
    outdated: bool = False  # whether those findings stem from an earlier surrogate

    def without_findings(self) -> "Lessons":
        """For other rates than those that they were found at."""
        return self._replace(schedule=None, findings=None)


class Gramians(NamedTuple):
    """Factors of the Gramians P Pᴴ, of the states, and Q Qᴴ, of the adjoint states."""

    P: Array
    Q: Array


@dataclass(frozen=True, eq=False)
class RangeTraining:
    surrogate: Surrogate
    observed: Observed
    scope: Scope
    experiments: Experiments
    lessons: Lessons
    convergence: Convergence
    draw: int  # counts the tests so far, so that each has its own random numbers
    gramians: Gramians | None = None  # once a search has begun
    of_earlier_worst: Sequence[Gramians] = ()  # of the worst signals before the last verdict's

    @property
    def gauge(self) -> Gauge:
        return self.observed.gauge(self.scope, self.experiments.random)

    @property
    def in_time(self) -> bool:
        """Whether the model can be searched in time. If not, there are only frozen responses."""
        return self.experiments.random is not None

    @property
    def switches(self) -> bool:
        """Whether any bilinear input may change in time."""
        return bool(coupled_inputs(self.observed.model, self.scope.box).any())

    @property
    def switches_while_ringing(self) -> bool:
        """Such a switch turns the model's full swing into a blow, which reaches far above the band.
        Blows at the right moments then add up, as random ones never do.
        """
        random = self.experiments.random
        return random is not None and random.schedule.rings_long and self.switches

    def with_present_outputs(self, candidate: Candidate) -> BilinearSystem:
        """A candidate of this surrogate or of an earlier one, with the states observed now."""
        field = self.surrogate.field
        if field is None:
            return candidate.rom
        V = candidate.projection.V
        rows = field.at(self.observed.states)[:, : len(V)] @ V
        return with_outputs(first_outputs(candidate.rom, self.surrogate.model.p), rows)

    def as_searched(self, candidate: Candidate) -> BilinearSystem:
        """The same, with only the outputs whose worst inputs are sought."""
        return first_outputs(self.with_present_outputs(candidate), self.observed.searched_outputs)


def observed_at(surrogate: Surrogate, operators: Local, monitored: Array, peaks: Array) -> Observed:
    """The surrogate with these states as further outputs. Collective.

    The ``operators`` are for that surrogate with any outputs, and their factors stay in use.
    """
    if surrogate.field is None:
        return Observed(operators, monitored, peaks)
    rows = surrogate.field.at(np.r_[monitored, peaks])
    return Observed(
        operators.sharing_factors(with_outputs(surrogate.model, rows)), monitored, peaks
    )
