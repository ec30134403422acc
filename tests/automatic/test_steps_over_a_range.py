"""Over a range and without a band, the tolerance holds from the first instant to rest."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import DATA, cli, in_process, needs_data, report

import tbmor

pytestmark = pytest.mark.filterwarnings("error::tbmor.ReductionWarning")
TOLERANCE = 1e-3
RANGE = [(0, 2), (0, 5)]  # of a load, and of a film that acts through N alone
DEFAULTS = DATA / "user-files" / "defaults"


def random_dissipative(seed, decades, n=60):
    """A + Aᵀ < 0 and N ≤ 0, with rates from 1 upwards. Modes of all rates matter alike."""
    generator = np.random.default_rng(seed)
    roots = np.sqrt(np.geomspace(1, 10.0**decades, n))
    loss, turning = generator.standard_normal((2, n, n)) / np.sqrt(n)
    core = np.eye(n) / 2 + loss @ loss.T / 2 + (seed % 2) * (turning - turning.T) / 2
    film = generator.standard_normal(n) / np.sqrt(n)
    return tbmor.first_order(
        A=-roots[:, None] * core * roots,
        N=[None, -np.outer(film, film)],
        B=np.outer(roots * generator.standard_normal(n), [1, 0]),
        C=generator.standard_normal((2, n)) * roots,
    )


def cooled_rod(n=80):
    """Heated at one end, which then warms like √t, and cooled by a film at the other."""
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="lil") * n**2
    A[0, 0] = -(n**2)
    A[-1, -1] = -(n**2) - n
    film = sp.diags(-n * np.eye(n)[-1])
    B = np.outer(n * np.eye(n)[0], [1, 0])
    return tbmor.first_order(A=A, N=[None, film], B=B, C=np.eye(n)[[0, n // 3]])


def responses(system, before, after, times):
    """By matrix exponentials: at rest under the inputs ``before``, which then switch."""
    system = system.in_memory()
    K, E, B, C = (
        sp.csr_matrix(x).toarray().real
        for x in (system.K(0), system.K(0, 1), system.B(0), system.C(0))
    )
    film = sp.csr_matrix(system.N[1](0)).toarray().real
    start, rest = (la.solve(K - u[1] * film, B @ u) for u in (before, after))
    generator = la.solve(E, after[1] * film - K)
    return np.array([C @ (rest + la.expm(t * generator) @ (start - rest)) for t in times])


def switching_error(system, rom, first):
    """Over the switches between all corners, as a share of each output's peak."""
    times = np.geomspace(first, 100, int(3 * np.log10(100 / first)))
    switches = list(itertools.permutations(itertools.product(*RANGE), 2))
    y, small = (
        np.concatenate([responses(x, *np.array(switch, float), times) for switch in switches])
        for x in (system, rom)
    )
    return (abs(small - y).max(axis=0) / abs(y).max(axis=0)).max()


@pytest.mark.parametrize(("seed", "decades"), [(1, 4), (2, 10), (3, 10)])
def test_random_dissipative_models_hold_their_switches_and_their_rest(seed, decades):
    system = random_dissipative(seed, decades)
    result = tbmor.reduce_with_report(system, input_range=RANGE, tolerance=TOLERANCE)
    assert result.estimate.reached and result.rom.n < system.n
    assert switching_error(system, result.rom, 10.0 ** (-decades - 3)) <= TOLERANCE


def test_a_heated_surface_is_right_in_its_first_instants(comm):
    rom = tbmor.reduce(cooled_rod(), input_range=RANGE, tolerance=TOLERANCE, comm=comm)
    assert switching_error(cooled_rod(), rom, 1e-8) <= TOLERANCE


@pytest.fixture(scope="module")
def for_slow_switches():
    return tbmor.reduce(cooled_rod(), input_range=RANGE, band=(1, 3), tolerance=TOLERANCE)


def test_a_band_does_not_hold_the_first_instants(for_slow_switches):
    assert switching_error(cooled_rod(), for_slow_switches, 1e-8) > 3 * TOLERANCE


def test_validate_fails_a_model_that_claims_instant_switches_wrongly(for_slow_switches):
    assert tbmor.validate(cooled_rod(), for_slow_switches, input_range=RANGE).err_range <= TOLERANCE
    claim = for_slow_switches.validity._replace(instant=True)
    boasting = for_slow_switches.replace(validity=claim)
    assert tbmor.validate(cooled_rod(), boasting, input_range=RANGE).err_range > 3 * TOLERANCE


def test_simulate_warns_once_of_a_switch_that_is_too_fast(for_slow_switches):
    def square_wave(t):
        return [2.0 * (t % 1 < 0.5), 0]

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        tbmor.simulate(for_slow_switches, square_wave, end=3, step=0.01)
    assert ["changes faster" in str(x.message) for x in said] == [True]
    tbmor.simulate(for_slow_switches, lambda t: [1 - np.cos(t), 0], end=3, step=0.01)


def test_the_lower_end_of_a_band_does_not_cut_off_the_rest():
    rom = tbmor.reduce(cooled_rod(), input_range=RANGE, band=(1e3, 1e4), tolerance=TOLERANCE)
    hottest = np.array([2.0, 0.0])
    y, small = (responses(x, hottest, hottest, [0]) for x in (cooled_rod(), rom))
    assert small == pytest.approx(y, rel=TOLERANCE)


def test_a_bilinear_model_needs_a_range_or_a_band(here):
    tbmor.save(cooled_rod(), "rod.h5")
    said = in_process("run --model rod.h5", status=2)
    assert "bilinear in u2" in said and "--input-range" in said and "--band" in said
    assert "reached" not in in_process("run --model rod.h5 --order 6 --output order")
    assert "reached for small inputs only" in in_process("run --model rod.h5 --band 0.1 100")
    with pytest.warns(tbmor.ReductionWarning, match="u2"):
        tbmor.simulate(tbmor.load("tbmor-output/rom.h5"), [0, 1e3], end=1, step=0.1)


def with_output_of(power):
    """A chain of masses, whose output is that derivative of the driven mass's position."""
    n = 210
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * n**2
    one = sp.identity(n)
    terms = [tbmor.term(one, power=2), tbmor.term(one + K / 100, power=1), tbmor.term(K)]
    output = [tbmor.term(np.eye(1, n), power=power)]
    return tbmor.BilinearSystem(terms, np.eye(n, 1), output)


def test_an_output_that_follows_the_fastest_rates_is_named_before_any_solve(here):
    tbmor.save(with_output_of(2), "chain.h5")
    said = in_process("run --model chain.h5 --input-range=0:1 --dry-run")
    assert "the output y1 follows an instant switch" in said and "--band" in said


def test_an_output_that_a_switch_makes_infinite_needs_a_band():
    with pytest.raises(tbmor.InputError, match="y1 contains the derivative of an input.*`band="):
        tbmor.reduce(with_output_of(3), input_range=(0, 1))


@needs_data
@pytest.mark.parametrize("ranks", [1, 3])
def test_the_device_settles_where_it_should_whatever_the_band(ranks, here):
    options = "--input-range=0:30,0:100 --absolute-tolerance 0.1 --band 1Hz 1kHz"
    cli(f"run {options} --model", DEFAULTS / "device.mat", ranks=ranks)
    assert report()["estimate"]["reached"]
    hottest = np.array([30.0, 0.0])
    at_rest = responses(tbmor.load("tbmor-output/rom.h5"), hottest, hottest, [0])
    assert at_rest.max() == pytest.approx(141.8, abs=0.15)
