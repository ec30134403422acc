"""The factors of several combinations of the same terms, on one solver group."""

from collections.abc import Sequence

from tbmor.engines.memory import left_below
from tbmor.engines.solver import Solver
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term

Weights = tuple[complex, ...]

# Kept factors may take this share of the memory budget. Each solver also has copies of its matrix.
SHARE_OF_BUDGET = 0.5
# While it factors, a further solver may need so many times the memory of its finished factors.
_ROOM_FOR_ONE = 3


class KeptFactors:
    """Keeps factorisations, so that a matrix that returns is not factored again. Collective.

    Args:
        space: The model on a solver group.
        terms: Each matrix is a weighted sum of these.
        many: Whether to keep as many factors as the memory allows, or only the last. A further
            solver costs an analysis, which pays only if matrices return.
    """

    def __init__(self, space: Workspace, terms: Sequence[Term], *, many: bool) -> None:
        self._space = space
        self._terms = terms
        self._many = many
        self._solvers: list[Solver] = []  # from the longest idle to the most recently used

    @property
    def latest(self) -> Solver | None:
        """The solver that was used last, if it holds factors."""
        return self._solvers[-1] if self._solvers and self._solvers[-1].weights else None

    @property
    def held(self) -> list[Weights]:
        """The weights of the matrices whose factors are kept."""
        return [solver.weights for solver in self._solvers if solver.weights]

    def of(self, weights: Weights, where: str) -> Solver:
        """A solver with the factors for these weights. ``where`` names the matrix in an error."""
        solver = self._solver_for(weights)
        self._solvers.append(solver)
        solver.factor(weights, where)
        return solver

    def _solver_for(self, weights: Weights) -> Solver:
        """Take a solver off the list: the one with these weights, or else the longest idle.

        A new solver is made instead of the latter if there is none, or if one more may be kept.
        """
        for index, solver in enumerate(self._solvers):
            if solver.weights == weights:
                return self._solvers.pop(index)
        if not self._solvers or (self._many and self._has_room()):
            return self._space.solver(self._terms, few_loads=True)
        return self._solvers.pop(0)

    def _has_room(self) -> bool:
        """Whether every rank of the group has the memory for one more solver."""
        space = self._space
        if self.latest is None:
            return False
        each = self.latest.footprint()
        over_budget = (len(self._solvers) + 1) * each >= SHARE_OF_BUDGET * space.budget
        return not space.team.any(over_budget or _ROOM_FOR_ONE * each > left_below(space.ceiling))
