"""One step of descent, shared out by frequency."""

import copy

import numpy as np

from tbmor.automatic.goals.band.gradient import gradient
from tbmor.automatic.goals.band.misfit import Reference
from tbmor.automatic.sampling.sampled import Grid, Sampled
from tbmor.automatic.search.target import Part, project
from tbmor.systems.matrices import Array


class Share:
    """G1 at some of the frequencies, and G2 where those are its first frequency.

    Its grid has its own frequencies first, and then the others that G2 needs as its second.
    """

    def __init__(self, whole: Reference, part: Part) -> None:
        mine = slice(part[0], None, part[1])
        rest = np.setdiff1d(np.arange(len(whole.grid)), whole.pairs)
        own = np.concatenate([whole.pairs, rest])[mine]
        needed = np.concatenate([own, np.setdiff1d(whole.pairs, own)])
        self._owned = len(own)
        self._reference = cut = copy.copy(whole)
        cut.grid = Grid(whole.grid.omegas[needed])
        cut.G1, cut.scale1 = whole.G1[needed], whole.scale1[needed]
        if len(whole.pairs):
            cut.pairs = np.arange(len(whole.pairs[mine]))
            cut.second = np.array([np.argmax(needed == i) for i in whole.second])
            cut.G2, cut.scale2 = (x[:, :, mine].copy() for x in (whole.G2, whole.scale2))

    def errors(self, V: Array, W: Array) -> list[Array]:
        """The Frobenius errors of a projection, for each level; shares join on the last axis."""
        rom, self._bases = project(self._reference.system, W, V), (V, W)
        sampled = Sampled(rom, self._reference.grid, keep=not rom.linear)
        self._misfit = self._reference.misfit(sampled)
        first, *second = self._misfit.frobenius
        return [first[: self._owned], *second]

    def gradient(self, seeds: list[Array]) -> tuple[Array, Array]:
        """This share of the gradients at that projection, from seeds shaped like its errors."""
        first = np.pad(seeds[0], (0, len(self._reference.grid) - self._owned))
        return gradient(self._reference, *self._bases, self._misfit, [first, *seeds[1:]])
