"""Surfaces as quadrature rules, from which their areas, means and mass matrices follow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.systems.matrices import Array, Sparse


class Surface(NamedTuple):
    """Points on facets. A piece that is cut out of a facet has points with negative weights.

    Attributes:
        values: Each node's shape function at each point, with a row for each point.
        weights: The area in m² that each point stands for.
        facets: The facet that each point lies on.
    """

    values: Sparse
    weights: Array
    facets: Array

    @staticmethod
    def empty(nodes: int) -> "Surface":
        return Surface(sp.csr_matrix((0, nodes)), np.zeros(0), np.zeros(0, np.int64))

    @staticmethod
    def joined(parts: Sequence["Surface"]) -> "Surface":
        values, weights, facets = zip(*parts, strict=True)
        return Surface(sp.vstack(values, "csr"), np.concatenate(weights), np.concatenate(facets))

    def on(self, facets: Array) -> "Surface":
        """Its part that lies on these facets."""
        kept = np.flatnonzero(np.isin(self.facets, facets))
        return Surface(self.values[kept], self.weights[kept], self.facets[kept])

    def without(self, piece: "Surface") -> "Surface":
        """With a piece of it cut out."""
        return Surface.joined([self, piece._replace(weights=-piece.weights)])

    @property
    def area(self) -> float:
        return float(self.weights.sum())

    def node_areas(self) -> Array:
        """The integral of each node's shape function."""
        return self.values.T @ self.weights

    def by_facet(self) -> tuple[Array, Sparse]:
        """Its sorted facets, and for each a row with the integrals of the shape functions."""
        facets, rows = np.unique(self.facets, return_inverse=True)
        shape = len(facets), len(rows)
        sums = sp.csr_matrix((self.weights, (rows, np.arange(len(rows)))), shape)
        return facets, sums @ self.values

    def mass_matrix(self) -> Sparse:
        return gram(self.values, self.weights)


def gram(rows: Sparse, weights: Array) -> Sparse:
    """rowsᵀ · diag(weights) · rows, symmetric to the last digit."""
    product = rows.T @ sp.csr_matrix(rows.multiply(weights[:, None]))
    return sp.csr_matrix((product + product.T) / 2)


def at_nodes(values: Array, nodes: Array, width: int) -> Sparse:
    """The sparse matrix whose row i has ``values[i]`` in the columns ``nodes[i]``."""
    rows = np.arange(len(nodes)).repeat(nodes.shape[1])
    return sp.csr_matrix((values.ravel(), (rows, nodes.ravel())), (len(nodes), width))
