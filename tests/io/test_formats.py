"""Each format, from files that the tests write."""

import gzip
import shutil
import subprocess
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gap, model_gap
from writers import write_petsc, write_v73

import tbmor
from tbmor.io.formats import matrix_market
from tbmor.io.formats.variables import read_file
from tbmor.systems.matrices import dense

X = reference.matrices(n=5)
SYSTEM = tbmor.first_order(**X)
NUMBERED = {name: X[name] for name in "EABC"} | {"N1": X["N"][0], "N2": X["N"][1]}
sizes = st.integers(1, 4)


@settings(max_examples=60)
@given(
    st.sampled_from(reference.STRUCTURES),
    st.sampled_from(["m.h5", "m.mat", "m"]),
    sizes,
    sizes,
    sizes,
    st.booleans(),
    st.booleans(),
)
def test_round_trips(structure, name, n, m, p, real, sparse):
    system = reference.structured(structure, n=n, m=m, p=p, real=real)
    system = system.map(lambda _, t: sp.csr_matrix(t.matrix)) if sparse else system
    with tempfile.TemporaryDirectory() as folder:
        tbmor.save(system, Path(folder) / name)
        loaded = tbmor.load(Path(folder) / name)
    assert loaded.structure == structure and loaded.real == real
    assert model_gap(loaded, system) < 1e-12


def test_a_coefficient_in_python_cannot_be_saved(here):
    with pytest.raises(tbmor.InputError, match="written in Python"):
        tbmor.save(reference.general_system(n=3), "model.h5")
    assert not list(here.iterdir())


def test_an_hdf5_file_written_by_hand(here):
    A = sp.csr_matrix(X["A"])
    with h5py.File("model.h5", "w") as file:
        file.attrs.update(format=np.bytes_("tbmor-model"), version=[1])
        file["K/0"], file["B/0"], file["C/0"], file["N/1/0"] = X["E"], X["B"], X["C"], X["N"][1]
        file["K/1/data"] = A.data
        file["K/1/indices"] = A.indices.astype("u8")
        file["K/1/indptr"] = A.indptr
        file["K/0"].attrs["power"] = 1
        file["K/1"].attrs.update(shape=A.shape, scale=-1)
    assert model_gap("model.h5", tbmor.first_order(**X | {"N": [None, X["N"][1]]})) < 1e-13
    for damage, message in (
        (lambda file: file["K/1/indices"].__setitem__(0, 2**32), "out of range"),
        (lambda file: file.move("N/1", "N/2"), "/N/2 has no input"),
        (lambda file: file.move("N", "N1"), "bilinear terms go in"),
        (lambda file: file.attrs.update(version=9), "version is 9"),
    ):
        with h5py.File("model.h5", "r+") as file:
            damage(file)
        with pytest.raises(tbmor.InputError, match=message):
            tbmor.load("model.h5")


def test_matlab_73_with_an_all_zero_sparse_term(here):
    N = [sp.csc_matrix((5, 5)), sp.csc_matrix(X["N"][1] * (1 + 2j))]
    write_v73("model.mat", {"sys": X | {"A": sp.csc_matrix(X["A"]), "N": N}})
    system = tbmor.load("model.mat")
    assert model_gap(system, tbmor.first_order(**X | {"N": N})) < 1e-13 and not system.N[0]
    assert tbmor.reduce(system, method="stt", band=(1, 1), points=1).n == 4


@pytest.mark.parametrize("version", ["4", "5"])
def test_older_matlab_files(version, here):
    scipy.io.savemat("model.mat", NUMBERED, format=version)
    assert model_gap("model.mat", SYSTEM) < 1e-13


def test_numpy_and_scipy_archives(here):
    np.savez("model.npz", **X)
    (here / "set").mkdir()
    for (name, matrix), kind in zip(
        NUMBERED.items(), ["csr", "csc", "coo", "bsr", "dia", "csr"], strict=True
    ):
        sp.save_npz(f"set/{name}.npz", sp.csr_matrix(matrix).asformat(kind))
    assert model_gap("model.npz", SYSTEM) < 1e-13 and model_gap("set", SYSTEM) < 1e-13
    np.savez("pickled.npz", A=sp.csr_matrix(X["A"]))
    with pytest.raises(tbmor.InputError, match="never loaded"):
        tbmor.load("pickled.npz")


@pytest.mark.parametrize("integer", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f8", ">c16"])
def test_petsc_binary(scalar, integer, here):
    for name, matrix in NUMBERED.items():
        write_petsc(f"{name}.dat", [matrix], scalar, integer)
        Path(f"{name}.dat.info").write_text("-matload_block_size 1\n")
    write_petsc("all.bin.gz", NUMBERED.values(), scalar, integer)
    names = {name: f"object{i}" for i, name in enumerate(NUMBERED, 1)}
    assert model_gap(tbmor.load("all.bin.gz", map=names), SYSTEM) < 1e-13
    Path("all.bin.gz").unlink()
    assert model_gap(here, SYSTEM) < 1e-13


def test_what_petsc_itself_writes(comm, tmp_path):
    if comm is None:
        pytest.skip("runs under mpiexec")
    from petsc4py import PETSc

    A = sp.csr_matrix(X["A"] * (1 + 1j if PETSc.ScalarType(0).dtype.kind == "c" else 1))
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "A.dat"), "w", PETSc.COMM_SELF)
    PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data), comm=PETSc.COMM_SELF).view(
        viewer
    )
    viewer.destroy()
    assert (read_file(tmp_path / "A.dat").variables[""] != A).nnz == 0


@pytest.mark.parametrize(
    ("pattern", "given"),
    [
        ("rail.{}", "rail"),
        ("rail.{}", "rail.A"),
        ("rail_{}.mtx.gz", "rail_"),
        ("{}.MTX", "."),
        ("rail{}.mtx", "."),
        ("my.model-{}.mm", "my.model"),
    ],
)
def test_matrix_market_sets(pattern, given, here):
    for name, matrix in NUMBERED.items():
        content = matrix_market.encode(sp.coo_matrix(matrix))
        Path(pattern.format(name)).write_bytes(
            gzip.compress(content) if "gz" in pattern else content
        )
    Path("README.md").write_text("notes")
    assert model_gap(given, SYSTEM) < 1e-13


def test_a_damaged_member_of_a_set_is_not_passed_over(here):
    tbmor.save(SYSTEM, "set")
    Path("set/N2.mtx").write_text("5 5 0\n")
    with pytest.raises(tbmor.InputError, match="N2.mtx is in no known format"):
        tbmor.load("set")


@settings(max_examples=60)
@given(
    st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from("eD"),
)
def test_matrix_market_as_people_save_it(symmetry, coordinate, encoding, newline, case, exponent):
    A = reference.matrices(n=3, real=symmetry != "hermitian")["A"] * 100
    A = {"general": A, "skew-symmetric": A - A.T}.get(symmetry, A + A.conj().T)
    top = {"general": -3, "skew-symmetric": 1}.get(symmetry, 0)
    places = [(i, j) for j in range(3) for i in range(3) if i - j >= top]
    field = "complex" if symmetry == "hermitian" else "real"
    lines = [
        f"%%MatrixMarket matrix {'coordinate' if coordinate else 'array'} {field} {symmetry}",
        "% Größe",
    ]
    lines.append("3 3" + f" {len(places)}" * coordinate)
    for i, j in places:
        numbers = f"{A[i, j].real:.17e}" + f"\t{A[i, j].imag:.17e}" * (field == "complex")
        lines.append(f" {i + 1} {j + 1} " * coordinate + numbers.replace("e", exponent))
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(case(newline.join(lines)).encode(encoding))
        assert np.array_equal(dense(read_file(Path(file.name)).variables[""]), A)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real general\n2 2 1\n3 1 1.0", r"index \(3, 1\) is out of range"),
        ("real general\n2 2 2\n1 1 1.0", "promises 2 entries, but 1 follow"),
        ("real general\n2 2 1\n1 1 1,5", "line 3.*not a comma"),
        ("real general\n99999999999 2 1\n1 1 1", "absurd size"),
        ("real general\n9 9 3000000000\n1 1 1", "PETSc's 32-bit integers"),
        ("real symmetric\n2 2 2\n1 2 1\n2 1 1", "both triangles"),
        ("quaternion general\n1 1 0", "unknown kind"),
    ],
)
def test_bad_matrix_market_files(text, message, here):
    Path("A.mtx").write_text("%%MatrixMarket matrix coordinate " + text)
    with pytest.raises(tbmor.InputError, match=message):
        read_file(Path("A.mtx"))


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150)
@given(
    st.sampled_from(["m.mat", "m.npz", "A.mtx", "A.dat"]),
    st.floats(0, 0.999),
    st.binary(max_size=4),
)
def test_damage_gives_a_model_or_a_message(name, place, patch):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        if name == "m.mat":
            scipy.io.savemat(path, NUMBERED | {"A": sp.csc_matrix(X["A"])}, do_compression=True)
        elif name == "m.npz":
            np.savez_compressed(path, **X)
        else:
            tbmor.save(SYSTEM.map(lambda _, t: sp.csr_matrix(t.matrix)), folder)
            if name == "A.dat":
                path.with_suffix(".mtx").unlink()
                write_petsc(path, [X["A"]])
        data = path.read_bytes()
        at = int(place * len(data))
        path.write_bytes(data[:at] + patch + (data[at + len(patch) :] if patch else b""))
        try:
            assert tbmor.load(path).n == 5
        except tbmor.InputError as error:
            assert folder in str(error)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octave_computes_with_a_converted_model(here):
    system = reference.structured("time-delay").map(
        lambda label, t: sp.csr_matrix(t.matrix) if label == "K" else t.matrix
    )
    tbmor.save(system, "model.mat")
    program = """load model.mat
        P = @(s) s * E - A - exp(-tau(1) * s) * Ad{1} - exp(-tau(2) * s) * Ad{2};
        G = C * (P(2i) \\ [N{1} * (P(1i) \\ B), N{2} * (P(1i) \\ B)]);
        clear P; save -v7 back.mat"""
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", program], check=True, timeout=120)
    assert gap(scipy.io.loadmat("back.mat")["G"], reference.G(system, [1j, 2j])) < 1e-12
    assert model_gap("back.mat", system) < 1e-13


@pytest.mark.parametrize("structure", reference.STRUCTURES[:3])
def test_pymor(structure):
    pytest.importorskip("pymor")
    bilinear = reference.structured(structure)
    system = tbmor.BilinearSystem(bilinear.K, bilinear.B, bilinear.C, None, bilinear.D)
    model = tbmor.to_pymor(system)
    assert gap(model.transfer_function.eval_tf(2j), tbmor.transfer_function(system, 2j)) < 1e-12
    assert model_gap(tbmor.from_pymor(model), system) < 1e-13
    if structure == "first-order":
        assert model_gap(tbmor.from_pymor(tbmor.to_pymor(bilinear)), bilinear) < 1e-13
        from pymor.algorithms.timestepping import ImplicitEulerTimeStepper as Euler

        start = model.solution_space.ones()
        assert (
            tbmor.from_pymor(model.with_(initial_data=start, T=1, time_stepper=Euler(5))).x0 == 1
        ).all()
    else:
        with pytest.raises(tbmor.InputError, match="no model class"):
            tbmor.to_pymor(bilinear)
