"""The values that the loop passes on, and what it asks of a measure of the error.

docs/automatic.md defines the words: chain, surrogate, training set, candidate and verdict.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from tbmor.analysis.field import Field
from tbmor.analysis.stability.poles import Stability
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.interpolation.derivatives import Derivatives
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

ROUNDING = 1e-12  # a relative error that no number of samples lowers
HOPELESS = 1e30  # stands for the error of a model that is singular, unstable or blows up


class SampleChain(NamedTuple):
    """A right and a left chain that the full model is to be solved along, at the point ``s``.

    Their first level has every direction: the loads are all of B and all of Cᴴ. Over a range the
    chains run on K_u = K − Σ u_j N_j, with the inputs frozen at ``u``. They then also continue
    chains that have been walked on the surrogate, and that ended in the ``states`` and the
    ``adjoints``: columns in the surrogate's coordinates. See :mod:`tbmor.interpolation.samples`.
    """

    s: complex
    u: Array | None = None
    states: Array | None = None
    adjoints: Array | None = None
    scales: Array | None = None  # what each output's error is divided by at u, if that is known
    before: Array | None = None  # the inputs under which those chains have ended, if not u
    derivatives: Derivatives | None = None  # only at a real point, and without a range


class Sample(NamedTuple):
    """The columns X and Z of a right and a left chain, in the coordinates of the basis."""

    chain: SampleChain
    X: Array
    Z: Array
    field_rows: Array  # the rows of the basis at which a field peaks; no rows without a field


class WeightedSample(NamedTuple):
    """A sample in units of the error that the surrogate is allowed.

    If the surrogate misses X by X̃ and Z by Z̃, that costs Z̃ᴴ K X̃ / allowed in the response, and
    right · X̃ and left · Z̃ in whatever else the measure looks at. A cost of one is just allowed.
    """

    X: Array
    Z: Array
    right: Array
    left: Array
    allowed: float


class Sampling(NamedTuple):
    """What has been solved so far, with an entry for each chain."""

    chains: tuple[SampleChain, ...] = ()
    values: tuple[Array, ...] = ()  # the full model's C K_u⁻¹ B
    noise: tuple[Array, ...] = ()  # by how much rounding makes a projection miss that value


class Surrogate(NamedTuple):
    """The Galerkin projection onto the basis: a dense model of some hundred states."""

    model: BilinearSystem
    sketched: BilinearSystem  # the same, with the rows and columns of some random vectors in front
    dissipative: bool  # all over the range, if there is one
    pinned: Array  # orthonormal columns that every candidate's V starts with; real if the model is
    domains: list[Array]  # projectors onto those of a coupled model, which V must keep apart
    sampling: Sampling
    field: Field | None  # if the tolerance is to hold at every state
    previous: "Surrogate | None"  # before the last batch, or before the basis was cut to fit

    @property
    def is_passive_structure(self) -> bool:
        return self.dissipative and self.model.structure == "second-order"


class Convergence(NamedTuple):
    """How far a surrogate can be trusted. Arrays have an entry for each kind of error."""

    error: Array  # between this surrogate and the previous one
    allowed: Array  # how small that must be before a search is worth its time
    noise: float  # the error that rounding has caused at the samples
    resonances: int  # the surrogate's sharp poles in the band


class Projection(NamedTuple):
    """Bases in the surrogate's coordinates. A one-sided projection has no W of its own."""

    V: Array
    W: Array | None = None

    @property
    def one_sided(self) -> bool:
        return self.W is None

    @property
    def left(self) -> Array:
        """The basis that the equations are projected with."""
        return self.V if self.W is None else self.W

    def leading(self, order: int) -> "Projection":
        """The projection onto the first ``order`` vectors of each basis."""
        if self.W is None:
            return Projection(self.V[:, :order])
        return Projection(self.V[:, :order], self.W[:, :order])


class Candidate(NamedTuple):
    """A projection of the surrogate, which may become the reduced model."""

    projection: Projection
    rom: BilinearSystem
    errors: Array  # on the training set, with an entry for each kind of error

    @property
    def order(self) -> int:
        return self.projection.V.shape[1]

    def meets(self, aim: float) -> bool:
        return bool(self.errors.max() <= aim)


@dataclass(frozen=True)
class Remarks:
    """What the user is told beside a verdict."""

    caveats: Sequence[str] = ()  # what the tolerance does not cover
    warnings: Sequence[str] = ()
    floored: Sequence[tuple[float, float]] = ()  # frequencies at which a floor stands in
    obstacle: str = ""  # a property of the full model that no setting can overcome
    replayed: bool = False  # whether the worst input has run on the full model itself


@dataclass(frozen=True)
class Verdict:
    """The errors of a candidate on tests that the training set does not hold."""

    errors: Array  # what is compared with the tolerance, with every margin in it
    reported: dict[str, float | None]  # the errors by their names in the report
    foreseen: bool  # whether the training errors were about as large
    stability: Stability
    band: tuple[float, float]  # over which all this holds
    remarks: Remarks = Remarks()
    worst_input: WorstInput | None = None

    @property
    def error(self) -> float:
        return float(self.errors.max())

    def passes(self, tolerance: float | None) -> bool:
        return tolerance is not None and self.error <= tolerance


class TrainingSet(Protocol):
    """A surrogate with the experiments that candidates are compared with it on."""

    @property
    def surrogate(self) -> Surrogate: ...

    @property
    def convergence(self) -> Convergence: ...


Training = TypeVar("Training", bound=TrainingSet)


class Measure(Protocol[Training]):
    """Says what an error is. It keeps no state: what it learns is in the training set that it
    returns. Every method is collective.
    """

    def first_chains(self, initial_states: Array) -> list[SampleChain]:
        """A batch to start from. ``initial_states`` has x0 and v0 as columns in the basis."""

    def next_chains(self, training: Training, count: int) -> list[SampleChain]:
        """A further batch, where the surrogate is most likely to be wrong."""

    def weigh(
        self,
        model: BilinearSystem,
        earlier: Sequence[SampleChain],
        samples: list[Sample],
        allowed: Array,
    ) -> list[WeightedSample]:
        """The samples, which ``model`` holds exactly, in units of the ``allowed`` errors."""

    def train(self, surrogate: Surrogate, earlier: Training | None) -> Training:
        """The training set of a new surrogate, which keeps what an ``earlier`` one has learnt."""

    def leading_directions(self, training: Training, size: int) -> Array:
        """The orthonormal directions to keep of a surrogate that has outgrown the memory."""

    def compress(self, training: Training, tightening: float) -> tuple[Candidate, Training]:
        """The smallest candidate found whose training errors are within the measure's aim times
        ``tightening``. Without a tolerance, or if the aim is out of reach, the best candidate of
        the largest order.
        """

    def judge(self, candidate: Candidate, training: Training) -> tuple[Verdict, Training]:
        """The verdict against the surrogate, and a training set that has learnt from it."""

    def confirm(
        self,
        candidate: Candidate,
        verdict: Verdict,
        training: Training,
        sample_more: Callable[[Training], Surrogate],
    ) -> tuple[Verdict, Training]:
        """Let the full model review a verdict: directly, or through the better surrogate that
        ``sample_more`` makes from a further batch.
        """
