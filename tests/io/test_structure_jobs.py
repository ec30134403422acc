"""Dampers, springs and Prony terms in job files, and on their way to other formats."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from beams import FRICTION, PRONY, cantilever, prony_step, viscoelastic
from support import gap, in_process, model_gap

import tbmor

pytestmark = pytest.mark.usefixtures("here")
M, K, B, C = cantilever(3)
S = 40j


def converted(model):
    Path("job.toml").write_text(f"[model]\n{model}")
    in_process("convert job.toml model.h5")
    return tbmor.load("model.h5")


def test_dampers_springs_and_a_speed_that_is_a_parameter():
    G, v = np.eye(6, k=2) - np.eye(6, k=-2), np.arange(6.0)
    scipy.io.savemat("beam.mat", {"M": M, "K": K, "B": B, "C": C, "G": G, "v": v[:, None]})
    system = converted("""
        file = "beam.mat"
        parameters = [{ name = "speed", range = [0, 1] }]
        bilinear = [
            { coefficient = "c1", damper = "dof:1, 5" },
            { coefficient = "2 * k", Spring = "dof:3" },
            { coefficient = 0.1, damper = "v" },
        ]
    """)
    assert [x.name for x in system.input_ports] == ["u1", "c1", "k", "speed"]
    unit = np.eye(6)
    damping = 3 * np.outer(unit[0] - unit[4], unit[0] - unit[4]) + 0.1 * np.outer(v, v) + 0.01 * G
    expected = C @ la.solve(S**2 * M + S * damping + K + 200 * np.diag(unit[2]), B)
    fixed = tbmor.fix(system, {"c1": 3, "k": 100, "speed": 0.01})
    assert gap(tbmor.transfer_function(fixed, S), expected) < 1e-10


def test_a_damper_may_be_a_multiple_of_the_stiffness():
    np.savez("beam.npz", M=M, K=K, B=B, C=C)
    system = converted('file = "beam.npz"\nbilinear = [{ coefficient = 0.01, damper = "K" }]')
    assert (
        gap(tbmor.transfer_function(system, S), C @ la.solve(S**2 * M + (1 + 0.01 * S) * K, B))
        < 1e-9
    )


def test_a_damper_between_the_nodes_of_an_export():
    """CalculiX's matrix storage, for three nodes with the directions 2 and 3."""
    for suffix, matrix in {"sti": K, "mas": M}.items():
        upper = sp.coo_matrix(np.triu(matrix).T)
        rows = np.column_stack([upper.col + 1, upper.row + 1, upper.data])
        np.savetxt(f"beam.{suffix}", rows, "%d %d %.15e")
    Path("beam.dof").write_text("12.2\n12.3\n20.2\n20.3\n40.2\n40.3\n")
    system = converted("""
        file = "beam.sti"
        map = { B = "dof:40.2", C = "dof:40.2" }
        bilinear = [{ coefficient = "c1", damper = "dof:12.2,40.2" }]
    """)
    stroke = np.eye(6)[0] - np.eye(6)[4]
    expected = C @ la.solve(S**2 * M + 3 * S * np.outer(stroke, stroke) + K, B)
    assert gap(tbmor.transfer_function(tbmor.fix(system, {"c1": 3}), S), expected) < 1e-10


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('damper = "dof:1,2,3"', "one degree of freedom, or two"),
        ('damper = "dof:7"', "not among the model's 6"),
        ('damper = "dof:1.3"', "rows but no nodes"),
        ('damper = "dof:1", spring = "dof:2"', "either a damper or a spring"),
    ],
)
def test_a_bad_damper_is_refused(entry, cause):
    np.savez("beam.npz", M=M, K=K, B=B, C=C)
    text = f'[model]\nfile = "beam.npz"\nbilinear = [{{ coefficient = "c", {entry} }}]'
    Path("job.toml").write_text(text)
    assert cause in in_process("info job.toml", status=2)


@pytest.mark.parametrize("name", ["beam.mat", "folder"])
def test_prony_terms_go_through_other_formats(name):
    tbmor.save(viscoelastic(3), name)
    assert model_gap(name, viscoelastic(3)) < 1e-12


def test_a_cantilever_with_three_prony_terms_goes_from_a_job_file_to_an_fmu():
    fmpy = pytest.importorskip("fmpy")
    scipy.io.savemat("beam.mat", dict(zip("MKBC", cantilever(20), strict=True)))
    terms = [
        f'{{ function = "K", matrix = "K", scale = {share}, relaxation = {time} }}'
        for time, share in PRONY.items()
    ]
    Path("job.toml").write_text(f"""
        [model]
        file = "beam.mat"
        rayleigh = [{FRICTION}, 0]
        terms = [{", ".join(terms)}]
        [reduction]
        band = [0.1, 2000]
    """)
    in_process("run job.toml")
    assert tbmor.load("tbmor-output/rom.h5").n <= 8
    times = np.linspace(0, 1, 26)
    expected = prony_step(20, times)
    for model, allowed in (("job.toml", 1e-4), ("tbmor-output/rom.h5", 1e-3)):
        in_process(f"simulate {model} --end 1")
        found = np.loadtxt("response.csv", delimiter=",", skiprows=1)[::40, 1]
        assert abs(found - expected).max() < allowed * expected.max()
    in_process("convert tbmor-output/rom.h5 beam.fmu")
    unit = fmpy.simulate_fmu("beam.fmu", stop_time=1, output_interval=0.04, start_values={"u1": 1})
    assert abs(unit["y1"] - expected).max() < 1e-3 * expected.max()
