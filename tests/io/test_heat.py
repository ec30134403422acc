"""[model.heat]: each kind of cell against exact solutions, the NAFEMS benchmarks, and refusals."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from heat_jobs import STEEL, assembled, job, read, steady
from meshes import KINDS, block, box, deck, write_box
from support import cli, in_process, refusal, report

import tbmor

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("kind", KINDS)
def test_a_slab_has_its_exact_temperatures_and_capacity(kind):
    """Heat enters at x = 0 and, for quadratic cells, everywhere; a film takes it at x = 0.3 m."""
    d, quadratic = len(KINDS[kind][0][0][0]), bool(KINDS[kind][1])
    far = [300, 200, 100][:d]
    mesh = "part.inp" if kind == "wedge15" else "part.vtu"  # meshio lacks that cell
    write_box(mesh, kind, far, [3, 2, 2][:d])
    system = assembled(
        'length_unit = "mm"',
        f"materials = [{{ conductivity = {[50, 7, 3][:d]}, capacity = 4e6 }}]",
        f'sources = [{{ region = {[[0] * d, [0, *far[1:]]]}, power = "P" }},',
        '           { region = "all", power = "Q" }]',
        f'films = [{{ region = {[[300, 0, 0][:d], far]}, coefficient = "h", ambient = "T" }}]',
        f'probes = [{{ name = "at", point = {[130, 70, 20][:d]} }}]',
        mesh=mesh,
    )
    P, Q, area, x = 20.0, 9.0 * quadratic, np.prod(far[1:]) / 1000 ** (d - 1), 0.13
    flux = P * (0.3 - x) / 50 + Q * (0.09 - x**2) / (2 * 50 * 0.3) + (P + Q) / 80
    assert steady(system, P=P, Q=Q, h=80, T=290) == pytest.approx(290 + flux / area, rel=1e-10)
    assert (system.K(1) - system.K(0)).sum() == pytest.approx(4e6 * 0.3 * area)


def test_curved_cells_have_their_area_and_a_source_takes_nothing_from_the_rest():
    points, cells = box("quad9", [1, np.pi / 2], [2, 6])
    r, angle = 1 + points[:, 0], points[:, 1]
    meshio.write(
        "part.vtu",
        meshio.Mesh(np.c_[r * np.cos(angle), r * np.sin(angle), 0 * r], [("quad9", cells)]),
    )
    system = assembled(
        "materials = [{ conductivity = 1, capacity = 1 }]",
        'sources = [{ region = [[0, 0], [2, 0]], power = "P" }]',
        'films = [{ region = "rest", coefficient = "h", ambient = 0 }]',
    )
    assert (system.K(1) - system.K(0)).sum() == pytest.approx(3 * np.pi / 4, rel=1e-4)
    film = system.N[[x.name for x in system.channels].index("h")]
    assert -film(0).sum() == pytest.approx(2 + 3 * np.pi / 2, rel=1e-4)


def simulated(inputs, end):
    return tbmor.simulate(tbmor.load("tbmor-output/rom.h5"), inputs, end=end).y[-1, 0]


def test_nafems_t2_a_bar_that_radiates():
    write_box("part.vtu", "line", [0.1], [40])
    lines = [
        "initial = 1000",
        "materials = [{ conductivity = 55.6, capacity = 3.6e6 }]",
        "fixed = [{ region = [[0], [0]], temperature = 1000 }]",
        "radiation = [{ region = [[0.1], [0.1]], emissivity = 0.98, ambient = 300 }]",
        'probes = [{ name = "B", point = [0.1] }]',
    ]
    in_process("run", job(*lines, reduce="absolute_tolerance = 0.05"))
    assert report()["estimate"]["reached"] and report()["order"] < 20
    assert simulated({}, 1e4) == pytest.approx(927.0, abs=0.06)


def test_nafems_t3_a_bar_under_a_sine():
    write_box("part.vtu", "line3", [0.1], [20])
    lines = [
        f"materials = [{{ conductivity = 35, capacity = {7200 * 440.5} }}]",
        "fixed = [{ region = [[0], [0]], temperature = 0 },",
        '         { region = [[0.1], [0.1]], temperature = "T" }]',
        'probes = [{ name = "B", point = [0.08] }]',
    ]
    in_process(
        "run", job(*lines, reduce="absolute_tolerance = 0.02\ninput_range = { T = [-100, 100] }")
    )
    assert report()["estimate"]["reached"] and report()["order"] < 20
    assert simulated(lambda t: [100 * np.sin(np.pi * t / 40)], 32) == pytest.approx(36.6, abs=0.03)


def test_nafems_t4_a_plate_with_films():
    write_box("part.vtu", "triangle6", [0.6, 1], [12, 20])
    lines = [
        "materials = [{ conductivity = 52, capacity = 3.6e6 }]",
        "fixed = [{ region = [[0, 0], [0.6, 0]], temperature = 100 }]",
        'films = [{ region = [[0.6, 0], [0.6, 1]], coefficient = "h", ambient = 0 },',
        '         { region = [[0, 1], [0.6, 1]], coefficient = "h", ambient = 0 }]',
        'probes = [{ name = "E", point = [0.6, 0.2] }]',
    ]
    limits = "absolute_tolerance = 0.05\ninput_range = { h = [500, 1000] }"
    cli("run", job(*lines, reduce=limits), ranks=2)
    assert report()["estimate"]["reached"] and report()["order"] < 70
    assert simulated({"h": 750}, 1e6) == pytest.approx(18.3, abs=0.05)


def named_mesh(path, flip=False):
    """A strip of two materials, with Gmsh's physical names."""
    points, cells = box("triangle", [2, 1], [4, 2])
    cells[5] = cells[5, ::-1] if flip else cells[5]
    tags = [1 + (points[cells, 0].mean(axis=1) > 1), np.array([3, 3])]
    names = {"copper": [1, 2], "steel": [2, 2], "heated_end": [3, 1]}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    blocks = [("triangle", cells), ("line", [[0, 1], [1, 2]])]
    meshio.write(path, meshio.Mesh(points, blocks, cell_data=data, field_data=names), "gmsh22")


def test_named_regions_and_their_sizes():
    named_mesh("part.msh")
    lines = [
        'materials = [{ region = "copper", conductivity = 400, capacity = 1 },',
        '             { region = "rest", conductivity = 50, capacity = 1 }]',
        'sources = [{ region = "heated_end", power = "P" }]',
        "fixed = [{ region = [[2, 0], [2, 1]], temperature = 0 }]",
        'probes = [{ name = "end", region = "heated_end" }, { name = "steel", region = "steel" }]',
    ]
    found = steady(assembled(*lines, mesh="part.msh"), P=400)
    assert found == pytest.approx([9, 4], rel=1e-7)
    listed = in_process("info job.toml")
    assert "copper: 8 cells, 1 m^3" in listed and "heated_end: 2 facets, 1 m^2" in listed


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('sources = [{ region = "heatedend", power = 1 }]', "nearest known one is 'heated_end'"),
        ('probes = [{ name = "x", point = [2.01, 0.5] }]', "outside the mesh"),
        (
            'materials = [{ region = "steel", conductivity = 1, capacity = 1 }]',
            "without a material",
        ),
        ("materials = [{ conductivity = [1, 2, 3], capacity = 1 }]", "or 2 for the axes"),
        ('films = [{ region = "rest", coefficient = -5, ambient = 0 }]', "cannot be negative"),
        ('radiation = [{ region = "rest", emissivity = 1, ambient = 20 }]', "needs kelvin"),
        ('length_unit = "furlong"', "none of m, cm"),
        ("", r"centre at \(0.6667, 0.3333\) is inverted"),
    ],
)
def test_refusals(line, cause):
    named_mesh("part.msh", flip=not line)
    with pytest.raises(tbmor.InputError, match=cause):
        assembled(line, *[STEEL] * ("materials" not in line), mesh="part.msh")


def test_a_damaged_mesh_gets_one_message():
    Path("part.vtu").write_text("<VTKFile")
    assert "cannot read" in refusal("run", job(STEEL), ranks=2)


def size_in(notes, start):
    """The number at the end of the note that starts so."""
    (note,) = (x for x in notes if x.startswith(start))
    return float(note.split()[-2])


def test_radiation_leaves_the_rest_of_the_films_as_it_is():
    write_box("part.vtu", "hexahedron", [0.3, 0.2, 0.1], [3, 2, 1])
    top = [[0, 0, 0.1], [0.3, 0.2, 0.1]]
    notes = read(
        STEEL,
        "initial = 300",
        f"radiation = [{{ region = {top}, emissivity = 1, ambient = 300 }}]",
        'films = [{ region = "rest", coefficient = 5, ambient = 300 },',
        "         { region = [[0, 0, 0], [0, 0.2, 0.1]], coefficient = 7, ambient = 300 }]",
    ).notes
    assert size_in(notes, "film h = 5") == pytest.approx(0.22 - 0.02)
    assert size_in(notes, "radiation") == pytest.approx(0.06)
    assert size_in(notes, "heat capacity") == pytest.approx(4e6 * 0.006)
    assert "0.3 x 0.2 x 0.1 m" in notes[0]


@pytest.mark.parametrize("kind", ["hexahedron", "tetra"])
@pytest.mark.parametrize("border", [0.3, 0.375, 0.5, 1 / 3])
def test_boxes_that_tile_a_face_or_a_volume_cover_it_once(kind, border):
    """A border runs through facets, through their centres, or along their edges."""
    write_box("part.vtu", kind, [1, 1, 1], [4, 3, 1])
    halves = [(0, border), (border, 1)]
    tiles = [(x0, y0, x1, y1) for x0, x1 in halves for y0, y1 in halves]
    films = [
        f"{{ region = [[{a}, {b}, 1], [{c}, {d}, 1]], coefficient = 1, ambient = 0 }}"
        for a, b, c, d in tiles
    ]
    sources = [f"{{ region = [[{a}, {b}, 0], [{c}, {d}, 1]], power = 1 }}" for a, b, c, d in tiles]
    notes = read(STEEL, f"films = [{', '.join(films)}]", f"sources = [{', '.join(sources)}]").notes
    for start in ("film", "source"):
        sizes = [float(x.split()[-2]) for x in notes if x.startswith(start)]
        assert len(sizes) == 4 and sum(sizes) == pytest.approx(1, abs=2e-4)


def test_a_long_part_needs_its_unit():
    write_box("part.vtu", "hexahedron", [60, 10, 10], [2, 1, 1])
    film = 'films = [{ region = "all", coefficient = 1, ambient = 0 }]'
    with pytest.raises(tbmor.InputError, match=r"is 60 units long.*length_unit"):
        assembled(STEEL, film)
    assert "60 x 10 x 10 m" in read(STEEL, film, 'length_unit = "m"').notes[0]


def test_a_mixed_mesh_has_a_linear_field_exactly():
    """Pyramids meet bricks at their bases, and wedges meet them at their sides."""
    kinds = ["hexahedron", "pyramid", "wedge"]
    blocks = {kind: block(kind, [1, 1, 1], [2, 2, 2], (x, 0, 0)) for x, kind in enumerate(kinds)}
    Path("part.inp").write_text(deck(merge=True, **blocks))
    system = assembled(
        STEEL,
        'sources = [{ region = [[3, 0, 0], [3, 1, 1]], power = "P" }]',
        "fixed = [{ region = [[0, 0, 0], [0, 1, 1]], temperature = 0 }]",
        'probes = [{ name = "a", point = [1.3, 0.2, 0.7] }, { name = "b", region = "wedge" }]',
        mesh="part.inp",
    )
    assert steady(system, P=50) == pytest.approx([1.3, 2.5], rel=1e-6)


def test_outputs_from_a_file():
    """The extension of a bar, from the temperature at which it has none."""
    write_box("part.vtu", "line", [1], [4])
    np.save("rows.npy", 1e-5 * np.array([0.5, 1, 1, 1, 0.5]) / 4)
    lines = [STEEL, 'films = [{ region = "all", coefficient = 9, ambient = "T" }]']
    entry = 'outputs = [{ file = "rows.npy", names = %s, reference = 293 }]'
    system = assembled(*lines, entry % '["extension [m]"]')
    assert list(map(str, system.delivered_ports)) == ["extension [m]"]
    assert steady(system, T=393) == pytest.approx(1e-3)
    with pytest.raises(tbmor.InputError, match="a row for each of its 2 names"):
        assembled(*lines, entry % '["a", "b"]')


def test_names_of_ours_give_way_to_the_users():
    write_box("part.vtu", "line", [1], [4])
    system = assembled(
        STEEL,
        "initial = 300",
        'sources = [{ region = "all", power = "mean + T_all_1" }]',
        'radiation = [{ region = "all", emissivity = 1, ambient = "T_all" }]',
        'ports = ["T_all"]',
        'probes = [{ name = "t", point = [0] }, { name = "largest", hottest = "all" },',
        '          { name = "largest_0", point = [1] }, { name = "Q_T_all", point = [1] }]',
    )
    assert [x.name for x in system.input_ports] == ["mean", "T_all_1", "T_all"]
    delivered = [x.name for x in system.delivered_ports]
    assert delivered == ["t", "largest_0", "Q_T_all", "largest", "Q_T_all_"]


@pytest.mark.parametrize("lines", [[], [STEEL, "sources = [{ region = 3, power = 1 }]"]])
def test_info_draws_the_regions(lines):
    from matplotlib.image import imread

    named_mesh("part.msh")
    assert "copper: 8 cells" in in_process("info", job(*lines, mesh="part.msh"), "--picture=a.png")
    colours = (imread("a.png")[..., :3] * 255).round().reshape(-1, 3)
    assert (colours == [31, 119, 180]).all(axis=1).mean() > 0.02  # the first region's blue


COOLED = 'films = [{ region = "all", coefficient = 9, ambient = 300 }]'


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ([COOLED], "starts at a temperature of 0, though its surroundings are at 300"),
        (
            ["initial = 293", 'radiation = [{ region = "all", emissivity = 1, ambient = 20 }]'],
            "if that was meant in Celsius, write 293.15",
        ),
        (
            [COOLED.replace("}]", "}, { region = [[0], [0]], coefficient = 5, ambient = 0 }]")],
            "entries 1 and 2 of films add up where both act: 1 m^2",
        ),
    ],
)
def test_a_likely_mistake_is_pointed_out(lines, said):
    write_box("part.vtu", "line", [1], [4])
    reading = read(STEEL, *lines)
    assert said in "\n".join(reading.warnings + reading.notes)
    assert not read(STEEL, "initial = 300", COOLED).warnings


def test_a_misspelt_probe_does_not_become_an_input_of_a_conductivity():
    write_box("part.vtu", "line", [1], [4])
    lines = [COOLED, 'probes = [{ name = "T_die", region = "all" }]']
    material = 'materials = [{ conductivity = "%s", capacity = 1 }]'
    with pytest.raises(tbmor.InputError, match="did you mean 'T_die'"):
        assembled(material % "4e4 / T_dei", *lines)
    assert assembled(material % "k_die * 300 / T_die", *lines).input_ports[0].name == "k_die"


def test_the_rest_of_the_sources_is_refused_beside_a_volume():
    write_box("part.vtu", "line", [1], [4])
    sources = 'sources = [{ region = "rest", power = 1 }, { region = [[0], [0.5]], power = 2 }]'
    with pytest.raises(tbmor.InputError, match="rest could be the other cells or the outer"):
        assembled(STEEL, sources)
