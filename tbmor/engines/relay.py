"""Solves with one matrix after another, whose factors the solver groups make side by side.

Time steps follow one another, but a signal has only some dozens of distinct matrices, and they are
known beforehand. So each group factors one of the next few, and the state is passed to the group
that holds the matrix of its step.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from functools import cache

from tbmor.engines.engine import Engine
from tbmor.engines.kept_factors import KeptFactors, Weights
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array


class Relay:
    """Solves each block on the solver group that holds the factors of its matrix.

    A matrix is given by its weights, one for each term. Blocks and solutions are spread over all
    ranks, like the rows of ``engine.space``. Every method is collective over those ranks.

    Args:
        engine: Its solver groups must not be released while the relay is in use.
        demand: The work for which the engine forms those groups.
        terms: Each matrix is a weighted sum of these.
        many: Whether a group keeps as many factors as its memory allows, or only one.
    """

    def __init__(
        self, engine: Engine, demand: Demand, terms: Sequence[Term], *, many: bool
    ) -> None:
        self._engine = engine
        self._demand = demand
        self._factors_on = cache(lambda group: KeptFactors(group, terms, many=many))
        self._held: list[list[Weights]] = []  # for each group, the matrices that it has factored
        self._upcoming: deque[Weights] = deque()

    def expect(self, sequence: Iterable[Array]) -> None:
        """Say which weights will come, in their order, so that they can be factored ahead.

        Other weights can still be solved with; they are factored when they are needed.
        """
        weights = [tuple(each.tolist()) for each in sequence]
        self._upcoming = deque(self._engine.team.broadcast(weights))

    def solve_each(
        self, weights: Array, blocks: Sequence[Array], where: str, transpose: bool
    ) -> list[Array]:
        """Solve for each block with its row of weights. ``where`` names a matrix in an error."""
        # Rounding must not let the ranks disagree on who holds a matrix.
        keys = [tuple(row) for row in self._engine.team.broadcast(weights.tolist())]
        solutions: dict[int, Array] = {}
        while waiting := [i for i in range(len(keys)) if i not in solutions]:
            if self._holder_of(keys[waiting[0]]) is None:
                self._factor_ahead([keys[i] for i in waiting], where)
            holders = {i: self._holder_of(keys[i]) for i in reversed(waiting)}
            # Each group solves the first of the waiting blocks whose matrix it holds.
            turn = {group: i for i, group in holders.items() if group is not None}

            def solve(group: Workspace, index: int, b: Array, turn: dict[int, int] = turn) -> Array:
                return self._factors_on(group).of(keys[turn[index]], where).solve(b, transpose)

            solved = self._engine.pass_to(solve, {group: blocks[i] for group, i in turn.items()})
            solutions |= {turn[group]: x for group, x in solved.items()}
        return [solutions[i] for i in range(len(keys))]

    def _holder_of(self, weights: Weights) -> int | None:
        return next((group for group, held in enumerate(self._held) if weights in held), None)

    def _factor_ahead(self, needed: list[Weights], where: str) -> None:
        """Have each group factor at most one matrix: first the ``needed``, then expected ones."""
        if needed[0] in self._upcoming:
            while self._upcoming[0] != needed[0]:
                self._upcoming.popleft()
        groups = self._engine.prepare(self._demand).groups
        next_ones = list(dict.fromkeys([*needed, *self._upcoming]))[:groups]
        # A group that holds one of them sits this round out, or it might drop those factors.
        sitting_out = {self._holder_of(weights) for weights in next_ones}
        free = [group for group in range(groups) if group not in sitting_out]
        free.sort(key=lambda group: len(self._held[group]) if self._held else 0)
        missing = [weights for weights in next_ones if self._holder_of(weights) is None]
        tasks = dict(zip(free, missing, strict=False))

        def factor(group: Workspace, index: int) -> list[Weights]:
            factors = self._factors_on(group)
            if index in tasks:
                factors.of(tasks[index], where)
            return factors.held

        self._held = self._engine.on_every_group(factor, self._demand)
