"""``tbmor info``."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.analysis.thermal.approximations import NO_CHOICES
from tbmor.cli.heat_fitting import with_choices
from tbmor.cli.report import table
from tbmor.cli.session import Session
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.systems.matrices import dense, entries, size
from tbmor.systems.mesh import Colouring, Mesh
from tbmor.systems.notation import describe_validity

_ROUNDING = 1e-11  # of the largest entry: the asymmetry that a one-sided projection may leave


def info(arguments: argparse.Namespace, session: Session) -> int:
    source = session.source(arguments)
    parallel = session.parallel(arguments.engine)
    picture = Path(arguments.picture) if arguments.picture else None
    if picture and not source.heat:
        raise InputError("--picture draws the regions of a job file's [model.heat]")
    if picture and picture.suffix.lower() != ".png":
        raise InputError(f"--picture writes a PNG, so {picture} must end in .png")
    heat = source.heat
    if heat and not heat.get("materials"):
        session.team.first(lambda: _show_mesh(session, heat, picture))
        return 0

    if heat:  # a run chooses the patches and the hottest nodes
        source = with_choices(source, NO_CHOICES)
    session.listing = True
    with session.open(source, parallel, session.resources(vars(arguments))) as engine:
        lines = [table(_properties(engine.space)), "terms:", *_terms(engine.space)]
    session.console.note("\n".join(lines))
    if picture:
        session.team.first(lambda: _draw(session, picture, session.mesh, session.colourings))
    return 0


def _properties(space: Workspace) -> dict[str, str]:
    system = space.system
    rows = {
        "scalars": "real" if space.real else "complex",
        "K(s)": f"{system.K}, {_symmetry(space)}",
        "B(s)": str(system.B),
        "C(s)": str(system.C),
    }
    if not system.linear:
        rows |= {f"N{j}(s)": str(N_j) for j, N_j in enumerate(system.N, 1)}
    rows["feedthrough"] = "none" if system.D is None else size(system.D)
    rows["initial state"] = " and ".join(system.initial) or "zero"
    rows["inputs"] = ", ".join(map(str, system.input_ports))
    rows["outputs"] = ", ".join(map(str, system.delivered_ports))
    for j, port in enumerate(system.channels, 1):
        if port.name in system.laws:
            law = system.laws[port.name]
            named_by_its_law = port.name == f"({law})"  # which would make the table too wide
            rows[f"law for channel {j}" if named_by_its_law else f"law for {port.name}"] = law
    for name, text in system.results.items():
        hidden = set(system.results.needs[name]) & set(system.results.hidden)
        rows[f"result {name}"] = f"from {len(hidden)} hidden output(s)" if hidden else text
    rows |= {f"port {name}": f"takes {flow}" for name, flow in system.results.ports.items()}
    if system.validity:
        rows["reduced"] = describe_validity(system)
    return rows


def _symmetry(space: Workspace) -> str:
    if space.symmetric:
        return "symmetric"
    if space.system.validity:  # a reduced model, which is small
        matrices = [dense(t.matrix) for t in space.system.in_memory().K]
        if all(abs(A - A.T).max() <= _ROUNDING * abs(A).max() for A in matrices):
            return "symmetric up to rounding errors"
    return "not symmetric"


def _terms(space: Workspace) -> list[str]:
    """A line for each matrix. Collective."""
    lines = []
    for label, t in space.system.terms():
        count = space.team.sum(np.array([np.count_nonzero(entries(space.block(t)))]))[0]
        symmetry = ", symmetric" if t in space.traits.symmetric else ""
        lines.append(f"  {t.name or label}: {size(t.matrix)}, {count:,} nonzeros{symmetry}")
    return lines


def _show_mesh(session: Session, spec: Mapping[str, Any], picture: Path | None) -> None:
    """For a job that names only its mesh so far: the regions that its entries can use."""
    from tbmor.io.heat import summary  # scikit-fem is optional
    from tbmor.io.heat.model import read_regions

    regions, warnings = read_regions(spec)
    lines = [summary.describe_part(regions.part), *summary.list_regions(regions)]
    session.console.note("\n  ".join([f"mesh: {spec['mesh']}", *lines]))
    for warning in warnings:
        session.console.warn(warning)
    session.console.note("[model.heat] has no materials yet, so there is no model")
    if picture:
        _draw(session, picture, regions.part.mesh, summary.colour_names(regions))


def _draw(session: Session, path: Path, mesh: Mesh | None, colourings: Sequence[Colouring]) -> None:
    from tbmor.analysis.plots.regions import regions_plot  # Matplotlib is slow to load

    assert mesh is not None
    session.writer.write({path: regions_plot(mesh, colourings)})
    session.console.note(f"written: {path}")
