"""SPICE subcircuits, run in ngspice with its default options wherever a test does not say more."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import spice
import thermal
from scipy.integrate import solve_ivp
from support import ROOT, gap, in_process

import tbmor
from tbmor.systems.formulas import evaluated, parse
from tbmor.systems.ports import Validity

pytestmark = pytest.mark.usefixtures("here")
_R = np.random.default_rng(7).standard_normal((8, 5, 5))
SPD = [X @ X.T / 5 + np.eye(5) for X in _R]


def bench(system, sources, rest):
    """Export the system, hold its inputs at these values, and run it with the rest of a netlist."""
    tbmor.save(system, "part.cir")
    text = Path("part.cir").read_text().replace("\n+", "")
    pins = re.search(r"^\.subckt part (.*)", text, re.MULTILINE)[1]
    lines = [f"V{name} {name} 0 {value}" for name, value in sources.items()]
    saved = " ".join(f"v({pin})" for pin in pins.split())
    return spice.run(
        "\n".join([".include part.cir", f"X1 {pins} part", *lines, f".save {saved}", rest])
    )


def at(found, names, times):
    return np.column_stack([np.interp(times, found["time"], found[f"v({x})"]) for x in names])


def test_an_electro_thermal_loop_follows_the_equations():
    """A copper resistor on 12 V heats the chip, which also radiates, under a fan that speeds up."""
    ranges = {"chip": (270, 500), "lid": (270, 500)} | thermal.RANGES
    system = thermal.part(thermal.FEEDBACK | {"heat": "P"}, 5)
    pairs = tuple(ranges.get(x.name, (0, 0)) for x in system.channels)
    loop = """
        Vsupply supply 0 12
        Bcopper supply 0 I=V(supply) / (4 * (1 + 0.004 * (V(chip) - 293.15)))
        Bheat P 0 V=-V(supply) * I(Vsupply)
        .tran 0.1 100 uic
    """
    times = np.linspace(0, 100, 51)
    coupled = tbmor.with_laws(system, {"P": "144 / (4 * (1 + 0.004 * (chip - 293.15)))"})
    expected = tbmor.simulate(coupled, lambda t: [1 + 0.03 * t, 300], times=times).y
    for validity in (None, Validity((1, 9), pairs)):
        sources = {"flow": "PWL(0 1 100 4)", "T_air": 300}
        found = bench(system.replace(validity=validity), sources, loop)
        assert np.ptp(expected) > 20 and np.ptp(found["v(p)"]) > 2
        assert abs(at(found, ["chip", "lid"], times) - expected).max() < 1e-3 * np.ptp(expected)


@pytest.mark.parametrize("h", [0.5, 30, 2000])
def test_a_port_gives_its_heat_to_a_board(h):
    """A bar of five cells, heated at one end, with a film to a board of 30 K/W and 0.1 J/K."""
    K = 2 * (np.diag([1.0, 2, 2, 2, 1]) - np.eye(5, k=1) - np.eye(5, k=-1))
    first, last = np.eye(5)[[0, -1]]
    bar = tbmor.first_order(
        E=0.02 * np.eye(5),
        A=-K,
        B=np.column_stack([first, 0 * last, last]),
        N=[None, -np.diag(last), None],
        C=np.array([first, last]),
        x0=300,
        inputs=["P", "h", "q"],
        outputs=["die", "wall"],
    )
    bar = tbmor.with_parameter(tbmor.with_laws(bar, {"q": "h * T_pcb"}), "h", (0.1, 5000))
    bar = tbmor.with_results(
        bar, {"Q": "h * (wall - T_pcb)"}, hidden=["wall"], ports={"T_pcb": "Q"}
    )
    board = "Rboard T_pcb room 30\nCboard T_pcb 0 0.1 IC=300\n"
    sources = {"P": 2, "h": h, "room": 300}
    rest = bench(bar, sources, board + ".op")
    assert rest["v(q)"] == pytest.approx(2, 1e-6) and "v(wall)" not in rest
    assert rest["v(die)"] == pytest.approx(300 + 2 * (30 + 1 / h + 2), abs=1e-4)

    def slope(t, T):
        flow = h * (T[4] - T[5])
        return [*(2 * first - K @ T[:5] - flow * last) / 0.02, (flow - (T[5] - 300) / 30) / 0.1]

    times = np.linspace(0, 10, 41)
    exact = solve_ivp(slope, (0, 10), np.full(6, 300.0), "Radau", times, rtol=1e-8).y.T
    found = bench(bar, sources, board + ".tran 0.01 10 uic")
    assert abs(at(found, ["die", "t_pcb"], times) - exact[:, [0, 5]]).max() < 0.01


def test_the_manuals_wall_reaches_its_temperature():
    page = (ROOT / "docs/using.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    in_process("convert wall.h5 wall.cir")
    circuit = re.search(r"```spice\n.*?\n(.*?)\.end\n", page, re.DOTALL)[1]
    assert spice.run(circuit)["v(t_chip)"][-1] == pytest.approx(361.5, abs=0.01)


def structured(kind):
    ports = {"B": _R[4, :, :2], "x0": _R[3, 0]}
    if kind == "algebraic":
        U, V = la.qr(_R[0])[0], la.qr(_R[1])[0]
        E, A = U @ np.diag([1, 2, 3, 0, 0]) @ V, U @ (0.3 * _R[2] - SPD[3]) @ V
        return tbmor.first_order(E=E, A=A, C=_R[5, :2], N=[0.2 * _R[6], None], **ports)
    if kind == "integrator":
        A = -np.diag([0.0, 1, 2, 3, 4])
        return tbmor.first_order(A=A, C=_R[5, :2], D=_R[6, :2, :2], **ports)
    if kind == "varying mass":
        system = tbmor.first_order(E=SPD[0], A=-SPD[1], C=_R[5, :2], **ports)
        return system.replace(N=[tbmor.term(-SPD[2], power=1), None])
    matrices = {"M": SPD[0], "D": 0.5 * SPD[1], "K": 4 * SPD[2], "v0": _R[3, 1]}
    sensors = {"Cp": _R[5, :2], "Ca": _R[7, :2]} if kind == "acceleration" else {"Cv": _R[5, :2]}
    return tbmor.second_order(Nv=[-0.3 * SPD[6], None], **matrices, **sensors, **ports)


@pytest.mark.parametrize(
    "kind", ["algebraic", "integrator", "varying mass", "second-order", "acceleration"]
)
def test_other_structures_run_from_their_initial_states(kind):
    system, times = structured(kind), np.linspace(0, 4, 41)
    expected = tbmor.simulate(system, lambda t: [0.2 * t, -1.2], times=times).y[1:]
    found = bench(system, {"u1": "PWL(0 0 4 0.8)", "u2": -1.2}, ".tran 0.004 4 uic")
    assert gap(at(found, ["y1", "y2"], times[1:]), expected) < 2e-4


def test_a_small_signal_analysis_gives_the_transfer_function():
    system = tbmor.first_order(E=1e-6 * SPD[0], A=_R[1] - 3 * SPD[2], B=_R[3, :, :1], C=_R[4, :1])
    found = bench(system, {"u1": "DC 0 AC 1"}, ".ac dec 2 1e3 1e8")
    points = 2j * np.pi * found["frequency"].real
    assert gap(found["v(y1)"], [tbmor.transfer_function(system, s)[0, 0] for s in points]) < 1e-9


def test_every_operation_keeps_its_meaning():
    texts = ["a^2", "a^3", "a^5", "a^6", "a^-1", "a^-2", "b^1.3", "b^a", "-a^2", "2 - -a / b"]
    texts += ["abs(a)", "sqrt(b)", "exp(a)", "log(b)", "sin(a)", "cos(a)", "tanh(a)", "min(a, b)"]
    texts += ["off^0.8 + sqrt(off) + 1", f"max({', '.join(f'a * {k} + b' for k in range(1, 40))})"]
    plain = tbmor.first_order(A=[[-1.0]], B=[[1.0, 1, 1]], C=[[1.0]], inputs=["a", "b", "off"])
    system = tbmor.with_results(plain, {f"r{k}": text for k, text in enumerate(texts)})
    values = {"a": -1.5, "b": 2.5, "off": 0.0}
    found = bench(system, values, ".op")
    for k, text in enumerate(texts):
        assert found[f"v(r{k})"] == pytest.approx(evaluated(parse(text), values), 1e-6), text
    lines = Path("part.cir").read_text().splitlines()
    assert max(map(len, lines)) <= 132
    assert not any(re.search(r"\^|\*\*|^B", x) for x in lines if not x.startswith("*"))


def test_names_stay_text_and_a_constant_load_needs_no_pin():
    inputs = ["T", "t", "gnd", "a b; .end {x} $ \\\\", "fixed"]
    system = tbmor.first_order(
        A=[[-1.0]], B=[[1.0, 2, 4, 8, 16]], C=[[1.0], [2]], inputs=inputs, outputs=["0", "n_z1"]
    )
    with pytest.warns(tbmor.ReductionWarning, match="'t' -> t_, 'gnd' -> gnd_.* -> p1___part"):
        tbmor.save(tbmor.fix(system, {"fixed": 1}), "1 µ-part.lib")
    Path("1 µ-part.lib").rename("part.cir")
    sources = "\n".join(f"V{k} in{k} 0 {k}" for k in range(1, 5))
    found = spice.run(f".include part.cir\nX1 in1 in2 in3 in4 a b p1___part\n{sources}\n.op")
    assert [found["v(a)"], found["v(b)"]] == pytest.approx([65, 130])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"B": [[1j]]}, "it is complex"),
        ({"K": [tbmor.term([[1.0]], power=0.5)]}, "no whole power"),
        ({"C": [tbmor.term([[1.0]], delay=1)]}, "has a delay"),
        ({"B": [tbmor.term([[1.0]], relaxation=1)]}, r"of B\(s\) has a relaxation"),
    ],
)
def test_what_has_no_first_order_form_is_refused(changes, cause):
    system = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]]).replace(**changes)
    with pytest.raises(tbmor.InputError, match=cause):
        tbmor.save(system, "part.cir")


def test_the_limit_on_the_states_names_the_internal_ones_of_prony_terms():
    one = np.eye(700)
    K = [tbmor.term(one, power=1), *(tbmor.term(one, relaxation=time) for time in (1, 2))]
    with pytest.raises(tbmor.InputError, match="700 states, or 2,100 with the internal ones"):
        tbmor.save(tbmor.BilinearSystem(K, one[:, :1], one[:1]), "part.cir")


def test_a_port_that_is_marked_after_the_reduction_is_not_said_to_be_safe():
    wall = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]], inputs=["T"], outputs=["Q"])
    rom = tbmor.with_results(tbmor.reduce(wall), {}, ports={"T": "Q"})
    with pytest.warns(tbmor.ReductionWarning, match="may not conserve heat or be passive"):
        tbmor.save(rom, "part.cir")
    assert "* T: port, whose outward current is Q" in Path("part.cir").read_text()
