"""FMUs under FMPy, linear models for control design, and names on their way to both."""

import csv
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.linalg as la
from support import ROOT, cli, gap, python
from thermal import FEEDBACK, part

import tbmor
from tbmor.systems.ports import Validity

pytestmark = pytest.mark.usefixtures("here")
INPUTS = ['<valve> & "x[1]" */ [W/(m2.K)]', "=1+1, or é"]
OUTPUTS = ["-tip $a$ [µm]", "_other"]
_R = np.random.default_rng(3).standard_normal((8, 6, 6))
SPD = [X @ X.T / 6 + np.eye(6) for X in _R]
B, C, D, X0 = _R[7, :, :2], _R[6, :2], _R[5, :2, :2], _R[4, 0]


def model(kind):
    N = [0.3 * _R[2], None]
    if kind == "second-order":
        Cs = {"Cp": 1e9 * C, "Cv": 1e8 * C[::-1], "x0": 1e-9 * X0, "v0": 1e-9 * X0[::-1]}
        system = tbmor.second_order(
            M=SPD[0],
            D=0.05 * _R[1] + 0.2 * SPD[3],
            K=90 * SPD[2],
            B=1e-7 * B,
            Np=N,
            Nv=[None, -0.1 * SPD[4]],
            **Cs,
        )
    else:
        A = -np.diag(np.geomspace(1, 1e7 if kind == "stiff" else 30, 6)) + 0.3 * _R[1]
        delayed = (
            {"Ad": [0.4 * _R[3]], "delays": [0.37]} if kind == "delay" else {"Ad": [], "delays": []}
        )
        system = tbmor.time_delay(E=SPD[0], A=A, B=B, C=C, N=N, D=D, x0=X0, **delayed)
    if kind == "delay":
        late = [tbmor.term(x[::-1], delay=0.21) for x in (B, C)]
        system = system.replace(B=[*system.B, late[0]], C=[*system.C, late[1]])
    mass = tbmor.term(SPD[5], power=1 + (kind == "second-order"))
    return tbmor.with_parameter(system, "density [kg/m3]", (0.1, 2), K=[mass]).replace(
        inputs=INPUTS, outputs=OUTPUTS
    )


def run_unit(path, interface, levels, spell, interval, **options):
    """The outputs just before each switch, where no convention about jumps matters."""
    fmpy = pytest.importorskip("fmpy")
    names = [x.name for x in fmpy.read_model_description(path).modelVariables]
    times = np.repeat(spell * np.arange(len(levels) + 1), 2)[1:-1]
    early = times - 1e-11 * (interface == "CoSimulation") * (
        times < times[-1]
    )  # or a step misses it
    table = np.rec.fromarrays(
        [early, *np.repeat(levels, 2, axis=0).T], [(x, float) for x in ["time", *names[:2]]]
    )
    found = fmpy.simulate_fmu(
        path,
        fmi_type=interface,
        input=table,
        stop_time=times[-1],
        output_interval=interval,
        **options,
    )
    rows = [np.flatnonzero(np.abs(found["time"] - t) < 1e-9)[0] for t in times[1::2] - interval]
    return np.column_stack([found[name][rows] for name in found.dtype.names[1:]])


@pytest.mark.filterwarnings("ignore:the model has delays")
@pytest.mark.parametrize("kind", ["first-order", "stiff", "second-order", "delay"])
def test_an_fmu_follows_the_simulation_under_switching_inputs(kind):
    validation = pytest.importorskip("fmpy.validation")
    system, levels = model(kind), np.random.default_rng(0).uniform(0, 2, (4, 2))
    tbmor.save(system, "1 unit.fmu")
    assert validation.validate_fmu("1 unit.fmu") == []
    y = tbmor.simulate(
        system.replace(D=None), lambda t: [*levels[min(int(t / 1.25), 3)], 1.7], end=5
    ).y
    for interface in ("CoSimulation", "ModelExchange")[: 1 + (kind != "delay")]:
        for steps in (2, 125):
            found = run_unit(
                "1 unit.fmu", interface, levels, 1.25, 1.25 / steps, start_values={"density": 1.7}
            )
            expected = y[250 - 250 // steps :: 250][:4]
            if system.D is not None:  # a master reads the outputs before it sets the next inputs
                expected = expected + levels @ D.T
            assert (np.abs(found - expected) < 3e-5 * np.abs(y).max(axis=0)).all(), (
                interface,
                steps,
            )


@pytest.mark.parametrize("kind", ["stiff", "second-order"])
def test_co_simulation_is_exact_at_any_step(kind):
    system, u = model(kind), np.array([[0.5, 1.5]])
    tbmor.save(system, "unit.fmu")
    frozen = tbmor.fix(system, {0: 0.5, 1: 1.5, "density": 1.05})
    ss = tbmor.to_scipy(frozen.replace(parameters=()))
    start, rest = np.concatenate(list(system.initial.values())), -la.solve(ss.A, ss.B[:, 0])
    for h in (1e-6, 1e-3, 7.0, 1e6):
        expected = ss.C @ (rest + la.expm(ss.A * min(h, 1e4)) @ (start - rest)) + ss.D[:, 0]
        assert gap(run_unit("unit.fmu", "CoSimulation", u, 2 * h, h)[0], expected) < 1e-7


def test_names_stay_text_and_the_sources_compile_alone():
    fmpy = pytest.importorskip("fmpy")
    system = model("first-order").replace(
        validity=Validity((1, 9), ((0, 2), (1, 1), (0.1, 2)), 3e-5, 1e-4)
    )
    tbmor.save(system, "unit.fmu")
    description = fmpy.read_model_description("unit.fmu")
    ports = [(x.name, x.unit or "") for x in description.modelVariables[:5]]
    assert ports == [*system.input_ports, *system.output_ports]
    assert [float(x.start) for x in description.modelVariables[:3]] == [0, 1, 1.05]
    assert float(description.modelVariables[0].max) == 2 and "3.0e-05" in description.description
    zipfile.ZipFile("unit.fmu").extractall()
    assert not any(b"valve" in path.read_bytes() for path in Path("sources").iterdir())
    assert not list(Path("sources").glob("fmi2*"))


def test_two_fmus_link_into_one_program_with_the_standards_headers():
    headers = next(Path(pytest.importorskip("fmpy").__file__).parent.rglob("fmi2Functions.h"))
    for name, system in {"one": model("second-order"), "two": part(FEEDBACK, 3)}.items():
        tbmor.save(system, f"{name}.fmu")
        zipfile.ZipFile(f"{name}.fmu").extractall(name)
    Path("main.c").write_text(
        "const char *one_fmi2GetVersion(void), *two_fmi2GetVersion(void);\n"
        "int main(void) { return *one_fmi2GetVersion() + *two_fmi2GetVersion() - 2 * '2'; }\n"
    )
    # FMPy has taken the prefix out of its copy; this puts back what the standard defines.
    text, count = re.subn(
        r"#define fmi2FullName\(name\) name",
        "#define JOIN(a, b) a##b\n#define JOINED(a, b) JOIN(a, b)\n"
        "#define fmi2FullName(name) JOINED(FMI2_FUNCTION_PREFIX, name)",
        headers.read_text(),
    )
    assert count or "FMI2_FUNCTION_PREFIX, name" in text
    Path(headers.name).write_text(text)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Werror", "-I.", f"-I{headers.parent}"]
    sources = ["main.c", "one/sources/unit.c", "two/sources/unit.c"]
    subprocess.run(["cc", *flags, *sources, "-lm", "-o", "both"], check=True)
    subprocess.run(["./both"], check=True)


def test_an_fmu_goes_back_in_time():
    fmpy = pytest.importorskip("fmpy")
    with pytest.warns(tbmor.ReductionWarning, match="Co-Simulation only"):
        tbmor.save(model("delay"), "unit.fmu")
    folder = fmpy.extract("unit.fmu", Path("unit").absolute())
    unit = fmpy.instantiate_fmu(folder, fmpy.read_model_description(folder))
    unit.doStep(0, 0.5)
    saved, found = unit.getFMUstate(), []
    for _ in range(2):
        unit.doStep(0.5, 1.0)
        found.append(unit.getReal([3, 4]))
        unit.setFMUstate(saved)
    assert gap(*found) < 1e-9 < gap(unit.getReal([3, 4]), found[0])


def test_an_fmu_without_a_compiler_or_without_fmpy(monkeypatch):
    pytest.importorskip("fmpy")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with pytest.warns(tbmor.ReductionWarning, match="no C compiler"):
        tbmor.save(model("stiff"), "unit.fmu")
    assert not any("binaries" in name for name in zipfile.ZipFile("unit.fmu").namelist())
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(tbmor.InputError, match=r"\[fmu\]"):
        tbmor.save(model("stiff"), "other.fmu")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"B": 1j * B}, "it is complex"),
        ({"K": [tbmor.term(SPD[0], power=0.5)]}, "no whole power"),
        ({"K": [tbmor.term(np.eye(6, k=1), power=1), tbmor.term(np.eye(6))]}, "index above one"),
        ({"C": [tbmor.term(C, power=2)]}, "too high a derivative"),
    ],
)
def test_what_has_no_explicit_form_is_refused(changes, reason):
    system = tbmor.first_order(A=-SPD[0], B=B, C=C).replace(**changes)
    for export in (lambda: tbmor.save(system, "unit.fmu"), lambda: tbmor.to_scipy(system)):
        with pytest.raises(tbmor.InputError, match=reason):
            export()
    assert not Path("unit.fmu").exists()


@pytest.mark.parametrize("structure", ["first-order", "second-order"])
def test_a_linearisation_is_the_slope_of_the_response(structure):
    system = reference.structured(structure, n=5, m=2, p=3, real=True)
    u = np.array([0.4, -0.2])
    s = 0.7j

    def K(s):
        return system.K(s) - sum(x * N_j(s) for x, N_j in zip(u, system.N, strict=True) if N_j)

    rest = la.solve(K(0), system.B(0) @ u)
    loads = system.B(s) + np.column_stack([N_j(0) @ rest if N_j else 0 * rest for N_j in system.N])
    expected = system.C(s) @ la.solve(K(s), loads) + (0 if system.D is None else system.D)
    ss = tbmor.to_scipy(system, u)
    assert gap(ss.C @ la.solve(s * np.eye(len(ss.A)) - ss.A, ss.B) + ss.D, expected) < 1e-10
    assert gap(tbmor.transfer_function(system, s), expected) > 1e-3
    assert (
        gap(tbmor.to_scipy(system, u, state=np.pad(rest.real, (0, len(ss.A) - 5))).B, ss.B) < 1e-10
    )
    pytest.importorskip("control")
    plant = tbmor.to_control(system.replace(inputs=["fan", "valve"]), {"valve": -0.2, "fan": 0.4})
    assert gap(plant(s), expected) < 1e-10 and plant.input_labels == ["fan", "valve"]


@pytest.mark.filterwarnings("error::tbmor.ReductionWarning")
def test_names_and_validity_survive_a_reduction_and_each_format():
    system = model("first-order")
    rom = tbmor.reduce(system, band=(0.1, 10), input_range=(0, 1), tolerance=1e-2)
    for name in ("rom.h5", "rom.mat", "rom"):
        tbmor.save(rom, name)
        loaded = tbmor.load(name)
        assert (loaded.input_ports, loaded.outputs) == (system.input_ports, system.outputs)
        assert loaded.validity == rom.validity and loaded.parameters == system.parameters
    assert rom.validity.band == (0.01, 10)  # with a range, it reaches down to rest
    assert rom.validity.input_range == ((0, 1), (0, 1), (0.1, 2)) and rom.validity.error < 1e-2
    assert tbmor.fix(rom, {"=1+1, or é": 0}).inputs == system.inputs[:1]


def test_a_model_for_small_inputs_carries_its_limit():
    ends = ((-0.1, 0.1), (-np.inf, np.inf), (0.1, 2))
    validity = Validity((1, 9), ends, 3e-5, 1e-4, instant=True, small_inputs=True)
    for name in ("rom.h5", "rom.mat", "rom"):
        tbmor.save(model("first-order").replace(validity=validity), name)
        assert (rom := tbmor.load(name)).validity == validity
    with pytest.warns(tbmor.ReductionWarning, match="is 0.5, .* small inputs only"):
        tbmor.step(rom, None, [0.5, 1e9], 0.1)
    fmpy = pytest.importorskip("fmpy")
    tbmor.save(rom, "unit.fmu")
    variables = fmpy.read_model_description("unit.fmu").modelVariables
    assert [(x.min, x.max) for x in variables[:2]] == [("-0.1", "0.1"), (None, None)]


def test_names_head_the_tables_and_reach_the_plots():
    tbmor.save(model("first-order").replace(parameters=(), inputs=[*INPUTS, "c"]), "model.h5")
    with open("u.csv", "w") as file:
        csv.writer(file).writerows(
            [["C [V]", INPUTS[1], "t", INPUTS[0]], [0.5, 2, 0, 1], [0.5, 2, 1, 1]]
        )
    cli("run --model model.h5 --method stt --points 2 --band 1 9")
    cli("validate --input u.csv --grid 2 --poles 0")
    cli("simulate tbmor-output --input u.csv")
    heading, *rows = csv.reader(Path("response.csv").read_text().splitlines())
    assert heading == ["t", "'-tip $a$ [µm]", "_other"]
    expected = tbmor.simulate(tbmor.load("tbmor-output/rom.h5"), [1, 2, 0.5], end=1).y[-1]
    assert gap(np.double(rows[-1][1:]), expected) < 1e-8


@pytest.mark.parametrize("names", [["a"], ["a", "a"], ["a", "y1"], ["a", "b\nc"], ["a", 5]])
def test_bad_names(names):
    with pytest.raises(tbmor.InputError, match="name|called"):
        tbmor.first_order(A=-SPD[0], B=B, C=C, inputs=names)


def test_fenicsx_on_one_and_three_ranks():
    found = subprocess.run([sys.executable, "-c", "import dolfinx.fem.petsc"], capture_output=True)
    if found.returncode:
        pytest.skip("needs DOLFINx")
    roms = []
    for ranks in (1, 3):
        words = ["-m", "mpi4py", ROOT / "examples/fenicsx_part.py", 4, "rom.h5"]
        text = python(*words, ranks=ranks, timeout=300).stdout
        assert float(re.search(r"error of (\S+)", text)[1]) < 1e-3
        roms.append(tbmor.load("rom.h5"))
    one, three = (tbmor.simulate(rom, [1500, 300, 80], end=2000).y for rom in roms)
    assert roms[0].n == roms[1].n and (np.abs(one - three) < 1e-3 * np.abs(one).max(axis=0)).all()
