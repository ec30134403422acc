"""FMUs with laws, algebraic unknowns and accelerations; their derivatives, logs and platforms."""

import ctypes
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import thermal
from scipy.integrate import solve_ivp
from support import gap, refusal

import tbmor
from tbmor.io.fmu import binaries
from tbmor.systems.ports import Validity

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.usefixtures("here")
INTERFACES = ["CoSimulation", "ModelExchange"]
_R = np.random.default_rng(5).standard_normal((8, 5, 5))
SPD = [X @ X.T / 5 + np.eye(5) for X in _R]


def circuit(capacity=0.0):
    """Two of its five unknowns are algebraic, or all but, in a basis that hides which."""
    U, V = la.qr(_R[0])[0], la.qr(_R[1])[0]
    E, A = U @ np.diag([1, 2, 3, capacity, capacity]) @ V, U @ (0.3 * _R[2] - SPD[3]) @ V
    return tbmor.first_order(E=E, A=A, B=_R[4, :, :2], C=_R[5, :2], N=[0.2 * U @ _R[6] @ V, None])


def shaker():
    system = tbmor.second_order(
        M=SPD[0], D=0.2 * SPD[1], K=9 * SPD[2], B=_R[4, :, :2], Cp=_R[5, :2], Np=[_R[6], None]
    )
    return system.replace(C=[*system.C, tbmor.term(_R[7, :2], power=2)])


def step_response(system, u, times):
    """From the residues of the transfer function at the finite poles, and its limit."""
    K = [np.real(system.K(0, k) - u[0] * system.N[0](0, k)) / max(k, 1) for k in range(3)]
    pencil = np.block([[0 * K[0], np.eye(5)], [-K[0], -K[1]]]), la.block_diag(np.eye(5), K[2])

    def G(s):
        return system.C(s) @ la.solve(system.K(s) - u[0] * system.N[0](s), system.B(s) @ u)

    poles, circle = la.eigvals(*pencil), 1e-3 * np.exp(2j * np.pi * np.arange(16) / 16)
    poles = poles[abs(poles) < 1e4]
    residues = [np.mean([z * G(p + z) / (p + z) for z in circle], axis=0) for p in poles]
    return (G(0) + np.exp(np.outer(times, poles)) @ residues).real


def run(interface, table, names, **options):
    table = np.rec.fromarrays(table.T, [(x, float) for x in ["time", *names]])
    found = fmpy.simulate_fmu(
        "unit.fmu", fmi_type=interface, input=table, stop_time=table["time"][-1], **options
    )
    return found["time"], np.column_stack([found[name] for name in found.dtype.names[1:]])


@pytest.mark.parametrize("system", [circuit(), circuit(1e-22), shaker()], ids=range(3))
def test_algebraic_unknowns_and_accelerations_follow_from_the_start(system):
    u = np.array([0.7, -1.2])
    tbmor.save(system, "unit.fmu")
    for interface in INTERFACES:
        table = np.array([[0, *u], [4, *u]])
        t, y = run(interface, table, ["u1", "u2"], output_interval=0.25, relative_tolerance=1e-8)
        assert gap(y, step_response(system, u, t)) < 1e-6, interface
    found = tbmor.simulate(system, u, end=4)
    rows = slice(system.structure == "first-order", 9)  # whose x(0) is the one that was given
    assert gap(found.y[rows], step_response(system, u, found.t[rows])) < 1e-5
    assert sum(map(len, found.steps)) < 1100


def test_an_acceleration_is_read_by_name():
    np.savez("a.npz", M=SPD[0], K=SPD[1], B=_R[2, :, :1], Ca=_R[3, :1])
    y = tbmor.simulate(tbmor.load("a.npz"), 1.0, end=1).y
    assert y[0, 0] == pytest.approx(_R[3, 0] @ la.solve(SPD[0], _R[2, :, 0]))


def instance(system, interface, **options):
    tbmor.save(system, "unit.fmu")
    folder = fmpy.extract("unit.fmu", Path("unit").absolute())
    description = fmpy.read_model_description(folder)
    return fmpy.instantiate_fmu(folder, description, interface, **options), description


def driven(system, interface, times, u):
    """The outputs for inputs that are linear between the times. FMPy's own loop holds them."""
    unit, description = instance(system, interface)
    inputs, outputs = (
        [x.valueReference for x in description.modelVariables if x.causality == kind]
        for kind in ("input", "output")
    )
    unit.setReal(inputs, u[0]), unit.enterInitializationMode(), unit.exitInitializationMode()
    y, n = [unit.getReal(outputs)], len(description.derivatives)
    if interface == "CoSimulation":
        for t, h, now, rise in zip(times, np.diff(times), u, np.diff(u, axis=0), strict=False):
            unit.setReal(inputs, now)
            unit.setRealInputDerivatives(inputs, [1] * len(inputs), rise / h)
            unit.doStep(t, h)
            y.append(unit.getReal(outputs))
        return np.array(y)
    rates = [x.variable for x in description.derivatives]

    def at(t, x, wanted=tuple(x.valueReference for x in rates)):
        unit.setContinuousStates((ctypes.c_double * n)(*x), n)
        unit.setReal(inputs, [np.interp(t, times, column) for column in u.T])
        return unit.getReal(wanted)

    start = unit.getReal([x.derivative.valueReference for x in rates])
    x = solve_ivp(at, times[[0, -1]], start, "LSODA", times, rtol=1e-8, atol=1e-8).y.T
    return np.array([at(*each, outputs) for each in zip(times, x, strict=True)])


@pytest.mark.parametrize("interface", INTERFACES)
def test_laws_and_feedback_run_inside(interface):
    system, times = thermal.part(thermal.FEEDBACK, 4), np.linspace(0, 200, 101)
    y = driven(system, interface, times, table := np.array(list(map(thermal.cycle, times))))
    ports = [x.name for x in fmpy.read_model_description("unit.fmu").modelVariables]
    assert ports[:3] == ["flow", "T_air", "P"] and not {"h", "q", "r"} & set(ports)

    def u(t):
        return [np.interp(t, times, x) for x in table.T]

    expected = thermal.outputs(4, thermal.states(4, u, times, True))
    assert np.ptp(expected) > 30 and abs(y - expected).max() < 2e-3


def with_results():
    formulas = {"Q [W]": "h * (lid - T_air)", "rise [K]": "max(chip, lid) - 293.15"}
    return tbmor.with_results(thermal.part(thermal.FEEDBACK, 4), formulas, hidden=["lid"])


@pytest.mark.parametrize("interface", INTERFACES)
def test_results_are_outputs_and_hidden_outputs_are_not(interface):
    times, u = np.linspace(0, 50, 6), [2, 300, 25]
    y = driven(with_results(), interface, times, np.tile(u, (6, 1)))
    chip, lid = thermal.outputs(4, thermal.states(4, lambda t: u, times, True)).T
    expected = [chip, 10 * 2**0.8 * (lid - 300), np.maximum(chip, lid) - 293.15]
    assert np.allclose(y.T, expected, rtol=1e-4, atol=1e-4)
    assert pytest.importorskip("fmpy.validation").validate_fmu("unit.fmu") == []
    direct = {
        x.variable.name: [each.name for each in x.dependencies if each.causality == "input"]
        for x in fmpy.read_model_description("unit.fmu").outputs
    }
    assert direct == {"chip": [], "Q": ["flow", "T_air"], "rise": []}


@pytest.mark.parametrize("kind", ["feedback", "results", "circuit", "shaker"])
def test_directional_derivatives_are_the_slopes(kind):
    feedback = thermal.part(thermal.FEEDBACK, 3)
    system = {"feedback": feedback, "results": with_results(), "circuit": circuit()}.get(kind)
    unit, description = instance(system or shaker(), "ModelExchange")
    assert description.modelExchange.providesDirectionalDerivative
    rates = [x.variable for x in description.derivatives]
    inputs = [x.valueReference for x in description.modelVariables if x.causality == "input"]
    states = [x.derivative.valueReference for x in rates]
    unknown = [x.valueReference for x in [*rates, *(x.variable for x in description.outputs)]]
    unit.enterInitializationMode(), unit.exitInitializationMode(), unit.enterContinuousTimeMode()
    generator = np.random.default_rng(0)
    point = np.array(unit.getReal(states + inputs)) * 1.05 + generator.random(len(states + inputs))
    seed = generator.standard_normal(len(point)) * point

    def at(x):
        unit.setContinuousStates((ctypes.c_double * len(states))(*x[: len(states)]), len(states))
        unit.setReal(inputs, x[len(states) :])
        return np.array(unit.getReal(unknown))

    expected = (at(point + 1e-5 * seed) - at(point - 1e-5 * seed)) / 2e-5
    at(point)
    found = unit.getDirectionalDerivative(unknown, states + inputs, seed)
    for rows in (slice(len(rates)), slice(len(rates), None)):
        assert gap(found[rows], expected[rows]) < 1e-6


def test_the_log_names_an_input_that_leaves_its_range_once():
    validity, messages = Validity((1, 9), ((0, 1), (-2, 2)), 1e-4, 1e-4), []
    tbmor.save(circuit().replace(inputs=["50% fan", "b"], validity=validity), "unit.fmu")
    for interface in INTERFACES:
        messages.clear()
        table = np.array([[0, 0.5, 0], [4, 2.5, 0]])
        options = {"output_interval": 0.5, "logger": lambda *words: messages.append(words[4])}
        run(interface, table, ["50% fan", "b"], **options)
        assert len(messages) == 1 and b"50% fan is 1." in messages[0] and b"t = 1" in messages[0]


def test_an_unknown_platform_is_refused():
    """Zig's first build takes minutes, so scripts/test-platforms has the known ones."""
    tbmor.save(shaker(), "model.h5")
    assert "'win64'" in refusal("convert model.h5 unit.fmu --platforms win46")


def folders_of_binaries():
    with zipfile.ZipFile("unit.fmu") as archive:
        paths = [x for x in archive.namelist() if x.startswith("binaries/")]
        return {Path(x).parent.name: archive.read(x) for x in paths}


def test_an_fmu_built_on_arm_serves_both_kinds_of_importer(monkeypatch):
    monkeypatch.setattr(binaries.platform, "machine", lambda: "aarch64")
    monkeypatch.setattr(binaries.sys, "platform", "linux")
    tbmor.save(shaker(), "unit.fmu")
    found = folders_of_binaries()
    assert found.keys() == {"aarch64-linux", "linux64"} and len(set(found.values())) == 1
    assert "linux64" in fmpy.supported_platforms("unit.fmu")


@pytest.mark.filterwarnings("ignore:the folder linux64")
@pytest.mark.parametrize(
    ("platforms", "expected"),
    [
        ("aarch64-darwin", {"aarch64-darwin": "aarch64-darwin", "darwin64": "aarch64-darwin"}),
        ("darwin64", {"aarch64-darwin": "darwin64", "darwin64": "darwin64"}),
        ("aarch64-linux,linux64", {"aarch64-linux": "aarch64-linux", "linux64": "linux64"}),
    ],
)
def test_a_binary_for_arm_displaces_no_other(platforms, expected, monkeypatch):
    """Each platform's name stands in for its binary; scripts/test-platforms builds real ones."""
    pytest.importorskip("ziglang")
    monkeypatch.setattr(binaries, "_cross_compiled", lambda sources, identifier, x: x.encode())
    tbmor.save(shaker(), "unit.fmu", platforms=platforms)
    assert {name: x.decode() for name, x in folders_of_binaries().items()} == expected


def test_sines_and_smooth_switches_run_inside():
    system = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]], inputs=["f"])
    system = tbmor.with_laws(system, {"f": "sin(a) + 2 * cos(b) * tanh(a)"})
    tbmor.save(system, "unit.fmu")
    t, y = run("CoSimulation", np.array([[0, 0.4, 2], [3, 0.4, 2]]), ["a", "b"])
    force = np.sin(0.4) + 2 * np.cos(2) * np.tanh(0.4)
    assert gap(y[:, 0], force * (1 - np.exp(-t))) < 1e-7
