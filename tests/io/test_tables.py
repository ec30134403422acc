import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tbmor
from tbmor.io.formats.output_tables import encode_outputs
from tbmor.io.formats.tables import read_inputs
from tbmor.systems.ports import Port

ROWS = np.array([[0, 1.5, -2], [0.25, 150, 1e-3], [2, 0, 4.125]])


def read(text, encoding="utf-8", ports=()):
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(text.encode(encoding))
        return read_inputs(Path(file.name), len(ports) or 2, ports)


@settings(max_examples=100)
@given(
    st.sampled_from([(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("  ", ".")]),
    st.sampled_from(
        [[], [["t", "u1", "u2"]], [["Kühlung 2024"], [], ["time", "a", "b"]], [["# note"]]]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["{:g}", "{:.4E}", '"{:g}"', "fortran"]),
)
def test_tables_as_people_save_them(marks, headings, encoding, newline, style):
    separator, decimal = marks
    style = "{:g}" if separator == "  " and '"' in style else style

    def spell(x):
        return (f"{x:.4E}".replace("E", "D") if style == "fortran" else style.format(x)).replace(
            ".", decimal
        )

    rows = [*headings, *([spell(x) for x in row] for row in ROWS)]
    table = read(newline.join(map(separator.join, rows)) + newline, encoding)
    assert np.array_equal(np.column_stack([table.times, table.values]), ROWS)


def test_headings_put_the_columns_in_order():
    table = read("u2,Time [s],u1\n5,0,3\n6,1,4\n")
    assert table.times.tolist() == [0, 1] and table.values.tolist() == [[3, 5], [4, 6]]


def test_interpolation_and_jumps():
    u = read("0,0,1\n1,2,1\n1,5,0\n3,7,0\n")
    assert [list(u(t)) for t in (-1, 0.5, 1, 2, 9)] == [[0, 1], [1, 1], [2, 1], [6, 0], [7, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n1,1\n", "line 2: 2 fields"),
        ("0,1,x\n1,1,2\n", "line 1: 'x' is not a finite number"),
        ("O.0,1,2\n1,1,2\n", "line 1: 'O.0' is not"),
        ("n/a,1,2\n1,1,2\n", "line 1: 'n/a' is not"),
        ("0,1,2\n1,nan,2\n", "'nan' is not a finite number"),
        ("1,1,2\n0,1,2\n", "goes backwards"),
        ("0;1,234;2\n1;1.5;2\n", "thousands"),
        ("0;1,234;2\n", "thousands"),
        ("t,u1,u2\n", "no row of numbers"),
        ("", "no rows"),
    ],
)
def test_bad_tables(text, message):
    with pytest.raises(tbmor.InputError, match=message):
        read(text)


PORTS = [Port("P_chip", "W"), Port("h", "W/(m² K)"), Port("T", "K")]


@pytest.mark.parametrize(
    "text",
    [
        "t,T,P_chip,h\n0,3,1,2\n120,6,4,5",
        "T,h,Pchip,t\n3,2,1,0\n6,5,4,120",
        "# t T P_chip h\n0 3 1 2\n120 6 4 5",
        "# made by hand\n# t T P_chip h\n0,3,1,2\n120,6,4,5",
        "% t [min] T [K] P_chip [W] h\n0 3 1 2\n2 6 4 5",
        "t / s,T / K,P_chip / W,h / W/m^2K\n0,3,1,2\n120,6,4,5",
        "t [min],T (K),p chip in W,h\n0,3,1,2\n2,6,4,5",
        "time_ms,T,P_chip,h\n0,3,1,2\n120000,6,4,5",
        "Minutes,u3,u1,u2\n0,3,1,2\n2,6,4,5",
        "Time of test 1;\nZeit;T;P_chip;h\n[min];[K];[W];\n0;3;1;2\n2;6;4;5",
        "t,T,measured,P_chip,h\n0,3,9,1,2\n120,6,9,4,5",
        "# the fan over time\n0 1 2 3\n120 4 5 6",
        "# t T P_chip h from the rig\n0 3 1 2\n120 6 4 5",
        "t_s,T_K,P_chip_W,h\n0,3,1,2\n120,6,4,5",
    ],
)
def test_columns_go_by_their_names_and_units(text):
    table = read(text, ports=PORTS)
    assert table.times == pytest.approx([0, 120])
    assert table.values.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("headings", "message"),
    [
        ("t,T,P_chp,h", "'P_chp' names no input; the nearest known one is 'P_chip'"),
        ("t,T,P_chip,measured", "no column is called h, and 'measured'"),
        ("t,P_chip,P_chip,T", "columns 2 and 3, both name the input P_chip"),
        ("t,a,b,c", "'a' names no input"),
        ("# t T P_chp h", "'P_chp' names no input"),
        ("# t a b c", "'a' names no input"),
        ("t,T,P_chip_mW,h", "is in mW"),
        ("t,T,P_chip", "no column is called h"),
        ("step,T,P_chip,h", "if 'step' is the time"),
        ("t [rev],T,P_chip,h", "is in rev"),
        ("t,T [°C],P_chip,h", "is in °C, but the model takes T in K"),
        ("t,T,P_chip,h\ns,K,mW,", "is in mW"),
    ],
)
def test_a_heading_in_doubt_is_named(headings, message):
    with pytest.raises(tbmor.InputError, match=message):
        read(f"{headings}\n0,1,2,3\n1,1,2,3", ports=PORTS)


def test_positions_count_only_where_no_heading_contradicts_them():
    assert read("t [h],u1,fan\n1,2,3")(3600).tolist() == [2, 3]
    assert read("t,u1,u0\n1,2,3")(1).tolist() == [3, 2]
    assert read("t,power\n1,2", ports=PORTS[:1])(1).tolist() == [2]
    with pytest.raises(tbmor.InputError, match="no heading names the time"):
        read("power,x\n1,2", ports=PORTS[:1])
    with pytest.raises(tbmor.InputError, match="no column is called u1"):
        read("t,u2,fan\n1,2,3")


@pytest.mark.parametrize("names", [["t", "time"], ["=a", "b / c"], ["u2", "u1"], ["x (y)", "T"]])
def test_a_table_that_tbmor_wrote_is_read_back(names):
    ports = [Port(names[0]), Port(names[1], "m/s")]
    table = read(encode_outputs(ROWS[:, 0], ROWS[:, 1:], ports).decode(), ports=ports)
    assert np.array_equal(np.column_stack([table.times, table.values]), ROWS)
