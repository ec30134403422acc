#!/usr/bin/env python3
"""Time whole commands side by side, one at a time, and print tables of their ratios.

    timings.py expert STEEL.mat ...   two ranks at order 112 against an expert's one-core script
                                      and against the bare solves, with the errors
    timings.py ranks STEEL.mat ...    one rank against two, at order 112
    timings.py auto STEEL.mat ...     auto at order 112 against stt, with their errors
    timings.py solvers [MODEL ...]    multigrid against MUMPS; without files, for the cooled block
    timings.py growth [STEEL.mat ...] time and memory as n grows; without files, for the cooled
                                      plate and the cooled block

Parts can be joined, as in expert,ranks. The files are the steel profile's. Without any, the parts
ranks and auto use the cooled plate. With no argument at all, ranks and growth run.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from launch import FOLDER, Row, in_project_environment, table, timed

Model = list[Any]  # the flags that name it
Report = dict[str, Any]

PARTS = ("expert", "ranks", "auto", "solvers", "growth")
STT = "--method stt --points 28 --order 112"
AUTO = "--order 112"
GRID = 20  # frequencies of a validation
SIZES = {"cooled-plate": (40_000, 160_000, 640_000), "cooled-block": (64_000, 216_000, 2_160_000)}


class Bench:
    def __init__(self, folder: Path, repeat: int) -> None:
        self.folder, self.repeat = folder, repeat

    def tbmor(self, ranks: int, *words: object) -> float:
        return timed("mpiexec", "-n", ranks, sys.executable, "-m", "tbmor", *words)[0]

    def run(self, model: Model, ranks: int = 2, flags: str = "", name: str = "run") -> Report:
        """The report of ``tbmor run``, checkpoints on, with the wall time of the whole command."""
        output = self.folder / name
        wall = self.tbmor(ranks, "run", *model, *flags.split(), "--output", output)
        return json.loads((output / "report.json").read_text()) | {"wall": wall}

    def validate(self, name: str) -> Report:
        self.tbmor(
            2, "validate", self.folder / name, "--no-simulation", "--poles", 0, "--grid", GRID
        )
        return json.loads((self.folder / name / "validation.json").read_text())

    def medians(self, *runs: Callable[[], Report]) -> list[Report]:
        """The median run of each kind, taken in turns so that all see the same noise."""
        rounds = [[run() for run in runs] for _ in range(self.repeat)]
        ordered = (sorted(kind, key=lambda run: run["wall"]) for kind in zip(*rounds, strict=True))
        return [kind[len(kind) // 2] for kind in ordered]

    def peer(self, name: str, model: Model) -> Report:
        words = sys.executable, FOLDER / "baselines.py", name, model[1], self.folder / "peer.npz"
        return dict(zip(("wall", "peak_bytes_sum"), timed(*words), strict=True))

    def expert(self, models: list[Model]) -> Iterator[Row]:
        import tbmor

        for model in models:
            runs = self.medians(
                partial(self.run, model, 2, AUTO), partial(self.peer, "expert", model)
            )
            count = runs[0]["solver"]["factorisations"]
            words = "mpiexec", "-n", 2, sys.executable, FOLDER / "baselines.py", "solves", model[1]
            bare = float(subprocess.check_output(list(map(str, (*words, count)))))
            shutil.copytree(self.folder / "run", self.folder / "peer", dirs_exist_ok=True)
            tbmor.save(tbmor.load(self.folder / "peer.npz"), self.folder / "peer/rom.h5")
            names = {"tbmor, 2 ranks": "run", "expert, 1 core": "peer"}
            for (name, folder), run in zip(names.items(), runs, strict=True):
                errors = self.validate(folder)
                yield {
                    "n": f"{runs[0]['model']['n']:,}",
                    "program": name,
                    "cost": cost(run),
                    "over tbmor": f"{run['wall'] / runs[0]['wall']:.2f}",
                    f"over {count} bare solves": f"{run['wall'] / bare:.1f}",
                    "err_G1": f"{errors['err_G1']:.1e}",
                    "err_G2": f"{errors['err_G2']:.1e}",
                }

    def ranks(self, models: list[Model]) -> Iterator[Row]:
        for model in models:
            one, two = self.medians(*(partial(self.run, model, k, AUTO) for k in (1, 2)))
            ratio = f"{one['wall'] / two['wall']:.2f}"
            yield {
                "n": f"{one['model']['n']:,}",
                "1 rank": cost(one),
                "2 ranks": cost(two),
                "ratio": ratio,
                "serial part": f"{2 * two['wall'] - one['wall']:.1f} s",
            }

    def auto(self, models: list[Model]) -> Iterator[Row]:
        flags = {"stt": STT, "auto": AUTO}
        for model in models:
            runs = self.medians(*(partial(self.run, model, 2, flags[k], k) for k in flags))
            for name, run in zip(flags, runs, strict=True):
                errors = self.validate(name)
                yield {
                    "n": f"{run['model']['n']:,}",
                    "method": name,
                    "cost": cost(run),
                    "ratio": f"{run['wall'] / runs[0]['wall']:.2f}",
                    "factorisations": run["solver"]["factorisations"],
                    "err_G1": f"{errors['err_G1']:.1e}",
                    "err_G2": f"{errors['err_G2']:.1e}",
                    "validate": cost(errors | {"wall": errors["seconds"]}),
                }

    def solvers(self, models: list[Model]) -> Iterator[Row]:
        for model in models:
            flags = ("--solver iterative", "--solver direct")
            iterative, direct = self.medians(*(partial(self.run, model, 2, x) for x in flags))
            yield {
                "n": f"{direct['model']['n']:,}",
                "multigrid": cost(iterative),
                "MUMPS": cost(direct),
                "ratio": f"{direct['wall'] / iterative['wall']:.1f}",
            }

    def growth(self, models: list[Model]) -> Iterator[Row]:
        first: Report = {}
        for model in models:
            (run,) = self.medians(partial(self.run, model))
            first = first or run
            yield {
                "model": run["source"]["example"] or "steel profile",
                "n": f"{run['model']['n']:,}",
                "cost": cost(run),
                "growth of n": f"{run['model']['n'] / first['model']['n']:.1f}",
                "of time": f"{run['wall'] / first['wall']:.1f}",
                "of memory": f"{run['peak_bytes_sum'] / first['peak_bytes_sum']:.1f}",
            }


def cost(run: Report) -> str:
    return f"{run['wall']:.1f} s, {run['peak_bytes_sum'] / 1e9:.1f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="?", default="ranks,growth")
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--repeat", type=int, default=1, help="runs of tbmor to take the median of")
    arguments = parser.parse_args()
    parts, files = arguments.parts.split(","), [["--model", path] for path in arguments.files]
    if not set(parts) <= set(PARTS):
        parser.error(f"choose parts from {', '.join(PARTS)}")
    if not files and "expert" in parts:
        parser.error("expert needs the steel profile's files")
    in_project_environment()
    built_in = {name: [["--example", name, "--size", n] for n in SIZES[name]] for name in SIZES}
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.repeat)
        for part in parts:
            example = "cooled-block" if part == "solvers" else "cooled-plate"
            default = built_in.values() if part == "growth" else [built_in[example][1:2]]
            table(
                part,
                (
                    row
                    for models in ([files] if files else default)
                    for row in getattr(bench, part)(models)
                ),
            )


if __name__ == "__main__":
    main()
