"""Compact models as a customer uses them: on a board in ngspice, and as an FMU."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import spice
from heat_jobs import assembled, job, matrices
from meshes import block, deck, write_box
from scipy.sparse.linalg import splu
from support import DATA, ROOT, in_process, needs_data, python, report

import tbmor
from tbmor.analysis.thermal.impedance import impedances_from, steps_of_sources
from tbmor.analysis.validation.replays import replay_all
from tbmor.engines import open_engine

pytestmark = pytest.mark.usefixtures("here")
ROOM = 298.15
PACKAGE = [
    'length_unit = "mm"',
    f"initial = {ROOM}",
    'materials = [{ region = "mold", conductivity = 0.8, capacity = 1.6e6 },',
    '             { region = "pad", conductivity = 260, capacity = 3.4e6 },',
    '             { region = "die", conductivity = 130, capacity = 1.6e6 }]',
    'sources = [{ region = "die", power = "P" }]',
    'probes = [{ name = "T_die [K]", region = "die" }]',
    'ports = ["T_pcb", "T_air"]',
]
FILMS = """films = [{{ region = {top}, coefficient = "h_top", ambient = "T_air" }},
                    {{ region = {bottom}, coefficient = "h_bottom", ambient = "T_pcb" }},
                    {{ region = {epad}, coefficient = "h_pad", ambient = "T_pcb" }}]"""
LIMITS = """absolute_tolerance = [0.1, 0.02, 0.02]
[reduction.input_range]
P = [0, 1]
h_top = [5, 100]
h_bottom = [20, 500]
h_pad = [500, 1e4]
T_pcb = [298, 335]
T_air = [298, 299]"""
SETTINGS = [(10, 100, 1000), (100, 20, 500), (5, 500, 1e4)]
BOARD_RESISTANCE = 30.0
BOARD_CAPACITY = 0.2


def own_package():
    """A section of a package, with the pad and the die at one side."""
    blocks = {
        "pad": block("hexahedron", [3, 8, 0.3], [3, 2, 1]),
        "die": block("hexahedron", [3, 8, 0.3], [3, 2, 1], (0, 0, 0.3)),
        "beside": block("hexahedron", [4, 8, 0.6], [4, 2, 2], (3, 0, 0)),
        "above": block("hexahedron", [7, 8, 0.6], [7, 2, 2], (0, 0, 0.6)),
    }
    Path("part.inp").write_text(deck(merge=True, **blocks) + "*ELSET, ELSET=mold\nbeside, above\n")
    faces = {"top": (0, 7, 1.2), "bottom": (3, 7, 0), "epad": (0, 3, 0)}
    boxes = {name: [[low, 0, z], [high, 8, z]] for name, (low, high, z) in faces.items()}
    return [*PACKAGE, FILMS.format(**boxes)], "part.inp"


def qfn():
    return [*PACKAGE, FILMS.format(top='"top"', bottom='"bottom"', epad='"epad"')], (
        DATA / "thermal/qfn.msh"
    )


def full_model_on_the_board(system, films, times):
    """The die's temperature at rest and at evenly spaced times, with the board as a further state.

    The time steps are backward Euler's, with their error extrapolated away.
    """
    E, K, load, _ = matrices(system, P=1, T_pcb=0, **films)
    to_board = matrices(system, P=1, T_pcb=1, **films)[2] - load
    corner = [[to_board.sum() + 1 / BOARD_RESISTANCE]]
    K = sp.bmat([[K, -to_board[:, None]], [-to_board[None], corner]], "csc")
    E = sp.block_diag([E, [[BOARD_CAPACITY]]], "csc")
    load = np.append(load, ROOM / BOARD_RESISTANCE)
    die = np.append(system.C(0).toarray()[0].real, 0)

    def marched(steps):
        step = (times[1] - times[0]) / steps
        factors = splu(E / step + K)
        T = [np.full(len(load), ROOM)]
        for _ in range(steps * (len(times) - 1)):
            T.append(factors.solve(E @ T[-1] / step + load))
        return np.array(T[::steps]) @ die

    return die @ splu(K).solve(load), 2 * marched(40) - marched(20)


def on_the_board(rom, films, analysis):
    sources = "".join(f"V{name} {name} 0 {value}\n" for name, value in ({"P": 1} | films).items())
    pins = " ".join(x.name for x in (*rom.input_ports, *rom.delivered_ports) if x.name != "load")
    return spice.run(
        f".include part.cir\nX1 {pins} part\n{sources}Vroom room 0 {ROOM}\n"
        f"Rboard T_pcb room {BOARD_RESISTANCE}\n"
        f"Cboard T_pcb 0 {BOARD_CAPACITY} IC={ROOM}\n{analysis}"
    )


def assert_it_conserves_heat_and_is_passive(rom):
    """Far below the tolerance, and at a setting of the films that no other check uses."""
    films = {"h_top": 33, "h_bottom": 77, "h_pad": 2222}

    def flows(s, **inputs):
        E, K, load, u = matrices(rom, **films, **inputs)
        x = np.linalg.solve((s * E + K).toarray(), load)
        return rom.delivered(u + 0j, rom.C(0) @ x)[1:]

    assert flows(0, P=1, T_pcb=330, T_air=ROOM).sum() == pytest.approx(1, abs=1e-9)
    for s in 1j * np.logspace(-3, 5, 17):
        admittance = -np.array([flows(s, T_pcb=1), flows(s, T_air=1)])
        assert np.linalg.eigvalsh(admittance + admittance.conj().T).min() > -1e-12


@pytest.mark.parametrize("package", [own_package, pytest.param(qfn, marks=needs_data)])
def test_a_package_on_a_board_in_ngspice(package):
    lines, mesh = package()
    full = assembled(*lines, mesh=mesh)
    in_process("run", job(*lines, mesh=mesh, reduce=LIMITS))
    assert report()["estimate"]["reached"] and report()["order"] < 60
    in_process("convert tbmor-output part.cir")
    rom = tbmor.load("tbmor-output/rom.h5")
    assert_it_conserves_heat_and_is_passive(rom)
    times = np.linspace(0, 30, 16)
    for setting in SETTINGS:
        films = dict(zip(("h_top", "h_bottom", "h_pad"), setting, strict=True))
        films["T_air"] = ROOM
        at_rest, in_time = full_model_on_the_board(full, films, times)
        if package is qfn and setting == SETTINGS[0]:
            assert at_rest == pytest.approx(350.42, abs=0.005)
        assert on_the_board(rom, films, ".op")["v(t_die)"] == pytest.approx(at_rest, abs=0.1)
        found = on_the_board(rom, films, ".tran 0.02 30 uic")
        assert abs(np.interp(times, found["time"], found["v(t_die)"]) - in_time).max() < 0.1


def test_a_port_must_be_an_ambient_by_itself():
    lines, mesh = own_package()
    for old, new, cause in [
        ('["T_pcb",', '["T_pbc",', "ambient of no film; the nearest known one is 'T_pcb'"),
        ('"T_air" }', '"T_pcb - 5" }', "must be an ambient by itself"),
    ]:
        with pytest.raises(tbmor.InputError, match=cause):
            assembled(*(x.replace(old, new) for x in lines), mesh=mesh)


def test_the_thermal_impedance_of_a_lump():
    """A part that conducts so well that Z_th = R (1 - exp(-t / RC)), with R = 0.25 and C = 1e3."""
    write_box("part.vtu", "line", [1e-3], [3])
    lines = [
        "initial = 280",
        "materials = [{ conductivity = 1e4, capacity = 1e6 }]",
        'sources = [{ region = "all", power = "P" }]',
        'films = [{ region = "all", coefficient = "h", ambient = 300 }]',
    ]
    limits = "input_range = { P = [2, 10], h = [1, 3] }"
    full = assembled(*lines)
    in_process("run", job(*lines, reduce=limits))
    rom = tbmor.load("tbmor-output/rom.h5")
    with open_engine(full) as engine:
        _, replays = replay_all(engine, rom, [], for_pictures=steps_of_sources(rom))
        (found,) = impedances_from(rom, replays)
        assert engine.tally().factorisations == 8  # one for each decade
    half_steps = replays[0].signal.schedule.lengths[-len(found.t) :] / 2 / 250
    mean_decay = np.exp(-found.t / 250) * np.sinh(half_steps) / half_steps  # over each time step
    exact = 0.25 * (1 - mean_decay)
    assert (found.source, found.output) == ("P", "mean") and exact[-1] > 0.248
    assert found.full == pytest.approx(exact, rel=3e-3)
    assert found.reduced == pytest.approx(exact, rel=3e-3)


def hottest_of_the_full_field(system, phases, step):
    """At the end of each step of a second, for phases of constant inputs, by backward Euler."""
    T = system.x0
    hottest = []
    for seconds, inputs in phases:
        E, K, load, _ = matrices(system, **inputs)
        factors = splu(E / step + K)
        for _ in range(seconds):
            for _ in range(round(1 / step)):
                T = factors.solve(E @ T / step + load)
            hottest.append(T.max())
    return np.array(hottest)


def heat_sink_in_an_fmu(cells, tolerance):
    """The largest error of its hottest value, and its heat flows at rest under 17 W."""
    fmpy = pytest.importorskip("fmpy")
    python(ROOT / "examples/heat_sink.py", cells, "part.inp")
    demo = (ROOT / "examples/heat_sink.toml").read_text()
    table, _, limits = demo.partition("[reduction]")
    lines = table.partition("probes =")[0].partition('.inp"')[2]
    probes = """probes = [{ name = "T_max [K]", hottest = "all" },
        { name = "Q_fins [W]", heat_flow = "fins" }, { name = "Q_rest [W]", heat_flow = "rest" }]"""
    (ranges,) = (line for line in limits.splitlines() if line.startswith("input_range"))
    full = assembled(lines, mesh="part.inp")
    limits = f"{ranges}\nabsolute_tolerance = {tolerance}"
    in_process("run", job(lines, probes, mesh="part.inp", reduce=limits))
    in_process("convert tbmor-output part.fmu")

    # The hottest place moves from one chip to the other, and then into the fins.
    names = ("P_driver", "P_switch", "fan", "T_air")
    settings = [(5, 0, 1, 293), (0, 12, 6, 273), (0, 0, 6, 273), (0, 0, 6, 313), (5, 12, 2, 300)]
    seconds = [10, 10, 100, 30]
    edges = np.cumsum([0, *seconds, 2000])
    rows = [(t, *x) for x, *ends in zip(settings, edges, edges[1:], strict=False) for t in ends]
    signal = np.array(rows, [(name, float) for name in ("time", *names)])
    # In co-simulation, FMPy would hand over each jump of an input one interval late.
    found = fmpy.simulate_fmu(
        "part.fmu", stop_time=edges[-1], output_interval=1, input=signal, fmi_type="ModelExchange"
    )
    phases = [
        (n, dict(zip(names, x, strict=True))) for n, x in zip(seconds, settings, strict=False)
    ]
    fine, coarse = (hottest_of_the_full_field(full, phases, step) for step in (1 / 16, 1 / 8))
    hottest = np.interp(1 + np.arange(len(fine)), found["time"], found["T_max"])
    return abs(hottest - (2 * fine - coarse)).max(), found["Q_fins"][-1] + found["Q_rest"][-1]


def test_an_fmu_delivers_the_hot_spot_and_the_heat_flows():
    error, flows = heat_sink_in_an_fmu(cells=1, tolerance=0.5)
    assert error < 0.5 and flows == pytest.approx(17, abs=0.1)
