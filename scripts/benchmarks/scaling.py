#!/usr/bin/env python3
"""How the times of tbmor commands fall with the ranks: a table, and a plot.

    scaling.py --ranks 1,4,16,64 --plot scaling.png "Part: run part.toml" "Check: validate DIR"

With a core for each rank, the times are wall times. With fewer, they are critical paths, from the
clock in critical_path.py.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from launch import FOLDER, Row, in_project_environment, table


def seconds(command: Sequence[str], ranks: int, launcher: Sequence[str], wall: bool) -> float:
    with tempfile.TemporaryDirectory(dir=".") as folder:  # which other nodes see too
        program = ["-m", "tbmor"] if wall else [str(FOLDER / "critical_path.py")]
        output = ["--output", folder] * (command[0] == "run")
        words = [*launcher, "-n", str(ranks), sys.executable, *program, *command, *output]
        start = time.perf_counter()
        done = subprocess.run(words, capture_output=True, text=True, check=False)
        elapsed = time.perf_counter() - start
    if done.returncode:
        sys.exit(f"benchmark: this failed: {shlex.join(words)}\n{done.stderr}")
    return elapsed if wall else float(done.stdout.split()[-1])


def plot(curves: dict[str, list[float]], ranks: list[int], label: str, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, times in curves.items():
        axes.loglog(ranks, times, "o-", label=name)
    longest = max(times[0] for times in curves.values())
    axes.set_ylim(bottom=min(map(min, curves.values())) / 1.5)
    axes.loglog(ranks, [longest * ranks[0] / x for x in ranks], ":", color="grey", label="Ideal")
    axes.set(xlabel="Ranks", ylabel=f"{label} [s]")
    axes.set_xticks(ranks, map(str, ranks))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="+", help='each as "NAME: the words after tbmor"')
    parser.add_argument("--ranks", default="1,2,4,8,16,32")
    parser.add_argument("--launcher", default="mpiexec", help='such as "srun --mpi=pmix"')
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    in_project_environment()
    ranks = [int(x) for x in options.ranks.split(",")]
    cores = int(os.environ.get("SLURM_NTASKS") or len(os.sched_getaffinity(0)))
    label = "Wall time" if (wall := max(ranks) <= cores) else "Critical path"
    jobs = {job.split(": ")[0]: job.split(": ", 1)[-1] for job in options.jobs}
    curves: dict[str, list[float]] = {}

    def rows() -> Iterator[Row]:
        launcher = shlex.split(options.launcher)
        for name, command in jobs.items():
            curves[name] = times = [seconds(shlex.split(command), x, launcher, wall) for x in ranks]
            yield {"Job": name} | {str(x): f"{t:.1f}" for x, t in zip(ranks, times, strict=True)}

    table(f"{label} in seconds, by ranks", rows())
    if options.plot:
        plot(curves, ranks, label, options.plot)


if __name__ == "__main__":
    main()
