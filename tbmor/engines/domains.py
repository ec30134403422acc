"""The *domains* of a coupled model, such as a shell and the air behind it.

In displacements and pressures, the stiffness of such a model couples the air to the shell and the
mass couples the shell to the air. A projection that mixes the two is often unstable. A basis whose
vectors each lie in one domain keeps the model's form, and with that its stability (Freund, in Model
Order Reduction, Springer, 2008).
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tbmor.engines.workspace import Workspace
from tbmor.systems.matrices import Array, Sparse

_MOST_DOMAINS = 4  # each multiplies the basis, and more suggest a flow or a cascade
_ROUNDING = 1e-9  # of the largest entry: the asymmetry that assembling and scaling leave


def domains_of(space: Workspace) -> list[Array]:
    """A mask of this rank's rows for each domain; none unless there are several. Collective.

    The stiffness is symmetric within each domain, and couples two domains one way only.
    """
    system = space.system
    if system.structure != "second-order" or space.symmetric:
        return []
    stiffnesses = [t for t in system.K if t.monomial().power == 0]
    if all(t in space.traits.symmetric for t in stiffnesses):
        return []
    own_rows = sum(t.weight(0) * sp.csr_matrix(space.block(t)) for t in stiffnesses)
    all_rows = space.team.gather(own_rows)
    numbers = space.team.first(lambda: _domain_numbers(sp.vstack(all_rows, "csr")))
    if numbers is None:
        return []
    return [space.own(numbers) == number for number in range(numbers.max() + 1)]


def _domain_numbers(K: Sparse) -> Array | None:
    """For each state; None if the model is not of that form."""
    depths = _depths(K != 0)
    if not 0 < depths.max() < _MOST_DOMAINS:
        return None
    for depth in range(depths.max() + 1):
        block = K[depths == depth][:, depths == depth]
        if abs(block - block.T).max() > _ROUNDING * abs(block).max():
            return None
    return depths


def _depths(pattern: Sparse) -> Array:
    """For each state: through how many one-way couplings in a row it feels other states. Separate
    shells around one cavity thus form one domain. Counting ends at ``_MOST_DOMAINS``.
    """
    count, parts = connected_components(pattern, connection="strong")
    feeling, felt = (parts[states] for states in pattern.nonzero())
    one_way = feeling != felt
    feeling, felt = feeling[one_way], felt[one_way]
    depths = np.zeros(count, int)
    for _ in range(_MOST_DOMAINS):
        np.maximum.at(depths, feeling, depths[felt] + 1)
    return depths[parts]
