"""Radiation, laws of conductivity and hottest values, against the exact physics solved here."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from heat_jobs import assembled, job, matrices, steady, steady_field
from meshes import box, write_box
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve
from support import DATA, cli, in_process, needs_data, report

import tbmor

pytestmark = pytest.mark.usefixtures("here")
SIGMA = 5.670374419e-8
# A strip of a circuit board, 1.6 mm thick, with a source in each half
STRIP = [
    "initial = 293.15",
    "materials = [{ conductivity = 5, capacity = 1.9e6 }]",
    'sources = [{ region = [[0, 0], [0.05, 1]], power = "P1" },',
    '           { region = [[0.05, 0], [0.1, 1]], power = "P2" }]',
    'probes = [{ name = "left [K]", point = [0.02, 0] }]',
]
RADIATION = 'radiation = [{ region = "all", emissivity = 0.9, ambient = 293.15 %s}]'
POWERS = "input_range = { P1 = [0, 100], P2 = [0, 100] }\n"


def strip():
    write_box("part.vtu", "quad", [0.1, 0.0016], [30, 1])


def node_by_node(**powers):
    """The strip's probe at rest, by Newton's method. A film of h = 1 gives the surface's matrix."""
    system = assembled(*STRIP, 'films = [{ region = "all", coefficient = "h", ambient = 0 }]')
    _, K, load, _ = matrices(system, **powers)
    H = matrices(system, h=1)[1] - K
    T = np.full(system.n, 400.0)
    for _ in range(20):
        residual = load - K @ T - H @ (0.9 * SIGMA * (T**4 - 293.15**4))
        T += spsolve(sp.csc_matrix(K + H @ sp.diags(3.6 * SIGMA * T**3)), residual)
    return (system.C(0) @ T).real.item()


def at_rest(model, end=1e5, **inputs):
    return tbmor.simulate(tbmor.load(model), inputs, times=[0, end]).y[-1]


def patch_count(path):
    return tbmor.load(path).p - 2  # beside them are the probe and the surface's mean


def test_a_reduced_model_that_radiates_holds_its_tolerance_under_uneven_loads():
    strip()
    loads = [{"P1": 100, "P2": 0}, {"P1": 0, "P2": 100}, {"P1": 100, "P2": 100}]
    exact = [node_by_node(**powers) for powers in loads]
    in_process("run", job(*STRIP, RADIATION % "", reduce=POWERS + "absolute_tolerance = 1"))
    assert report()["estimate"]["reached"]
    (claimed,) = report()["modelling_error"]["outputs"]
    assert 0.01 < claimed <= 1 / 3
    for powers, right in zip(loads, exact, strict=True):
        assert at_rest("tbmor-output/rom.h5", **powers) == pytest.approx([right], abs=1)
    assert "differs" not in in_process("validate tbmor-output --grid 4 --sweeps 0")
    assert Path("tbmor-output/impedance.png").read_bytes().startswith(b"\x89PNG")


def test_the_patches_follow_the_tolerance_and_their_error_is_what_is_said():
    strip()
    right = node_by_node(P1=100, P2=0)
    counts = []
    for tolerance in (3, 0.1):
        limits = f"{POWERS}absolute_tolerance = {tolerance}"
        said = in_process("convert", job(*STRIP, RADIATION % "", reduce=limits), "full.h5")
        claimed = float(said.partition("change left by up to ")[2].split()[0])
        assert abs(at_rest("full.h5", P1=100, P2=0) - right) <= claimed <= tolerance / 2.9
        counts.append(patch_count("full.h5"))
    assert 2 <= counts[0] < counts[1] / 2
    limits = POWERS + "absolute_tolerance = 3"
    in_process("convert", job(*STRIP, RADIATION % ", patches = 200", reduce=limits), "full.h5")
    assert patch_count("full.h5") == counts[0]  # more would only cost states


def test_too_few_patches_are_not_called_reached():
    strip()
    limits = POWERS + "absolute_tolerance = 1"
    said = in_process("run", job(*STRIP, RADIATION % ", patches = 1", reduce=limits), status=3)
    assert report()["estimate"]["reached"] is False and "Leave out `patches`" in said
    assert report()["modelling_error"]["outputs"][0] > 5
    assert report()["estimate"]["reason"] == "the error in left from radiation in 1 patch(es)"


def test_the_ranks_choose_what_one_process_chooses():
    strip()
    limits = POWERS + "absolute_tolerance = 1"
    in_process("convert", job(*STRIP, RADIATION % "", reduce=limits), "one.h5")
    cli("convert job.toml three.h5 ", ranks=3)
    rows = [tbmor.load(path).C(0) for path in ("one.h5", "three.h5")]
    assert rows[0].shape == rows[1].shape and abs(rows[0] - rows[1]).max() < 1e-12


def test_a_surface_that_radiates_to_space_settles_when_cold_and_when_hot():
    write_box("part.vtu", "line", [0.1], [10])
    lines = [
        "initial = 300",
        "materials = [{ conductivity = 5, capacity = 1e5 }]",
        'sources = [{ region = [[0], [0]], power = "P" }]',
        "radiation = [{ region = [[0.1], [0.1]], emissivity = 1, ambient = 3 }]",
        'probes = [{ name = "T", point = [0.1] }, { name = "Q", heat_flow = "all" }]',
    ]
    limits = "input_range = { P = [1, 5e4] }\nabsolute_tolerance = 1"
    in_process("convert", job(*lines, reduce=limits), "full.h5")
    assert at_rest("full.h5", P=5e4) == pytest.approx([(5e4 / SIGMA) ** 0.25, 5e4], rel=1e-4)


# 1 cm of silicon with up to 2 MW/m² through it, and its cold end at 300 K
WARM_BAR = [
    "initial = 300",
    'materials = [{ conductivity = "148 * (300 / T_die)^1.3", capacity = 1.6e6 }]',
    'sources = [{ region = [[0], [0]], power = "P" }]',
    "fixed = [{ region = [[0.01], [0.01]], temperature = 300 }]",
]


def warm_bar(tolerance):
    write_box("part.vtu", "line", [0.01], [20])
    lines = [
        *WARM_BAR,
        'probes = [{ name = "T_die", region = "all" }, { name = "end", point = [0] },',
        '          { name = "Q", heat_flow = [[0.01], [0.01]] }]',
    ]
    limits = (
        f"input_range = {{ P = [0, 2e6] }}\nabsolute_tolerance = [{tolerance}, {tolerance}, 2e6]"
    )
    return job(*lines, reduce=limits)


def test_a_conductivity_follows_the_mean_and_what_that_leaves_out_is_counted():
    mean = brentq(lambda T: 300 + 1e4 / (148 * (300 / T) ** 1.3) - T, 300, 500)
    x = np.linspace(0, 0.01, 2001)
    exact = 300 * (1 - 0.3 * 2e6 * x / (148 * 300)) ** (-1 / 0.3)  # by Kirchhoff's transformation
    left_out = abs(np.array([mean - exact.mean(), 2 * mean - 300 - exact[-1]]))
    in_process("run", warm_bar(tolerance=40))
    assert report()["estimate"]["reached"]
    of_mean, of_end, _ = report()["modelling_error"]["outputs"]
    assert of_mean == pytest.approx(1.1 * left_out[0], rel=0.03)
    assert left_out[1] < of_end < 2 * left_out[1]  # it is larger after a switch than at rest
    found = at_rest("tbmor-output/rom.h5", 100, P=2e6)
    assert found == pytest.approx([mean, 2 * mean - 300, 2e6], rel=0.02)
    said = in_process("run", warm_bar(tolerance=left_out.max() / 2), status=3)
    assert "one conductivity throughout" in said


@pytest.mark.parametrize(
    ("tolerance", "reason"),
    [
        ("absolute_tolerance = 22", "the tolerance"),
        ("tolerance = 0.22", "the tolerance"),
        ("absolute_tolerance = [22, 5]", "the error in rise from taking one conductivity"),
    ],
)
def test_a_modelling_error_counts_once_for_a_probe_and_once_for_its_result(tolerance, reason):
    write_box("part.vtu", "line", [0.01], [8])
    lines = [
        'probes = [{ name = "T_die", region = "all" }]',
        '[model.results]\nrise = "T_die - 300"',
    ]
    limits = f"input_range = {{ P = [0, 2e6] }}\n{tolerance}"
    in_process("run", job(*WARM_BAR, *lines, reduce=limits), status=(0, 3))
    assert report()["modelling_error"]["outputs"] == pytest.approx([15, 15], abs=1)
    assert report()["estimate"]["reason"].startswith(reason)


def test_a_capacity_cannot_be_a_law():
    with pytest.raises(tbmor.InputError, match="a capacity cannot be a law: it multiplies"):
        assembled('materials = [{ conductivity = 1, capacity = "2 * T" }]')


PLATE = [
    "initial = 300",
    "materials = [{ conductivity = 20, capacity = 2e6 }]",
    'sources = [{ region = [[0.01, 0], [0.03, 0.01]], power = "P1" },',
    '           { region = [[0.06, 0.01], [0.08, 0.02]], power = "P2" }]',
    'films = [{ region = [[0, 0], [0, 0.03]], coefficient = "h", ambient = "T_air" },',
    '         { region = "rest", coefficient = 40, ambient = "T_air" }]',
]
PLATE_RANGES = {"P1": (0, 200), "P2": (0, 300), "h": (50, 500), "T_air": (280, 330)}


def test_the_hottest_value_follows_the_field_under_random_switches():
    write_box("part.vtu", "quad", [0.1, 0.03], [20, 6])
    field_model = assembled(*PLATE)
    ranges = ", ".join(f"{name} = {list(pair)}" for name, pair in PLATE_RANGES.items())
    limits = f"input_range = {{ {ranges} }}\nabsolute_tolerance = 0.5"
    probe = 'probes = [{ name = "T_max [K]", hottest = "all" }]'
    in_process("convert", job(*PLATE, probe, reduce=limits), "full.h5")
    rows = tbmor.load("full.h5").C(0).real
    assert 4 <= rows.shape[0] < field_model.n / 4
    generator = np.random.default_rng(7)
    T = np.full(field_model.n, 300.0)
    shortfalls = []
    for _ in range(150):
        inputs = {name: generator.choice(pair) for name, pair in PLATE_RANGES.items()}
        E, K, load, _ = matrices(field_model, **inputs)
        step = 10 ** generator.uniform(-0.5, 3)
        for _ in range(3):
            T = spsolve(E / step + K, E @ T / step + load)
            shortfalls.append(T.max() - (rows @ T).max())
    assert 0 < max(shortfalls) < 0.25


def test_a_result_that_uses_the_hottest_value_is_charged_and_sets_its_margin():
    write_box("part.vtu", "quad", [0.1, 0.03], [20, 6])
    ranges = ", ".join(f"{name} = {list(pair)}" for name, pair in PLATE_RANGES.items())
    lines = ['probes = [{ name = "T_max", hottest = "all" }]', '[model.results]\nR = "3 * T_max"']
    limits = f"input_range = {{ {ranges} }}\nabsolute_tolerance = [50, 6]"
    said = in_process("convert", job(*PLATE, *lines, reduce=limits), "full.h5")
    of_hottest, of_result = (float(x.split()[0].strip(",;")) for x in said.split("by up to ")[1:])
    assert 1.2 <= of_result < 2.5 and of_result == pytest.approx(3 * of_hottest, rel=0.1)


def test_a_probe_that_a_film_feeds_back_gets_its_range():
    write_box("part.vtu", "line", [1e-3], [3])
    lines = [
        "initial = 300\nmaterials = [{ conductivity = 1e3, capacity = 1e6 }]",
        'sources = [{ region = "all", power = "P" }]',
        'films = [{ region = "all", coefficient = "5 + (T - 300) / 10", ambient = 300 }]',
        'probes = [{ name = "T", region = "all" }]',
    ]
    in_process("run", job(*lines, reduce="input_range = { P = [0, 1e3] }"))
    rom = tbmor.load("tbmor-output/rom.h5")
    low, high = rom.validity.input_range[[x.name for x in rom.channels].index("T")]
    assert 295 < low <= 300 and 350 <= high < 355  # 2 (5 + 5) W/K times 50 K


def test_a_hottest_value_needs_a_range():
    write_box("part.vtu", "quad", [0.1, 0.03], [10, 3])
    probe = 'probes = [{ name = "T_max", hottest = "all" }]'
    assert "needs an input range" in in_process("convert", job(*PLATE, probe), "a.h5", status=2)


def test_heat_flows_sum_to_the_power():
    """The plate also has a fixed edge, which meets the films at its corners."""
    write_box("part.vtu", "quad8", [0.1, 0.03], [10, 3])
    edges = {"left": [[0, 0], [0, 1]], "right": [[0.1, 0], [0.1, 1]], "all": '"all"'}
    edges |= {"lower": [[0, 0], [1, 0]], "upper": [[0, 0.03], [1, 0.03]]}
    probes = ", ".join(f'{{ name = "{name}", heat_flow = {x} }}' for name, x in edges.items())
    fixed = "fixed = [{ region = [[0.1, 0], [0.1, 0.03]], temperature = 290 }]"
    system = assembled(*PLATE, fixed, f"probes = [{probes}]")
    inputs = {"P1": 200, "P2": 50, "h": 300, "T_air": 310}
    left, right, whole, lower, upper = steady(system, **inputs)
    assert [whole, left + right + lower + upper] == pytest.approx([250, 250], rel=1e-6)
    on_the_left = steady_field(system, **inputs)[box("quad8", [0.1, 0.03], [10, 3])[0][:, 0] == 0]
    simpson = np.array([1, 4, 2, 4, 2, 4, 1]) * 0.01 / 6
    assert left == pytest.approx(300 * simpson @ (on_the_left - 310))


@needs_data
def test_warm_silicon_on_a_cold_plate():
    laws = {name: f'"148 * (300 / T_{name})^1.3"' for name in ("die1", "die2")}
    conductivities = {"plate": 170, "tim": 10, "base": 390} | laws
    materials = (
        f'{{ region = "{name}", conductivity = {k}, capacity = 2e6 }}'
        for name, k in conductivities.items()
    )
    lines = [
        'length_unit = "mm"\ninitial = 338',
        f"materials = [{', '.join(materials)}]",
        'sources = [{ region = "die1", power = "P" }, { region = "die2", power = "P" }]',
        'films = [{ region = "ch1", coefficient = 5169, ambient = 338 },',
        '         { region = "ch2", coefficient = 5169, ambient = 338 }]',
        'probes = [{ name = "T_die1", region = "die1" }, { name = "T_die2", region = "die2" }]',
    ]
    limits = "input_range = { P = [0, 150] }\nabsolute_tolerance = 0.2"
    in_process("convert", job(*lines, mesh=DATA / "thermal/cold.msh", reduce=limits), "full.h5")
    response = tbmor.simulate(tbmor.load("full.h5"), {"P": 150}, end=1000, step=50)
    assert response.y[-1, 0] == pytest.approx(419.83, abs=0.01)


@needs_data
def test_the_users_board():
    in_process("convert", DATA / "user-files/defaults/radiation.toml", "board.h5")
    assert at_rest("board.h5", P1=10, P2=0) == pytest.approx([394.67], abs=1 / 3)


def test_a_corner_at_which_the_part_runs_away_is_named():
    write_box("part.vtu", "line", [1], [4])
    lines = [
        "initial = 300",
        'materials = [{ conductivity = "50 * 300 / T", capacity = 1e6 }]',
        'sources = [{ region = "all", power = "P * exp(T / 20 - 15)" }]',
        'films = [{ region = "all", coefficient = 10, ambient = 300 }]',
        'probes = [{ name = "T", region = "all" }]',
    ]
    said = in_process("run", job(*lines, reduce="input_range = { P = [0, 200] }"), status=2)
    assert "do not settle with P = 200" in said
