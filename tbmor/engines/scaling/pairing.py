"""The ratio R_i / S_i for a model whose equations and states come in unrelated units.

All is in logarithms: g = log(R / S) and h = log(R S) / 2. An entry and its mirror image have one
size if g_i − g_j = log |K_ji / K_ij|. Such wishes are met in the sense of least squares, the most
telling kind first; each further kind only moves the parts that those before left unconnected. The
result does not depend on the units that the model came in. It is found on one rank.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from tbmor.engines.scaling import probing
from tbmor.systems.matrices import Array, Sparse

_SWEEPS = 200  # of conjugate gradients; a symmetric model in disguise needs none
_LARGEST = 300.0  # of g, so that no product of two factors overflows
_LOSS = np.log(1e2)  # of accuracy, which the guarantees of symmetry are worth
_JUMP = np.log(1e4)  # between an entry and its mirror image, that no physics explains


def find(matrices: list[Sparse], h: Array, paired: bool) -> tuple[Array, Array, Array]:
    """g, h and which diagonal entries count, given |K|, its leading term, |B|, |Cᴴ|, |N|, K at
    each of the probes' rates, and h where K has a diagonal.

    If the model is ``paired`` already, only its unconnected parts are set against each other.
    Entries at the level of rounding are left out, and solves have the last word: a scaling that
    loses the response in the rounding of the states gives way to none, or to the one in which each
    state is as large as its adjoint. Making a flow symmetric is such a scaling.
    """
    sizes, leading, B, Ch, N, *rates = matrices
    h = np.where(_diagonal_is_residue(sizes, h), np.inf, h)
    g, whole, jump = _from_entries(sizes, leading, B, Ch, h, paired)
    if paired and np.ptp(g) < _JUMP:
        return g, whole, np.isfinite(h)
    solved = g.clip(-_LARGEST, _LARGEST) * (paired or np.abs(g).max() <= _LARGEST or jump > _JUMP)
    units = _units(solved, whole)
    if not (found := probing.probes(rates, B, Ch, N, *units)):
        return solved * (paired or jump > _JUMP), whole, np.isfinite(h)
    if (dropped := probing.residue(sizes, found, *units)).any():
        kept, rest = (
            sp.csr_matrix((sizes.data * x, sizes.indices, sizes.indptr), sizes.shape)
            for x in (~dropped, dropped)
        )
        g, whole, _ = _from_entries(kept, leading.multiply(kept > 0), B, Ch, h, paired, rest)
    choices = [
        (g, whole),
        (0 * g, whole),
        (0 * g, 0 * g),
        (solved + probing.evenness(found, *units), whole),
    ]
    choices = [(x.clip(-_LARGEST, _LARGEST), y) for x, y in choices]
    losses = np.array([probing.loss(found, *_units(*x)) for x in choices])
    return *choices[int(np.argmax(losses <= losses.min() + _LOSS))], np.isfinite(h)


def _units(g: Array, h: Array) -> tuple[Array, Array]:
    return np.exp(h + g / 2), np.exp(h - g / 2)


def _diagonal_is_residue(sizes: Sparse, h: Array) -> Array:
    """Where the diagonal is nothing beside what eliminating any one neighbour would add to it."""
    i, j, size = _logarithms(sizes.multiply(sizes.T))
    usable, least = (i != j) & np.isfinite(h[i] + h[j]), np.full(len(h), np.inf)
    np.minimum.at(least, i[usable], (size + 2 * (h[i] + h[j]))[usable])
    return np.isfinite(least) & (least > -np.log(probing.RESIDUE))


def _from_entries(
    sizes: Sparse,
    leading: Sparse,
    B: Sparse,
    Ch: Sparse,
    h: Array,
    paired: bool,
    residue: Sparse | None = None,
) -> tuple[Array, Array, float]:
    """g, h, and the largest ratio of an entry to its mirror image. Any ``residue`` only has to
    stay small.
    """
    n, ports = len(h), B.shape[1] + Ch.shape[1]
    parts = _Parts(n + ports)
    pairs = _mirrored(sizes)
    if paired:
        i, j, _ = pairs
        strong = np.isfinite(h[i] + h[j])
        parts.join(i[strong], j[strong], np.zeros(strong.sum()))
    parts.join(*_mirrored(abs(leading)))
    parts.join(*pairs)
    h = _completed(h, sizes, parts.g[:n])
    # A one-way entry, and the largest of a port's in each part, should be about one.
    i, j, size = _logarithms(sizes)
    size += h[i] + h[j]
    if paired:
        plausible = np.abs(size) < _JUMP
        parts.join(i[plausible], j[plausible], np.zeros(plausible.sum()))
    parts.join(i, j, -2 * size, largest=True)
    (i, k, into), (j, m, out) = _logarithms(B), _logarithms(Ch)
    wishes = -2 * np.r_[into + h[i], out + h[j]]
    parts.join(np.r_[i, n + B.shape[1] + m], np.r_[n + k, j], wishes, largest=True)
    if residue is not None:
        i, j, size = _logarithms(residue)
        size += h[i] + h[j]
        large = size + (parts.g[i] - parts.g[j]) / 2 > 0
        parts.join(i[large], j[large], -2 * size[large], largest=True)
    return parts.g[:n] - np.median(parts.g[:n]), h, np.abs(pairs[2]).max(initial=0)


class _Parts:
    """A value g for each node, and the parts within which differences of g are settled."""

    def __init__(self, count: int) -> None:
        self.g, self.labels = np.zeros(count), np.arange(count)

    def join(self, i: Array, j: Array, wishes: Array, largest: bool = False) -> None:
        """Shift the parts towards g_i − g_j = wishes; or towards only the least wish, which is
        that of the ``largest`` entry, between each two.
        """
        a, b, wishes = self.labels[i], self.labels[j], wishes - self.g[i] + self.g[j]
        order = np.lexsort((wishes, b, a)) if largest else np.arange(len(a))
        order = order[a[order] != b[order]]
        if largest and len(order):
            order = order[np.r_[True, (np.diff(a[order]) != 0) | (np.diff(b[order]) != 0)]]
        if len(order):
            shifts, labels = _potentials(self.labels.max() + 1, a[order], b[order], wishes[order])
            self.g, self.labels = self.g + shifts[self.labels], labels[self.labels]


def _potentials(n: int, i: Array, j: Array, wishes: Array) -> tuple[Array, Array]:
    """g with g_i − g_j ≈ wishes: exact along a spanning forest, then smoothed. Also its trees."""
    ones = np.ones(len(i))
    counts = sp.csr_matrix((np.r_[ones, ones], (np.r_[i, j], np.r_[j, i])), (n + 1, n + 1))
    sums = sp.csr_matrix((np.r_[wishes, -wishes], (np.r_[i, j], np.r_[j, i])), (n + 1, n + 1))
    labels = connected_components(counts, directed=False)[1][:n]
    roots = np.unique(labels, return_index=True)[1]
    stems = sp.csr_matrix((np.ones(len(roots)), (np.full(len(roots), n), roots)), counts.shape)
    parents = breadth_first_order(counts + stems, n)[1]
    parents[n], nodes = n, np.arange(n + 1)
    g = np.ravel(sums[nodes, parents]) / np.maximum(np.ravel(counts[nodes, parents]), 1)
    while (parents != n).any():  # each round doubles the length of the paths that are summed
        g, parents = g + g[parents], parents[parents]
    degrees = np.ravel(counts.sum(axis=1)).clip(1)
    r = np.ravel(sums.sum(axis=1)) - (np.ravel(counts.sum(axis=1)) * g - counts @ g)
    p = r / degrees
    for _ in range(_SWEEPS):
        if (size := r @ (r / degrees)) < 1e-20 * n:
            break
        q = degrees * p - counts @ p
        g, r = g + size / (p @ q) * p, r - size / (p @ q) * q
        p = r / degrees + (r @ (r / degrees)) / size * p
    return g[:n], labels


def _logarithms(matrix: Sparse) -> tuple[Array, Array, Array]:
    i, j, values = sp.find(sp.csr_matrix(matrix))
    return i, j, np.log(values)


def _mirrored(matrix: Sparse) -> tuple[Array, Array, Array]:
    """The wishes of the entries above the diagonal whose mirror images are not zero."""
    i, j, size = _logarithms(sp.triu(matrix, 1))
    mirror = np.ravel(matrix[j, i]) if len(i) else size
    return i[mirror > 0], j[mirror > 0], np.log(mirror[mirror > 0]) - size[mirror > 0]


def _completed(h: Array, sizes: Sparse, g: Array) -> Array:
    """h for the rows without a diagonal, such as constraints: their largest entries become one."""
    h, (i, j, size) = h.copy(), _logarithms(sizes)
    size += (g[i] - g[j]) / 2
    while not (known := np.isfinite(h)).all():
        usable, peaks = ~known[i] & known[j], np.full(len(h), -np.inf)
        if usable.any():
            np.maximum.at(peaks, i[usable], size[usable] + h[j[usable]])
        else:  # no neighbour has a diagonal either
            np.maximum.at(peaks, i[~known[i]], size[~known[i]] / 2)
            peaks[~known & np.isinf(peaks)] = 0
        h = np.where(np.isfinite(peaks), -peaks, h)
    return h
