"""Every part of Theorems 1 to 3 and Corollaries 2 to 4, at three levels, each with a control.

The forms are the modified transfer functions (the theorems), the blockwise ones (the corollaries)
and the matrix ones. Part (a) is one-sided from the right, (b) from the left, and (c) mixed.
"""

import itertools
from functools import cache

import numpy as np
import pytest
import reference
from support import gap

import tbmor

HOLDS, FAILS = 1e-8, 1e-5
SIGMA, VARSIGMA = [0.5 + 1j, 0.3 + 2j, 1.2 - 0.5j], [0.8 - 1.5j, 0.4 + 0.6j, 1.5 + 0.2j]
d, delta = [[0.3 + 1j, 1], [-1, 0.5j]], [[1j, 0.7], [0.2, -1 + 1j]]
z = [0.9 - 0.4j, -0.6j]

pytestmark = [
    pytest.mark.filterwarnings("ignore::tbmor.ReductionWarning"),
    pytest.mark.parametrize("form", ["modified", "blockwise", "matrix"]),
    pytest.mark.parametrize("hermite", [False, True], ids=["Lagrange", "Hermite"]),
    pytest.mark.parametrize("real", [False, True], ids=["complex", "real"]),
]


@cache
def full_system(form, real):
    return reference.general_system(
        n={"modified": 40, "blockwise": 60}.get(form, 110), p=2, real=real
    )


class Case:
    def __init__(self, form, hermite, real, comm):
        self.form, self.comm, self.system = form, comm, full_system(form, real)
        self.ell, self.nu = ([1, 2, 1], [1, 0, 2]) if hermite else ([0, 0, 0], [0, 0, 0])
        if form == "matrix" and hermite:
            self.ell, self.nu = [1, 0, 1], [0, 1, 1]
        self.b, self.c = ("all", "all") if form == "matrix" else ([1, 0.5 - 2j], [1j, -0.8])

    def chain(self, points, direction, scalings, orders):
        return tbmor.Chain(
            points, direction, scalings if self.form == "modified" else "all", orders
        )

    def reduce(self, right=None, left=None):
        result = tbmor.reduce_with_report(
            self.system,
            right=[self.chain(right[0], self.b, *right[1:])] if right else [],
            left=[self.chain(left[0], self.c, *left[1:])] if left else [],
            comm=self.comm,
        )
        self.rom = result.rom
        assert self.rom.n < self.system.n and self.rom.real == self.system.real
        assert result.conditions.largest_mismatch < HOLDS

    def mismatch(self, points, scalings, orders, *, right=False, left=False):
        values = []
        for system in (self.rom, self.system):
            G = reference.G(system, points, scalings if self.form == "modified" else None, orders)
            if right and self.form != "matrix":
                G = G @ np.kron(np.eye(G.shape[1] // 2), np.array(self.b)[:, None])
            values.append(np.conj(self.c) @ G if left and self.form != "matrix" else G)
        return gap(*values)


@pytest.fixture
def case(form, hermite, real, comm):
    return Case(form, hermite, real, comm)


def right_orders(ell):
    return [[*ell[:q], j] for q in range(3) for j in range(ell[q] + 1)]


def left_orders(nu):
    return [[i, *nu[q + 1 :]] for q in range(3) for i in range(nu[q] + 1)]


def test_part_a(case):
    case.reduce(right=(SIGMA, d, case.ell))
    for orders in right_orders(case.ell):
        k = len(orders)
        assert case.mismatch(SIGMA[:k], d[: k - 1], orders, right=True) < HOLDS
    assert case.mismatch(SIGMA, d, [*case.ell[:2], case.ell[2] + 1], right=True) > FAILS
    assert case.mismatch(SIGMA[1:2], [], [0], right=True) > FAILS
    if case.form != "matrix":
        assert case.mismatch(SIGMA[:1], [], [0]) > FAILS  # another direction
    if case.form == "modified":
        assert case.mismatch(SIGMA, [d[0], z], case.ell, right=True) > FAILS


def test_part_b(case):
    case.reduce(left=(VARSIGMA, delta, case.nu))
    for orders in left_orders(case.nu):
        k = len(orders)
        assert case.mismatch(VARSIGMA[-k:], delta[3 - k :], orders, left=True) < HOLDS
    assert case.mismatch(VARSIGMA, delta, [case.nu[0] + 1, *case.nu[1:]], left=True) > FAILS
    assert case.mismatch(VARSIGMA[:1], [], [0], left=True) > FAILS


def test_part_c_with_chains_of_different_lengths(case):
    case.reduce(right=(SIGMA, d, case.ell), left=(VARSIGMA[1:], delta[1:], case.nu[1:]))
    lefts = [orders for orders in left_orders(case.nu) if len(orders) < 3]
    pairs = list(itertools.product(right_orders(case.ell), lefts))
    for first, last in pairs if case.form == "modified" else pairs[::5] + pairs[-1:]:
        q, eta = len(first), len(last)
        points, scalings = SIGMA[:q] + VARSIGMA[-eta:], [*d[: q - 1], z, *delta[3 - eta :]]
        assert case.mismatch(points, scalings, first + last, right=True, left=True) < HOLDS
    unpromised = case.mismatch([VARSIGMA[2], SIGMA[0]], [z], [0, 0], right=True, left=True)
    assert unpromised > FAILS


def test_equal_chains_match_the_gradient(case):
    def gradient_mismatches():
        for step in np.eye(3, dtype=int):
            yield case.mismatch(SIGMA, d, list(case.ell + step), right=True, left=True)
        for level, unit in itertools.product(
            range(2), np.eye(2) if case.form == "modified" else ()
        ):
            scalings = [unit if j == level else d[j] for j in range(2)]  # G is linear in each d
            yield case.mismatch(SIGMA, scalings, case.ell, right=True, left=True)

    chain = (SIGMA, d, case.ell)
    case.reduce(right=chain, left=chain)
    assert max(gradient_mismatches()) < HOLDS
    second = [case.ell[0] + 2 + case.ell[0], case.ell[1] + 1, case.ell[2] + 1]
    assert case.mismatch(SIGMA, d, second, right=True, left=True) > FAILS
    case.reduce(right=chain)
    assert min(gradient_mismatches()) > FAILS
