"""What follows from the states X and the adjoint states Z of a small model on a grid.

The second level of the response is

    G2(s_1, s_2) = Z(s_2)ᴴ Y(s_1),    Y = [N_1 X, N_2 X, …],

over the inputs that have a bilinear term. So G2 at all pairs of q frequencies takes q solves.
"""

import numpy as np

from tbmor.analysis.frequency.channels import factor_sizes
from tbmor.automatic.points import Sampled, combine, norms, side_by_side
from tbmor.engines.team import hermitian
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


def bilinear_functions(system: BilinearSystem) -> list[MatrixFunction]:
    """The N_j that are not zero."""
    return [N_j for N_j in system.N if N_j]


def second_loads(sampled: Sampled, at: Array) -> Array:
    """The stack of Y at the points with these indices."""
    X = sampled.X[at]
    products = [sampled.points.apply(N_j, X, at) for N_j in bilinear_functions(sampled.system)]
    return np.concatenate(products, axis=2)


def second_load_bounds(sampled: Sampled, at: Array) -> Array:
    """‖N_j‖ ‖X‖ for each column of Y. Where N_j lies far from an input, Y is only its rounding."""
    X_norms = norms(sampled.X[at])
    bounds = []
    for N_j in bilinear_functions(sampled.system):
        term_norms = [np.linalg.norm(t.matrix, 1) for t in N_j]
        N_norms = abs(sampled.points.weights(N_j)[at]) @ term_norms
        bounds.append(N_norms[:, None] * X_norms)
    return np.hstack(bounds)


def second_level(Z: Array, Y: Array) -> Array:
    """G2 from two stacks. Its axes are: second point, output, first point, column of Y."""
    product = hermitian(side_by_side(Z)) @ side_by_side(Y)
    return product.reshape(len(Z), Z.shape[2], len(Y), Y.shape[2])


def swap_middle(G2: Array) -> Array:
    """Between those axes and: second point, first point, output, column of Y."""
    return G2.transpose(0, 2, 1, 3)


def slopes(sampled: Sampled) -> Array:
    """Zᴴ s K′ X, which is about −s · dG1/ds beside a pole or a zero."""
    K = sampled.system.K
    weights = sampled.points.weights(K, 1) * sampled.points.s[:, None]
    return hermitian(sampled.Z) @ combine(weights, [t.matrix for t in K], sampled.X)


def output_norms(sampled: Sampled) -> Array:
    """Of the rows of C, by point and output."""
    return norms(hermitian(sampled.C))


def sizes_of_factors(sampled: Sampled) -> Array:
    """‖C‖ ‖X‖ or ‖Z‖ ‖B‖ for each entry of G1. Its rounding is a share of this."""
    return factor_sizes(norms(sampled.X), norms(sampled.Z), norms(sampled.B), output_norms(sampled))
