"""A viscoelastic cantilever of Hermite elements, and its step response by a matrix exponential."""

import numpy as np
import scipy.linalg as la

import tbmor

PRONY = {0.002: 0.6, 0.03: 0.4, 0.5: 0.3}  # shares of the stiffness, by their relaxation times
FRICTION = 2.0  # the damping is this times the mass


def cantilever(elements):
    """M, K, and B and C for the tip of a beam of 1 m, with EI = 50 N m² and 0.5 kg/m."""
    h = 1 / elements
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        block = np.s_[first : first + 4, first : first + 4]
        K[block] += 50 / h**3 * lengths * stiffness
        M[block] += 0.5 * h / 420 * lengths * mass
    tip = np.eye(2 * elements)[[-2]]
    return M[2:, 2:], K[2:, 2:], tip.T, tip


def viscoelastic(elements):
    M, K, B, C = cantilever(elements)
    elastic = tbmor.second_order(M=M, D=FRICTION * M, K=K, B=B, Cp=C, inputs=["F"], outputs=["tip"])
    terms = [tbmor.term(K, scale=share, relaxation=time) for time, share in PRONY.items()]
    return elastic.replace(K=[*elastic.K, *terms])


def prony_step(elements, times):
    """The tip under a unit force, mode by mode. A Maxwell arm's stretch has w′ = x′ − w / τ."""
    M, K, B, C = cantilever(elements)
    squares, modes = la.eigh(K, M)
    y = np.zeros(len(times))
    for square, mode in zip(squares, modes.T, strict=True):
        A = np.diag([0, -FRICTION, *(-1 / time for time in PRONY), 0])
        A[[0, 2, 3, 4], 1] = 1
        A[1, [0, 2, 3, 4]] = -square * np.array([1, *PRONY.values()])
        A[1, 5] = mode @ B[:, 0]
        y += C[0] @ mode * np.array([la.expm(A * t)[0, 5] for t in times])
    return y
