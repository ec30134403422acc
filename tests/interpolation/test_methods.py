"""The four recipes, the sharing of factorisations, and the run's own check of its conditions."""

import copy

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from support import gap, model_gap

import tbmor
from tbmor import Chain
from tbmor.engines import open_engine
from tbmor.interpolation.chains import make_walks
from tbmor.interpolation.columns import collect_columns
from tbmor.interpolation.conditions import Conditions

pytestmark = pytest.mark.filterwarnings("ignore::tbmor.ReductionWarning")


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("method", "columns"), [("sft", 3), ("stt", 3), ("bwt", 7), ("mtx", 14)])
def test_a_recipe_has_its_columns_and_holds_at_both_conjugates(method, columns, real, comm):
    system = reference.general_system(n=70, p=2, real=real)
    options = {"method": method, "band": (0.5, 3), "points": 2, "levels": 3, "two_sided": True}
    result = tbmor.reduce_with_report(system, **options, comm=comm)
    assert result.rom.n == 4 * columns and result.rom.real == real
    walk = next(w for w in result.walks if w.points[0] == 3j and not w.left)
    b = walk.directions
    scalings = {"sft": [np.ones(2)] * 2, "stt": [b[:, 0]] * 2}.get(method)
    for s, holds in ((3j, True), (-3j, True), (0.2 + 9j, False)):
        full, reduced = (reference.G(x, [s] * 3, scalings) for x in (system, result.rom))
        directions = np.kron(np.eye(full.shape[1] // 2), b)
        assert (gap(reduced @ directions, full @ directions) < 1e-8) == holds


@pytest.mark.parametrize("structure", reference.STRUCTURES)
def test_the_structure_survives(structure, comm):
    system = reference.structured(structure, n=30)
    rom = tbmor.reduce(system, method="stt", band=(1, 4), points=1, comm=comm)
    assert (rom.structure, rom.n, str(rom.K), str(rom.N[1])) == (
        structure,
        4,
        str(system.K),
        str(system.N[1]),
    )
    assert np.array_equal(rom.D, system.D)


def test_the_callers_matrices_are_not_changed(comm):
    x = reference.matrices()
    unsorted = sp.csr_matrix((np.r_[1, 2, 3], np.r_[3, 1, 1], np.r_[0, [3] * 12]), shape=(12, 12))
    x["N"][0], x["A"] = unsorted, sp.csr_matrix(x["A"])
    before = copy.deepcopy(x)
    tbmor.reduce(tbmor.first_order(**x), method="mtx", band=(1, 2), points=1, comm=comm)
    assert np.array_equal(unsorted.indices, [3, 1, 1]) and unsorted.dtype == int
    assert np.array_equal(x["A"].data, before["A"].data) and np.array_equal(x["B"], before["B"])


def test_sides_of_different_rank_lose_no_condition(comm):
    system = reference.general_system()
    right = [Chain([1j, 2j], [1, 2], [[1, 0]]), Chain([1j, 2j], [2, 4], [[3, 0]])]  # rank 2
    result = tbmor.reduce_with_report(system, right=right, left=[Chain([0.5, 3j])], comm=comm)
    assert result.rom.n == 9 and result.conditions.largest_mismatch < 1e-9
    assert gap(reference.G(result.rom, [0.5, 3j]), reference.G(system, [0.5, 3j])) < 1e-9


def test_zero_columns_of_a_linear_model_are_dropped(comm):
    system = tbmor.first_order(**reference.matrices(n=30) | {"N": None})
    assert tbmor.reduce(system, method="stt", band=(1, 9), points=2, comm=comm).n == 4


def test_more_columns_than_states_give_the_model_itself(comm):
    system = reference.structured("second-order", n=2)
    assert (
        model_gap(tbmor.reduce(system, method="mtx", band=(1, 9), points=2, comm=comm), system)
        < 1e-10
    )


@pytest.mark.parametrize(("real", "count"), [(True, 3), (False, 4)])
def test_chains_that_share_a_point_share_its_factorisation(real, count, comm):
    system = reference.general_system(real=real)
    right = [Chain([1j, 2j, 1j]), Chain([2j, -1j]), Chain([5j, 5j])]
    with open_engine(system, comm) as engine:
        collect_columns(engine, make_walks(system, right, right[:1]))
        assert engine.tally().factorisations == count


def test_factors_are_redone_when_the_budget_holds_only_one():
    system = reference.general_system()
    walks = make_walks(system, [Chain([1j, 2j, 1j])], [])
    with (
        open_engine(system) as roomy,
        open_engine(system, resources=tbmor.Resources(memory=1e5)) as tight,
    ):
        tight.prepare = lambda demand, prepare=tight.prepare: (
            prepare(demand),
            setattr(tight.space, "budget", 1),
        )[0]
        assert gap(collect_columns(tight, walks).right, collect_columns(roomy, walks).right) < 1e-12
        assert (roomy.tally().factorisations, tight.tally().factorisations) == (2, 3)


@pytest.mark.parametrize("scalings", [[[0.3, 1j], [1, -1]], "all"])
def test_the_checked_gradient_is_the_true_one(scalings):
    system, points, orders = reference.general_system(n=15), [1 + 1j, 0.5 + 2j, 2.0], [1, 0, 2]
    b, c = np.array([1, 2j]), np.array([1j, 1, -1])
    walks = make_walks(
        system, [Chain(points, b, scalings, orders)], [Chain(points, c, scalings, orders)]
    )
    with open_engine(system) as engine:
        values = Conditions(engine.space, walks, collect_columns(engine, walks)).values
    gradient = [value.values.ravel() for value in values if value.kind == "gradient"]
    for step, found in zip(np.eye(3, dtype=int), gradient, strict=True):
        G = reference.G(
            system, points, None if scalings == "all" else scalings, list(orders + step)
        )
        expected = c.conj() @ G @ np.kron(np.eye(G.shape[1] // 2), b[:, None])
        assert gap(np.sort_complex(found), np.sort_complex(expected)) < 1e-8


def test_truncation_is_reported_as_the_cause_of_lost_conditions():
    with pytest.warns(tbmor.ReductionWarning, match="truncation from rank 12 to order 5"):
        result = tbmor.reduce_with_report(
            reference.structured("first-order", n=30), method="stt", band=(1, 9), points=3, order=5
        )
    assert result.conditions.lost > 0 and result.conditions.largest_mismatch > 1e-4


def test_a_singular_reduced_matrix_is_reported():
    A = np.array([[0.0, -1], [1, 0]])  # v = e_2 makes vᴴ K(0) v vanish
    system = tbmor.first_order(A=A, B=[[1.0], [0]], C=[[0.0, 1]])
    with pytest.warns(tbmor.ReductionWarning, match="nearly singular reduced K"):
        tbmor.reduce(system, right=[Chain([0.0])])


def test_an_unstable_result_comes_with_advice():
    system = tbmor.first_order(A=[[-1.0, 30], [0, -1]], B=[[0.0], [1]], C=[[1.0, 0]])
    with pytest.warns(tbmor.ReductionWarning, match='unstable.*try `method="auto"`'):
        assert tbmor.reduce_with_report(system, right=[Chain([20.0])]).stability.stable is False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mtx", "levels": 30}, "`levels`"),
        ({"method": "stt", "points": 2, "order": 9}, "`order=9` exceeds the 8 columns"),
        ({"method": "stt", "band": (5, 1)}, "`band`"),
        ({"method": "stt", "points": 2.5}, "`points`"),
        ({"method": "irka"}, "no method"),
        ({"tolerance": 0}, "`tolerance`"),
        ({"right": [Chain([1j], [1, 2, 3])]}, "3 entries for 2 inputs"),
        ({"left": [Chain([1j], [0, 0, 0])]}, "direction is zero"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(tbmor.InputError, match=message):
        tbmor.reduce(reference.structured("first-order"), **{"band": (1, 2)} | options)
