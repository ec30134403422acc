"""Input that can be read but is probably not meant is refused or named, with its flag."""

from pathlib import Path

import awkward
import numpy as np
import pytest
import reference
import scipy.io
import scipy.sparse as sp
from support import cli, gap, model_gap, refusal

import tbmor
from tbmor.io.formats import matrix_market
from tbmor.io.formats.tables import read_inputs

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("error::tbmor.ReductionWarning"),
]
M, K, TIP = awkward.beam(8)
X = {name: reference.matrices()[name] for name in "EABC"}


def saved(**variables):
    scipy.io.savemat("model.mat", variables)
    return "model.mat"


@pytest.mark.parametrize("half", [sp.triu, sp.tril])
def test_one_triangle_of_a_structure(half):
    path = saved(M=half(M), K=half(K), B=TIP, C=TIP.T)
    assert "--triangle mirror" in refusal("run --model", path, ranks=3)
    cli("convert model.mat whole.h5 --triangle mirror", ranks=2)
    assert model_gap("whole.h5", tbmor.second_order(M=M, K=K, B=TIP, Cp=TIP.T)) < 1e-9
    assert gap(tbmor.load(path, triangle="keep").K(0).toarray(), half(K).toarray()) == 0


def test_a_decay_chain_runs_with_a_warning():
    path = saved(A=sp.diags([1.0, -1.0], [-1, 0], (9, 9)), B=np.eye(9, 1), C=np.eye(1, 9, 8))
    with pytest.warns(tbmor.ReductionWarning, match='triangle="keep"'):
        assert tbmor.transfer_function(tbmor.load(path), 1)[0, 0] == pytest.approx(2.0**-9)


@pytest.mark.parametrize("half", [sp.triu, sp.tril])
def test_one_triangle_of_a_alone(half):
    line = sp.diags([1.0, -2.5, 1.0], [-1, 0, 1], (5, 5))
    plate = sp.kronsum(line, line)
    B = np.ones((25, 1))
    for variables in ({"A": half(plate)}, {"M": sp.eye(25), "K": half(-plate)}):
        with pytest.raises(tbmor.InputError, match='triangle="mirror"'):
            tbmor.load(saved(**variables, B=B, C=B.T))
    whole = tbmor.load(saved(A=half(plate), B=B, C=B.T), triangle="mirror")
    assert model_gap(whole, tbmor.first_order(A=plate, B=B, C=B.T)) < 1e-13
    with pytest.raises(tbmor.InputError, match='triangle="mirror"'):  # a rod with lumped masses
        tbmor.load(saved(E=2 * sp.eye(5), A=half(line), B=B[:5], C=B[:5].T))


@pytest.mark.parametrize("shape", [(12, 144), (12, 12, 12), (12, 78)])
def test_a_quadratic_term(shape):
    path = saved(**X, H=np.ones(shape))
    with pytest.raises(tbmor.InputError, match="H has the size of a quadratic term"):
        tbmor.load(path)
    assert tbmor.load(path, ignore=["H"]).n == 12


def test_a_map_keeps_the_names_and_laws_that_still_fit():
    named = tbmor.first_order(**X).replace(inputs=["P [W]", "Q"], outputs=["a", "b", "c"])
    tbmor.save(tbmor.with_laws(named, {"Q": "P^2"}), "model.mat")
    np.save("three.npy", np.eye(3, 12))
    np.save("one.npy", np.eye(1, 12))
    for file, outputs in (("three.npy", ["a", "b", "c"]), ("one.npy", ["y1"])):
        system = tbmor.load("model.mat", map={"C": file})
        assert list(system.laws) == ["Q"] and list(map(str, system.inputs)) == ["P [W]"]
        assert [x.name for x in system.output_ports] == outputs
    with pytest.raises(tbmor.InputError, match="go by the names of its 2 inputs"):
        tbmor.load("model.mat", map={"B": "one.npy.T"})
    tbmor.save(tbmor.with_laws(named, {"Q": "P * a"}), "model.mat")
    with pytest.raises(tbmor.InputError, match="go by the names of its 3 outputs"):
        tbmor.load("model.mat", map={"C": "one.npy"})


def test_a_changed_reduced_model_claims_no_error():
    tbmor.save(tbmor.reduce(tbmor.first_order(**X), band=(1, 2)), "rom.mat")
    assert tbmor.load("rom.mat").validity.error is not None
    assert tbmor.load("rom.mat", map={"C": "B.T"}).validity.error is None


def test_damping_called_c():
    path = saved(M=M, C=1e-3 * K, K=K, B=TIP)
    with pytest.raises(tbmor.InputError, match='map={"D": "C"}'):
        tbmor.load(path)
    assert (
        model_gap(
            tbmor.load(path, map={"D": "C", "C": "B.T"}), awkward.cantilever(1e-3, elements=8)
        )
        < 1e-9
    )
    assert tbmor.load(path, map={"C": "C"}).p == 16
    assert tbmor.load(saved(M=M, K=K, B=TIP, C=np.eye(16))).p == 16


def test_a_sample_time():
    with pytest.raises(tbmor.InputError, match=r'discrete.*ignore=\["sys.Ts"\]'):
        tbmor.load(saved(sys=X | {"Ts": 0.1}))
    assert tbmor.load("model.mat", ignore=["Ts"]).n == tbmor.load(saved(**X, Ts=0)).n == 12


def test_empty_rows_are_dropped_or_named():
    P = np.delete(np.eye(13), 4, axis=1)
    padded = {"E": P @ X["E"] @ P.T, "A": P @ X["A"] @ P.T, "B": P @ X["B"], "C": X["C"] @ P.T}
    assert "number 5" in cli("convert", saved(**padded), "model.h5").stdout
    assert model_gap("model.h5", tbmor.first_order(**X)) < 1e-13
    with pytest.raises(tbmor.InputError, match="row 5 of K"):
        tbmor.reduce(tbmor.first_order(**padded), band=(1, 2))


def test_a_job_file_without_a_model():
    Path("job.toml").touch()
    assert "names no model" in refusal("run job.toml")


def test_cells_structs_and_comsol():
    cell = np.empty((1, 1), object)
    cell[0, 0] = X["B"]
    odd = saved(sys={"E": X["E"], "stiff": -X["A"], "B": cell, "C": X["C"]})
    assert model_gap(tbmor.load(odd, map={"A": "-stiff"}), tbmor.first_order(**X)) < 1e-13
    state = {
        "Mc": X["E"],
        "MA": X["A"],
        "MB": X["B"],
        "C": X["C"],
        "Null": np.eye(12),
        "x0": np.ones(12),
    }
    system = tbmor.load(saved(str=state))
    assert model_gap(system, tbmor.first_order(**X)) < 1e-13 and system.x0.all()


def test_unsigned_integers():
    Path("a.mtx").write_text(
        "%%MatrixMarket matrix coordinate unsigned-integer general\n2 2 1\n2 1 7"
    )
    assert matrix_market.read(Path("a.mtx")).toarray().tolist() == [[0, 0], [7, 0]]


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#NAME?", "#WERT!", "#NV", "#####"])
def test_a_spreadsheets_error_is_no_comment(cell):
    Path("u.csv").write_text(f"# Note!\n#t,u1\n{cell},0\n#1,5\n2,1\n")
    with pytest.raises(tbmor.InputError, match="line 3"):
        read_inputs(Path("u.csv"), 1)


@pytest.mark.parametrize(
    "text",
    [
        "note,u2,t,u1\n,V,s,V\nstart,5,0,3\nend,6,1,4",
        "row,u2,t,u1\n1,5,0,3\n2,6,1,4",
        "time;valve;note;pump\n0;3;start;5\n1;4;;6",
        "t,u1,u2,note\n0,3,5,cold\n1,4,6",
    ],
)
def test_an_extra_column_under_its_own_heading(text):
    Path("u.csv").write_text(text)
    assert read_inputs(Path("u.csv"), 2)(0.5).tolist() == [3.5, 5.5]


def test_a_slip_in_the_first_row_beside_an_extra_column():
    Path("u.csv").write_text("t,u1,u2,note\nn/a,1,2,start\n1,1,2,end")
    with pytest.raises(tbmor.InputError, match="line 2"):
        read_inputs(Path("u.csv"), 2)


def test_an_extra_column_that_could_be_an_input():
    Path("u.csv").write_text("t,a,b,c\n0,1,2,3")
    with pytest.raises(tbmor.InputError, match="takes are t, u1"):
        read_inputs(Path("u.csv"), 2)


def test_unit_rows_of_an_assembly_hold_their_unknowns_at_zero():
    E, A = (sp.diags(x, [-1, 0, 1], (6, 6)).toarray() for x in ([1, 4.0, 1], [1, -2.0, 1]))
    B, C = np.ones((6, 1)), np.ones((1, 6))
    free = tbmor.first_order(E=E[1:, 1:], A=A[1:, 1:], B=B[1:], C=C[:, 1:])
    for X in (E, A):
        X[0], X[:, 0] = np.eye(6)[[0, 0]]
    fixed = tbmor.first_order(E=sp.csr_matrix(E), A=sp.csr_matrix(A), B=B, C=C)
    assert tbmor.stability(fixed).stable and model_gap(fixed, free) < 1e-13


def test_an_absurd_power_is_refused(here):
    np.savez("a.npz", A=-np.eye(2), B=np.ones((2, 1)), C=np.ones((1, 2)), X=np.eye(2))
    terms = 'terms = [{ function = "K", matrix = "X", power = 1e9 }]'
    (here / "job.toml").write_text(f'[model]\nfile = "a.npz"\n{terms}')
    assert "within ±30" in refusal("run job.toml")
