#!/usr/bin/env python3
"""Measure the automatic method over input ranges: against balancing, and for its honesty.

The error is the largest in time, as a share of each output's peak, over switching signals that no
reduction has seen. Each argument is a job file with a band and an input range, and after a colon
the order at which to compare; without any, small built-in models are taken.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from launch import Row, in_project_environment, table

if TYPE_CHECKING:  # tbmor and NumPy are there only once the script has restarted in .venv
    from tbmor.systems.system import BilinearSystem

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)
SIGNALS, SEED = 12, 2**41
BUILT_IN = {"cooled-plate": (900, 40), "heated-rod": (500, 12), "mass-spring": (200, 20)}


class Case:
    def __init__(self, name: str, system: "BilinearSystem", order: int, **options: Any) -> None:
        import numpy as np

        from tbmor.analysis.integration.spread import CACHE_BYTES, operators_of
        from tbmor.analysis.rates.study import Rates
        from tbmor.analysis.worst_case.dynamics import Dynamics
        from tbmor.analysis.worst_case.schedule import coarse_schedule_for
        from tbmor.analysis.worst_case.signals import random_sets
        from tbmor.analysis.worst_case.tuning import SearchTuning
        from tbmor.engines.serial import SerialWorkspace
        from tbmor.settings import Settings

        self.name, self.system, self.order, self.options = name, system, order, options
        if (box := Settings(**options).box(system)) is None:
            raise SystemExit(f"{name} has no input range")
        self.box = box
        generator = np.random.default_rng(SEED)
        held = box.draw(SIGNALS, generator, box.is_parameter)
        rates = Rates(*options["band"])
        schedule = coarse_schedule_for(system.in_memory(), box, rates, np.zeros(0), SearchTuning())
        signals = np.concatenate(random_sets(system, box, schedule, held, 1, generator))
        self.respond: Callable[[BilinearSystem], Any] = lambda model: Dynamics(
            operators_of(SerialWorkspace(model), CACHE_BYTES), schedule
        ).respond(signals)
        self.exact = self.respond(system)
        self.peaks = abs(self.exact).max(axis=(0, 1))

    def error(self, rom: "BilinearSystem") -> float:
        return float((abs(self.respond(rom) - self.exact) / self.peaks).max())


def cases(jobs: list[str]) -> Iterator[Case]:
    import tbmor
    from tbmor.cli.jobfile import read_job
    from tbmor.engines.team import Team
    from tbmor.examples import scenario_of
    from tbmor.io.models.files import open_model
    from tbmor.io.models.source import Source

    for path, _, order in (job.rpartition(":") for job in jobs):
        job = read_job(Path(path))
        options = {key: job["reduction"][key] for key in ("band", "input_range")}
        system = open_model(Source(**job["model"]), Team()).system
        yield Case(Path(path).stem, system, int(order), **options)
    for name, (size, rank) in () if jobs else BUILT_IN.items():
        if scenario := scenario_of(system := tbmor.example(name, size)):
            yield Case(name, system, rank, band=scenario.band, input_range="example")


def against_balancing(case: Case) -> Row:
    from balancing import balanced_truncations

    import tbmor

    ours = case.error(tbmor.reduce(case.system, order=case.order, **case.options))
    plain = case.error(tbmor.reduce(case.system, order=case.order, band=case.options["band"]))
    theirs = float("nan")
    if case.system.structure == "first-order":
        theirs = min(
            map(case.error, balanced_truncations(case.system, case.box, case.peaks, case.order))
        )
    errors = {"without a range": plain, "balancing": theirs, "with the range": ours}
    return {"model, order": f"{case.name}, {case.order}"} | {
        k: f"{x:.1e}" for k, x in errors.items()
    }


def by_tolerance(case: Case) -> Row:
    import tbmor

    row: Row = {"model": case.name}
    for tolerance in TOLERANCES:
        result = tbmor.reduce_with_report(case.system, tolerance=tolerance, **case.options)
        assert result.estimate is not None
        missed = ", not reached" * (not result.estimate.reached)
        row[f"{tolerance:.0e}"] = (
            f"{result.rom.n}: {case.error(result.rom) / tolerance:.2f}{missed}"
        )
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB.toml:ORDER")
    jobs = parser.parse_args().jobs
    in_project_environment()
    warnings.simplefilter("ignore")
    found = list(cases(jobs))
    table("At one order", map(against_balancing, found))
    table("By tolerance: the order, and the error over the tolerance", map(by_tolerance, found))


if __name__ == "__main__":
    main()
