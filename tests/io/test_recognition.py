"""From names to terms. Above all, no bilinear term is dropped unnoticed."""

import numpy as np
import pytest
import reference
import scipy.io
import scipy.sparse as sp
from support import DATA, cli, model_gap, needs_data, refusal, report

import tbmor
from tbmor.engines.team import Team
from tbmor.io.formats.variables import read_file
from tbmor.io.models.files import open_model
from tbmor.io.models.source import Source

X = reference.matrices(n=5)
N1, N2 = X["N"]
LINEAR = {name: X[name] for name in "EABC"}
SECOND = {"M": X["E"], "K": -X["A"], "B": X["B"], "C": X["C"]}

pytestmark = pytest.mark.usefixtures("here")


def cell(*items):
    result = np.empty(len(items), object)
    for i, item in enumerate(items):
        result[i] = item
    return result


def read(variables, **source):
    scipy.io.savemat("model.mat", variables)
    return open_model(Source("model.mat", **source), Team())


@pytest.mark.parametrize(
    "stored",
    [
        {"N": cell(N1, sp.csc_matrix(N2))},
        {"N1": N1, "N2": N2},
        {"N_0": N1, "N_1": N2},
        {"n1": N1, "n2": N2, "n": 5, "m": 2},
        {"N": sp.csc_matrix(np.hstack([N1, N2]))},
        {"N": np.dstack([N1, N2])},
    ],
)
def test_the_ways_to_store_n(stored):
    reading = read(LINEAR | stored)
    assert model_gap(reading.system, tbmor.first_order(**X)) < 1e-13
    assert "N1" in reading.notes[0] and "N2" in reading.notes[0] and not reading.warnings


def test_d_is_told_apart_by_its_size():
    D = X["C"] @ X["B"]
    assert np.array_equal(read(LINEAR | {"D": D}).system.D, D)
    assert read(LINEAR | {"D": 0}).system.D is None
    assert str(read(SECOND | {"D": N1}).system.K) == "s^2*M + s*D + K"
    assert "D = E (the damping)" in read(SECOND | {"E": N1, "D": D}).notes[0]
    assert np.array_equal(read(SECOND | {"D": D}).system.D, D)


@pytest.mark.parametrize(
    ("variables", "message", "cure"),
    [
        (LINEAR | {"N": N1}, 'map={"N1": "N"}', {"map": {"N2": "N"}}),
        (LINEAR | {"Nbil": N1}, "looks like a bilinear term", {"map": {"N1": "Nbil"}}),
        (LINEAR | {"Q": cell(N1, N2)}, "looks like a bilinear term", {"map": {"N": "Q"}}),
        (LINEAR | {"H": np.hstack([N1, N2])}, "looks like a bilinear term", {"ignore": ["H"]}),
        (LINEAR | {"N": cell(N1, N2), "N1": N1}, "looks like a bilinear term", {"ignore": ["N1"]}),
        (LINEAR | {"N3": N1}, "B has 2 inputs", {"map": {"N1": "N3"}}),
        (LINEAR | {"N1": N1[:4]}, "N1 is 4x5 but must be 5x5", {"ignore": ["N1"]}),
        (LINEAR | {"N": "text"}, "looks like a bilinear term", {"ignore": ["N"]}),
        (LINEAR | SECOND, "both A.*and M and K", {"map": {"A": "A"}}),
        (LINEAR | {"Ad": N1}, 'map={"tau":', {"map": {"tau": "0.5"}}),
        (
            {"M": X["E"], "A": X["A"], "B": X["B"], "C": X["C"]},
            "M looks like part",
            {"map": {"E": "M"}},
        ),
        ({"A": X["A"], "B": X["B"]}, 'map={"C": "B.T"}', {"map": {"C": "B'"}}),
        ({"S": X["A"], "B": X["B"], "C": X["C"]}, "neither A", {"map": {"A": "-S"}}),
        (
            SECOND | {"B": N1, "C": N1, "D": N2},
            "damping and as a feedthrough",
            {"map": {"damping": "D"}},
        ),
        ({"one": LINEAR, "two": {"B": N1[:, :2]}}, "could be B", {"map": {"B": "one.B"}}),
    ],
)
def test_doubt_is_refused_and_can_be_settled(variables, message, cure):
    with pytest.raises(tbmor.InputError, match=message):
        read(variables)
    assert read(variables, **cure).system.n == 5


def test_an_unused_square_matrix_is_a_warning():
    reading = read(LINEAR | {"Q": N1, "freq": np.ones(9)})
    assert "Q" in reading.warnings[0] and reading.notes[-1] == "not used: freq"


def test_a_job_file_maps_any_variable_or_file_to_any_term(here):
    scipy.io.savemat(
        "model.mat", {"mass": X["E"], "S": (-X["A"] > 1).astype(np.uint8), "F": X["B"]}
    )
    scipy.io.mmwrite("coupling.mtx", N1)
    (here / "job.toml").write_text("""
        [model]
        file = "model.mat"
        map = { E = "mass", A = "-S", B = "F", C = "F.T" }
        terms = [{ function = "N", input = 2, matrix = "coupling.mtx", power = 0.5, scale = "2i" }]
    """)
    cli("convert job.toml out.h5")
    plain = tbmor.first_order(E=X["E"], A=-1.0 * (-X["A"] > 1), B=X["B"], C=X["B"].T)
    expected = tbmor.BilinearSystem(
        plain.K, plain.B, plain.C, [None, tbmor.term(N1, power=0.5, scale=2j)]
    )
    assert model_gap("out.h5", expected) < 1e-12


PUBLISHED = {
    "heat.mat": 2.4382311930e-03,
    "building.mat": 1.6316481029e-04,
    "mna1.mat": 1.8277008177e04,
    "rail_371.mat": 4.2889782113e-04,
    "g600.mat": 5.2542273363e-03,
    "rail_1357": 9.0097453049e-04,
}
OCTAVE = ["cell", "struct", "numbered", "wide", "pages"]


@needs_data
@pytest.mark.filterwarnings("ignore::tbmor.ReductionWarning")
@pytest.mark.parametrize(("name", "norm"), PUBLISHED.items())
def test_published_linear_models(name, norm, comm):
    names = {"C": "B.T"} if name == "mna1.mat" else {}
    system = tbmor.load(DATA / "user-files/published" / name, map=names, comm=comm)
    rom = tbmor.reduce(
        system, method="mtx", band=(1, 1), points=1, two_sided=name == "g600.mat", comm=comm
    )
    for G in (tbmor.transfer_function(system, 1j, comm=comm), tbmor.transfer_function(rom, 1j)):
        assert np.linalg.norm(G, 2) == pytest.approx(norm, rel=1e-7)


@needs_data
@pytest.mark.parametrize("name", OCTAVE)
def test_files_from_octave(name, comm):
    system = tbmor.load(DATA / "user-files/octave" / f"{name}.mat", comm=comm)
    rom = tbmor.reduce(system, right=[tbmor.Chain([1j, 2j])], comm=comm)
    for model, ranks in ((system, comm), (rom, None)):
        G1, G2 = (tbmor.transfer_function(model, s, comm=ranks) for s in (1j, [1j, 2j]))
        assert G1[0, 0] == pytest.approx(0.485561635211671 - 0.417918252741395j, rel=1e-10)
        assert G2[1, 1] == pytest.approx(-0.01888003613511332 - 0.03417631686377283j, rel=1e-10)


@needs_data
@pytest.mark.parametrize("ranks", [1, 3])
def test_published_files_that_need_a_message(ranks):
    assert "save -v7" in refusal("info", DATA / "user-files/octave/octave-text.mat", ranks=ranks)
    assert "C=B.T" in refusal("run --model", DATA / "user-files/published/mna1.mat", ranks=ranks)


@needs_data
def test_files_that_matlab_wrote():
    matrix = read_file(DATA / "user-files/matlab-v7.3/many-types.mat").variables["data.sparse_"]
    assert matrix.shape == (10, 8) and dict(matrix.todok()) == {(1, 4): 6, (3, 7): 7}
    zero = read_file(DATA / "user-files/matlab-v7.3/all-zero-sparse.mat").variables["A"]
    assert (zero.shape, zero.nnz) == ((2, 3), 0)


@needs_data
def test_the_steel_profile():
    path = DATA / "steel-profile/ODE_unit_matrices_5177.mat"
    norms = [
        np.linalg.norm(tbmor.transfer_function(tbmor.load(path), s), 2) for s in (1j, [1j, 2j])
    ]
    assert norms == pytest.approx([4.6914488208e-04, 6.4151473603e-09], rel=1e-9)
    cli("run --method stt --band 1e-8 1e2 --points 28 --order 112 --model", path, ranks=2)
    cli("validate --no-simulation", ranks=2)
    rom, errors = tbmor.load("tbmor-output/rom.h5"), report(name="validation.json")
    assert rom.real and rom.n == 112 and errors["err_G1"] < 5.5e-3 and errors["err_G2"] < 1
