"""The modes of both models over the range, against a dense eigensolver and a rotor's formula."""

import numpy as np
import pytest
import scipy.linalg as la
from beams import cantilever
from support import in_process

import tbmor
from tbmor.analysis.validation.modes import sweeps_of_modes
from tbmor.engines import open_engine
from tbmor.systems.admissible import range_of

STIFFNESSES = (np.arange(1.0, 13) * 10) ** 2


def discs(count):
    """Each tilts in two planes, and has a polar inertia of a tenth of its diametral one."""
    K = np.diag(STIFFNESSES[:count].repeat(2))
    G = 0.1 * np.kron(np.eye(count), [[0, 1], [-1, 0]])
    ports = np.ones((2 * count, 1))
    matrices = {"M": np.eye(2 * count), "D": 0.4 * np.eye(2 * count), "K": K, "G": G}
    return matrices | {"B": ports, "C": ports.T}


def sweeps(system, rom, ranges, comm=None):
    with open_engine(system, comm) as engine:
        return sweeps_of_modes(engine, rom, range_of(system, ranges), 1e4)


def loaded(matrices):
    np.savez("rotor.npz", **matrices)
    return tbmor.load("rotor.npz")


def test_a_speed_splits_each_mode_into_a_forward_and_a_backward_whirl(here):
    (sweep,) = sweeps(loaded(discs(12)), loaded(discs(4)), [(0, 1), (0, 50)])
    assert sweep.is_speed and [port.name for port in sweep.inputs] == ["speed"]
    for modes in (sweep.full, sweep.reduced):
        for speed in (25, 50):
            # In complex coordinates a disc has s² + (d − 0.1 i speed) s + k = 0.
            roots = np.concatenate([np.roots([1, 0.4 - 0.1j * speed, k]) for k in STIFFNESSES[:4]])
            right = np.sort_complex(abs(roots.imag) + 1j * roots.real)
            found = modes.poles[modes.places == speed]
            assert found.imag + 1j * found.real == pytest.approx(right, rel=1e-6)


def test_many_dampers_are_swept_together_and_the_full_model_has_its_own_modes(comm):
    M, K, B, C = cantilever(10)
    dampers = [np.diag(np.eye(20)[k]) for k in (6, 10, 14, 18)]
    options = {"M": M, "D": 1e-5 * K, "B": np.c_[B, np.zeros((20, 4))], "Cp": C}
    N = [None, *(-damper for damper in dampers)]
    system, stiffer = (tbmor.second_order(K=x, Nv=N, **options) for x in (K, 1.1 * K))
    (sweep,) = sweeps(system, stiffer, [(0, 1)] + [(0, 0.2)] * 4, comm)
    assert len(sweep.inputs) == 4 and not sweep.is_speed
    D = 1e-5 * K + 0.1 * sum(dampers)
    poles = la.eigvals(np.block([[0 * M, np.eye(20)], [-la.solve(M, K), -la.solve(M, D)]]))
    right = sorted(poles[poles.imag > 0], key=abs)[:8]
    assert sweep.full.poles[sweep.full.places == 0.5] == pytest.approx(right, rel=1e-6)


def test_a_skew_stiffness_is_no_speed():
    K = np.diag([100.0, 400.0])
    options = {"M": np.eye(2), "D": 0.4 * np.eye(2), "B": np.ones((2, 1)), "Cp": np.ones((1, 2))}
    system = tbmor.second_order(K=K, Np=[[[0, 1], [-1, 0]]], **options)
    (sweep,) = sweeps(system, system, [(0, 1)])
    assert not sweep.is_speed


def test_a_model_that_does_not_vibrate_has_no_modes():
    system = tbmor.example("cooled-plate", 25).in_memory()
    assert sweeps(system, system, [(0, 100)]) == []


def test_validate_draws_the_modes(here):
    np.savez("rotor.npz", **discs(2))
    in_process("run --model rotor.npz --method stt --band 1Hz 10Hz --points 2")
    check = "validate --grid 2 --no-simulation --input-range=0:1,0:50"
    assert "modes.png" in in_process(check, status=(0, 3))
    assert (here / "tbmor-output/modes.png").read_bytes().startswith(b"\x89PNG")
    assert "modes.png" not in in_process(check, "--poles", 0, status=(0, 3))
