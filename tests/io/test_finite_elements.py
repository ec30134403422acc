"""The exports of finite element programs: real ones where they can be had, and written ones."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import DATA, ROOT, cli, gap, needs_data, refusal, report

import tbmor
from tbmor.io.formats.variables import read_file
from tbmor.systems.matrices import dense

pytestmark = pytest.mark.usefixtures("here")
LABELS = [(node, direction) for node in (-2, 7, 30, 31) for direction in (1, 3)]
N, S = len(LABELS), 0.3 + 2j
_R = np.random.default_rng(0).standard_normal((3, N, N))
K, M = (X @ X.T + N * np.eye(N) for X in _R[:2])
LOAD = np.r_[0, 0, _R[2, 0, 2:]]
PORTS = {"B": "dof:30.3,7.1", "C": "dof:31.1"}


def response(K=K, M=M, D=0 * K, B=None, kept=slice(None)):
    B, C = np.eye(N)[:, [5, 2]] if B is None else B, np.eye(N)[[6]]
    return C[:, kept] @ la.solve((S**2 * M + S * D + K)[kept][:, kept], B[kept])


def G(path, **options):
    return tbmor.transfer_function(tbmor.load(path, **{"map": PORTS} | options), S)


def frequencies(system):
    return np.sqrt(la.eigh(dense(system.K(0)).real, dense(system.K(0, 2)).real / 2)[0][:3])


def write_abaqus(path, matrix, title="", lower=True, labels=LABELS):
    lines = [
        f"{a},{b}, {c},{d}, {matrix[i, j]: .15e}"
        for i, (a, b) in enumerate(labels)
        for j, (c, d) in enumerate(labels)
        if matrix[i, j] and (j <= i or not lower)
    ]
    heading = f"** Assembled operator {title} - {N} by {N}, entries {len(lines)}, symmetric\n"
    Path(path).write_text(heading * bool(title) + "\n".join(lines) + "\n")


def test_abaqus_files_line_up_by_label():
    write_abaqus("job_STIF2.mtx", K)
    write_abaqus("job_MASS2.mtx", M[::-1, ::-1], labels=LABELS[::-1])
    write_abaqus("job_DMPV2.mtx", np.eye(2), labels=LABELS[4:6])
    write_abaqus("job_MASS3.mtx", K)
    loads = "".join(f"{a},{b}, {x:.15e}\n" for (a, b), x in zip(LABELS, LOAD, strict=True) if x)
    Path("job_LOAD2.mtx").write_text(f"** Assembled nodal loads\n*CLOAD, REAL\n{loads}" * 2)
    D = np.diag(np.isin(range(N), (4, 5)) * 1.0)
    assert gap(G("job_MASS2.mtx"), response(D=D)) < 1e-12
    expected = response(D=D + 0.1 * M + 0.02 * K, B=np.c_[LOAD, LOAD])
    assert gap(G("job_STIF2.mtx", map={"C": "dof:31.UX"}, rayleigh=(0.1, 0.02)), expected) < 1e-12


def test_abaqus_unsymmetric_constrained_and_coordinate_forms():
    held = K + np.triu(_R[2], 1) + np.diag([0, 0, 0, 1e36, 0, 0, 0, 0])
    write_abaqus("a_STIF1.mtx", held, lower=False)
    write_abaqus("a_MASS1.mtx", M)
    assert gap(G("a_STIF1.mtx"), response(held, kept=np.arange(N) != 3)) < 1e-12
    with pytest.raises(tbmor.InputError, match="dof:7.3: that direction is constrained"):
        G("a_STIF1.mtx", map=PORTS | {"C": "dof:7.3"})
    lumped = np.diag([*np.diag(M)[:-1], 0])
    for name, matrix in (("b_STIF1.mtx", K), ("b_MASS1.mtx", lumped)):
        rows = (f"{i + 1} {j + 1} {x:.15e}\n" for i, j, x in zip(*sp.find(matrix), strict=True))
        Path(name).write_text("".join(rows))
    assert gap(G("b_STIF1.mtx", map={"B": "dof:6,3", "C": "dof:7"}), response(M=lumped)) < 1e-12


@needs_data
def test_real_abaqus_output():
    folder = DATA / "user-files/abaqus"
    names = {
        "E": "C_o.txt",
        "A": "-K_o_1.txt",
        "B": "Lin_o_1.txt,Lout_o_1.txt",
        "C": "specific1_node.txt.T",
    }
    for chosen in (names, {"C": "specific1_node.txt"}):
        system = tbmor.load(folder, map=chosen)
        assert np.allclose(tbmor.transfer_function(system, 0), [0.19688995, 0.00271304], 0, 1e-8)
        expected = [0.1803673 - 0.02323436j, 0.00087561 - 0.00157664j]
        assert np.allclose(tbmor.transfer_function(system, 1e-3j), expected, 0, 1e-7)


@pytest.mark.parametrize(
    ("damage", "ports", "message"),
    [
        (
            lambda text: text[: text.rindex("31,3, 31,1")],
            PORTS,
            "cut short in line 35: .* 36 entries",
        ),
        (lambda text: text[:-9], PORTS, "cut short in line 37"),
        (lambda text: text.replace("7,3, 7,1,", "7,3, 7,"), PORTS, "line 10: expected 5 numbers"),
        (
            lambda text: text[text.index("\n") : text.index("31,3, -2")],
            PORTS,
            "31.3, which .* lacks",
        ),
        (str, PORTS | {"B": "dof:99.1"}, "node 99 is unknown"),
        (str, PORTS | {"B": "dof:30.2"}, r"node 30 has only the direction\(s\) 1, 3"),
        (str, PORTS | {"B": "dof:30"}, "'30' is no node and direction"),
        (str, PORTS | {"B": "load.txt"}, "load on 8.1, but node 8 is unknown"),
        (str, {"C": "dof:30.1"}, 'map={"B": "dof:NODE.DIRECTION"}'),
    ],
)
def test_damage_and_unknown_labels_are_named(damage, ports, message):
    write_abaqus(path := Path("job_STIF1.mtx"), K, "Stiffness")
    write_abaqus("job_MASS1.mtx", M, "Mass")
    Path("load.txt").write_text("*CLOAD\n8,1, 1.0\n")
    path.write_text(damage(path.read_text()))
    with pytest.raises(tbmor.InputError, match=message):
        tbmor.load(path, map=ports)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_a_cantilever_keeps_calculixs_own_frequencies():
    deck = subprocess.check_output([sys.executable, ROOT / "examples/cantilever.py"], text=True)
    Path("beam.inp").write_text(deck)
    Path("modes.inp").write_text(deck.replace(", SOLVER=MATRIXSTORAGE", "\n3"))
    for job in ("beam", "modes"):
        subprocess.run(["ccx", job], check=True, capture_output=True)
    expected = re.findall(
        r"^ +[123] +\S+ +(\S+) +\S+ +\S+$", Path("modes.dat").read_text(), re.MULTILINE
    )
    ports = "--map B=dof:189.2,189.3 --map C=dof:189.2,189.3"
    cli(f"run --model beam.sti {ports} --band 10Hz 2kHz --rayleigh 5 1e-6", ranks=2)
    assert report()["order"] < 30
    assert np.allclose(
        frequencies(tbmor.load("tbmor-output/rom.h5")), np.double(expected[:3]), 1e-4
    )
    for name in ("beam.mas", "beam.dof", "beam"):
        assert tbmor.load(name, map={"B": "dof:189.2", "C": "B.T"}).n == report()["model"]["n"]
    assert "node 1 is unknown, or constrained" in refusal(
        "info beam.sti --map B=dof:1.1 --map C=dof:2.1"
    )
    lines = Path("beam.mas").read_text().splitlines(keepends=True)
    Path("beam.mas").write_text("".join(lines[:900]))
    assert "beam.mas is cut short after line 900" in refusal(f"info beam.sti {ports}")


def write_harwell_boeing(path, title, matrix, load, packed=False):
    """As HBMAT does, with a number a line; or with numbers that touch."""
    lower = sp.csc_matrix(np.tril(matrix))
    digits = 2
    formats = "(40I2)          (40I2)          (1P,3E22.15)        (1P,3E22.15)"
    each = 3
    if not packed:
        digits = 14
        formats = "(I14)           (I14)           (d25.15)            (d25.15)"
        each = 1

    def lines(values, spell, count):
        return ["".join(map(spell, values[i : i + count])) for i in range(0, len(values), count)]

    real = "{:22.15E}".format if packed else lambda x: f"{x:25.15E}".replace("E", "D")
    parts = [
        lines(x + 1, f"{{:{digits}d}}".format, 40 if packed else 1)
        for x in (lower.indptr, lower.indices)
    ]
    parts += [lines(x, real, each) for x in (lower.data, load)]
    counts = "".join(f"{x:14d}" for x in (sum(map(len, parts)), *map(len, parts)))
    heading = [
        f"{title} matrix from a FULL file",
        counts,
        f"RSA{N:25d}{N:14d}{lower.nnz:14d}{0:14d}",
        formats,
    ]
    Path(path).write_text("\n".join([*heading, f"F{1:27d}{N:14d}", *sum(parts, [])]) + "\n")


@pytest.mark.parametrize("packed", [False, True])
def test_harwell_boeing_with_a_mapping(packed):
    Path("part").mkdir()
    write_harwell_boeing(path := Path("part/stiff.txt"), "Stiffness", K, LOAD, packed)
    write_harwell_boeing("part/mass.txt", "Mass", M, LOAD, packed)
    assert gap(G("part", map={"C": "dof:7"}), response(B=LOAD[:, None])) < 1e-12
    rows = (f"{i:14d}{a:14d}    U{'XYZ'[b - 1]}\n" for i, (a, b) in enumerate(LABELS, 1))
    Path("part/stiff.mapping").write_text("    Matrix Eqn          Node    DOF\n" + "".join(rows))
    assert gap(G("part"), response()) < 1e-12
    assert gap(G(path, map=PORTS | {"M": "mass.txt"}), response()) < 1e-12
    Path("ansys").mkdir()
    for old, new in {"stiff.txt": "KMatrix.matrix", "mass.txt": "MMatrix.matrix"}.items():
        Path("ansys", new).write_bytes(Path("part", old).read_bytes())
    assert gap(G("ansys/KMatrix.matrix", map={"C": "dof:7"}), response(B=LOAD[:, None])) < 1e-12
    whole = path.read_text()
    for cut in (8, 90):
        path.write_text(whole[:-cut])
        with pytest.raises(tbmor.InputError, match="cut short"):
            G("part")


def test_the_full_file_that_ships_with_its_reader():
    full = pytest.importorskip("ansys.mapdl.reader.full")
    path = Path(full.__file__).parent / "examples/file.full"
    rows, *halves = full.FullFile(path).load_km(sort=True)
    K, M = ((X + sp.triu(X, 1).T).toarray() for X in halves)
    free = np.diag(K) != 0
    K, M, (node, direction) = K[free][:, free], M[free][:, free], rows[free][100]
    system = tbmor.load(path, map=dict.fromkeys("BC", f"dof:{node}.{direction + 1}"))
    assert np.allclose(frequencies(system), np.sqrt(la.eigh(K, M)[0][:3]), 1e-8)
    assert tbmor.transfer_function(system, 0) == pytest.approx(la.inv(K)[100, 100], rel=1e-8)
    file, other = full.FullFile(path), f"dof:{node}.{1 + (direction + 1) % 3}"
    own = file.read_record((first := file._header["ptrDOF"]) + file.read_record(first, True)[1])
    turned = (np.sign(own) * (abs(own) % 3 + 1)).astype(own.dtype)  # each node lists UY, UZ, UX
    Path("turned.full").write_bytes(path.read_bytes().replace(own.tobytes(), turned.tobytes()))
    assert (
        gap(
            G("turned.full", map=dict.fromkeys("BC", other)),
            G(path, map=dict.fromkeys("BC", f"dof:{node}.{direction + 1}")),
        )
        < 1e-12
    )
    Path("cut.full").write_bytes(path.read_bytes()[:300_000])
    with pytest.raises(tbmor.InputError, match="cut short"):
        tbmor.load("cut.full")


@pytest.mark.parametrize("style", ["large", "small", "free"])
def test_dmig_in_each_field_format(style):
    labels, rounded = [(abs(a), b) for a, b in LABELS], [np.round(X, 2) for X in (K, M)]
    width, count = (16, 4) if style == "large" else (8, 8)

    def card(*fields):
        rows = [fields[i : i + count] for i in range(0, len(fields), count)]
        for i, row in enumerate(rows):
            head = ("" if i else "DMIG") + "*" * (style == "large")
            free = ",".join(map(str, [head, *row]))
            yield free if style == "free" else f"{head:8}" + "".join(f"{x:>{width}}" for x in row)

    lines = ["$ from a punch file", "GRID    7               0.      0.      0.", "        1.5"]
    for name, X in zip(("KAAX", "MAAX"), rounded, strict=True):
        lines += card(name, 0, 6, 2, 0, "", "", N)
        for j in range(N):
            entries = [y for i in range(j, N) for y in (*labels[i], f"{X[i, j] * 10:.1f}-1", "")]
            lines += card(name, *labels[j], "", *entries)
    Path("part.pch").write_text("\n".join(lines[style != "free" :]) + "\n")
    assert gap(G("part.pch"), response(*rounded)) < 1e-12
    Path("part.pch").write_text(
        "\n".join(lines).replace(f"{rounded[0][0, 0] * 10:.1f}-1", "1.x".rjust(7))
    )
    with pytest.raises(tbmor.InputError, match=r"line [567]: .* is no number"):
        G("part.pch")


def test_nastrans_files_against_pyyeti():
    nastran = pytest.importorskip("pyyeti.nastran")
    punch = Path(nastran.__file__).parents[1] / "tests/nastran_dmig_data/matrix_factory.pch"
    if punch.exists():
        ours = read_file(punch).variables
        for name, frame in nastran.rddmig(str(punch)).items():
            matrix = ours[name.upper()].matrix.toarray()
            assert np.allclose(matrix[:, matrix.any(axis=0)], frame.values, 1e-14, 0)
    for binary in (False, True):
        nastran.op4.write("part.op4", {"KAA": K, "MAA": M, "PA": LOAD[:, None]}, binary=binary)
        assert gap(G("part.op4", map={"C": "dof:7"}), response(B=LOAD[:, None])) < 1e-12
        Path("cut.op4").write_bytes(Path("part.op4").read_bytes()[:800])
        with pytest.raises(tbmor.InputError, match="damaged or cut"):
            G("cut.op4")


def test_a_missing_extra_is_named(monkeypatch):
    Path("part.op4").write_text(f"{2:8}{2:8}{6:8}{2:8}KAA     1P,3E23.16\n")
    Path("part.full").write_bytes(np.array([100, 0, 4, 0], "<i4").tobytes())
    for module, name, extra in (
        ("pyyeti.nastran", "op4", "nastran"),
        ("ansys.mapdl.reader.full", "full", "ansys"),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(tbmor.InputError, match=rf'pip install ".\[{extra}\]"'):
            tbmor.load(f"part.{name}")
