#!/usr/bin/env python3
"""Make the three tables of Benner, Gugercin and Werner's paper, with the published errors beside.

Each of our figures is the median over the seeds. The steel profile's table needs its file.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from launch import Row, in_project_environment, table

if TYPE_CHECKING:  # tbmor and NumPy are there only once the script has restarted in .venv
    from tbmor.analysis.frequency.response import Errors
    from tbmor.systems.system import BilinearSystem

MEASURES = ("err_sim", "err_G1", "err_G2")
# model: (band of the points, {method: (points, order, two-sided, the paper's three errors)})
EXPERIMENTS = {
    "steel-profile": (
        (1e-8, 1e2),
        {
            "mtx": (3, 146, False, (4.0e-1, 6.4e-1, 2.1)),
            "bwt": (8, 112, False, (1.6e-2, 2.1e-1, 5.1)),
            "sft": (28, 112, False, (3.2e-4, 2.4e-2, 3.1)),
            "stt": (28, 112, False, (3.4e-4, 2.0e-2, 2.6)),
        },
    ),
    "heated-rod": (
        (1e-4, 1e4),
        {
            "mtx": (1, 36, False, (1.2e-6, 5.0e-3, 8.6e-3)),
            "bwt": (3, 36, True, (1.2e-5, 4.2e-2, 8.3e-2)),
            "sft": (9, 36, True, (2.1e-7, 5.2e-4, 4.3e-2)),
            "stt": (9, 36, True, (5.2e-7, 3.6e-2, 2.0e-1)),
        },
    ),
    "mass-spring": (
        (1e-4, 1e4),
        {
            "mtx": (2, 24, False, (3.1e-3, 6.3e-5, 4.6e-4)),
            "bwt": (4, 24, False, (4.1e-3, 5.1e-5, 4.3e-4)),
            "sft": (6, 24, False, (2.8e-3, 5.7e-5, 4.2e-4)),
            "stt": (6, 24, False, (2.0e-3, 3.3e-5, 2.8e-4)),
        },
    ),
}


def rows(
    system: "BilinearSystem",
    band: tuple[float, float],
    methods: dict[str, Any],
    seeds: int,
    curves: dict[str, "Errors"],
) -> Iterator[Row]:
    import numpy as np
    from judge import Judge

    import tbmor

    judge = Judge(system)
    for method, (points, order, two_sided, published) in methods.items():
        options: dict[str, Any] = {"method": method, "band": band, "points": points}
        options |= {"order": order, "two_sided": two_sided}
        count = 1 if method == "mtx" else seeds  # which has no random direction
        roms = [tbmor.reduce(system, seed=seed, **options) for seed in range(count)]
        errors = np.median([judge.errors(rom) for rom in roms], axis=0)
        curves[method] = judge.compare(roms[0])
        yield {
            "method": method,
            "points": points,
            "order": order,
            "stable": f"{sum(bool(tbmor.stability(rom).stable) for rom in roms)} of {count}",
            **{
                name: f"{ours:.1e} / {theirs:.1e}"
                for name, ours, theirs in zip(MEASURES, errors, published, strict=True)
            },
        }
    curves["auto"] = judge.compare(tbmor.reduce(system, order=order))


def plot(curves: dict[str, dict[str, "Errors"]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((4 * len(curves), 3.4), layout="constrained")
    for axes, (name, errors) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        for method, error in errors.items():
            style = {"color": "k", "linewidth": 2} if method == "auto" else {"linewidth": 1}
            axes.loglog(error.omegas, error.G1.clip(1e-16), label=method, **style)
        axes.set(title=name, xlabel="frequency ω (rad/s)")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative error of $G_1$")
    figure.legend(*axes.get_legend_handles_labels(), loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=90, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steel", nargs="?", type=Path, help="ODE_unit_matrices_<n>.mat")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--plot", type=Path, metavar="PNG", help="the errors of G1, for seed 0")
    arguments = parser.parse_args()
    in_project_environment()
    import tbmor

    warnings.simplefilter("ignore", tbmor.ReductionWarning)
    curves: dict[str, dict[str, Errors]] = {}
    for name, (band, methods) in EXPERIMENTS.items():
        if name == "steel-profile" and arguments.steel is None:
            print("No file was named, so the steel profile is left out.")
            continue
        system = tbmor.load(arguments.steel) if name == "steel-profile" else tbmor.example(name)
        found = rows(system, band, methods, arguments.seeds, curves.setdefault(name, {}))
        table(f"{name}, n = {system.n:,}: ours / the paper's", found)
    if arguments.plot:
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
