"""Meshes from Abaqus and CalculiX decks: every spelling gives the same part, or one message."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from heat_jobs import STEEL, assembled, read, steady
from meshes import block, deck

import tbmor

pytestmark = pytest.mark.usefixtures("here")
SECTION = [(0, 0), (1, 0), (1, 1), (0, 1)]
NODES = "".join(
    f"{4 * x + k}, {x}., {y}., {z}.\n" for x in range(5) for k, (y, z) in enumerate(SECTION, 1)
)
CELLS = [f"{k + 1}, " + ", ".join(str(4 * k + j) for j in range(1, 9)) + "\n" for k in range(4)]
ELEMENT = "*Element, type=C3D8\n"
MESH = f"*Node\n{NODES}{ELEMENT}{''.join(CELLS)}"
CHIP = "*Elset, elset=chip\n3, 4\n"
INSTANCE = "*Instance, name=Bar-1, part=BAR\n*End Instance\n"
PART = f"*Part, name=bar\n{MESH}%s*End Part\n*Assembly\n{INSTANCE}%s*End Assembly\n"


def bar(text, source='"chip"', probe="point = [4, 0.5, 0.5]"):
    """The temperature for 50 W in a bar of 4 m and k = 50, whose first end is held at zero."""
    Path("part.inp").write_bytes(text if isinstance(text, bytes) else text.encode())
    lines = [
        f"sources = [{{ region = {source}, power = 50 }}]",
        "fixed = [{ region = [[0, 0, 0], [0, 1, 1]], temperature = 0 }]",
        f'probes = [{{ name = "T", {probe} }}]',
    ]
    return steady(assembled(STEEL, *lines, mesh="part.inp")).item()


SPELLINGS = {
    "plain": MESH + CHIP,
    "heat element": MESH.replace("C3D8", "dc3d8") + CHIP,
    "upper case": (MESH + CHIP).upper(),
    "blanks": (MESH + CHIP).replace(",", " ,\t").replace("=", " = ").replace("\n", " \n\n "),
    "windows": ("** Kühler\n" + MESH + CHIP).replace("\n", "\r\n").encode("cp1252"),
    "closing commas": (MESH + CHIP).replace("\n", ",\n"),
    "empty coordinates": MESH.replace(" 0.,", ",").replace(", 0.\n", "\n") + CHIP,
    "fortran": MESH.replace("4.,", "0.4D+01,") + CHIP,
    "comments": MESH.replace(CELLS[2], "** more\n" + CELLS[2]).replace("9, 2.", "**\n9, 2.") + CHIP,
    "continued element": MESH.replace("12, 13,", "12,\n13,") + CHIP,
    "continued keyword": MESH + "*Elset,\n elset=chip,\n generate\n3, 4\n",
    "set on the element": MESH.replace(CELLS[2], "*Element, type=C3D8, elset=chip\n" + CELLS[2]),
    "set twice": MESH + "*Elset, elset=chip\n3\n*Elset, elset=CHIP\n4, 3\n",
    "set of sets": MESH + '*Elset, elset="a, b"\n3\n*Elset, elset=chip\n"A, B", 4\n',
    "generated": MESH + "*Elset, elset=chip, generate\n3, 3\n4, 1000000000000, 2\n",
    "later node holds": f"*Node\n20, 9., 9., 9.\n{MESH}{CHIP}",
    "other order": f"{ELEMENT}{''.join(CELLS[::-1])}{CHIP}*Node\n{NODES}",
    "cell set of CAE": MESH + CHIP + "*Nset, nset=chip, generate\n9, 20, 1\n",
    "springs and steps": f"{MESH}*Element, type=SPRINGA\n9, 1, 20\n{CHIP}*Step\n*Node Print\nNT\n",
    "set of the part": PART % (CHIP, ""),
    "set of the assembly": PART
    % ("*Elset, elset=chip\n1\n", "*Elset, elset=chip, instance=bar-1\n3, 4\n"),
    "labels of an instance": PART
    % ("*Elset, elset=s\n4\n", "*Elset, elset=chip\nBar-1.3, Bar-1.s\n"),
    "reference point": PART % (CHIP, "*Node\n1, 7., 7., 7.\n*Nset, nset=RP\n1,\n"),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_a_spelling_gives_the_same_bar(text):
    assert bar(text) == pytest.approx(3)


def test_included_files():
    Path("mesh").mkdir()
    Path("mesh/nodes.txt").write_text(NODES)
    Path("mesh/cells.inp").write_text("".join(CELLS[:2]) + "*Include, input=mesh/more.inp\n")
    Path("mesh/more.inp").write_text("".join(CELLS[2:]))
    text = f'*Node, input=mesh/nodes.txt\n{ELEMENT}*INCLUDE, INPUT="mesh\\cells.inp"\n{CHIP}'
    assert bar(text) == pytest.approx(3)


END_NODES = "*Nset, nset=chip\n17, 18, 19, 20\n"
FACES = {
    "nodes": END_NODES,
    "face set of CAE": END_NODES + "*Elset, elset=chip\n4,\n",
    "surface": "*Elset, elset=_chip_S2, internal\n4\n*Surface, name=chip\n_chip_S2, S2",
    "surface of nodes": END_NODES.replace("chip", "n") + "*Surface, type=node, name=chip\nn, 1.\n",
    "union": "*Surface, name=a\n4, s2\n*Surface, name=chip, combine=union\na\n",
    "facets of Gmsh": "*Element, type=CPS4, elset=chip\n5, 17, 18, 19, 20\n" + END_NODES,
}


@pytest.mark.parametrize("text", FACES.values(), ids=FACES)
def test_a_face_stays_a_face(text):
    assert bar(MESH + text) == pytest.approx(4)


def test_a_surface_without_faces_is_all_that_lies_open():
    Path("part.inp").write_text(MESH + "*Surface, name=skin\n3,\n4\n")
    film = 'films = [{ region = "skin", coefficient = 1, ambient = 0 }]'
    assert "film h = 1, ambient 0, on 'skin': 9 m^2" in read(STEEL, film, mesh="part.inp").notes


def test_a_name_of_two_things_must_say_which():
    text = MESH + CHIP + "*Surface, name=chip\n4, S2\n"
    with pytest.raises(tbmor.InputError, match="both a volume and a surface"):
        bar(text)
    assert bar(text, '{ volume = "chip" }') == pytest.approx(3)
    assert bar(text, '{ surface = "chip" }') == pytest.approx(4)
    with pytest.raises(tbmor.InputError, match="both a volume and a set of other nodes"):
        bar(MESH + CHIP + "*Nset, nset=chip\n1\n")


def test_a_plain_set_of_nodes_is_fixed_and_probed():
    Path("part.inp").write_text(
        MESH + "*Nset, nset=held\n1, 19\n*Nset, nset=one\n19\n*Nset, nset=free\n2\n"
    )
    system = assembled(
        STEEL,
        'fixed = [{ region = "held", temperature = 7 }]',
        'sources = [{ region = "all", power = 100 }]',
        'probes = [{ name = "a", region = "one" }, { name = "b", region = "free" },',
        '          { name = "Q", heat_flow = "held" }]',
        mesh="part.inp",
    )
    held, free, flow = steady(system)
    assert held == pytest.approx(7) and free > 8 and flow == pytest.approx(100)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
@pytest.mark.parametrize(("kind", "faces"), [("tetra10", 4), ("wedge15", 5), ("hexahedron20", 6)])
def test_faces_and_nodes_are_numbered_as_calculix_does(kind, faces):
    """One skewed element, with another film and another ambient on each face."""
    kind, points, cells = block(kind, [1, 2, 3], [1, 1, 1])
    mesh = deck(part=(kind, points @ [[1, 0.1, 0], [0.3, 1, 0], [0, 0.2, 1]], cells[:1]))
    mesh += f"*NSET, NSET=corner\n{cells[0, 0] + 1}\n"
    numbers = range(1, faces + 1)
    steps = "*MATERIAL, NAME=M\n*CONDUCTIVITY\n50\n*SOLID SECTION, ELSET=part, MATERIAL=M\n"
    steps += "*INITIAL CONDITIONS, TYPE=TEMPERATURE\nNALL, 0\n*STEP\n*HEAT TRANSFER, STEADY STATE\n"
    steps += "*FILM\n" + "".join(f"1, F{k}, {k * k}, {k / 20}\n" for k in numbers)
    surfaces = "".join(f"*SURFACE, NAME=s{k}\n1, S{k}\n" for k in numbers)
    Path("part.inp").write_text(f"{mesh}{surfaces}{steps}*NODE PRINT, NSET=corner\nNT\n*END STEP\n")
    subprocess.run(["ccx", "part"], check=True, capture_output=True)
    films = [f'{{ region = "s{k}", coefficient = {k / 20}, ambient = {k * k} }}' for k in numbers]
    probe = 'probes = [{ name = "T", region = "corner" }]'
    system = assembled(STEEL, f"films = [{', '.join(films)}]", probe, mesh="part.inp")
    own = float(Path("part.dat").read_text().split()[-1])
    assert steady(system).item() == pytest.approx(own, rel=1e-3)


def test_instances_are_shifted_and_then_turned():
    second = (
        "*Instance, name=up, part=bar\n0., 0., 2.\n0., 0., 2., 0., -1., 2., 90.\n*End Instance\n"
    )
    Path("part.inp").write_text(PART % (CHIP, second))
    reading = read(
        STEEL, 'films = [{ region = "all", coefficient = 1, ambient = 0 }]', mesh="part.inp"
    )
    turned = reading.mesh.points[20:]
    assert [*turned.min(axis=0), *turned.max(axis=0)] == pytest.approx([-1, 0, 2, 0, 1, 6])
    for name, volume in {"up": 4, "Bar-1": 4, "bar": 8, "up.chip": 2, "chip": 4}.items():
        assert f"region {name}: {volume} cells, {volume} m^3" in reading.notes


def test_a_name_that_two_parts_use_needs_its_instance():
    other = f"*Part, name=other\n*System\n0, 5, 0\n{MESH}{CHIP}*End Part\n"
    text = other + PART % (CHIP, "*Instance, name=b, part=other\n*End Instance\n")
    with pytest.raises(tbmor.InputError, match=r"no region 'chip'.*\.chip"):
        bar(text)


def test_local_and_cylindrical_coordinates():
    ring = "*Node, system=C\n1, 1, 0\n2, 2, 0\n3, 2, 90\n*Element, type=DC2D3\n1, 1, 2, 3\n"
    Path("part.inp").write_text("*System\n5, 0, 0, 5, 1, 0\n" + ring)
    reading = read(STEEL, 'sources = [{ region = "all", power = 1 }]', mesh="part.inp")
    assert reading.mesh.points[:, :2] == pytest.approx(np.array([[5, 1], [5, 2], [3, 0]]))


def test_an_axisymmetric_tube_and_a_plate_with_a_thickness():
    plane = deck(wall=block("quad8", [1, 3], [8, 1], (1, 0, 0)))
    lines = [
        'sources = [{ region = [[1, 0], [1, 3]], power = "P" }]',
        "fixed = [{ region = [[2, 0], [2, 3]], temperature = 0 }]",
        'probes = [{ name = "T", point = [1, 1] }]',
    ]
    Path("part.inp").write_text(plane.replace("DC2D8", "DCAX8"))
    tube = assembled(STEEL, *lines, mesh="part.inp")
    assert steady(tube, P=50) == pytest.approx(np.log(2) / (2 * np.pi * 3), rel=1e-5)
    Path("part.inp").write_text(plane + "*Solid Section, elset=wall, material=M\n0.25,\n")
    assert steady(assembled(STEEL, *lines, mesh="part.inp"), P=50) == pytest.approx(1 / 0.75)


def test_a_brick_that_is_collapsed_to_a_wedge():
    halves = "4, 13, 14, 15, 15, 17, 18, 19, 19\n5, 13, 15, 16, 16, 17, 19, 20, 20\n"
    Path("part.inp").write_text(f"*Node\n{NODES}{ELEMENT}{halves}")
    notes = read(
        STEEL, 'films = [{ region = "all", coefficient = 1, ambient = 0 }]', mesh="part.inp"
    ).notes
    assert "film h = 1, ambient 0, on 'all': 6 m^2" in notes and "heat capacity 4e+06 J/K" in notes


SHELL = (
    "*Element, type=DS4, elset=foil\n9, 1, 2, 3, 4\n*Shell Section, elset=foil, material=M\n.1\n"
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MESH + "*Ngen\n1, 9\n", r"line 27, \*Ngen: this keyword changes the geometry"),
        (MESH + "*Element, type=U7\n9, 1, 2\n", "type U7 are not read"),
        (MESH.replace("12, 13, 14", "12, 14"), "element 3 does not have the 8 nodes"),
        (MESH[:-6], "element 4 does not have the 8 nodes"),
        (MESH.replace("19, 20\n", "19, 21\n"), "has the node 21, which is not defined"),
        (MESH + CELLS[0].replace("8", "9"), "element 1 is defined twice"),
        (MESH.replace("2., 1., 1.", "2,5, 1,5, 1,5"), "decimals take a point"),
        (MESH.replace("2., 1., 1.", "<x>, 1., 1."), "line 12: expected numbers"),
        (MESH + "*Elset, elset=chip\ndie\n", "'die' is neither a label nor an ELSET"),
        (MESH + "*Surface, name=chip\n4, S7\n", "has no face S7"),
        (MESH + "*Include, input=sets.inp\n", "sets.inp does not exist"),
        (MESH + "*Include, input=part.inp\n", "includes itself"),
        ((PART % (CHIP, ""))[:-14], "cut short"),
        (MESH + CHIP + SHELL, r"shells or beams of foil.*bodies = "),
        (PART % (CHIP, "*Instance, name=b, part=bar\n*End Instance\n"), "take up the same space"),
        (f"*Node\n{NODES}", "has no solid"),
    ],
    ids=lambda x: x[-30:],
)
def test_refusals(text, cause):
    with pytest.raises(tbmor.InputError, match=cause):
        bar(text)
