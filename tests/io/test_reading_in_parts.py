"""Ranks read their own parts of PETSc and MATLAB v7.3 files, and find what one rank would."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from support import cli, model_gap, python, refusal
from writers import write_petsc, write_v73

N = 10_001
COMPARE = """if True:
    import json, os, sys
    from mpi4py import MPI
    from tbmor.engines import team_of
    from tbmor.engines.petsc.rows import distribute
    from tbmor.io.models.files import open_model
    from tbmor.io.models.source import Source

    team, held = team_of(MPI.COMM_WORLD), {}
    for name, source in json.loads(sys.argv[1]).items():
        if name == "hidden" and team.rank:
            os.chdir("elsewhere")
        ours, theirs = (open_model(Source(**source), team, x) for x in (True, False))
        assert (ours.notes, ours.warnings) == (theirs.notes, theirs.warnings), name
        pairs = zip(*(distribute(x.system, team).terms() for x in (ours, theirs)), strict=True)
        for (_, a), (_, b) in pairs:
            assert a.coefficient == b.coefficient, name
            assert (a.matrix.values != b.matrix.values).nnz == 0, name
        counts = team.allgather(sum(t.matrix.values.nnz for t in ours.system.K))
        held[name] = max(counts) / sum(counts)
    if team.rank == 0:
        print(json.dumps(held))
"""


def matrices():
    generator = np.random.default_rng(0)
    A = sp.diags([generator.random(N) - 5 * (k == 0) for k in (-7, 0, 1)], (-7, 0, 1), (N, N))
    E, N1 = (sp.diags(1 + generator.random(N)) for _ in range(2))
    B, C = sp.eye(N, 1, -N // 2), sp.eye(1, N, N // 2)
    return {name: x.tocsc() for name, x in {"A": A, "E": E, "N1": N1, "B": B, "C": C}.items()}


def write_set(folder, variables, **options):
    folder.mkdir()
    for name, matrix in variables.items():
        write_petsc(folder / f"{name}.bin", [matrix], **options)


@pytest.mark.parametrize("ranks", [2, 3])
def test_parts_make_up_the_model_that_one_rank_reads(ranks, here):
    plain = matrices()
    keep = sp.diags(1.0 * (np.arange(N) != N - 3))
    zero = plain["N1"].copy()
    zero.data[:] = 0
    models = {
        "plain": plain,
        "complex": plain | {"A": (1 + 2j) * plain["A"]},
        "triangle": plain | {"A": sp.triu(plain["A"], format="csc"), "E": sp.eye(N, format="csc")},
        "empty": plain | {k: (keep @ plain[k] @ keep).tocsc() for k in ("A", "E", "N1")},
        "zero": plain | {"N1": zero},
    }
    sources = {}
    for name, variables in models.items():
        write_set(here / name, variables, scalar=">c16" if name == "complex" else ">f8")
        write_v73(f"{name}.mat", variables)
        sources |= {name: {"file": name}, f"{name}.mat": {"file": f"{name}.mat"}}
    write_set(here / "wide", plain, integer=">i8")
    write_v73("cells.mat", {k: x for k, x in plain.items() if k != "N1"} | {"N": [plain["N1"]]})
    files = {name: f"plain/{name}.bin" for name in plain}
    sources |= {
        "wide": {"file": "wide"},
        "cells": {"file": "cells.mat"},
        "mapped": {"map": files | {"A": "-plain/A.bin.T", "E": "plain.mat:A'"}},
        "kept": {"file": "triangle", "triangle": "keep"},
        "mirrored": {"file": "triangle", "triangle": "mirror"},
        "hidden": {"file": "plain"},
    }
    (here / "elsewhere").mkdir()
    write_set(here / "elsewhere/plain", plain | {"A": 2 * plain["A"]})
    held = json.loads(python("-c", COMPARE, json.dumps(sources), ranks=ranks).stdout)
    shared = {"plain", "plain.mat", "complex", "complex.mat", "wide", "cells", "mapped", "kept"}
    for name, part in held.items():
        assert part == pytest.approx(1 / ranks if name in shared else 1, abs=0.01), name


def test_a_run_on_parts_and_a_fault_in_the_last(here):
    variables = matrices()
    write_v73("model.mat", variables)
    for ranks in (1, 3):
        cli(
            f"run --model model.mat --method stt --points 2 --band 1 9 --output {ranks}",
            ranks=ranks,
        )
    assert model_gap("1/rom.h5", "3/rom.h5") < 1e-8
    variables["A"].data[-1] = np.nan
    write_set(here / "bad", variables)
    assert "A contains a NaN" in refusal("run --model bad --band 1 9", ranks=2)
