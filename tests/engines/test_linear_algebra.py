"""The TSQR, the solvers and the checksums, on whatever ranks the ``comm`` fixture gives."""

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from support import gap, model_gap

import tbmor
from tbmor.automatic.points import stacked
from tbmor.engines import memory, open_engine, team_of
from tbmor.engines.digest import block_digest, fingerprint
from tbmor.engines.team import Team, share
from tbmor.engines.tsqr import orthonormalise
from tbmor.engines.workspace import Solve
from tbmor.systems.matrices import unstrided


def mine(team, matrix):
    rows = share(len(matrix), team.rank, team.size)
    return np.array(matrix[rows.start : rows.stop], order="F")


@pytest.mark.parametrize("kind", [1, 1j])
@pytest.mark.parametrize(("n", "k", "rank"), [(2, 5, 2), (20, 12, 9), (30_000, 7, 5)])
def test_tsqr_finds_the_span_of_dependent_and_badly_scaled_columns(n, k, rank, kind, comm):
    team, generator = team_of(comm), np.random.default_rng(0)
    factor = generator.standard_normal((n, rank)) + kind * generator.standard_normal((n, rank))
    plain = factor @ generator.standard_normal((rank, k))
    scales = np.r_[0, np.logspace(-200, 100, k - 1)]
    Q = np.vstack(team.allgather(orthonormalise(team, mine(team, plain * scales))[0]))
    assert Q.shape == (n, rank) and Q.dtype == plain.dtype
    assert gap(Q.conj().T @ Q, np.eye(rank)) < 1e-13
    assert gap(Q @ (Q.conj().T @ plain), plain) < 1e-12


def test_truncation_keeps_the_leading_singular_vectors(comm):
    team, A = team_of(comm), np.random.default_rng(1).random((50, 6))
    Q = np.vstack(team.allgather(orthonormalise(team, mine(team, A), 2)[0]))
    U = np.linalg.svd(A / np.linalg.norm(A, axis=0))[0][:, :2]
    assert gap(Q @ Q.T, U @ U.T) < 1e-12


def ports(n):
    return {"B": np.eye(n, 1), "C": np.eye(1, n)}


def solved(A, point, comm, adjoint=False):
    """The residual of a solve with point·I − A, and the workspace's traits and tally."""
    n = A.shape[0]
    b = np.eye(n, 2) * [1, 2j]
    with open_engine(tbmor.first_order(A=A, **ports(n)), comm) as engine:
        request = Solve(point, mine(engine.team, b), adjoint)
        x = np.vstack(engine.team.allgather(engine.space.solve([request])[0]))
        engine.space.release()
    K = point * np.eye(n) - A
    return gap((K.conj().T if adjoint else K) @ x, b), engine.space


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("kind", ["real", "complex", "symmetric", "hermitian", "nearly symmetric"])
def test_solves_and_the_verdict_on_symmetry(kind, adjoint, comm):
    A = reference.matrices(n=60, real=kind in ("real", "nearly symmetric"))["A"]
    A = {
        "symmetric": A + A.T,
        "hermitian": A + A.conj().T,
        "nearly symmetric": A + A.T + 1e-9 * A,
    }.get(kind, A)
    residual, space = solved(A, 0.3 - 2j, comm, adjoint)
    assert residual < 1e-12 and space.symmetric == (kind == "symmetric")


@pytest.mark.parametrize("k", [0, 3, 7])
@pytest.mark.parametrize("symmetric", [False, True])
def test_solves_and_projections_in_narrow_panels(symmetric, k, comm, monkeypatch):
    monkeypatch.setattr("tbmor.engines.solver._BLOCK_ENTRIES", 120)
    monkeypatch.setattr("tbmor.engines.operator._PANEL_ENTRIES", 120)
    A, s = reference.matrices(n=60, real=False)["A"], 0.3 + 2j
    A = A + A.T if symmetric else A
    b = np.random.default_rng(0).standard_normal((60, 14)).view(complex)
    with open_engine(tbmor.first_order(A=A, **ports(60)), comm) as engine:
        team, space = engine.team, engine.space
        x = np.vstack(team.allgather(space.factors(s).solve_both_sides(mine(team, b), k)))
        space.project(mine(team, b), mine(team, b))
        space.shed()
        small = space.project(mine(team, b), mine(team, b))
        space.release()
    K = s * np.eye(60) - A
    assert gap(np.hstack([K @ x[:, :k], K.conj().T @ x[:, k:]]), b) < 1e-12
    assert gap(small.K(s), b.conj().T @ K @ b) < 1e-12


@pytest.mark.parametrize("real", [False, True])
def test_a_wide_block_is_solved_in_parts_when_memory_is_short(real, comm, monkeypatch):
    A, widths = reference.matrices(n=60, real=real)["A"], []
    b = np.random.default_rng(0).standard_normal((60, 7))
    with open_engine(tbmor.first_order(A=A, **ports(60)), comm) as engine:
        team, solver = engine.team, engine.space.factors(0.3 + 0j)
        substitute = solver._substitute
        monkeypatch.setattr(solver, "_affordable", 3 * (60 // team.size))
        monkeypatch.setattr(
            solver, "_substitute", lambda b, *x: widths.append(b.shape[1]) or substitute(b, *x)
        )
        x = np.vstack(team.allgather(solver.solve(mine(team, b), transpose=True)))
        engine.space.release()
    assert max(widths) == 3 and np.isrealobj(x) == real
    assert gap((0.3 * np.eye(60) - A).T @ x, b) < 1e-12


def test_the_search_for_poles_keeps_below_the_memory_ceiling(comm):
    if comm is None:
        pytest.skip("runs under mpiexec")
    from tbmor.engines.petsc.eigen import nearest_poles

    with open_engine(tbmor.example("cooled-plate", 40_000), comm) as engine:
        free = nearest_poles(engine.space, 1, 0.0, None)
        engine.space.ceiling = memory.resident() + 3e8
        assert nearest_poles(engine.space, 1, 0.0, None) == pytest.approx(free, rel=1e-8)
        engine.space.ceiling = 0.0
        with pytest.raises(tbmor.TbmorError, match="`out_of_core`"):
            nearest_poles(engine.space, 1, 0.0, None)


@pytest.mark.parametrize("pivot", [0, 1e-18])
def test_a_symmetric_matrix_that_needs_pivoting_is_still_solved(pivot, comm):
    A = sp.diags([1.0, pivot, 1.0], [-1, 0, 1], (40, 40)).toarray() * np.outer(
        *[np.linspace(1, 2, 40)] * 2
    )
    assert solved(A, 0j, comm)[0] < 1e-10


@pytest.mark.parametrize("kind", ["symmetric", "unsymmetric", "needs pivoting"])
@pytest.mark.parametrize("shift", [0.0, 0.5j])
def test_a_plane_mesh_is_solved_for_one_load_after_another(kind, shift, comm):
    """On one rank that takes PETSc's own factors, which do not pivot."""
    side = 50
    diagonals = {"symmetric": [-1, 2.1, -1], "unsymmetric": [-1.4, 2.1, -0.6]}
    line = sp.diags(diagonals.get(kind, [1.0, 0.0, 1.0]), [-1, 0, 1], (side, side))
    A = -sp.kronsum(line, 1.37 * line, "csr")
    b = np.cos(np.arange(2.0 * side**2)).reshape(-1, 2)
    with open_engine(tbmor.first_order(A=A, **ports(side**2)), comm) as engine:
        terms = engine.system.K.terms
        solver = engine.space.solver(terms, few_loads=True)
        for s in (shift, shift + 0.25):
            solver.factor([t.weight(s) for t in terms], "")
            K = s * sp.eye(side**2) - A
            for transpose, matrix in ((False, K), (True, K.T)):
                x = engine.team.allgather(solver.solve(mine(engine.team, b), transpose))
                assert gap(matrix @ np.vstack(x), b) < 1e-9


@pytest.mark.parametrize("spacing", [1.0, 0.37], ids=["exactly", "to rounding"])
def test_a_singular_point_is_named(spacing, comm):
    D = sp.diags([-1.0, 1.0], [0, 1], (29, 30)).toarray()
    A = -D.T @ np.diag(1 + (1 - spacing) * np.sin(np.arange(29))) @ D / spacing
    with pytest.raises(tbmor.SingularError, match="singular at the point s = 0"):
        solved(A, 0j, comm)


def test_checksums_ignore_the_split_and_notice_a_bit(comm):
    team, block = team_of(comm), np.random.default_rng(0).random((11, 3))
    expected = block_digest(Team(), range(11), block)
    assert block_digest(team, share(11, team.rank, team.size), mine(team, block)) == expected
    assert block_digest(Team(), range(11), block[::-1]) != expected
    block[7, 1] = np.nextafter(block[7, 1], 2)
    assert block_digest(Team(), range(11), block) != expected


def test_fingerprints_ignore_the_engine_and_notice_a_change(comm):
    def of(x, comm):
        with open_engine(tbmor.first_order(**x), comm) as engine:
            return fingerprint(engine.space)

    x = reference.matrices()
    assert of(x, comm) == of(x, None) != of(x | {"N": x["N"][::-1]}, comm)


def test_a_system_of_petsc_matrices(comm):
    if comm is None:
        pytest.skip("runs under mpiexec")
    from petsc4py import PETSc

    def distributed(matrix, kind="aij"):
        mat = PETSc.Mat().createDense(matrix.shape, comm=comm)
        mat.setUp()
        for i in range(*mat.getOwnershipRange()):
            mat.setValues([i], range(matrix.shape[1]), matrix[i])
        mat.assemble()
        return mat.convert(kind)

    x = reference.matrices()
    held = {key: distributed(x[key], "dense" if key == "B" else "aij") for key in "EABC"}
    norm = held["A"].norm()
    options = {"method": "stt", "band": (1, 5), "points": 2}
    rom = tbmor.reduce(tbmor.first_order(**held, N=[distributed(N) for N in x["N"]]), **options)
    assert rom.real and model_gap(rom, tbmor.reduce(tbmor.first_order(**x), **options)) < 1e-8
    assert held["A"].norm() == norm
    raw = PETSc.Mat().createAIJ(x["A"].shape, comm=comm)
    with pytest.raises(tbmor.InputError, match="A is not assembled"):
        tbmor.first_order(**held | {"A": raw})


def test_separate_communicators_work_side_by_side(comm):
    if comm is None:
        pytest.skip("runs under mpiexec")
    half = comm.Split(comm.rank % 2)
    system = reference.structured("first-order", seed=comm.rank % 2)
    options = {"method": "bwt", "band": (1, 5), "points": 1 + comm.rank % 2}
    assert (
        model_gap(tbmor.reduce(system, **options, comm=half), tbmor.reduce(system, **options))
        < 1e-8
    )
    half.Free()


def test_no_lone_column_reaches_blas_with_gaps():
    wide = np.arange(24).reshape(6, 4) * 1j
    assert stacked(wide, 4, 1).flags.c_contiguous and (stacked(wide, 4, 1)[..., 0] == wide.T).all()
    assert unstrided(wide[:, :1]).flags.c_contiguous and np.shares_memory(
        unstrided(wide[:, :2]), wide
    )
