from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import tbmor
from tbmor.engines import memory
from tbmor.engines.choice import has_thin_factors, planar
from tbmor.engines.planning import Demand, Layout, make_plan
from tbmor.engines.serial import SerialEngine
from tbmor.engines.team import Team

GB = 1e9


def plan(tasks=28, ranks=2, factor=GB, available=10 * GB, n=10**6, **options):
    demand = Demand(tasks, 32, 32 * tasks)
    result = make_plan(
        demand,
        n=n,
        nonzeros=7 * n,
        factor_bytes=factor,
        ranks=ranks,
        available=available,
        **options,
    )
    return result.groups, result.size


def test_groups_are_single_ranks_while_points_and_memory_last():
    assert plan() == (2, 1)
    assert plan(ranks=28) == (28, 1)


def test_groups_grow_with_spare_ranks_unless_the_model_is_tiny():
    assert plan(ranks=64) == (28, 2)
    assert plan(tasks=1, ranks=64) == (1, 64)
    assert plan(tasks=1, ranks=64, n=100) == (1, 1)


def test_groups_grow_until_a_factorisation_fits():
    assert plan(factor=9 * GB) == (1, 2)
    assert plan(ranks=16, factor=30 * GB) == (4, 4)
    assert plan(ranks=16, factor=30 * GB, size=2) == (8, 2)


def test_columns_that_cannot_fit_are_refused():
    with pytest.raises(tbmor.InputError, match="lower `points`"):
        plan(tasks=5000)


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_counts(line, folder, names, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/meminfo").write_text("MemAvailable: 1000000 kB\n")
    assert memory.available(2, tmp_path) == 512e6
    (tmp_path / "proc/self/cgroup").write_text(line + "\n")
    group = tmp_path / "sys/fs/cgroup" / folder
    (group / "step").mkdir(parents=True)
    (group / "step" / names[0]).write_text("max\n")
    (group / names[0]).write_text("9000\n")
    (group / names[1]).write_text("3000\n")
    (group / "memory.stat").write_text(f"{names[2]} 2000\n")
    assert memory.available(2, tmp_path) == 4000


def test_columns_that_are_held_already_are_not_asked_for_again():
    engine = SerialEngine(tbmor.example("cooled-plate", 10_000), tbmor.Resources(memory=5e7))
    with pytest.raises(tbmor.InputError, match="the columns need"):
        engine.prepare(Demand(1, 8, 8000))
    engine.held_bytes = 7000
    assert engine.prepare(Demand(1, 8, 8000)).groups == 1


def test_small_factors_take_their_neighbours_memory_and_not_their_help():
    tight = {"ranks": 64, "factor": 0.3 * GB, "available": 0.2 * GB, "n": 10**5}
    assert plan(**tight) == (21, 3)
    assert plan(**tight, at_best=1, spacings=range(1, 65)) == (21, 1)
    assert plan(**tight, at_best=1, spacings=(1, 2, 4, 8, 16)) == (16, 1)  # on nodes of 16
    assert plan(**tight, at_best=1, spacings=(1, 2)) == (16, 2)
    layout = Layout(2, 2, 0, 0, 0, 0, spacing=3)
    members = [rank for rank in range(14) if layout.place_of(rank)[0] < 2]
    assert members == [layout.rank_of(g, k) for g in (0, 1) for k in (0, 1)] == [0, 3, 6, 9]


def test_solving_ranks_lie_on_every_node_alike():
    spacings = [Fraction(16, solving) for solving in range(16, 0, -1)]
    sizes = {"n": 10**5, "nonzeros": 7 * 10**5, "factor_bytes": 0.2 * GB, "at_best": 1}
    for tasks, available, each in [(20, 9 * GB, 5), (64, 0.25 * GB, 12)]:
        layout = make_plan(Demand(tasks), ranks=64, available=available, spacings=spacings, **sizes)
        solving = [rank for rank in range(64) if layout.place_of(rank)[0] < layout.groups]
        assert solving == [layout.rank_of(group) for group in range(layout.groups)]
        assert [sum(rank // 16 == node for rank in solving) for node in range(4)] == [each] * 4
        assert each * layout.rank_bytes <= 16 * available and not layout.tight


def test_a_slender_solid_is_not_taken_for_a_plane_mesh():
    """Its graph grows as slowly, but the guess of a plane's factors would be far too small."""
    chain = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (200, 200))
    plane = sp.kronsum(chain, chain, "csr")
    slender = sp.kron(chain, np.ones((60, 60)), "csr")
    assert planar(Team(), [slender]) and not has_thin_factors(Team(), [slender])
    assert has_thin_factors(Team(), [plane])
