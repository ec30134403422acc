"""A model with its inputs held at u, which is linear: K_u(s) = K(s) − Σ u_j N_j(s)."""

import numpy as np

from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem


def frozen(system: BilinearSystem, u: Array) -> BilinearSystem:
    """The linear system with K_u in place of K."""
    K = [t.times(factor) for factor, t in system.frozen_terms(u.tolist()) if factor]
    return BilinearSystem(K, system.B, system.C)


def coupled_inputs(system: BilinearSystem, box: InputRange) -> Array:
    """Marks the inputs that vary in time and act through N."""
    return box.varying & ~box.is_parameter & bilinear_inputs(system)


def drives(system: BilinearSystem, box: InputRange, u: Array) -> Array:
    """What the response at the frozen inputs u is applied to, as columns of m channels.

    The first column is u itself. Each further one is the swing of a linear input across its range.
    Of separate inputs, u says which one is on.
    """
    linear = box.varying & ~box.is_parameter & ~bilinear_inputs(system)
    each_alone = np.eye(system.m, dtype=bool)[linear]
    high_ends = np.where(box.separate, u, box.high)
    at_low = system.laws.complete(np.where(each_alone, box.low, u))
    at_high = system.laws.complete(np.where(each_alone, high_ends, u))
    return np.column_stack([system.laws.complete(u), (at_high - at_low).T])


def generic_vector(n: int) -> Array:
    """A start for an iteration: always the same, and orthogonal to no eigenvector by symmetry."""
    return np.cos(np.arange(n) ** 2)
