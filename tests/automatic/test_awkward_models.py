"""Penalty rows, SI units, free bodies and such: "reached" is true, and verdicts are honest."""

import os
import signal

import awkward
import numpy as np
import pytest
import scipy.sparse as sp
from support import DATA, cli, finish, needs_data, refusal, report, start

import tbmor
from tbmor.analysis.stability.poles import verdict_on
from tbmor.engines import open_engine
from tbmor.engines.monitor import Monitor
from tbmor.reduction.job import reduce_on
from tbmor.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::tbmor.ReductionWarning")
# model, band, the largest order, the verdict
CASES = {
    "penalty": (awkward.penalty, None, 40, True),
    "two units": (awkward.two_units, (1, 1e4), 30, True),
    "silicon": (awkward.silicon_beam, (1e5, 1e8), 40, True),
    # At its floor rounding steers the samples: other seeds and BLAS kernels give 60 to 64.
    "remote sensor": (awkward.remote_sensor, (1e-3, 1e2), 67, True),
    "undamped": (lambda: awkward.cantilever(0), (10, 1e4), 16, True),
    "free": (lambda: awkward.cantilever(clamped=False), (1, 1e4), 16, True),
    "hysteretic": (lambda: awkward.cantilever(0, loss=0.03), (10, 1e4), 16, None),
    "improper": (awkward.improper, None, 40, True),
    "many modes": (awkward.many_modes, None, 100, True),
}


def responses(system, omegas):
    def dense(x):
        return x.toarray() if sp.issparse(x) else np.asarray(x)

    return np.array(
        [
            dense(system.C(s)) @ np.linalg.solve(dense(system.K(s)), dense(system.B(s)))
            for s in 1j * omegas
        ]
    )


@pytest.mark.parametrize("name", ["two units", "silicon", "hysteretic", "improper"])
def test_the_same_on_the_petsc_engine(name, comm):
    if comm is None:
        pytest.skip("runs under mpiexec")
    test_each_channel_is_within_the_tolerance(name, comm)


@pytest.mark.parametrize("name", CASES)
def test_each_channel_is_within_the_tolerance(name, comm=None):
    build, band, order, verdict = CASES[name]
    system = build()
    result = tbmor.reduce_with_report(system, band=band, tolerance=1e-4, comm=comm)
    assert result.estimate.reached and result.rom.n <= order and result.stability.stable is verdict
    G, small = (
        responses(x, np.geomspace(*result.settings.band, 151)) for x in (system, result.rom)
    )
    peaks = abs(G).max(axis=0)
    assert (abs(small - G) <= 1e-4 * np.maximum(abs(G), 1e-4 * peaks))[:, peaks > 0].all()
    assert name != "remote sensor" or result.estimate.floored[-1][1] == pytest.approx(1e2)
    assert name != "hysteretic" or "positive frequencies only" in result.stability.caveat


@pytest.mark.parametrize(
    ("build", "slowest"),
    [
        (awkward.penalty, 10),
        (lambda: awkward.penalty(2e3), 2e4),
        (lambda: awkward.cantilever(clamped=False), 316),
        (lambda: awkward.cantilever(elements=600), 49.7),
        (awkward.silicon_beam, 3.7e5),
    ],
)
def test_the_default_band_starts_below_the_slowest_physical_pole(build, slowest):
    low, high = tbmor.reduce_with_report(build(), method="stt", points=1, levels=1).settings.band
    assert slowest / 31 < low < slowest / 2 and 100 * slowest < high < 1e6 * slowest


def test_a_band_in_hertz(here):
    cli("run --example mass-spring --size 9 --method mtx --points 1 --band 10Hz 2kHz")
    assert report()["band"] == pytest.approx([20 * np.pi, 4000 * np.pi])
    assert "both ends" in refusal("run --example mass-spring --band 10 2kHz")


def test_a_fine_beam_stops_at_its_rounding_with_a_useful_model():
    system = awkward.cantilever(elements=1200)
    with pytest.warns(tbmor.ReductionWarning, match="because of rounding"):
        result = tbmor.reduce_with_report(system, band=(10, 1e4), tolerance=1e-6)
    assert result.estimate.history[-1]["factorisations"] <= 60
    omegas = np.geomspace(10, 1e4, 7)
    assert responses(result.rom, omegas) == pytest.approx(
        responses(awkward.cantilever(elements=100), omegas), rel=0.05
    )


def test_rounding_is_no_instability_but_a_small_true_one_is():
    T = np.linalg.qr(np.random.default_rng(1).standard_normal((6, 6)))[0]
    for growth, stable in ((0, True), (1e-4, False)):
        A = np.diag([0, 0, growth, -1, -50, -900]) + 30 * np.outer(np.eye(6)[0], np.eye(6)[1])
        system = tbmor.first_order(A=T @ A @ T.T, B=T, C=T, E=np.eye(6))
        assert verdict_on(system.in_memory()).stable is stable
    assert tbmor.stability(awkward.improper()).stable
    assert tbmor.stability(awkward.cantilever(clamped=False)).stable


def test_the_search_gives_signs_of_life():
    class Listener(Monitor):
        def pulse(self, message):
            heard.append(message)

    heard = []
    with open_engine(awkward.cantilever(), monitor=Listener()) as engine:
        reduce_on(engine, Settings(band=(10, 1e4)))
    assert any("searching: at order" in message for message in heard)


def test_the_search_obeys_the_signal(here):
    tbmor.save(awkward.many_modes(70), "model.h5")
    process = start("-m", "tbmor", "run", "--model", "model.h5", "--engine", "serial")
    while "searching for the reduced model" not in process.stdout.readline():
        assert process.poll() is None
    os.kill(process.pid, signal.SIGUSR1)
    assert finish(process).returncode == 75 and not (here / "tbmor-output/rom.h5").exists()
    cli("run --model model.h5 --engine serial --wall-time 0")  # nothing is left to solve
    assert report()["estimate"]["reached"] and report()["solver"]["from_checkpoints"]


@needs_data
def test_the_poles_of_a_circuit_with_a_singular_mass(here):
    model = DATA / "user-files/published/mna1.mat"
    cli("run --map C=B.T --method stt --points 4 --levels 1 --model", model)
    assert "not computed" not in cli("validate --grid 3", ranks=2).stdout
    assert len(report(name="validation.json")["dominant_poles"]["full"]) == 6
