"""``report.json``."""

import dataclasses
import os
import platform
from collections.abc import Sequence
from typing import Any

import h5py
import numpy
import scipy

import tbmor
from tbmor.analysis.stability.poles import Stability
from tbmor.cli import signals
from tbmor.engines import memory
from tbmor.engines.engine import Engine
from tbmor.engines.petsc import runtime
from tbmor.interpolation.chains import Walk
from tbmor.io.models.source import Source
from tbmor.reduction.result import Reduction
from tbmor.systems.system import BilinearSystem

VERSION = 1


def build(
    engine: Engine, source: Source, fingerprint: str, result: Reduction, spare: Sequence[int] = ()
) -> dict[str, Any]:
    """``spare`` has the bytes of each rank that is not in the engine's team. Collective."""
    system, team, plan = engine.system, engine.team, engine.plan
    file = source.file and os.path.abspath(source.file)
    source = dataclasses.replace(source, file=file, folder=os.path.abspath(source.folder))
    versions = {"tbmor": tbmor.__version__, "python": platform.python_version()}
    versions |= {module.__name__: module.__version__ for module in (numpy, scipy, h5py)}
    frequencies = [abs(s) for walk in result.walks or () for s in walk.points if s] or [1.0]
    return {
        "format": "tbmor-report",
        "version": VERSION,
        "source": dataclasses.asdict(source),
        "fingerprint": fingerprint,
        "model": {
            "structure": system.structure,
            "n": system.n,
            "m": system.m,
            "p": system.p,
            "real": engine.space.real,
            "symmetric": engine.space.symmetric,
        },
        "method": result.settings.kind,
        "band": result.settings.band or (min(frequencies), max(frequencies)),
        "frequency_unit": result.settings.frequency_unit.value,
        "settings": {
            name: value
            for name, value in result.settings.as_dict().items()
            if name not in ("right", "left")
        },
        "order": result.rom.n,
        "rank": result.rank,
        "two_sided": result.two_sided,
        "conditions": result.conditions and dataclasses.asdict(result.conditions),
        "stability": _stability(result.stability, result.rom),
        "estimate": result.estimate and dataclasses.asdict(result.estimate),
        "err_range": result.estimate and result.estimate.err_range,
        "input_limit": result.input_limit,
        "warnings": result.warnings,
        "engine": engine.name,
        "ranks": team.size + len(spare),
        "groups": plan and plan.groups,
        "ranks_per_solve": plan and plan.size,
        "useful_ranks": plan and plan.useful_ranks,
        "solver": dataclasses.asdict(engine.tally()) | {"from_checkpoints": engine.restored},
        "phases": engine.monitor.phases(team),
        "seconds": signals.elapsed(),
        "peak_bytes_sum": sum(team.allgather(memory.peak_resident())) + sum(spare),
        "versions": versions | (runtime.versions() if engine.name == "petsc" else {}),
        "ranges": _by_name(result.rom, result.settings.input_range),
        "separate_inputs": result.separate_inputs,
        "worst_input": result.worst_input and result.worst_input.as_dict(),
        "modelling_error": result.modelling_error and result.modelling_error._asdict(),
        "instant_switches": result.rates is not None and result.rates.instant is not None,
        "chains": result.walks and _chains(result.walks),
    }


def _chains(walks: Sequence[Walk]) -> dict[str, list[dict[str, Any]]]:
    return {
        "right": [walk.chain.as_dict() for walk in walks if not walk.left],
        "left": [walk.chain.as_dict() for walk in walks if walk.left],
    }


def _stability(stability: Stability, rom: BilinearSystem) -> dict[str, Any]:
    """Its input is in the order of the ranges by name, without the channels that laws compute."""
    if rom.laws and stability.input is not None:
        stability = dataclasses.replace(stability, input=stability.input[~rom.laws.computed])
    return stability.as_dict()


def _by_name(rom: BilinearSystem, pairs: Any) -> dict[str, Any] | None:
    """The ranges of a model with laws, whose list also has entries for the computed channels."""
    if not (rom.laws and isinstance(pairs, tuple) and len(pairs) == rom.m):
        return None
    return {
        x.name: pair for x, pair in zip(rom.channels, pairs, strict=True) if x.name not in rom.laws
    }


def table(rows: dict[str, str]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name + ':':{width}}{text}" for name, text in rows.items())
