"""Unsymmetric and lightly damped models, on which the automatic method is tested and measured."""

import numpy as np
import scipy.sparse as sp

import tbmor
from tbmor.systems.system import BilinearSystem


def convection(k: int = 40, peclet: float = 200.0) -> BilinearSystem:
    """Upwind convection along x with weak diffusion, on k × k cells: far from normal.

    Two inputs feed the halves of the inflow and scale a reaction there; three outputs average
    over stripes downstream. The band of interest is 0.01 to 100 rad/s.
    """
    one = sp.identity(k)
    diffusion = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (k, k)) * k**2 / peclet
    transport = sp.diags([1.0, -1.0], [-1, 0], (k, k)) * k
    A = sp.kron(one, diffusion + transport) + sp.kron(diffusion + 0.3 * transport, one)
    y, x = (np.indices((k, k)).reshape(2, -1) + 0.5) / k
    halves = [y < 0.5, y > 0.5]
    return tbmor.first_order(
        A=A,
        N=[sp.diags(-1.0 * (half & (x < 0.6))) for half in halves],
        B=np.column_stack([k * (half & (x < 1 / k)) for half in halves]),
        C=np.array([(abs(x - at) < 0.1) / k**2 for at in (0.1, 0.5, 0.9)]),
    )


def string(n: int = 300, damping: float = 1e-3) -> BilinearSystem:
    """A string of uneven mass and springs with sharp resonances. The band is 1 to 60 rad/s."""
    generator = np.random.default_rng(0)
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * n**2
    M = sp.diags(1 + 0.3 * generator.random(n))
    ports = sp.identity(n, format="csr")[[n // 7, (3 * n) // 5]]
    springs = [sp.diags(1.0 * (np.arange(n) // (n // 2) == j)) for j in range(2)]
    D = 20 * damping * M + damping / 20 * K
    return tbmor.second_order(M=M, D=D, K=K, B=ports.T, Cp=ports + ports[::-1] / 3, Np=springs)


def in_first_order(system: BilinearSystem) -> BilinearSystem:
    """The companion form of a second-order model, where one side does not keep stability."""
    M, D, K = (t.matrix for t in system.K)
    (B,), (C,), one = system.B, system.C, sp.identity(system.n)
    return tbmor.first_order(
        E=sp.block_diag([one, M]),
        A=sp.bmat([[None, one], [-K, -D]]),
        N=[sp.kron([[0, 0], [1, 0]], N_j.terms[0].matrix) for N_j in system.N],
        B=sp.kron([[0], [1]], B.matrix),
        C=sp.kron([[1, 0]], C.matrix),
    )
