"""A linear model without a band holds its steps, from the first instant to rest."""

import awkward
import hard_models
import numpy as np
import pytest
import reference
import scipy.linalg as la
import scipy.sparse as sp
from support import DATA, needs_data

import tbmor
from tbmor.automatic.band.tuning import BandTuning, DescentTuning, StepTuning
from tbmor.automatic.tuning import Tuning

pytestmark = pytest.mark.filterwarnings("error::tbmor.ReductionWarning")
TOLERANCE = 1e-3
NO_DESCENT = DescentTuning(flops=0)  # it only lowers the order, and takes most of the time


def reduce(system, steps=BandTuning.steps, **options):
    tuning = Tuning(band=BandTuning(descent=NO_DESCENT, steps=steps))
    return tbmor.reduce_with_report(system, tolerance=TOLERANCE, tuning=tuning, **options)


def responses(system, times):
    """By matrix exponentials: a step in each input, and last the free response from x0."""
    system = system.in_memory()
    K, E, B, C = (
        sp.csr_matrix(x).toarray().real
        for x in (system.K(0), system.K(0, 1), system.B(0), system.C(0))
    )
    n, m = B.shape
    generator = np.zeros((n + m, n + m))  # of the states, and of the inputs, which stay put
    generator[:n] = la.solve(E, np.hstack([-K, B]))
    starts = np.eye(n + m)[:, n:]
    if system.x0 is not None:
        starts = np.column_stack([starts, np.r_[system.x0, np.zeros(m)]])
    return np.array([C @ (la.expm(t * generator) @ starts)[:n] for t in times])


def in_first_order(system):
    K, D, M, B, C = (
        sp.csr_matrix(x).toarray().real
        for x in (system.K(0), system.K(0, 1), system.K(0, 2) / 2, system.B(0), system.C(0))
    )
    one = np.eye(system.n)
    return tbmor.first_order(
        E=la.block_diag(one, M),
        A=np.block([[0 * one, one], [-K, -D]]),
        B=np.vstack([0 * B, B]),
        C=np.hstack([C, 0 * C]),
    )


def step_error(system, rom, first, last):
    """The largest over the channels, each as a share of its peak."""
    times = np.geomspace(first, last, int(6 * np.log10(last / first)))
    y, small = (responses(x, times) for x in (system, rom))
    return (abs(small - y).max(axis=0) / abs(y).max(axis=0)).max()


def random_dissipative(seed, decades, n=64):
    """A + Aᵀ < 0, with rates from 1 upwards. Modes of all rates matter alike to the steps."""
    generator = np.random.default_rng(seed)
    roots = np.sqrt(np.geomspace(1, 10.0**decades, n))
    loss, turning = generator.standard_normal((2, n, n)) / np.sqrt(n)
    core = np.eye(n) / 2 + loss @ loss.T / 2 + (seed % 2) * (turning - turning.T) / 2
    m, p = generator.integers(1, 3, size=2)
    return tbmor.first_order(
        A=-roots[:, None] * core * roots,
        B=roots[:, None] * generator.standard_normal((n, m)),
        C=generator.standard_normal((p, n)) * roots,
    )


def rod(n=60, leak=1.0):
    """Heated at one end, which then warms like √t. Without a leak it never comes to rest."""
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="lil") * n**2
    A[0, 0] = -(n**2)
    A[-1, -1] = -(n**2) - n * leak
    return tbmor.first_order(A=A, B=n * np.eye(n, 1), C=np.eye(n)[[0, n // 3]])


@pytest.mark.parametrize(("seed", "decades"), [(0, 2), (1, 5), (2, 10), (3, 10)])
def test_random_dissipative_models_hold_their_steps_and_their_rest(seed, decades):
    system = random_dissipative(seed, decades)
    result = reduce(system)
    assert result.estimate.reached and result.stability.stable and result.rom.n < system.n
    assert result.estimate.err_step <= TOLERANCE
    assert step_error(system, result.rom, 10.0 ** (-decades - 3), 100) <= TOLERANCE
    at_rest, small = (reference.G(x.in_memory(), [0]) for x in (system, result.rom))
    assert small == pytest.approx(at_rest, rel=TOLERANCE)


def test_a_band_does_not_hold_them():
    system = random_dissipative(2, 10)
    rom = reduce(system, band=(0.1, 1e4)).rom
    assert step_error(system, rom, 1e-13, 100) > 10 * TOLERANCE


def test_the_free_response_is_one_more_channel(comm):
    system = rod().replace(x0=1.0 * (np.arange(60) < 15))
    result = reduce(system, comm=comm)
    assert result.estimate.reached and result.rom.m == 1
    assert step_error(system, result.rom, 1e-8, 100) <= TOLERANCE


def test_a_pole_at_the_origin_holds_until_the_others_have_died():
    system = rod(leak=0.0)
    result = reduce(system)
    assert result.estimate.reached and result.stability.stable
    assert step_error(system, result.rom, 1e-8, 2) <= TOLERANCE


@pytest.mark.parametrize("drift", [BandTuning.steps.drift, 0.1])
def test_a_free_beam_drifts_as_it_should_while_it_rings(drift):
    """With the larger ``drift`` the grid stops short, and only the check in time sees the error."""
    system = awkward.cantilever(1e-4, clamped=False, elements=8)
    result = reduce(system, steps=StepTuning(drift=drift))
    assert result.estimate.reached
    assert step_error(in_first_order(system), in_first_order(result.rom), 1e-6, 1) <= TOLERANCE


def test_a_surrogate_that_need_not_be_stable_is_no_reference_in_time(comm):
    system = hard_models.in_first_order(hard_models.string(40, damping=0.3)).replace(N=None)
    result = reduce(system, comm=comm)
    assert result.estimate.reached and result.stability.stable
    assert step_error(system, result.rom, 1e-5, 100) <= TOLERANCE


@pytest.mark.parametrize("pole", [0.5, 5e3])
def test_an_unstable_model_is_reached_without_its_steps(pole):
    stable = rod().in_memory()
    system = tbmor.first_order(
        A=sp.block_diag([-stable.K(0).real, [[pole]]]),
        B=np.vstack([stable.B(0).real, [[1]]]),
        C=np.hstack([stable.C(0).real, [[pole], [0]]]),
    )
    with pytest.warns(tbmor.ReductionWarning, match="unstable"):
        result = reduce(system)
    assert result.estimate.reached and result.estimate.err_step is None
    assert result.stability.poles[0] == pytest.approx(pole, rel=1e-2)
    assert not result.rom.validity.instant or "the steps" in result.estimate.caveats[-1]


def test_hysteretic_damping_has_no_steps_and_says_so():
    estimate = reduce(awkward.cantilever(0, loss=0.03, elements=8)).estimate
    assert estimate.reached and estimate.err_step is None
    assert "the steps, since hysteretic damping" in estimate.caveats[-1]


@needs_data
def test_the_housing_stays_above_ambient_and_keeps_its_gain_margin():
    system = tbmor.load(DATA / "user-files/defaults/housing.mat")
    rom = tbmor.reduce(system)
    y = responses(rom, np.geomspace(1e-8, 1e6, 100))
    assert rom.n <= 32 and (y > -TOLERANCE * y.max(axis=0)).all()
    case = np.array([reference.G(rom, [1j * w])[1, 0] for w in np.geomspace(1, 1e3, 2000)])
    crossover = np.argmax(np.unwrap(np.angle(case)) < -np.pi)
    assert 1 / abs(case[crossover]) == pytest.approx(60.3, rel=0.02)
