"""Job files with a [model.heat], and their models solved without tbmor's integrators."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from tbmor.cli.jobfile import read_job
from tbmor.engines.team import Team
from tbmor.io.models.files import open_model
from tbmor.io.models.source import Source

STEEL = "materials = [{ conductivity = 50, capacity = 4e6 }]"


def job(*lines, mesh="part.vtu", reduce=""):
    text = [f'[model.heat]\nmesh = "{mesh}"', *lines, "[reduction]" * bool(reduce), reduce]
    Path("job.toml").write_text("\n".join(text), "utf-8")
    return "job.toml"


def read(*lines, **options):
    """The full model of such a job, with its notes and its mesh."""
    source = Source(**read_job(Path(job(*lines, **options)))["model"])
    return open_model(source, Team(), listing=True)


def assembled(*lines, **options):
    return read(*lines, **options).system


def matrices(system, **inputs):
    """E, K and the load of E T' = load - K T, and the channels, with no output fed back."""
    inputs = {"load": 1.0} | inputs
    u = system.laws.complete(np.array([inputs.get(x.name, 0.0) for x in system.channels]))
    terms = system.frozen_terms(u)
    E, K = (
        sum(sp.csc_matrix((factor * t.weight(0, order)).real * t.matrix) for factor, t in terms)
        for order in (1, 0)
    )
    return E, K, (system.B(0) @ u).real, u


def steady_field(system, **inputs):
    _, K, load, _ = matrices(system, **inputs)
    return spsolve(K, load)


def steady(system, **inputs):
    """The outputs at rest."""
    u = matrices(system, **inputs)[-1]
    return system.delivered(u, (system.C(0) @ steady_field(system, **inputs)).real)
