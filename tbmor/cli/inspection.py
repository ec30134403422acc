"""``tbmor info``."""

import argparse

import numpy as np

from tbmor.cli.report import table
from tbmor.cli.session import Session
from tbmor.systems.matrices import entries, size


def info(arguments: argparse.Namespace, session: Session) -> int:
    source, parallel = session.source(arguments), session.parallel(arguments.engine)
    session.listing = True
    with session.open(source, parallel, session.resources(vars(arguments))) as engine:
        space, system = engine.space, engine.system
        rows = {"scalars": "real" if space.real else "complex"}
        rows["K(s)"] = f"{system.K}, {'symmetric' if space.symmetric else 'not symmetric'}"
        rows |= {"B(s)": str(system.B), "C(s)": str(system.C)}
        rows |= {f"N{j}(s)": str(N_j) for j, N_j in enumerate(system.N, 1) if not system.linear}
        rows["feedthrough"] = "none" if system.D is None else size(system.D)
        rows["initial state"] = " and ".join(system.initial) or "at rest"
        rows["inputs"] = ", ".join(map(str, system.input_ports))
        rows["outputs"] = ", ".join(map(str, system.output_ports))
        rows |= {f"law for {name}": text for name, text in system.laws.items()}
        rows |= {"reduced": str(system.validity)} if system.validity else {}
        lines = [table(rows), "terms:"]
        for label, t in system.terms():
            count = space.team.sum(np.array([np.count_nonzero(entries(space.block(t)))]))[0]
            symmetry = ", symmetric" * (t in space.traits.symmetric)
            lines.append(f"  {t.name or label}: {size(t.matrix)}, {count:,} nonzeros{symmetry}")
    session.console.note("\n".join(lines))
    return 0
