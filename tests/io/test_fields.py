"""From the demo's mesh to a field on disk, read back as ParaView does."""

import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from meshes import KINDS, box
from support import ROOT, cli, python, report

import tbmor
from tbmor.io.runs.atomic import write_files
from tbmor.io.runs.fields import encode_series, hot_spots
from tbmor.systems.mesh import Mesh

pytestmark = pytest.mark.usefixtures("here")


def read_back(path, t):
    """VTK's grid at the time t, and its values."""
    vtk = pytest.importorskip("vtk")
    reader = vtk.vtkHDFReader() if path.endswith("vtkhdf") else vtk.vtkXdmfReader()
    reader.SetFileName(path)
    reader.UpdateInformation()
    reader.UpdateTimeStep(t)
    grid = reader.GetOutputDataObject(0)
    return grid, np.asarray(grid.GetPointData().GetArray("x"))


@pytest.mark.parametrize("suffix", ["vtkhdf", "xdmf"])
def test_vtk_reads_each_kind_of_cell(suffix):
    for kind, (corners, _) in KINDS.items():
        d = len(corners[0][0])
        points, cells = box(kind, [3.0, 2, 1][:d], [2, 2, 1][:d])
        x, times = np.outer([1, -1, 2], points @ [1, 10, 100]), np.array([0, 0.5, 2])
        path, mesh = f"{kind}.{suffix}", Mesh(points, {kind: cells})
        found = hot_spots(lambda k, x=x: x[:, k], len(points), len(times))
        write_files(encode_series(Path(path), lambda k, x=x: x[:, k], len(points), times, mesh))
        assert np.array_equal(found, [x.max(axis=1), x.argmax(axis=1)])
        grid, values = read_back(path, 2.0)
        sizes = pytest.importorskip("vtk").vtkCellSizeFilter()
        sizes.SetInputData(grid)
        sizes.Update()
        size = sizes.GetOutput().GetCellData().GetArray(["Length", "Area", "Volume"][d - 1])
        assert np.array_equal(values, x[2]) and np.sum(size) == pytest.approx([3, 6, 6][d - 1])


def test_the_demos_part_from_its_mesh_to_its_hot_spot():
    python(ROOT / "examples/heat_sink.py", 1)
    shutil.copy(ROOT / "examples/heat_sink.toml", "job.toml")
    cli("run job.toml --absolute-tolerance 0.5 --output rom", ranks=2)
    assert report("rom")["estimate"]["err_field"] < 0.5
    Path("u.csv").write_text(
        "t,fan,P_switch,T_air,P_driver\n0,1,12,313,0\n40,1,12,273,5\n80,6,0,273,5"
    )
    cli("simulate rom --input u.csv --step 1 --field small.h5 --fields 81")
    cli("simulate rom --input u.csv --step 1 --field hot.png --output hot.csv")
    assert Path("hot.png").stat().st_size > 20_000
    assert Path("hot.csv").read_text() == Path("response.csv").read_text()
    cli("simulate job.toml --input u.csv --step 1 --field full.h5 --fields 81 --output full.csv")
    with h5py.File("small.h5") as small, h5py.File("full.h5") as full:
        x, exact = small["x"][()], full["x"][()]
    assert np.ptp(exact) > 30 and 1e-4 < abs(x - exact).max() < 0.5
    *_, largest, node = np.loadtxt("response.csv", delimiter=",", skiprows=1).T
    assert largest == pytest.approx(x.max(axis=1)) and node[40] == exact[40].argmax()
    assert meshio.read("heat_sink.inp").points[int(node[40]), 2] == 5  # on top of a chip


def test_a_basis_for_the_outputs_gives_a_field_with_a_warning():
    found = tbmor.reduce_with_report(tbmor.example("cooled-plate", 25), method="mtx", points=1)
    with pytest.warns(tbmor.ReductionWarning, match="made for the outputs"):
        assert tbmor.field(found, np.ones((2, found.rom.n))).shape == (2, 25)
