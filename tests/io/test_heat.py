"""[model.heat]: each kind of cell against exact solutions, the NAFEMS benchmarks, and refusals."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from meshes import KINDS, box, write_box
from support import cli, refusal, report

import tbmor

pytestmark = pytest.mark.usefixtures("here")
STEEL = "materials = [{ conductivity = 50, capacity = 4e6 }]"


def job(*lines, mesh="part.vtu", reduce=""):
    text = [f'[model.heat]\nmesh = "{mesh}"', *lines, "[reduction]" * bool(reduce), reduce]
    Path("job.toml").write_text("\n".join(text))
    return "job.toml"


def assembled(*lines, **options):
    import tomllib

    from tbmor.io.heat.model import assemble
    from tbmor.io.job.heat_tables import heat_table

    table = tomllib.loads(Path(job(*lines, **options)).read_text())["model"]["heat"]
    return assemble(heat_table(str, table), str).system


def steady(system, **inputs):
    """The outputs, from the matrices alone."""
    u = system.laws.complete(np.array([inputs.get(x.name, 0.0) for x in system.channels]))
    dense = [sum(t.weight(0) * t.matrix.toarray() for t in F) for F in (system.K, *system.N)]
    K = dense[0] - sum(x * N for x, N in zip(u, dense[1:], strict=True))
    return (system.C(0) @ np.linalg.solve(K, system.B(0) @ u)).real


@pytest.mark.parametrize("kind", KINDS)
def test_a_slab_has_its_exact_temperatures_and_capacity(kind):
    """Heat enters at x = 0 and, for quadratic cells, everywhere; a film takes it at x = 0.3 m."""
    d, quadratic = len(KINDS[kind][0][0][0]), bool(KINDS[kind][1])
    far = [300, 200, 100][:d]
    write_box("part.vtu", kind, far, [3, 2, 2][:d])
    system = assembled(
        'length_unit = "mm"',
        f"materials = [{{ conductivity = {[50, 7, 3][:d]}, capacity = 4e6 }}]",
        f'sources = [{{ region = {[[0] * d, [0, *far[1:]]]}, power = "P" }},',
        '           { region = "all", power = "Q" }]',
        f'films = [{{ region = {[[300, 0, 0][:d], far]}, coefficient = "h", ambient = "T" }}]',
        f'probes = [{{ name = "at", point = {[130, 70, 20][:d]} }}]',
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
    cli("run", job(*lines, reduce="absolute_tolerance = 0.05"))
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
    cli("run", job(*lines, reduce="absolute_tolerance = 0.02\ninput_range = { T = [-100, 100] }"))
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
    listed = cli("info job.toml").stdout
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
        ("materials = [{ conductivity = [1, 2, 3], capacity = 1 }]", "one number, or 2"),
        ('films = [{ region = "rest", coefficient = -5, ambient = 0 }]', "cannot be negative"),
        ('radiation = [{ region = "rest", emissivity = 1, ambient = 20 }]', "needs kelvin"),
        ('length_unit = "furlong"', "none of m, cm"),
        ("", "element 6, at"),
    ],
)
def test_refusals(line, cause):
    named_mesh("part.msh", flip=not line)
    with pytest.raises(tbmor.InputError, match=cause):
        assembled(line, *[STEEL] * ("materials" not in line), mesh="part.msh")


def test_a_damaged_mesh_gets_one_message():
    Path("part.vtu").write_text("<VTKFile")
    assert "cannot read" in refusal("run", job(STEEL), ranks=2)
