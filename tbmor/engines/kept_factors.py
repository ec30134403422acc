"""The factors of several combinations of the same terms, on one solver group."""

from collections.abc import Sequence

from tbmor.engines.memory import left_below
from tbmor.engines.solver import Solver
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term

Weights = tuple[complex, ...]

_THIN = 100  # entries of the factors a row, as on 2-D meshes; MUMPS then spends a solve on overhead
_SMALL = 2000  # states; the factors of so few are cheap for any solver, thin or not
SHARE_OF_BUDGET = 0.5  # for factors; each solver also has copies of its matrix
_ROOM_FOR_ONE = 3  # times its factors: what a further solver may need while it makes them


class KeptFactors:
    """Factors a matrix unless it holds those factors. Collective.

    Args:
        space: The model on a solver group.
        terms: Whose combinations are solved with.
        many: Whether to keep as many factors as the memory allows, or only the last. A further
            solver costs an analysis, which pays only if matrices return.
    """

    def __init__(self, space: Workspace, terms: Sequence[Term], *, many: bool) -> None:
        self._space = space
        self._terms = terms
        self._many = many
        self._light = space.system.n <= _SMALL
        self._solvers: list[Solver] = []  # the one that was used last is the last

    @property
    def latest(self) -> Solver | None:
        """The solver that was used last, if it holds factors."""
        return self._solvers[-1] if self._solvers and self._solvers[-1].weights else None

    @property
    def held(self) -> list[Weights]:
        return [solver.weights for solver in self._solvers if solver.weights]

    def of(self, weights: Weights, where: str) -> Solver:
        """The solver for these weights. ``where`` names the matrix in an error."""
        first = not self._solvers
        solver = self._solver_for(weights)
        self._solvers.append(solver)
        solver.factor(weights, where)
        if first and not self._light and self._is_thin(solver):
            self._solvers.pop().close()
            self._light = True
            return self.of(weights, where)
        return solver

    def _solver_for(self, weights: Weights) -> Solver:
        """The one that holds them, a new one, or else the one that has been idle the longest."""
        for index, solver in enumerate(self._solvers):
            if solver.weights == weights:
                return self._solvers.pop(index)
        if not self._solvers or (self._many and self._has_room()):
            return self._space.solver(self._terms, light=self._light)
        return self._solvers.pop(0)

    def _has_room(self) -> bool:
        space = self._space
        if self.latest is None:
            return False
        each = self.latest.footprint()
        over_budget = (len(self._solvers) + 1) * each >= SHARE_OF_BUDGET * space.budget
        return not space.team.any(over_budget or _ROOM_FOR_ONE * each > left_below(space.ceiling))

    def _is_thin(self, solver: Solver) -> bool:
        """Whether a light solver would be quicker. Its factors are up to three times as large."""
        space = self._space
        if space.team.size > 1 or solver.fill() > _THIN:
            return False
        return 3 * solver.footprint() < space.budget
