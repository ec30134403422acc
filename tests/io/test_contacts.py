"""Bodies, contacts and thermal interfaces, against closed forms and CalculiX."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from heat_jobs import STEEL, assembled, job, matrices, read, steady, steady_field
from meshes import KINDS, block, deck
from support import in_process, report

import tbmor

pytestmark = pytest.mark.usefixtures("here")
MATERIALS = """materials = [{ region = "a", conductivity = 50, capacity = 2e6 },
                            { region = "rest", conductivity = 10, capacity = 2e6 }]"""
FILM = 'films = [{ region = "rest", coefficient = 1, ambient = 0 }]'


def write(**blocks):
    Path("part.inp").write_text(deck(**blocks))


def contact(conductance, between='["b", "a"]'):
    return f"contacts = [{{ between = {between}, conductance = {conductance} }}]"


def distorted(kind, points, cells):
    """With the nodes moved within each cross-section, and the outline as it was."""
    bumps = 0.1 * np.sin(np.pi * points[:, 1]) * np.sin(np.pi * points[:, 2])
    return kind, points + bumps[:, None] * [0, 1, -0.7], cells


def in_series(conductance, dimension=3):
    """Blocks a and b along x, each 1 m long. Heat enters at x = 0, and a film takes it at x = 2."""
    ends = [[[x, 0, 0][:dimension], [x, 1, 1][:dimension]] for x in (0, 2)]
    return read(
        MATERIALS,
        contact(conductance),
        f'sources = [{{ region = {ends[0]}, power = "P" }}]',
        f"films = [{{ region = {ends[1]}, coefficient = 20, ambient = 0 }}]",
        mesh="part.inp",
    )


@pytest.mark.parametrize("conductance", [5, 1e4, '"h"', '"perfect"'])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("hexahedron", "hexahedron"),
        ("tetra", "hexahedron20"),
        ("wedge", "tetra10"),
        ("quad8", "triangle"),
        ("line", "line3"),
    ],
)
def test_two_blocks_follow_the_closed_form_at_every_node(first, second, conductance):
    d = len(KINDS[first][0][0][0])
    a = distorted(*block(first, [1] * d, [2, 3, 2][:d]))
    write(a=a, b=block(second, [1] * d, [1, 2, 3][:d], (1, 0, 0)))
    reading = in_series(conductance, d)
    jump = 1 / {'"h"': 40, '"perfect"': np.inf}.get(conductance, conductance)
    x = reading.mesh.points[:, 0]
    in_a = np.arange(len(x)) < len(a[1])
    exact = 1 / 20 + np.where(in_a, 1 / 10 + jump + (1 - x) / 50, (2 - x) / 10)
    assert steady_field(reading.system, P=1, h=40) == pytest.approx(exact, rel=2e-4)
    K = matrices(reading.system, h=40)[1]
    assert abs(K - K.T).max() < 1e-14 * abs(K).max()
    assert K.sum() == pytest.approx(20, rel=1e-6)  # the film's, since a contact loses no heat


def test_a_perfect_contact_does_not_lock_meshes_that_differ():
    """Heat enters off the centre, so that the faces in contact have no uniform temperature."""
    lines = [
        STEEL,
        'sources = [{ region = [[0, 0, 0], [0, 0.5, 0.5]], power = "P" }]',
        "fixed = [{ region = [[1.25, 0, 0], [1.25, 1, 1]], temperature = 0 }]",
        'probes = [{ name = "T", point = [0, 0, 0] }]',
    ]
    a = block("hexahedron", [0.25, 1, 1], [2, 8, 8])
    write(merge=True, a=a, b=block("hexahedron", [1, 1, 1], [6, 8, 8], (0.25, 0, 0)))
    glued = steady(assembled(*lines, mesh="part.inp"), P=1)
    write(a=a, b=block("hexahedron", [1, 1, 1], [6, 7, 9], (0.25, 0, 0)))
    for conductance in ('"perfect"', 1e12, '"h"'):
        joined = assembled(*lines, contact(conductance), mesh="part.inp")
        assert steady(joined, P=1, h=1e10) == pytest.approx(glued, rel=3e-3)


@pytest.mark.parametrize("conductance", [5, '"perfect"'])
@pytest.mark.parametrize("second", ["hexahedron", "tetra"])
def test_regions_that_share_nodes_get_an_interface(second, conductance):
    a = block("hexahedron", [1, 1, 1], [2, 2, 2])
    write(merge=True, a=a, b=block(second, [1, 1, 1], [1, 2, 2], (1, 0, 0)))
    field = steady_field(in_series(conductance).system, P=1)
    jump = 1 / 5 if conductance == 5 else 0
    assert field.max() == pytest.approx(1 / 20 + 1 / 10 + jump + 1 / 50, rel=1e-4)


def test_a_third_region_at_an_interfaces_rim_does_not_bridge_it():
    """A poor conductor lies along both blocks, and shares the nodes where they meet."""
    write(
        merge=True,
        a=block("quad", [1, 1], [2, 2]),
        b=block("quad", [1, 1], [2, 2], (1, 0, 0)),
        coat=block("quad", [2, 1], [4, 2], (0, 1, 0)),
    )
    system = assembled(
        "materials = [{ conductivity = 50, capacity = 1 },",
        '             { region = "coat", conductivity = 1e-4, capacity = 1 }]',
        contact(5),
        'sources = [{ region = [[0, 0], [0, 1]], power = "P" }]',
        "fixed = [{ region = [[2, 0], [2, 1]], temperature = 0 }]",
        'probes = [{ name = "T", point = [0, 0.5] }, { name = "coat", point = [1, 1.001] }]',
        mesh="part.inp",
    )
    end, coat = steady(system, P=1)
    assert end == pytest.approx(2 / 50 + 1 / 5, rel=1e-3) and 1 / 50 < coat < end


def ring(kind, inner, outer, counts):
    kind, points, cells = block(kind, [outer - inner, 2 * np.pi], counts, (inner, 0, 0))
    radius, angle, _ = points.T
    return kind, np.c_[radius * np.cos(angle), radius * np.sin(angle), 0 * angle], cells


@pytest.mark.parametrize(("kind", "error"), [("quad", 5e-3), ("quad8", 1e-4)])
def test_a_curved_contact(kind, error):
    """The outer ring is turned, so that the two share no node."""
    kind, points, cells = ring(kind, 2, 3, [4, 37])
    turned = points @ [[np.cos(0.01), np.sin(0.01), 0], [-np.sin(0.01), np.cos(0.01), 0], [0, 0, 1]]
    write(merge=True, a=ring(kind, 1, 2, [4, 48]), b=(kind, turned, cells))
    film = 'films = [{ region = "b", coefficient = 20, ambient = 0 }]'
    lines = [STEEL, film, 'sources = [{ region = "a", power = 1 }]']
    with pytest.raises(tbmor.InputError, match="touch but share no nodes"):
        read(*lines, mesh="part.inp")
    field = steady_field(assembled(*lines, contact(5), mesh="part.inp"))
    within_a = (3 / 4 - np.log(2) / 2) / (3 * np.pi * 50)
    exact = (1 / (3 * 20) + np.log(1.5) / 50 + 1 / (2 * 5)) / (2 * np.pi) + within_a
    assert field.max() == pytest.approx(exact, rel=error)


def chip_on_a_base(gap=0.0):
    chip = block("tetra", [0.3, 0.45, 0.1], [2, 2, 1], (0.15, 0.2, 0.2 + gap))
    write(a=block("hexahedron", [1, 1, 0.2], [3, 3, 1]), b=chip)


def test_what_a_contact_covers_has_no_film():
    chip_on_a_base()
    whole = 2.8 + 2 * (0.135 + 0.075)
    for conductance, area in {5: whole - 2 * 0.135, 0: whole}.items():
        notes = read(STEEL, FILM, contact(conductance), mesh="part.inp").notes
        assert f"film h = 1, ambient 0, on 'rest': {area:.4g} m^2" in notes
        assert f"contact {conductance} between 'b' and 'a': 0.135 m^2" in notes


def test_faces_that_touch_need_a_contact_and_others_do_not():
    chip_on_a_base()
    with pytest.raises(tbmor.InputError, match=r'0\.135 m\^2 touch.*between = \["a", "b"\]'):
        read(STEEL, FILM, mesh="part.inp")
    assert read(STEEL, FILM, contact(5, '["all", "all"]'), mesh="part.inp")
    chip_on_a_base(gap=1e-3)
    assert "in 2 bodies" in read(STEEL, FILM, mesh="part.inp").notes[1]
    with pytest.raises(tbmor.InputError, match="do not touch"):
        read(STEEL, FILM, contact(5), mesh="part.inp")
    faces = [[[0, 0, z], [1, 1, z]] for z in (0.2, 0.201)]
    notes = read(STEEL, FILM, contact(5, faces), mesh="part.inp").notes
    assert any(x.startswith("contact 5") and x.endswith("0.135 m^2") for x in notes)


def test_the_sides_of_a_thin_foil_do_not_touch():
    write(
        a=block("hexahedron", [1, 1, 1e-6], [3, 3, 1]),
        b=block("wedge", [1, 1, 1], [1, 1, 1], (2, 0, 0)),
    )
    assert "film h = 1, ambient 0, on 'rest': 8 m^2" in read(STEEL, FILM, mesh="part.inp").notes


def test_a_body_that_nothing_acts_on_is_named_and_can_be_left_out():
    chip_on_a_base(gap=0.1)
    lines = [MATERIALS, 'films = [{ region = "b", coefficient = 1, ambient = "T" }]']
    with pytest.raises(tbmor.InputError, match=r"nothing heats or cools the body of 0\.2 m.*'a'"):
        read(*lines, mesh="part.inp")
    system = assembled(*lines, 'bodies = ["b"]', mesh="part.inp")
    assert system.n == 18 and steady(system, T=3) == pytest.approx(3)


def calculix_run(mesh, conductance, step):
    """A thin layer of the conductance's resistance, and of no capacity, stands for the contact."""
    cards = [mesh]
    for name, k, density in [("a", 50, 2e6), ("b", 10, 2e6), ("layer", conductance * 1e-6, 1e-6)]:
        cards += [f"*MATERIAL, NAME={name}\n*CONDUCTIVITY\n{k:g}\n*DENSITY\n{density:g}"]
        cards += [f"*SPECIFIC HEAT\n1\n*SOLID SECTION, ELSET={name}, MATERIAL={name}"]
    cards += ["*NSET, NSET=first\n1\n*INITIAL CONDITIONS, TYPE=TEMPERATURE\nNALL, 0"]
    cards += [f"*STEP, INC=9999\n*HEAT TRANSFER, DIRECT\n{step}, 40\n*DFLUX\n1, S6, 2e5\n*FILM"]
    cards += [f"{k}, F4, 0, 2000" for k in range(13, 17)]
    cards += [f"*NODE PRINT, NSET=first, FREQUENCY={round(10 / step)}\nNT\n*END STEP\n"]
    Path("layer.inp").write_text("\n".join(cards).replace("\n\n", "\n"))
    subprocess.run(["ccx", "layer"], check=True, capture_output=True)
    rows = map(str.split, Path("layer.dat").read_text().splitlines())
    return np.array([float(row[1]) for row in rows if len(row) == 2])


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_a_reduced_model_with_the_conductance_as_an_input_follows_calculix():
    side = 0.01
    a = block("hexahedron", [side] * 3, [2, 2, 2])
    write(a=a, b=block("hexahedron", [side] * 3, [2, 2, 2], (side, 0, 0)))
    lines = [
        'sources = [{ region = [[0, 0, 0], [0, 0.005, 0.005]], power = "P" }]',
        "films = [{ region = [[0.02, 0, 0], [0.02, 1, 1]], coefficient = 2000, ambient = 0 }]",
        'probes = [{ name = "T", point = [0, 0, 0] }]',
    ]
    limits = "absolute_tolerance = 0.02\ninput_range = { P = [0, 5], h = [500, 2e4] }"
    in_process("run", job(MATERIALS, contact('"h"'), *lines, mesh="part.inp", reduce=limits))
    assert report()["estimate"]["reached"] and report()["order"] < 30
    mesh = deck(
        merge=True,
        a=a,
        b=block("hexahedron", [side] * 3, [2, 2, 2], (side + 1e-6, 0, 0)),
        layer=block("hexahedron", [1e-6, side, side], [1, 2, 2], (side, 0, 0)),
    )
    rom = tbmor.load("tbmor-output/rom.h5")
    for h in (800, 1.5e4):
        own = 2 * calculix_run(mesh, h, 0.25) - calculix_run(mesh, h, 0.5)  # extrapolated
        found = tbmor.simulate(rom, {"P": 5, "h": h}, times=np.arange(5) * 10.0).y[1:, 0]
        assert abs(found - own).max() < 0.02
