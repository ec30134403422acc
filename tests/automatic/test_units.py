"""The same answer in any units."""

import warnings

import hard_models
import numpy as np
import pytest
import reference
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gap

import tbmor
from tbmor.engines.scaling import units

# model, band
MODELS = {
    "first-order": lambda: (tbmor.example("cooled-plate", 64), (0.1, 100)),
    "second-order": lambda: (hard_models.string(60, damping=0.1), (1, 10)),
    "time-delay": lambda: (tbmor.example("heated-rod", 50), (0.01, 10)),
    "unsymmetric": lambda: (
        reference.structured("first-order", n=40, real=False).replace(N=None, D=None),
        (0.1, 10),
    ),
    "flow": lambda: (hard_models.convection(10, 60).replace(N=None), (0.1, 10)),
}
TOLERANCE = 1e-3


def in_other_units(system, seed, decades=16):
    """The system with equations, states, inputs, outputs and time scaled; and the last three."""
    generator = np.random.default_rng(seed)
    R, S, u, y, (t,) = (
        10 ** generator.uniform(-decades / 2, decades / 2, k)
        for k in (system.n, system.n, system.m, system.p, 1)
    )

    def scaled(F, left, right):
        return [
            tbmor.term(
                sp.diags(left) @ x.matrix @ sp.diags(right) * t**c.power,
                scale=c.scale,
                power=c.power,
                delay=c.delay * t,
            )
            for x in F
            for c in [x.coefficient]
        ]

    system = system.in_memory()
    N = [scaled(N_j, w * R, S) for w, N_j in zip(u, system.N, strict=True)]
    D = None if system.D is None else y[:, None] * system.D * u
    return (
        tbmor.BilinearSystem(
            scaled(system.K, R, S), scaled(system.B, R, u), scaled(system.C, y, S), N, D
        ),
        u,
        y,
        t,
    )


def channel_error(system, rom, band, u=1, y=1, t=1):
    """Of each entry of G1 against its own size, down to a thousandth of its peak."""
    omegas = np.geomspace(*band, 41)
    G = np.array([reference.G(system.in_memory(), [1j * w]) for w in omegas])
    small = np.array([reference.G(rom, [1j * w / t]) / np.outer(y, u) for w in omegas])
    return (abs(small - G) / np.maximum(abs(G), 1e-3 * abs(G).max(axis=0))).max()


def with_residue(system, seed):
    """With a few entries at the level of rounding in each term of K, where there were none."""
    generator, n = np.random.default_rng(seed), system.n

    def dusted(label, t):
        if label != "K":
            return t.matrix
        dust = sp.csr_matrix(
            (generator.uniform(-1, 1, 5), generator.integers(n, size=(2, 5))), (n, n)
        )
        return sp.csr_matrix(t.matrix) + 1e-17 * abs(t.matrix).max() * dust

    return system.in_memory().map(dusted)


def check_invariance(name, seed, plain, comm=None):
    system, band = MODELS[name]()
    scaled, u, y, t = in_other_units(with_residue(system, seed), seed)
    other_band = (band[0] / t, band[1] / t)
    result = tbmor.reduce_with_report(scaled, band=other_band, tolerance=TOLERANCE, comm=comm)
    assert result.estimate.reached and result.stability.stable
    assert channel_error(system, result.rom, band, u, y, t) < TOLERANCE
    assert abs(result.rom.n - plain.n) <= 0.15 * plain.n + 1
    found = tbmor.validate(scaled, result.rom, band=other_band, grid=9, comm=comm)
    assert found.err_channel < TOLERANCE
    slowest, poles = (tbmor.stability(x).poles for x in (system, scaled))
    assert np.abs(t * poles[:, None] - slowest[0]).min() < 1e-7 * abs(slowest[0])
    return scaled, result, t


def plainly(name):
    system, band = MODELS[name]()
    return tbmor.reduce(system, band=band, tolerance=TOLERANCE)


@pytest.mark.parametrize("name", MODELS)
def test_units_change_nothing(name):
    plain = plainly(name)

    @settings(max_examples=2)
    @given(st.integers(0, 2**32))
    def check(seed):
        check_invariance(name, seed, plain)

    check()


@pytest.mark.filterwarnings("ignore")
def test_without_the_scaling_they_do(monkeypatch):
    plain = plainly(name := "first-order")
    monkeypatch.setattr(units, "find_units", lambda *_: None)
    with pytest.raises((AssertionError, tbmor.TbmorError)):
        check_invariance(name, 0, plain)


def test_bases_poles_band_and_time_response_in_other_units(comm):
    system = tbmor.example("mass-spring", 40)
    scaled, u, y, t = in_other_units(system, 1)
    result = tbmor.reduce_with_report(scaled, method="mtx", points=2, levels=1, comm=comm)
    low, high = np.multiply(result.settings.band, t)
    assert 1e-3 < low < 0.05 and 0.3 < high < 4
    V, W = (np.vstack(comm.allgather(x)) if comm else x for x in (result.V, result.W))
    assert gap(W.T @ (scaled.K(1j / t) @ V), result.rom.K(1j / t)) < 1e-9
    poles = tbmor.dominant_poles(scaled, 2, comm=comm)
    assert abs(poles) * t == pytest.approx(abs(tbmor.dominant_poles(system, 2)), rel=1e-6)
    response = tbmor.simulate(scaled, 1 / u, end=20 * t, step=t, comm=comm).y / y
    assert gap(response, tbmor.simulate(system, 1, end=20, step=1).y) < 1e-9


def test_a_range_in_other_units():
    system = tbmor.example("cooled-plate", 64)
    scaled, u, y, t = in_other_units(system, 2)
    pairs = [(0, 100 / w) for w in u]
    rom = tbmor.reduce(scaled, band=(0.1 / t, 100 / t), input_range=pairs, tolerance=TOLERANCE)
    plain = tbmor.reduce(system, band=(0.1, 100), input_range=(0, 100), tolerance=TOLERANCE)
    assert abs(rom.n - plain.n) <= 0.15 * plain.n + 1
    back = rom.map(
        lambda label, x: (
            x.matrix
            / (
                u
                if label == "B"
                else u[int(label[1]) - 1]
                if label[0] == "N"
                else t**x.coefficient.power
            )
        )
    )
    same = system.replace(C=np.diag(y) @ system.C(0).real)
    assert reference.switching_error(same, back, (0, 100), 0.05) < TOLERANCE


def test_parts_that_only_the_ports_join_are_set_against_each_other(comm):
    A = np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30)
    b, c = np.eye(30, 1, -3), np.eye(1, 30, 9)
    plain, apart = (
        tbmor.first_order(
            A=la.block_diag(A, 7 * A), B=np.vstack([b, k * b]), C=np.hstack([c, c / k])
        )
        for k in (1, 1e15)
    )
    rom = tbmor.reduce(apart, band=(1e-3, 0.3), tolerance=TOLERANCE, comm=comm)
    assert channel_error(plain, rom, (1e-3, 0.3)) < TOLERANCE and rom.n < 20


@pytest.mark.parametrize("entry", [(40, 3), (3, 40)])
def test_residue_between_two_parts_changes_neither_the_result_nor_the_band(entry, comm):
    A = la.block_diag(40 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40)), -np.eye(3))
    ports = {"B": np.eye(43, 1, -5) + np.eye(43, 1, -40), "C": np.eye(1, 43, 9) + np.eye(1, 43, 40)}
    system, plain = (
        tbmor.first_order(A=A + x * np.outer(*np.eye(43)[[*entry]]), **ports) for x in (1e-17, 0)
    )
    result, other = (tbmor.reduce_with_report(x, comm=comm) for x in (system, plain))
    assert result.settings.band == other.settings.band and result.rom.n == other.rom.n
    assert channel_error(plain, result.rom, result.settings.band) < TOLERANCE


@pytest.mark.parametrize("options", [{}, {"input_range": (0, 1)}])
@pytest.mark.parametrize("offset", [0, 1e-19])
def test_an_output_counts_as_zero_only_where_it_is(offset, options, monkeypatch):
    """The second output is the difference of two like states, and an offset in a third."""
    A = la.block_diag(*[np.eye(9, k=1) + np.eye(9, k=-1) - 3 * np.eye(9)] * 2, -1)
    B, C = np.eye(19)[[0, 9, 18]].T @ [1, 1, offset], np.eye(19)[[4, 18]]
    C[1] += (np.eye(19)[2] - np.eye(19)[11]) * (not offset)
    monkeypatch.setattr(units, "find_units", lambda *_: None)  # which would make the offset large
    system = tbmor.first_order(A=A, B=B[:, None], C=C)
    with warnings.catch_warnings(record=True):
        result = tbmor.reduce_with_report(system, band=(0.1, 10), tolerance=1e-3, **options)
    assert result.estimate.reached is (not offset)
    assert not offset or "y2 is not zero" in result.estimate.reason


def test_validate_takes_no_small_output_for_zero(monkeypatch):
    monkeypatch.setattr(units, "find_units", lambda *_: None)
    system = tbmor.first_order(A=-np.eye(2), B=[[1], [1e-19]], C=[[0, 1]])
    wrong = tbmor.first_order(A=[[-1]], B=[[2e-19]], C=[[1]])
    found = tbmor.validate(system, wrong, band=(0.1, 10), grid=4, input_range=(0, 1))
    assert min(found.err_G1, found.err_channel, found.err_range) > 0.99
    assert found.plain["err_G1"] == pytest.approx(1)


def test_the_input_limit_does_not_follow_an_outputs_units():
    plate = tbmor.example("cooled-plate", 64).in_memory()
    other = plate.replace(C=np.diag([1e6, 1, 1, 1]) @ plate.C(0).real)
    limits = [
        tbmor.reduce_with_report(x, method="mtx", points=2).input_limit for x in (plate, other)
    ]
    assert limits[0] == pytest.approx(limits[1], rel=1e-6)


def test_a_channel_that_is_zero_costs_no_states_and_is_named():
    result = tbmor.reduce_with_report(tbmor.example("mass-spring"), tolerance=1e-3)
    assert result.rom.n < 20 and "of y1 to u2" in result.estimate.caveats[0]


def test_an_entry_that_is_exactly_zero_has_no_plain_error_but_a_floored_one():
    system = tbmor.first_order(A=-np.eye(2), B=np.eye(2), C=np.eye(2))
    wrong = tbmor.first_order(A=-np.eye(2), B=np.eye(2), C=[[1.01, 0.5], [0, 1]])
    found = tbmor.validate(system, wrong, band=(0.1, 10), grid=4)
    assert found.plain["err_channel"] == pytest.approx(0.01) and found.err_channel > 0.4
