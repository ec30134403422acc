"""Gmsh's groups, MED, Nastran, and the orientation of the cells that fields are written on."""

import struct
from pathlib import Path

import meshio
import pytest
from heat_jobs import STEEL, assembled, read, steady
from meshes import KINDS, block, box, deck
from support import DATA, in_process, needs_data

import tbmor

pytestmark = pytest.mark.usefixtures("here")
FILM = 'films = [{ region = "all", coefficient = 1, ambient = 0 }]'
# Two triangles, and three of their edges. Each line of a section, with the C types of its numbers:
SECTIONS = {
    "Entities": [
        ("QQQQ", 0, 3, 2, 0),
        ("i6dQiQ", 1, *[0] * 6, 1, 1, 0),
        ("i6dQiiQ", 2, *[0] * 6, 2, -1, 7, 0),
        ("i6dQQ", 3, *[0] * 6, 0, 0),
        ("i6dQiiQ", 1, *[0] * 6, 2, 1, 2, 0),
        ("i6dQiQ", 2, *[0] * 6, 1, 2, 0),
    ],
    "Nodes": [
        ("QQQQ", 1, 4, 1, 40),
        ("iiiQ", 2, 1, 0, 4),
        ("QQQQ", 1, 2, 40, 4),
        ("12d", 0, 0, 0, 2, 0, 0, 2, 1, 0, 0, 1, 0),
    ],
    "Elements": [
        ("QQQQ", 5, 5, 1, 5),
        ("iiiQQQQ", 1, 1, 1, 1, 1, 1, 2),
        ("iiiQQQQ", 1, 2, 1, 1, 2, 2, 40),
        ("iiiQQQQ", 1, 3, 1, 1, 3, 40, 4),
        ("iiiQQQQQ", 2, 1, 2, 1, 4, 1, 2, 40),
        ("iiiQQQQQ", 2, 2, 2, 1, 5, 1, 40, 4),
    ],
}


def gmsh(binary):
    """Groups that overlap, have a sign, share a name and a number, and leave an entity out."""
    content = b"$MeshFormat\n4.1 %d 8\n" % binary + b"\1\0\0\0\n" * binary + b"$EndMeshFormat\n"
    content += b'$PhysicalNames\n3\n1 1 "a"\n2 1 "a"\n2 2 "both"\n$EndPhysicalNames\n'
    for name, lines in SECTIONS.items():
        content += f"${name}\n".encode()
        for types, *numbers in lines:
            text = " ".join(map(str, numbers)).encode() + b"\n"
            content += struct.pack("=" + types, *numbers) if binary else text
        content += f"\n$End{name}\n".encode()
    return content


@pytest.mark.parametrize("binary", [False, True])
def test_gmshs_groups(binary):
    Path("part.msh").write_bytes(gmsh(binary))
    notes = read(STEEL, FILM, mesh="part.msh").notes
    assert [x for x in notes if x.startswith("region")] == [
        "region a: 1 cells, 1 m^3",
        "region a: 2 facets, 3 m^2",
        "region gmsh:physical=7: 1 facets, 1 m^2",
        "region both: 2 cells, 2 m^3",
    ]
    with pytest.raises(tbmor.InputError, match="'1' is both a volume and a surface"):
        read(STEEL, "sources = [{ region = 1, power = 1 }]", mesh="part.msh")
    notes = read(
        STEEL, "sources = [{ region = { surface = 1 }, power = 1 }]", mesh="part.msh"
    ).notes
    assert "source 1 on '1': 3 m^2" in notes


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x[:-30], r"cut short within its \$Elements"),
        (lambda x: x.replace(b"5 5 1 5", b"6 6 1 6"), "damaged"),
        (lambda x: x.replace(b"1 40 4\n", b"1 41 4\n"), "node is not defined"),
        (lambda x: x.replace(b"2 2 2 1 5", b"2 2 21 1 5"), "type 21"),
        (lambda x: x.replace(b"2 2 40\n", b"2 2 4\n"), "line elements of a beside its cells"),
    ],
)
def test_a_damaged_gmsh_file(change, cause):
    Path("part.msh").write_bytes(change(gmsh(False)))
    with pytest.raises(tbmor.InputError, match=cause):
        read(STEEL, FILM, mesh="part.msh")


def test_meds_groups_of_nodes_and_cells():
    points, cells = box("tetra", [2, 1, 1], [2, 1, 1])
    mesh = meshio.Mesh(points, [("tetra", cells[:, [0, 2, 1, 3]])])
    mesh.point_data["point_tags"] = 1 * (points[:, 0] == 0) + 2 * (points[:, 0] == 2)
    mesh.cell_data["cell_tags"] = [-1 * (points[cells, 0].min(axis=1) == 1)]
    mesh.point_tags = {1: ["cold", "ends"], 2: ["hot", "ends"]}
    mesh.cell_tags = {-1: ["outer"]}
    mesh.write("part.med")
    lines = [
        'sources = [{ region = "hot", power = 50 }]',
        'fixed = [{ region = "cold", temperature = 0 }]',
        'probes = [{ name = "a", region = "ends" }, { name = "b", region = "outer" }]',
    ]
    assert steady(assembled(STEEL, *lines, mesh="part.med")) == pytest.approx([1, 1.5])


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    "kind", ["tetra", "tetra10", "hexahedron20", "wedge", "wedge15", "pyramid"]
)
def test_vtk_finds_the_written_cells_positive(kind, mirrored):
    vtk = pytest.importorskip("vtkmodules.vtkFiltersVerdict")
    from vtkmodules.vtkIOHDF import vtkHDFReader

    kind, points, cells = block(kind, [1, 2, 3], [1, 1, 1])
    Path("part.inp").write_text(deck(part=(kind, points * [-1 if mirrored else 1, 1, 1], cells)))
    read(STEEL, 'sources = [{ region = "all", power = "P" }]', mesh="part.inp")
    Path("u.csv").write_text("t,P\n0,1\n1,1\n")
    in_process("simulate job.toml --input u.csv --step 1 --field part.vtkhdf")
    reader = vtkHDFReader()
    reader.SetFileName("part.vtkhdf")
    sizes = vtk.vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    volumes = sizes.GetOutput().GetCellData().GetArray("Volume")
    assert sum(map(volumes.GetValue, range(len(KINDS[kind][0])))) == pytest.approx(6)


BULK = """BEGIN BULK
GRID,1,,0.,0.,0.
GRID,2,,1.,0.,0.
GRID,3,,0.,1.,0.
GRID,4,,0.,0.,3.
CTETRA,1,7,1,2,3,4
ENDDATA
"""


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("GRID,4,,", "GRID,4,1,", "coordinate system of their own"),
        ("ENDDATA", "INCLUDE 'more.bdf'\nENDDATA", "INCLUDE, which is not read"),
        ("ENDDATA", "ctetra,2,7,1,2,3,4\nENDDATA", "in a form that is not read"),
        ("ENDDATA", "GRID,5,,0.,0.,9.\nCROD,2,8,4,5\nENDDATA", "line elements of nastran:ref=8"),
        ("ENDDATA", "", "cut short"),
    ],
)
def test_nastran_is_refused_where_meshio_would_drop_something(old, new, cause):
    Path("part.bdf").write_text(BULK)
    assert "region nastran:ref=7: 1 cells, 0.5 m^3" in read(STEEL, FILM, mesh="part.bdf").notes
    Path("part.bdf").write_text(BULK.replace(old, new))
    with pytest.raises(tbmor.InputError, match=cause):
        read(STEEL, FILM, mesh="part.bdf")


def saved_job(name, *lines, mesh=None):
    """The model of one of the users' jobs, with further lines or another mesh."""
    path = DATA / "user-files/meshes" / name
    _, own, *table = path.read_text().partition("[reduction]")[0].splitlines()
    return assembled(*table, *lines, mesh=path.parent / (mesh or own.split('"')[1]))


@needs_data
def test_the_meshes_that_users_saved():
    rights = {"cae-sets": 100, "surface": 68, "instances": 45.64, "overlap-part": 43.47}
    for name, right in rights.items():
        assert steady(saved_job(f"{name}.toml"), P=2) == pytest.approx(right, abs=0.01)
    for mesh in ("glued.msh", "glued.med", "saveall.msh"):
        assert steady(saved_job("glued.toml", mesh=mesh), P=2) == pytest.approx(40.45, abs=0.01)
    contact = 'contacts = [{ between = ["chip", "base"], conductance = "perfect" }]'
    assert steady(saved_job("unglued.toml", contact), P=2) == pytest.approx(40.45, abs=0.03)
    for path in (DATA / "user-files/meshes/bar").glob("*.inp"):
        if path.name != "nodes.txt.inp":
            assert steady(saved_job("bar/bar.toml", mesh=path), P=1) == pytest.approx(304.625)
    for name in ("prisms.msh", "glued2.inp"):
        notes = read(
            STEEL, FILM, 'length_unit = "mm"', mesh=DATA / "user-files/meshes" / name
        ).notes
        assert "heat capacity 4 J/K" in notes
