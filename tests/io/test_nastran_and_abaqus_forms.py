"""Forms of Nastran's and Abaqus's files that are easily misread, each with its static gain."""

from pathlib import Path

import numpy as np
import pytest

import tbmor

pytestmark = pytest.mark.usefixtures("here")
K, ROWS = np.array([[5.0, -2], [-2, 4]]), np.array([[1.0, 0], [0, 1], [0.25, 0.75]])
GAINS = ROWS @ np.linalg.inv(K)[:, 0]
STIFFNESS = "DMIG,KAAX,0,6,2,0\nDMIG,KAAX,7,3,,7,3,5.,,9,3,-2.\nDMIG,KAAX,9,3,,9,3,4.\n"
MASS = "DMIG,MAAX,0,6,2,0\nDMIG,MAAX,7,3,,7,3,3.\nDMIG,MAAX,9,3,,9,3,1.\n"


def gain(name, text, B="dof:7.3", C="dof:9.3"):
    Path(name).write_text(text)
    system = tbmor.load(name, map={"B": B, "C": C})
    return tbmor.transfer_function(system, 0).real.ravel()


def op4(name, X, form, spelling="1P,3E23.16"):
    number = "{:23.16E}" if spelling else "{:16.9E}"
    lines = [f"{X.shape[1]:8}{len(X):8}{form:8}{2:8}{name:8}{spelling}"]
    for j, column in enumerate([*X.T, np.ones(1)], 1):
        if column.any():
            lines += [f"{j:8}{1:8}{len(column):8}", "".join(map(number.format, column))]
    return "\n".join(lines) + "\n"


def test_free_fields_beyond_the_eighth():
    assert gain("a.pch", STIFFNESS + MASS) == pytest.approx(GAINS[1])


def test_more_outputs_than_states_in_a_punch_file():
    columns = "".join(f"DMIG,OUT,{k},0,,7,3,{a}\n,9,3,{b}\n" for k, (a, b) in enumerate(ROWS, 1))
    text = f"{STIFFNESS}{MASS}DMIG,OUT,0,9,2,0,,,3\n{columns}"
    assert gain("a.pch", text, C="OUT.T") == pytest.approx(GAINS)


@pytest.mark.parametrize("spelling", ["1P,3E23.16", ""])
def test_op4_with_placeholders_and_tall_outputs(spelling):
    pytest.importorskip("pyyeti.nastran")
    parts = [("KXX", K, 6), ("MXX", np.eye(2), 6), ("BXX", np.zeros((1, 1)), 6), ("MUG1", ROWS, 2)]
    text = "".join(op4(*x, spelling) for x in parts)
    assert gain("a.op4", text, "dof:1", "MUG1") == pytest.approx(GAINS)


def test_a_mass_may_hang_on_a_damper_alone():
    damper = "DMIG,BAAX,0,6,2,0\nDMIG,BAAX,7,3,,7,3,.4\n,9,3,-.4\nDMIG,BAAX,9,3,,9,3,.4\n"
    Path("a.pch").write_text("DMIG,KAAX,0,6,2,0\nDMIG,KAAX,7,3,,7,3,5.\n" + MASS + damper)
    system, s = tbmor.load("a.pch", map={"B": "dof:7.3", "C": "dof:9.3"}), 2j
    whole = s**2 * np.diag([3, 1]) + 0.4 * s * np.array([[1, -1], [-1, 1]]) + np.diag([5, 0])
    assert tbmor.transfer_function(system, s).item() == pytest.approx(np.linalg.inv(whole)[1, 0])


def test_case_control_says_what_a_matrix_is_and_mode_shapes_are_no_loads():
    shapes = "DMIG,PHG,0,9,2,0,,,1\nDMIG,PHG,1,0,,7,3,1.\n"
    bulk = STIFFNESS.replace("KAAX", "MATK") + MASS.replace("MAAX", "MATM") + shapes
    text = f"SOL 103\nCEND\nK2GG = MATK\nM2GG = MATM\nBEGIN BULK\n{bulk}ENDDATA\n"
    assert gain("a.bdf", text) == pytest.approx(GAINS[1])
    with pytest.raises(tbmor.InputError, match='"B": "dof:'):
        tbmor.load("a.bdf", map={"C": "dof:9.3"})


@pytest.mark.parametrize(
    "end",
    [
        f"DMIG*   KAAX{9:>28}{3:>16}\n*{9:>23}{3:>16}  4.00000000E+0",
        f"DMIG    PAX            0       9       2       0{1:>24}\nDMIG*   PAX{1:>29}{0:>16}\n",
    ],
)
def test_a_punch_file_that_is_cut_short(end):
    start = f"DMIG*   KAAX{7:>28}{3:>16}\n*{7:>23}{3:>16}  5.00000000E+00\n"
    with pytest.raises(tbmor.InputError, match="cut short"):
        gain("a.pch", f"{MASS}DMIG    KAAX           0       6       2       0\n{start}{end}")


def test_abaqus_assembled_operators_and_a_lost_diagonal():
    Path("j_X1_MASS-1.mtx").write_text("7,11, 7,11, 3.0\n9,11, 9,11, 1.0\n")
    lines, ports = "7,11, 7,11, 5.0\n9,11, 7,11, -2.0\n", ("dof:7.11", "dof:9.11")
    assert gain("j_X1_STIF-1.mtx", lines + "9,11, 9,11, 4.0\n", *ports) == pytest.approx(GAINS[1])
    assert len(tbmor.load("j_X1_STIF-1.mtx", map=dict(zip("BC", ports, strict=True))).K) == 2
    with pytest.raises(tbmor.InputError, match="cut short"):
        gain("j_X1_STIF-1.mtx", lines, *ports)


def test_abaqus_files_need_no_underscore():
    Path("rotorSTIF1.mtx").write_text("1 1 2.0\n2 1 -1.0\n1 2 -1.0\n2 2 2.0\n")
    Path("rotorMASS1.mtx").write_text("1 1 1.0\n2 2 1.0\n")
    system = tbmor.load("rotorSTIF1.mtx", map={"B": "dof:1", "C": "dof:2"})
    assert tbmor.transfer_function(system, 2.0) == pytest.approx(1 / 35)


def test_an_abaqus_substructure():
    text = """** a substructure
*USER ELEMENT, NODES=         2, LINEAR
** ELEMENT NODES
**         7,          9
         3
*MATRIX,TYPE=STIFFNESS
 0.50000000000000E+01,
 -.20000000000000E+01, 0.40000000000000E+01
*MATRIX,TYPE=MASS
 0.30000000000000E+01,
 0.00000000000000E+00, 0.10000000000000E+01
"""
    assert gain("part.mtx", text) == pytest.approx(GAINS[1])
    with pytest.raises(tbmor.InputError, match="cut short"):
        gain("part.mtx", text[: text.rindex(", 0.1")] + "\n")
