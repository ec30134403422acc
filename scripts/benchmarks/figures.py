#!/usr/bin/env python3
"""Measure the figures of docs/performance.md, on one core and with built-in models only.

    figures.py                  print all tables
    figures.py jobs pymor       print some of them
    figures.py --write          also put them into that page, and the summary into README.md

Times are processor times, so other work on the machine disturbs them little.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from launch import FOLDER, Row, in_project_environment, markdown

ROOT = FOLDER.parents[1]
PAGE = ROOT / "docs/performance.md"
README = ROOT / "README.md"
LOG = "printed.txt"
HEAT_SINK = "heat_sink.toml"
JOBS = (
    HEAT_SINK,
    "--example cooled-plate --size 10000 --input-range example",
    "--example cooled-block --size 125000",
    "--example heated-rod --size 5000",
    "--example damped-column --size 3000 --input-range example",
)
LINEAR_STATES = 40_000
LINEAR_ORDER = 40
LINEAR_BAND = (1e-2, 1e3)
FREQUENCIES = 23  # at which the errors are taken; neither program samples at the inner ones
RANGE_STATES = 900
RANGE_ORDER = 40
TIME_STEPS = 2000
TIME_STEP = 1e-3


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int  # never less than the size of this script's own process


def cost_of(folder: Path, *words: object) -> Cost:
    """Run Python with these arguments in the folder, as a process of its own.

    What it prints is added to the folder's log.
    """
    command = [sys.executable, *map(str, words)]
    with (folder / LOG).open("a") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{(folder / LOG).read_text()}benchmark: this failed: {' '.join(command)}")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)


def jobs(folder: Path) -> Iterator[Row]:
    """Whole runs with the default method. A run that misses its tolerance ends the script."""
    (folder / HEAT_SINK).write_text((ROOT / "examples" / HEAT_SINK).read_text())
    cost_of(folder, ROOT / "examples/heat_sink.py")
    for job in JOBS:
        cost = cost_of(folder, "-m", "tbmor", "run", *job.split())
        report = json.loads((folder / "tbmor-output/report.json").read_text())
        yield {
            "`tbmor run` with": f"`{job}`",
            "States": f"{report['model']['n']:,}",
            "Order": report["order"],
            "Processor time": f"{cost.seconds:.1f} s",
            "Peak memory": f"{cost.peak_bytes / 1e9:.2f} GB",
        }


def pymor(folder: Path) -> Iterator[Row]:
    """Both programs reduce the cooled plate's linear part to one order, from the same file."""
    import numpy as np
    import scipy.io

    import tbmor

    plate = tbmor.example("cooled-plate", LINEAR_STATES).in_memory()
    matrices = {"E": plate.K(0, 1), "A": -plate.K(0), "B": plate.B(0), "C": plate.C(0)}
    scipy.io.savemat(folder / "linear.mat", {name: X.real for name, X in matrices.items()})
    points = 1j * np.geomspace(*LINEAR_BAND, FREQUENCIES)

    def response(file: str) -> Any:
        model = tbmor.load(folder / file)
        return np.array([tbmor.transfer_function(model, s) for s in points])

    exact = response("linear.mat")
    sizes = np.linalg.norm(exact, 2, axis=(1, 2))
    ours = ["-m", "tbmor", "run", "--model", "linear.mat", "--output", "linear"]
    ours += ["--order", str(LINEAR_ORDER), "--band", *map(str, LINEAR_BAND)]
    recipe = [*ours, "--method", "stt", "--levels", "1", "--two-sided"]

    def theirs(method: str) -> list[Any]:
        script = FOLDER / "pymor_reductions.py"
        return [script, method, "linear.mat", "pymor.npz", LINEAR_ORDER, *LINEAR_BAND]

    programs = (
        ("tbmor, the default method", ours, "linear/rom.h5"),
        ("pyMOR, balanced truncation", theirs("balancing"), "pymor.npz"),
        ("tbmor, interpolation (`stt`)", recipe, "linear/rom.h5"),
        ("pyMOR, interpolation", theirs("interpolation"), "pymor.npz"),
    )
    for name, words, result in programs:
        cost = cost_of(folder, *words)
        errors = np.linalg.norm(response(result) - exact, 2, axis=(1, 2))
        yield {
            "Program and method": name,
            "Order": tbmor.load(folder / result).n,
            "Processor time": f"{cost.seconds:.1f} s",
            "Relative error": f"{(errors / sizes).max():.1e}",
            "Error over the peak": f"{errors.max() / sizes.max():.1e}",
        }


def balancing(folder: Path) -> Iterator[Row]:
    """Errors in time under large inputs, with and without a range, and by bilinear balancing."""
    from balancing import balanced_truncations
    from range_tables import Case

    import tbmor

    plate = tbmor.example("cooled-plate", RANGE_STATES)
    case = Case("plate", plate, RANGE_ORDER, band=LINEAR_BAND, input_range="example")
    models = {
        "tbmor with `--input-range`": [tbmor.reduce(plate, order=RANGE_ORDER, **case.options)],
        "tbmor without a range": [tbmor.reduce(plate, order=RANGE_ORDER, band=LINEAR_BAND)],
        "Bilinear balanced truncation": balanced_truncations(
            plate, case.box, case.peaks, RANGE_ORDER
        ),
    }
    for name, tries in models.items():
        yield {"Method": name, "Largest error in time": f"{min(map(case.error, tries)):.1e}"}


def simulation(folder: Path) -> Iterator[Row]:
    """The time for a step of a reduced model, with inputs that change at every step."""
    import fmpy
    import numpy as np

    import tbmor

    plate = tbmor.example("cooled-plate", RANGE_STATES)
    rom = tbmor.reduce(plate, method="stt", order=RANGE_ORDER)
    tbmor.save(rom, folder / "rom.fmu")
    times = TIME_STEP * np.arange(TIME_STEPS + 1)
    inputs = 0.5 + 0.5 * np.sin(np.outer(times, [3, 7, 20, 45]))
    columns = [(name, float) for name in ("time", "u1", "u2", "u3", "u4")]
    table = np.rec.fromarrays([times, *inputs.T], dtype=columns)

    def in_python() -> None:
        tbmor.simulate(rom, inputs, times=times, step=TIME_STEP)

    def as_fmu() -> None:
        options = {"input": table, "stop_time": times[-1], "output_interval": TIME_STEP}
        fmpy.simulate_fmu(folder / "rom.fmu", fmi_type="CoSimulation", **options)

    for name, run in (("`tbmor.simulate`", in_python), ("The FMU under FMPy", as_fmu)):
        seconds = np.median([processor_time(run) for _ in range(3)])
        yield {"Simulated by": name, "Time for a step": f"{1e6 * seconds / TIME_STEPS:.0f} µs"}


def processor_time(run: Callable[[], None]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


# In this order: jobs gives peaks of memory, so it must run while this process is still small.
TABLES = {table.__name__: table for table in (jobs, pymor, balancing, simulation)}


def first_summary(folder: Path) -> str:
    """That of the first run in the folder's log, as a block of Markdown.

    Its wall time is left out, since the table has the processor time.
    """
    log = (folder / LOG).read_text()
    start = log.index("The tolerance is")
    end = log.index("\n", log.index("  next:", start))
    summary = re.sub(r"(  cost: +).*", r"\1…", log[start:end])
    return f"```summary\n{summary}\n```\n"


def write(page: Path, name: str, text: str) -> None:
    """Replace the paragraph that follows the page's comment with this name."""
    marker = f"<!-- figures.py {name} -->\n\n"
    pattern = re.escape(marker) + r"(.+\n)+"
    content, count = re.subn(pattern, lambda _: marker + text, page.read_text())
    if count != 1:
        sys.exit(f"benchmark: {page} has no single place for {name}")
    page.write_text(content)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    if not set(arguments.tables) <= set(TABLES):
        parser.error(f"choose tables from {', '.join(TABLES)}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    in_project_environment("heat,fmu,pymor")
    warnings.simplefilter("ignore")
    for name in sorted(arguments.tables, key=list(TABLES).index):
        with tempfile.TemporaryDirectory() as folder:
            rows = TABLES[name](Path(folder))
            table = "".join(f"{line}\n" for line in markdown(rows))
            print(f"### {name}\n\n{table}", flush=True)
            if arguments.write:
                write(PAGE, name, table)
            if arguments.write and name == "jobs":
                write(README, "summary", first_summary(Path(folder)))


if __name__ == "__main__":
    main()
