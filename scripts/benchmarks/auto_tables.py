#!/usr/bin/env python3
"""Measure the automatic method: its errors at the paper's orders, and its honesty.

The true errors are taken on grids finer than any that the method used.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from launch import Row, in_project_environment, table

if TYPE_CHECKING:  # tbmor and NumPy are there only once the script has restarted in .venv
    from tbmor.systems.system import BilinearSystem

Models = dict[str, tuple["BilinearSystem", tuple[float, float] | None]]
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def at_fixed_orders(models: Models) -> Iterator[Row]:
    from judge import Judge

    import tbmor

    for name, order in (("mass-spring", 24), ("heated-rod", 36), ("steel profile", 112)):
        if name in models:
            system = models[name][0]
            result = tbmor.reduce_with_report(system, order=order)
            assert result.estimate is not None
            err_sim, err_G1, err_G2 = Judge(system, grid=503).errors(result.rom)
            yield {
                "model, order": f"{name}, {order}",
                "err_G1": f"{err_G1:.1e}",
                "err_G2": f"{err_G2:.1e}",
                "err_sim": f"{err_sim:.1e}",
                "factorisations": result.estimate.history[-1]["factorisations"],
            }


def at_tolerances(models: Models) -> Iterator[Row]:
    from judge import Judge

    import tbmor

    for name, (system, band) in models.items():
        judge = Judge(system, band, grid=997 if system.n < 1000 else 307)
        row: Row = {"model": name}
        for tolerance in TOLERANCES:
            result = tbmor.reduce_with_report(system, band=band, tolerance=tolerance)
            assert result.estimate is not None
            errors = judge.compare(result.rom)
            worst = max(errors.G1.max(), 0 if errors.G2 is None else errors.G2.max())
            flags = ", not reached" * (not result.estimate.reached) + ", unstable" * (
                not result.stability.stable
            )
            row[f"{tolerance:.0e}"] = f"{result.rom.n}: {worst / tolerance:.2f}{flags}"
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steel", type=Path, metavar="FILE", help="ODE_unit_matrices_5177.mat")
    parser.add_argument("--building", type=Path, metavar="FILE", help="SLICOT's building.mat")
    parser.add_argument("--only", nargs="+", metavar="MODEL", help="as the tables name them")
    arguments = parser.parse_args()
    in_project_environment()
    import hard_models

    import tbmor
    from tbmor.examples import BUILT_IN

    warnings.simplefilter("ignore", tbmor.ReductionWarning)
    models: Models = {name: (tbmor.example(name), None) for name in BUILT_IN}
    models["convection"] = hard_models.convection(), (1e-2, 1e2)
    models["string"] = hard_models.string(), (1, 60)
    models["string, first order"] = hard_models.in_first_order(hard_models.string()), (1, 60)
    if arguments.steel:
        models["steel profile"] = tbmor.load(arguments.steel), None
    if arguments.building:
        models["building"] = tbmor.load(arguments.building), (0.1, 1000)
    models = {name: models[name] for name in arguments.only or models}
    table("At the paper's orders", at_fixed_orders(models))
    table("By tolerance: the order, and the true error over the tolerance", at_tolerances(models))


if __name__ == "__main__":
    main()
