"""Exports that CalculiX writes, against its own solutions; and bilinear terms made from them."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from meshes import box, write_box
from support import cli, report

import tbmor

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX"),
]
LENGTHS, COUNTS = [0.12, 0.04, 0.02], [8, 3, 2]
MATERIAL = "*MATERIAL,NAME=M\n*ELASTIC\n7e10,0.33\n*DENSITY\n2700\n"
MATERIAL += "*CONDUCTIVITY\n30\n*SPECIFIC HEAT\n900\n"


def mesh(kind, element, lengths, counts):
    points, cells = box(kind, lengths, counts)
    nodes = (f"{k},{x:.9f},{y:.9f},{z:.9f}" for k, (x, y, z) in enumerate(points, 1))
    lines = ["*NODE,NSET=NALL", *nodes]
    lines.append(f"*ELEMENT,TYPE={element},ELSET=E")
    lines += [",".join(map(str, [k, *x + 1])) for k, x in enumerate(cells, 1)]
    return "\n".join(lines) + f"\n*NSET,NSET=LAST\n{len(points)}\n{MATERIAL}", len(points)


def ccx(name, deck):
    """What it prints of the last node, a row for each time."""
    Path(f"{name}.inp").write_text(deck + "*END STEP\n")
    subprocess.run(["ccx", name], check=True, capture_output=True)
    rows = re.findall(
        r"^ +\d+((?: +\S+E\S+)+)[ L]*$", Path(f"{name}.dat").read_text(), re.MULTILINE
    )
    return np.array([row.split() for row in rows], float)


def static_gain(path, dof, **options):
    system = tbmor.load(path, map=dict.fromkeys("BC", f"dof:{dof}"), **options)
    return tbmor.transfer_function(system, 0).real.item()


@pytest.mark.parametrize(
    ("cells", "section"),
    [
        (
            ("line", "B31", [0.5], [5]),
            "*BEAM SECTION,ELSET=E,MATERIAL=M,SECTION=RECT\n.03,.02\n0,0,1",
        ),
        (("quad", "S4", [0.5, 0.1], [5, 1]), "*SHELL SECTION,ELSET=E,MATERIAL=M\n.02"),
    ],
)
def test_a_node_of_a_beam_or_a_shell_is_the_mean_of_its_copies(cells, section):
    deck, last = mesh(*cells)
    held = "".join(f"{k},1,6\n" for k in range(1, len(cells[2]) + 1))
    deck += f"{section}\n*BOUNDARY\n{held}*STEP\n"
    ccx("part", deck + "*FREQUENCY,SOLVER=MATRIXSTORAGE\n")
    for d in (1, 3):
        own = ccx("static", f"{deck}*STATIC\n*CLOAD\n{last},{d},1\n*NODE PRINT,NSET=LAST\nU\n")
        assert static_gain("part.sti", f"{last}.{d}") == pytest.approx(own[0, d - 1], rel=1e-5)
    with pytest.raises(tbmor.InputError, match="away from constraints"):
        static_gain("part.sti", "1.3")
    Path("part.inp").unlink()
    with pytest.raises(tbmor.InputError, match="deck must lie beside"):
        static_gain("part.sti", f"{last}.1")


def heat(films, procedure, ambient=0, initial=0):
    """A bar with one film on its first end and one on its top."""
    (deck, last), places = mesh("hexahedron", "C3D8", LENGTHS, COUNTS), np.ndindex(*COUNTS)
    deck += (
        f"*SOLID SECTION,ELSET=E,MATERIAL=M\n*INITIAL CONDITIONS,TYPE=TEMPERATURE\nNALL,{initial}\n"
    )
    deck += "*PHYSICAL CONSTANTS,ABSOLUTE ZERO=0,STEFAN BOLTZMANN=5.670374e-8\n"
    deck += f"*STEP,INC=9999\n*HEAT TRANSFER,{procedure}\n*FILM\n"
    for k, (i, _, j) in enumerate(places, 1):
        deck += f"{k},F6,{ambient},{films[0]}\n" * (i == 0)
        deck += f"{k},F2,{ambient},{films[1]}\n" * (j == COUNTS[2] - 1)
    return deck, last


def test_the_time_increment_is_taken_out_of_a_heat_export():
    deck, last = heat((500, 20), "STEADY STATE\n1,1")
    own = ccx("steady", f"{deck}*CFLUX\n{last},11,1\n*NODE PRINT,NSET=LAST\nNT\n").item()
    ccx("part", heat((500, 20), "SOLVER=MATRIXSTORAGE\n0.25,1")[0])
    for direction in (0, 11):
        assert static_gain("part.con", f"{last}.{direction}") == pytest.approx(own, rel=1e-6)
    Path("part.inp").unlink()
    with pytest.raises(tbmor.InputError, match="`time_increment`"):
        static_gain("part.con", f"{last}.0")
    assert static_gain("part.con", f"{last}.0", time_increment=0.25) == pytest.approx(own, rel=1e-6)


REQUEST = "*NODE PRINT,NSET=LAST,TIME POINTS=T\nNT\n"
EARLIER_STEP = f"*STEP\n*HEAT TRANSFER\n1,1\n{REQUEST}*END STEP\n"


@pytest.mark.parametrize(
    ("before", "times", "within", "known"),
    [
        ("*TIME POINTS,NAME=T\n2,50\n", "10,100", REQUEST, True),
        ("*TIME POINTS,NAME=T\n2,50\n", "10,100", "", True),
        ("*TIME POINTS,NAME=T\n0,12,50\n", "10,100,1e-3,5", REQUEST, True),
        ("*TIME POINTS,NAME=T,GENERATE\n0,50,4\n", "10,100", REQUEST, True),
        (f"*TIME POINTS,NAME=T\n2,50\n{EARLIER_STEP}", "10,100", "", True),
        (f"*TIME POINTS,NAME=T,TIME=TOTAL TIME\n3,50\n{EARLIER_STEP}", "10,100", "", False),
        ("", "200,100", "", False),
    ],
)
def test_the_first_increment_is_the_one_that_calculix_took(before, times, within, known):
    deck, last = heat((500, 20), "SOLVER=MATRIXSTORAGE,STEADY STATE\n1,1")
    ccx("steady", deck)
    deck, last = heat((500, 20), f"SOLVER=MATRIXSTORAGE\n{times}")
    ccx("part", deck.replace("*STEP", f"{before}*STEP") + within)
    if not known:
        with pytest.raises(tbmor.InputError, match="`time_increment`"):
            static_gain("part.con", f"{last}.11")
        return
    conduction = tbmor.load("part.con", map=dict.fromkeys("BC", f"dof:{last}.11")).K(0)
    diagonal = [x for i, j, x in np.loadtxt("steady.con") if i == j]
    assert conduction.diagonal() == pytest.approx(diagonal, rel=1e-9)


def test_a_transform_is_mentioned():
    deck, last = mesh("hexahedron", "C3D8", LENGTHS, [2, 1, 1])
    deck += "*SOLID SECTION,ELSET=E,MATERIAL=M\n*TRANSFORM,NSET=LAST\n0,1,0,-1,0,0\n"
    deck += "*BOUNDARY\n1,1,3\n2,1,3\n3,1,3\n4,1,3\n*STEP\n"
    own = ccx("static", f"{deck}*STATIC\n*CLOAD\n{last},1,1\n*NODE PRINT,NSET=LAST\nU\n")
    ccx("part", deck + "*FREQUENCY,SOLVER=MATRIXSTORAGE\n")
    with pytest.warns(tbmor.ReductionWarning, match="means the global direction"):
        assert static_gain("part.sti", f"{last}.2") == pytest.approx(own[0, 0], rel=1e-5)


RANGES = """
[reduction]
absolute_tolerance = 0.02
input_range = { P = [0, 3], h_end = [100, 900], h_top = [5, 60], T_air = [280, 320] }
"""
INPUTS = {"P": 3, "h_end": 350, "h_top": 45, "T_air": 310}


def transient(more="", power=3):
    """CalculiX's own run, in steps of backward Euler and with their error extrapolated away."""
    runs = []
    for step in (4, 2):
        deck, last = heat((350, 45), f"DIRECT\n{step},400", ambient=310, initial=290)
        deck += (
            f"{more}*CFLUX\n{last},11,{power}\n*NODE PRINT,NSET=LAST,FREQUENCY={100 // step}\nNT\n"
        )
        runs.append(ccx("transient", deck)[:, 0])
    return 2 * runs[1] - runs[0]


def reduced(model):
    Path("job.toml").write_text(model + RANGES)
    cli("run job.toml")
    assert report()["estimate"]["reached"] and report()["order"] < 40
    times = np.arange(5) * 100.0
    return tbmor.simulate(tbmor.load("tbmor-output/rom.h5"), INPUTS, times=times).y[1:, 0]


def test_films_from_exports_alone_follow_a_transient_run():
    for name, films in {"base": (100, 10), "end": (600, 10), "top": (100, 50)}.items():
        deck, last = heat(films, "SOLVER=MATRIXSTORAGE\n2,2")
        ccx(name, deck)
    np.save("x0.npy", np.full(last, 290.0))
    y = reduced(f"""[model]
        file = "base.con"
        map = {{ B = "dof:{last}.11", C = "dof:{last}.11", x0 = "x0.npy" }}
        inputs = ["P"]
        bilinear = [
        {{ coefficient = "h_end", export = "end.con", value = 600, base = 100, ambient = "T_air" }},
        {{ coefficient = "h_top", export = "top.con", value = 50, base = 10, ambient = "T_air" }},
        ]""")
    assert abs(y - transient()).max() < 0.02


@pytest.mark.parametrize("radiating", [False, True])
def test_the_same_part_from_its_mesh(radiating):
    """A box around the last node would hold no facet, so a flux heats the whole end instead."""
    write_box("part.vtu", "hexahedron", LENGTHS, COUNTS)
    top, places = "[[0, 0, 0.02], [0.12, 0.04, 0.02]]", list(enumerate(np.ndindex(*COUNTS), 1))
    loads = "*DFLUX\n" + "".join(f"{k},S4,{3 / 8e-4}\n" for k, x in places if x[0] == 7)
    end = [[0, 0, 0], [0, 0.04, 0.02]]
    radiation = f"{{ region = {top}, emissivity = 0.9, ambient = 200, patches = 3 }}"
    if radiating:
        loads += "*RADIATE\n" + "".join(f"{k},R2,200,0.9\n" for k, x in places if x[2] == 1)
    y = reduced(f"""[model.heat]
        mesh = "part.vtu"
        initial = 290
        materials = [{{ conductivity = 30, capacity = 2.43e6 }}]
        sources = [{{ region = [[0.12, 0, 0], {LENGTHS}], power = "P" }}]
        films = [{{ region = {end}, coefficient = "h_end", ambient = "T_air" }},
                 {{ region = {top}, coefficient = "h_top", ambient = "T_air" }}]
        radiation = [{radiation * radiating}]
        probes = [{{ name = "last", point = {LENGTHS} }}]""")
    assert abs(y - transient(loads, 0)).max() < 0.02
