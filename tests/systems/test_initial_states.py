"""x0 and v0 through simulation, every method and every file; and fixing inputs."""

import h5py
import numpy as np
import pytest
import reference
import scipy.io
import scipy.linalg as la
from support import cli, gap, report

import tbmor
from tbmor.analysis.integration import spread

X0, V0 = np.cos(np.arange(40.0) / 5), np.arange(40.0) / 40
EXAMPLES = {
    "first-order": "cooled-plate",
    "second-order": "mass-spring",
    "time-delay": "heated-rod",
}


def started(structure):
    system = tbmor.example(EXAMPLES[structure], 36 if structure == "first-order" else 40)
    return system.replace(x0=X0[: system.n], v0=V0 if structure == "second-order" else None)


@pytest.mark.parametrize("dense_states", [0, 100])
@pytest.mark.parametrize("structure", reference.STRUCTURES[:3])
def test_simulation_starts_from_the_initial_state(structure, dense_states, comm, monkeypatch):
    monkeypatch.setattr(spread, "DENSE_STATES", dense_states)
    system = reference.structured(structure, real=False)
    system = system.replace(x0=X0[:12], v0=V0[:12] if structure == "second-order" else None)
    y = tbmor.simulate(system, [0.5, -1], end=1, step=0.01, comm=comm).y
    coarse, fine = (
        reference.euler(system, np.tile([0.5, -1], (100 * k, 1)), 0.01 / k)[::k] for k in (10, 20)
    )
    assert gap(y, 2 * fine - coarse) < 2e-3
    assert gap(tbmor.simulate(system.replace(x0=None), [0.5, -1], end=1, step=0.01).y, y) > 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"method": "stt", "points": 3},
        {"method": "mtx", "points": 3, "levels": 1},
        {"tolerance": 1e-4},
        {"tolerance": 1e-3, "input_range": (0, 0.1)},
    ],
    ids=["stt", "mtx", "auto", "range"],
)
@pytest.mark.parametrize("structure", EXAMPLES)
def test_every_method_keeps_the_free_response(structure, options):
    system = started(structure)
    band, h = ((0.03, 1), 0.5) if structure == "second-order" else ((0.3, 300), 0.02)
    rom = tbmor.reduce(system.replace(B=np.zeros((system.n, system.m))), band=band, **options)
    y, small = (reference.euler(x, np.zeros((100, system.m)), h) for x in (system, rom))
    assert rom.m == system.m and rom.n < system.n and gap(small[0], y[0]) < 1e-10
    assert abs(small - y).max() < (1e-3 if "tolerance" in options else 5e-2) * abs(y).max()


def test_a_two_sided_recipe_on_the_petsc_engine(comm):
    system = reference.structured("second-order", n=40).replace(x0=X0, v0=V0)
    result = tbmor.reduce_with_report(
        system, method="sft", band=(1, 3), points=2, two_sided=True, comm=comm
    )
    rom, s = result.rom, 1j

    def free(x):
        return x.C(s) @ la.solve(x.K(s), (x.K(s) - x.K(0)) @ x.x0 / s + x.K(0, 2) @ x.v0 / 2)

    assert result.conditions.lost == 0 and gap(free(rom), free(system)) < 1e-9


@pytest.mark.parametrize("name", ["rom.h5", "rom.mat", "folder"])
def test_files_keep_the_initial_state(name, here):
    tbmor.save(started("second-order"), name)
    again = tbmor.load(name)
    assert gap(again.x0, X0) < 1e-15 and gap(again.v0, V0) < 1e-15


def test_only_a_file_that_an_older_reader_would_misread_has_version_2(here):
    for system, version in ((started("first-order"), 2), (tbmor.example("heated-rod", 9), 1)):
        tbmor.save(system, "model.h5")
        with h5py.File("model.h5") as file:
            assert file.attrs["version"] == version and ("x0" in file) == (version == 2)


def test_the_command_line_with_a_mapped_state_and_without_b(here):
    x = reference.matrices(n=30)
    scipy.io.savemat("model.mat", {"A": x["A"], "C": x["C"], "N1": x["N"][0], "start": X0[:30]})
    cli("run --model model.mat --map x0=start --band 0.1 100 --input-range=0:1", ranks=3)
    cli("validate --end 2 --grid 3", ranks=2)
    cli("simulate tbmor-output --end 2")
    y = np.loadtxt("response.csv", delimiter=",", skiprows=1)[-1, 1:]
    assert gap(y, x["C"] @ la.expm(2 * (x["A"] + x["N"][0])) @ X0[:30]) < 1e-2
    assert report(name="validation.json")["err_sim"] < 1e-2
    assert "initial state: x0 = 1" in cli("info cooled-plate --map x0=1", ranks=2).stdout


def test_an_x0_that_is_no_state_is_named(here):
    scipy.io.savemat("model.mat", {k: reference.matrices()[k] for k in "ABC"} | {"x0": 0.5})
    with pytest.warns(tbmor.ReductionWarning, match="x0 is not used"):
        assert tbmor.load("model.mat").x0 is None


def test_fixing_inputs_and_parameters():
    x = reference.matrices(real=False)
    system = tbmor.with_parameter(tbmor.first_order(**x), "h", (1, 9), K=x["E"], B=x["B"][:, :1])
    fixed = tbmor.fix(system, {"h": 3, "u1": 0.5})
    K = 2j * x["E"] - x["A"] + 3 * x["E"] - 0.5 * x["N"][0]
    loads = np.column_stack([x["B"][:, 1], 3.5 * x["B"][:, 0]])
    assert gap(tbmor.transfer_function(fixed, 2j), x["C"] @ la.solve(K, loads)) < 1e-13
    assert [p.name for p in fixed.parameters] == ["load"] and gap(fixed.N[0](0), x["N"][1]) == 0
    with pytest.raises(tbmor.InputError, match="the model has u1, u2, h"):
        tbmor.fix(system, {"k": 1})
