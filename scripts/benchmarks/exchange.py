#!/usr/bin/env python3
"""Time the way in and the way out: reading finite element exports, and running an FMU.

exchange.py [ENTRIES]    of the largest export; default: ten million
"""

import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from launch import Row, in_project_environment, table, timed

BAND, STEPS, STEP = 40, 5000, 4e-4  # entries a column; of the time response


def exports(folder: Path, entries: int) -> dict[str, Path]:
    """One banded triangle, as each program would write it."""
    import numpy as np

    n = entries // BAND
    value, rows = f"{-np.pi:.15E}", [range(j, min(j + BAND, n + 1)) for j in range(1, n + 1)]
    count, starts = sum(map(len, rows)), np.cumsum([1, *map(len, rows)])

    def write(name: str, head: str, entry: Callable[[int, int], str], tail: str = "") -> Path:
        with open(folder / name, "w") as file:
            file.write(head)
            for j, column in enumerate(rows, 1):
                file.write("".join(entry(i, j) for i in column))
            file.write(tail)
        return folder / name

    def dmig(i: int, j: int) -> str:
        opening = f"DMIG*   KAAX{j:28}{1:16}\n" if i == j else ""
        return f"{opening}*{i:23}{1:16}-3.141592654D+00\n"

    (folder / "job.dof").write_text("".join(f"{j}.1\n" for j in range(1, n + 1)))
    head = f"Stiffness\n{0:14}{n + 1:14}{count:14}{count:14}{0:14}\nRSA{n:25}{n:14}{count:14}\n"
    head += "(I14) (I14) (d25.15)\n" + "".join(f"{x:14}\n" for x in starts)
    return {
        "Abaqus": write("job_STIF1.mtx", "", lambda i, j: f"{i},1, {j},1, {value}\n"),
        "CalculiX": write("job.sti", "", lambda i, j: f"{j} {i} {value}\n"),
        "Harwell-Boeing": write("k.txt", head, lambda i, _: f"{i:14}\n", f"{value:>25}\n" * count),
        "DMIG": write("job.pch", f"DMIG    KAAX{0:12}{6:8}{2:8}\n", dmig),
    }


def reading(entries: int) -> Iterator[Row]:
    script = "import sys, pathlib, tbmor.io.formats.variables as v; "
    script += "v.read_file(pathlib.Path(sys.argv[1]))"
    for size in (entries // 10, entries):
        with tempfile.TemporaryDirectory() as folder:
            for name, path in exports(Path(folder), size).items():
                seconds, peak = timed(sys.executable, "-c", script, path)
                yield {
                    "format": name,
                    "entries": f"{size:,}",
                    "file": f"{path.stat().st_size / 1e9:.2f} GB",
                    "cost": f"{seconds:.1f} s, {peak / 1e9:.1f} GB",
                }


def units() -> Iterator[Row]:
    """Co-Simulation under FMPy against tbmor.simulate at the same step, for an order of 40."""
    import fmpy
    import numpy as np

    import tbmor

    rom = tbmor.reduce(tbmor.example("cooled-plate", 2500), order=40, input_range="example")
    t, names = STEP * np.arange(STEPS + 1), ["u1", "u2", "u3", "u4"]
    waves = 50 + 50 * np.sin(np.outer(t, [3, 7, 20, 45]))
    with tempfile.TemporaryDirectory() as folder:
        tbmor.save(rom, path := f"{folder}/rom.fmu")
        for kind, u in (
            ("every 250 steps", waves[np.arange(STEPS + 1) // 250 * 250]),
            ("every step", waves),
        ):

            def held(time: float, u: Any = u) -> Any:
                return u[max(int(time / STEP - 1e-6), 0)]

            columns = np.rec.fromarrays([t, *u.T], [(x, float) for x in ["time", *names]])
            options = {"input": columns, "stop_time": t[-1], "output_interval": STEP}
            runs = (
                partial(fmpy.simulate_fmu, path, fmi_type="CoSimulation", **options),
                partial(tbmor.simulate, rom, held, end=t[-1], step=STEP),
            )
            seconds = [np.median(timeit.repeat(run, number=1, repeat=5)) for run in runs]
            found = runs[0]()
            y = tbmor.simulate(rom, held, end=t[-1], step=STEP / 16).y[::16]
            gaps = np.column_stack([found[f"y{i}"] for i in range(1, 5)]) - y
            yield {
                "inputs switch": kind,
                "FMU": f"{seconds[0]:.2f} s",
                "simulate": f"{seconds[1]:.2f} s",
                "gap to 16 times finer steps": f"{(abs(gaps) / abs(y).max(axis=0)).max():.0e}",
            }


if __name__ == "__main__":
    in_project_environment("fmu")
    table("FMU", units())
    table("reading", reading(int(sys.argv[1]) if sys.argv[1:] else 10_000_000))
