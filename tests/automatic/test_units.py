"""The same answer in any units."""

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


def check_invariance(name, seed, plain, comm=None):
    system, band = MODELS[name]()
    scaled, u, y, t = in_other_units(system, seed)
    other_band = (band[0] / t, band[1] / t)
    result = tbmor.reduce_with_report(scaled, band=other_band, tolerance=TOLERANCE, comm=comm)
    assert result.estimate.reached and result.stability.stable
    assert channel_error(system, result.rom, band, u, y, t) < 3 * TOLERANCE
    assert abs(result.rom.n - plain.n) <= 0.15 * plain.n + 1
    found = tbmor.validate(scaled, result.rom, band=other_band, grid=9, comm=comm)
    assert found.err_channel < 3 * TOLERANCE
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
@pytest.mark.parametrize("name", list(MODELS)[:2])
def test_without_the_scaling_they_do(name, monkeypatch):
    plain = plainly(name)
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
    assert channel_error(plain, rom, (1e-3, 0.3)) < 3 * TOLERANCE and rom.n < 20


def test_a_channel_that_is_zero_costs_no_states_and_is_named():
    result = tbmor.reduce_with_report(tbmor.example("mass-spring"), tolerance=1e-3)
    assert result.rom.n < 20 and "from input 2 to output 1" in result.estimate.caveats[0]
