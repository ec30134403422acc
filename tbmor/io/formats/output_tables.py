"""Tables over time that tbmor writes, as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from tbmor.systems.matrices import Array
from tbmor.systems.ports import Port, unused_name

_FORMULA = ("=", "+", "-", "@")  # a spreadsheet would compute a heading that starts so
_NUMBER = "%.15g"
_TIME_HEADINGS = ("t", "time", "elapsed")  # the first that no port has


def encode_outputs(
    t: Array, y: Array, ports: Sequence[Port], further: Mapping[str, Array] | None = None
) -> bytes:
    """The columns ``t``, those of ``y`` under the names of the ``ports``, and ``further`` ones.

    A complex column becomes two, as ``y1_re`` and ``y1_im``. Where a port has a heading of ours,
    ours gives way: ``t`` becomes ``time``, and any other gets an underscore.
    """
    if np.iscomplexobj(y):
        ports = [Port(f"{x.name}_{part}", x.unit) for x in ports for part in ("re", "im")]
        y = np.ascontiguousarray(y).view(float)
    further = further or {}
    taken = {port.name for port in ports}
    time = next((name for name in _TIME_HEADINGS if name not in taken), "t")
    headings = [
        unused_name(time, taken),
        *map(_heading, ports),
        *(unused_name(name, taken) for name in further),
    ]
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerow(headings)
    np.savetxt(stream, np.column_stack([t, y, *further.values()]), _NUMBER, ",")
    return stream.getvalue().encode()


def _heading(port: Port) -> str:
    return f"'{port}" if port.name.startswith(_FORMULA) else str(port)


def own_headings(path: Path) -> list[str] | None:
    """The headings after the time's, if the file is a response that tbmor wrote; else None.

    A CSV file has no room for a mark. So a response is known by its start at t = 0, and by every
    row being spelt exactly as :func:`encode_outputs` spells it.
    """
    try:
        with path.open(encoding="utf-8", newline="") as file:
            time, *headings = next(csv.reader([file.readline()]))
            first = file.readline()
            is_own = first.startswith("0,") and all(map(_is_own_row, chain([first], file)))
    except (OSError, ValueError, csv.Error):
        return None
    if is_own and time in _TIME_HEADINGS:
        return [heading.removeprefix("'") for heading in headings]
    return None


def _is_own_row(row: str) -> bool:
    return row == ",".join(_NUMBER % float(field) for field in row.split(",")) + "\n"
