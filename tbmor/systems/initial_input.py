"""The response to an initial state, as that to one more input."""

import numpy as np
import scipy.sparse as sp

from tbmor.systems.channels import with_inserted_channels, with_mixed_channels
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.matrices import times_right
from tbmor.systems.system import BilinearSystem


def initial_state_as_input(system: BilinearSystem) -> BilinearSystem:
    """The system with one more input, a unit step in which gives the free response from rest.

    Its column of B(s) is (K(s) − K(0)) x0 + s M v0, which for a first-order model is s E x0.
    """
    loads = []
    for t in system.K:
        c = t.monomial()
        parts = []  # pairs of a state and the coefficient that it takes with this term's matrix
        if c.power > 1 and not c.delay:
            parts.append((system.v0, Monomial(c.scale, c.power - 1)))
        if c.power or c.delay:
            parts.append((system.x0, c))
        if c.delay and not c.power:  # such a term is part of K(0) too
            parts.append((system.x0, Monomial(-c.scale)))
        for state, coefficient in parts:
            if state is not None:
                loads.append(Term(times_right(t.matrix, sp.csr_matrix(state).T), coefficient))
    return with_inserted_channels(system, system.m, [[]], loads).replace(outputs=())


def without_last_input(rom: BilinearSystem, like: BilinearSystem) -> BilinearSystem:
    """Undo :func:`initial_state_as_input` on a projection."""
    rom = rom.replace(B=rom.B.terms[: len(like.B)])
    return with_mixed_channels(
        rom,
        np.eye(rom.m, like.m),
        N=rom.N[:-1],
        parameters=like.parameters,
        inputs=like.channels[: like.m - len(like.parameters)] if like.laws else like.inputs,
        laws=like.laws,
        outputs=like.outputs,
        results=like.results,
    )
