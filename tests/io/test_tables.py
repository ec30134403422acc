import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tbmor
from tbmor.io.formats.tables import read_inputs

ROWS = np.array([[0, 1.5, -2], [0.25, 150, 1e-3], [2, 0, 4.125]])


def read(text, encoding="utf-8"):
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(text.encode(encoding))
        return read_inputs(Path(file.name), 2)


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
