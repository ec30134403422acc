"""Shared by the Python scripts in this folder."""

import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
Row = dict[str, object]


def in_project_environment(extras: str = "") -> None:
    """Run scripts/setup, then start this script again with the Python of .venv."""
    if os.environ.get("TBMOR_LAUNCHED") != sys.argv[0]:
        program = (
            '. "$0/common.sh" && "$0/setup" "$1" >&2 && shift && exec "$0/../.venv/bin/python" "$@"'
        )
        environment = os.environ | {"TBMOR_LAUNCHED": sys.argv[0]}
        os.execvpe(
            "bash", ["bash", "-c", program, str(FOLDER.parent), extras, *sys.argv], environment
        )


def markdown(rows: Iterable[Row]) -> Iterator[str]:
    """The lines of a Markdown table. Each row is a dictionary, whose keys are the headings."""

    def line(cells: Iterable[object]) -> str:
        return "| " + " | ".join(map(str, cells)) + " |"

    for i, row in enumerate(rows):
        if i == 0:
            yield line(row)
            yield line(["---"] * len(row))
        yield line(row.values())


def table(title: str, rows: Iterable[Row]) -> None:
    """Print rows as a Markdown table while they come."""
    print(f"\n### {title}\n")
    for line in markdown(rows):
        print(line, flush=True)


def timed(*command: object) -> tuple[float, int]:
    """Seconds of wall time, and the peak bytes of the process."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"benchmark: this failed: {' '.join(map(str, command))}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024
