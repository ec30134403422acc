"""The values that the loop passes on, and what it asks of a measure of the error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from tbmor.analysis.field import Field
from tbmor.analysis.stability.poles import Stability
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

ROUNDING = 1e-12  # a relative error that no number of samples lowers
FORESEEN = 2.0  # times its training error: a larger test error shows what the search overlooks
HOPELESS = 1e30  # stands for the error of a model that is singular or blows up


class Point(NamedTuple):
    """Where the full model is to be solved: at s, with the inputs frozen at u if there is a range.

    The loads are B and Cᴴ, and K_u(s) − K_u(0) or its adjoint times some ``states`` and
    ``adjoints``, which are columns in the surrogate's coordinates.
    """

    s: complex
    u: Array | None = None
    states: Array | None = None
    adjoints: Array | None = None
    scales: Array | None = None  # of the outputs there, if they are known


class Sample(NamedTuple):
    """The solutions for a point's right and left loads, in the coordinates of a basis."""

    point: Point
    X: Array
    Z: Array
    states: Array  # the rows of the basis at which a field peaks; none without a field


class Weighted(NamedTuple):
    """A sample in such units that errors X̃ and Z̃ in it cost Z̃ᴴ K X̃, right · X̃ and left · Z̃."""

    X: Array
    Z: Array
    right: Array
    left: Array
    level: float = 1.0  # divides the first of these


class Surrogate(NamedTuple):
    """The Galerkin projection onto what has been kept of the samples."""

    model: BilinearSystem
    sketched: BilinearSystem  # with the rows and columns of some random vectors in front
    dissipative: bool  # all over the range, if there is one
    points: tuple[Point, ...]
    values: tuple[Array, ...]  # the full model's C K_u⁻¹ B at each
    noise: tuple[Array, ...]  # by how much rounding has made a projection miss that
    field: Field | None  # if the tolerance is to hold at every state
    before: "Surrogate | None"  # which this one tests, by its last samples or by lacking directions


class Candidate(NamedTuple):
    """A projection of the surrogate. W is V itself if it is one-sided."""

    V: Array
    W: Array
    rom: BilinearSystem
    errors: Array  # the training errors: those where the search has looked
    met: bool = False  # whether they are within the search's aim

    @property
    def order(self) -> int:
        return self.V.shape[1]


class Target(Protocol):
    """A surrogate with what a measure has computed of it. Errors have an entry for each level."""

    @property
    def surrogate(self) -> Surrogate: ...

    @property
    def error(self) -> Array:
        """Of the surrogate ``before`` this one."""

    @property
    def wanted(self) -> Array:
        """How small that has to be."""

    @property
    def noise(self) -> float:
        """The error that rounding has caused at the samples."""

    @property
    def resonances(self) -> int:
        """The surrogate's sharp poles in the band."""


T = TypeVar("T", bound=Target)


@dataclass(frozen=True)
class Verdict:
    """The test errors of a candidate: the largest found where the search has not looked."""

    errors: Array
    named: dict[str, float | None]  # as a report has them
    stability: Stability
    band: tuple[float, float]  # over which all this holds
    foreseen: bool  # whether the training errors were as large
    failure_reason: str = ""  # why no tolerance can be met, where no setting helps
    caveats: Sequence[str] = ()  # what was not checked
    floored: Sequence[tuple[float, float]] = ()  # frequencies at which a floor stands in
    warnings: Sequence[str] = ()
    worst_input: WorstInput | None = None


class Measure(Protocol[T]):
    """Says what an error is, and keeps no state. Collective."""

    def first_points(self, initial: Array) -> list[Point]:
        """A batch to start from. ``initial`` holds the initial states in the basis."""

    def next_points(self, target: T, count: int) -> list[Point]:
        """Where the surrogate's residuals are largest."""

    def weigh(
        self, model: BilinearSystem, earlier: Sequence[Point], samples: list[Sample], wanted: Array
    ) -> list[Weighted]:
        """The samples, which ``model`` holds exactly, in units of the ``wanted`` errors."""

    def target(self, surrogate: Surrogate, earlier: T | None) -> T: ...

    def leading(self, target: T, size: int) -> Array:
        """The orthonormal directions to keep of a surrogate that has grown too large."""

    def compress(self, target: T, share: float) -> tuple[Candidate, T]:
        """The smallest projection found within this share of the usual aim; without a tolerance,
        or if it is out of reach, the best one of the largest order. The target gains what a
        further search can use.
        """

    def judge(self, candidate: Candidate, target: T) -> tuple[Verdict, T]:
        """The verdict, and a target that has learnt from it."""

    def confirm(
        self, candidate: Candidate, verdict: Verdict, target: T, enriched: Callable[[T], Surrogate]
    ) -> tuple[Verdict, T]:
        """Let the full model review a verdict, be it through a further batch of samples."""
