"""Models of the kinds that engineers export, built from their equations."""

import numpy as np
import scipy.sparse as sp

import tbmor


def beam(elements=30, *, clamped=True, stiffness=200.0, mass=1.0, length=1.0):
    """M and K of an Euler-Bernoulli beam, and the unit vector of its tip's deflection."""
    h = length / elements
    k = (
        np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
        * stiffness
        / h**3
    )
    m = (
        np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
        * mass
        * h
        / 420
    )
    index, units = 2 * np.arange(elements)[:, None] + np.arange(4), np.outer(*[[1, h, 1, h]] * 2)
    where = (index.repeat(4, axis=1).ravel(), np.tile(index, 4).ravel())
    M, K = (
        sp.csr_matrix((np.tile((x * units).ravel(), elements), where))[2 * clamped :, 2 * clamped :]
        for x in (m, k)
    )
    return M, K, np.eye(M.shape[0], 1, 2 - M.shape[0])


def cantilever(damping=1e-5, loss=0, **options):
    M, K, tip = beam(**options)
    return tbmor.second_order(M=M, D=damping * K, K=K * (1 + 1j * loss), B=tip, Cp=tip.T)


def silicon_beam():
    """In SI units and in first-order form."""
    M, K, tip = beam(16, stiffness=5e-13, mass=9e-8, length=1.5e-4)
    one, zero = sp.identity(len(tip)), 0 * tip
    A = sp.bmat([[None, one], [-K, -3e3 * M - 1e-10 * K]])
    return tbmor.first_order(
        E=sp.block_diag([one, M]), A=A, B=np.vstack([zero, tip]), C=np.hstack([tip.T, zero.T])
    )


def rod(n):
    return sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="lil") * (n + 1) ** 2


def penalty(speed=1.0, n=120):
    A = rod(n) * speed
    A[0, 0] = A[-1, -1] = -1e28
    return tbmor.first_order(A=A, B=np.eye(n)[:, [30]], C=np.eye(n)[[40]])


def two_units():
    """A temperature and a displacement, which is eight decades smaller."""
    M, K, tip = (sp.csr_matrix(x).toarray() for x in beam(4))
    F, n = np.linalg.solve(M, K), len(tip)
    A = sp.block_diag([rod(60), np.block([[0 * F, np.eye(n)], [-F, -1e-5 * F - np.eye(n)]])])
    B = sp.block_diag([1e7 * np.eye(60, 1, -20), np.vstack([0 * tip, np.linalg.solve(M, tip)])])
    return tbmor.first_order(
        A=A, B=B, C=sp.block_diag([np.eye(1, 60, 22), 1e-3 * np.hstack([tip.T, 0 * tip.T])])
    )


def remote_sensor(n=150):
    """The first state is held at the input by an algebraic row; far away the response is lost."""
    A, E = rod(n) / 1e3, sp.diags(np.r_[0, np.ones(n - 1)])
    A[0, :2] = [-1, 0]
    return tbmor.first_order(
        E=E, A=A, B=np.eye(n, 1), C=np.eye(1, n, n - 20), N=[sp.diags(-np.eye(n)[-10])]
    )


def improper(n=40, constraints=6):
    """Index two: the inputs drive constraints, and the outputs see their multipliers."""
    generator = np.random.default_rng(0)
    G = sp.csr_matrix(
        generator.standard_normal((n, constraints)) * (generator.random((n, constraints)) < 0.2)
    )
    B = generator.standard_normal((n + constraints, 2))
    E = sp.diags(np.r_[np.ones(n), np.zeros(constraints)])
    return tbmor.first_order(E=E, A=sp.bmat([[rod(n) / 50, G], [G.T, None]]), B=B, C=B.T[::-1])


def many_modes(count=50):
    generator = np.random.default_rng(0)
    omegas = np.geomspace(1, 60, count) * (1 + 0.02 * generator.random(count))
    A = sp.block_diag([[[0, 1], [-(w**2), -0.01 * w]] for w in omegas])
    B = np.kron(generator.standard_normal((count, 2)), [[0], [1]])
    C = np.kron(generator.standard_normal((2, count)), [0, 1])
    return tbmor.first_order(A=A, B=B, C=C)
