"""Arrays of inputs, scenarios, single steps and gradients, against differences and each other."""

import numpy as np
import pytest
import reference
import thermal
from support import gap

import tbmor
from tbmor.systems.ports import Validity

TIMES = np.r_[0, 0.3, 0.5, 1.2, 1.5, 2.4]


def case(kind):
    """A model, and inputs for it at the times."""
    generator = np.random.default_rng(1)
    if kind in ("products", "feedback"):
        system = thermal.part(getattr(thermal, kind.upper()), 3)
        low, high = np.array([thermal.RANGES[x.name] for x in system.input_ports], float).T
        return system, generator.uniform(low, high, (len(TIMES), 3))
    system = reference.structured(kind.split()[0], n=5, m=2, p=2, real="complex" not in kind)
    system = tbmor.with_parameter(system, "k", (0, 1), K=[tbmor.term(0.3 * np.eye(5))])
    return system.replace(x0=np.arange(5.0)), generator.uniform(0.1, 0.5, (len(TIMES), 3))


KINDS = ["first-order", "second-order", "products", "feedback"]


@pytest.mark.parametrize("kind", [*KINDS, "time-delay", "first-order complex"])
def test_the_gradient_of_a_misfit(kind):
    (system, u), generator = case(kind), np.random.default_rng(2)
    y = tbmor.simulate(system, u, times=TIMES, step=0.1).y
    measured, weights = y + generator.standard_normal(y.shape), np.array([1, 3.0])
    measured[2, 0] = np.nan

    def value(u):
        y = tbmor.simulate(system, u, times=TIMES, step=0.1).y
        return np.nansum(abs(weights * (y - measured))[1:] ** 2) / 2

    found = tbmor.misfit(system, u, TIMES, measured, weights=weights, step=0.1)
    assert found.value == pytest.approx(value(u), rel=1e-8)
    for d in generator.standard_normal((2, *u.shape)) * u.mean(axis=0):
        slope = np.dot([1, -8, 8, -1], [value(u + 1e-3 * k * d) for k in (-2, -1, 1, 2)]) / 12e-3
        assert np.sum(found.gradient * d) == pytest.approx(slope, rel=1e-6)


def test_a_gradient_by_name_is_summed_over_what_is_constant():
    system, u = case("products")
    names, u[:, 0] = [x.name for x in system.input_ports], u[0, 0]
    table = dict(zip(names, [u[0, 0], *u.T[1:]], strict=True))
    whole, named = (tbmor.misfit(system, x, TIMES, 300).gradient for x in (u, table))
    assert named[names[0]] == pytest.approx(whole[:, 0].sum())
    assert gap(named[names[2]], whole[:, 2]) < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_steps_add_up_to_a_simulation_and_know_their_jacobians(kind):
    (system, (u, *_)), x = case(kind), None
    for y in tbmor.simulate(system, u, end=1, step=0.25).y[1:]:
        x, found, *_ = tbmor.step(system, x, u, 0.25)
        assert gap(found, y) < 1e-8
    generator, middle = np.random.default_rng(3), tbmor.step(system, x, u, 0.25)
    dx, du = generator.standard_normal(len(x)) * abs(x).max(), generator.standard_normal(3) * u
    after, before = (tbmor.step(system, x + e * dx, u + e * du, 0.25) for e in (1e-5, -1e-5))
    moved = middle.A @ dx + middle.B @ du
    assert gap(moved, (after.x - before.x) / 2e-5) < 1e-6
    assert gap(middle.C @ moved + middle.D @ du, (after.y - before.y) / 2e-5) < 1e-6


@pytest.mark.parametrize("kind", [*KINDS, "time-delay"])
@pytest.mark.parametrize("step", [0.1, None])
def test_scenarios_in_one_call_are_those_of_several(kind, step):
    system, u = case(kind)
    scenarios = np.array([u, u[::-1]])
    together = tbmor.simulate(system, scenarios, times=TIMES, step=step).y
    for each, y in zip(scenarios, together, strict=True):

        def signal(t, each=each):
            return [np.interp(t, TIMES, x) for x in each.T]

        alone = tbmor.simulate(system, signal, times=TIMES, step=step).y
        assert gap(y, alone) < (1e-8 if step else 1e-4)


def ranged():
    system = tbmor.first_order(A=[[0.5]], B=[[0, 1.0]], C=[[1.0]], N=[[[-1.0]], None])
    validity = Validity((1, 9), ((1, 3), (-1, 1)), 1e-4, 1e-4)
    return system.replace(inputs=["a.b", "a_b"], validity=validity)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda x: tbmor.simulate(x, [[2, 0], [2, 0], [4, 0]], times=[0, 1, 2]), "is 4 at t = 2"),
        (lambda x: tbmor.fix(x, {"a.b": 7}), "is 7"),
        (lambda x: tbmor.to_scipy(x, {"a.b": 7}), "is 7"),
        (lambda x: tbmor.step(x, None, {"a.b": 7}, 0.1), "is 7"),
    ],
)
def test_leaving_the_range_gives_one_warning(use, message):
    with pytest.warns(tbmor.ReductionWarning, match=rf"a\.b .*{message}") as caught:
        use(ranged())
    assert len(caught) == 1


def test_an_unnamed_input_is_in_the_middle_of_a_range_that_excludes_zero():
    assert pytest.approx(-1.5) == tbmor.to_scipy(ranged()).A
    pytest.importorskip("control")
    assert tbmor.to_control(ranged()).input_labels == ["a_b_", "a_b"]
