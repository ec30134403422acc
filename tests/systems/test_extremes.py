"""The peaks and poles of laws are found from their formulas, however narrow they are."""

import numpy as np
import pytest

import tbmor
from tbmor.systems import laws as laws_module
from tbmor.systems.admissible import enclosing, range_of, search_levels

PEAK = "2 * exp(-((rpm - 3300) / 0.06)^2)"


def cooled(laws):
    """One state, with the load P and the film h."""
    plain = tbmor.first_order(
        A=[[-1.0]], B=[[1.0, 0]], C=[[1.0]], N=[None, [[-1.0]]], inputs=["P", "h"]
    )
    return tbmor.with_laws(plain, laws)


def film_at(system, points):
    return system.laws.complete(points)[:, 1]


def levels_of(system, box, name):
    return search_levels(system, box)[system.laws.places[name]]


def test_corners_samples_and_levels_reach_a_narrow_peak_and_its_flanks():
    system = cooled({"h": PEAK})
    box = range_of(system, {"P": (0, 5), "rpm": (0, 6000)})
    generator = np.random.default_rng(0)
    corners = box.corners(8, generator)
    assert len(corners) == 6
    assert sorted(corners[film_at(system, corners) > 1.9999, 0]) == [0, 5]
    assert film_at(system, box.corners(3, generator)).max() > 1.9999
    drawn = film_at(system, box.draw(60, generator))
    assert drawn.max() > 1.9999 and ((drawn > 0.2) & (drawn < 1.8)).any()
    rpm = levels_of(system, box, "rpm")
    films = 2 * np.exp(-(((rpm - 3300) / 0.06) ** 2))
    assert (rpm[0], rpm[-1]) == (0, 6000) and len(rpm) <= 12
    assert films.max() > 1.9999 and ((films > 0.2) & (films < 1.8)).any()


def test_a_peak_in_two_inputs_is_found():
    system = cooled({"h": "1 + 0.1 * a + exp(-((a - 0.31) / 1e-3)^2 - ((b + 7.7) / 1e-2)^2)"})
    box = range_of(system, {"P": (1, 1), "a": (0, 1), "b": (-10, 10)})
    corners = box.corners(16, np.random.default_rng(0))
    assert film_at(system, corners).max() == pytest.approx(2.031, abs=1e-4)


def test_a_dip_that_is_no_extreme_of_the_law_is_a_level_too():
    system = cooled({"h": "a - 0.2 * exp(-((a - 0.613) / 1e-4)^2)"})
    box = range_of(system, {"P": (1, 1), "a": (0, 1)})
    assert abs(levels_of(system, box, "a") - 0.613).min() < 2e-5


def test_a_steep_switch_has_levels_on_its_slope_and_an_affine_law_has_none():
    system = cooled({"h": "1 + tanh((a - 0.3) / 1e-4)", "P": "a * b"})
    box = range_of(system, {"a": (0, 1), "b": (-1, 1)})
    assert list(search_levels(system, box)) == [system.laws.places["a"]]
    assert (abs(levels_of(system, box, "a") - 0.3) < 2e-4).sum() >= 3


@pytest.mark.parametrize(
    ("law", "least", "most"),
    [("a * (4 - a)", 0, 4), ("1 / (a * a - 3 * a + 2.3)", 1 / 6.3, 20), ("sin(a) + 1", 0.2432, 2)],
)
def test_the_enclosing_box_is_tight(law, least, most):
    system = cooled({"h": law})
    box = enclosing(system, range_of(system, {"P": (1, 1), "a": (0, 4)}))
    assert box.low[1] <= least and most <= box.high[1]
    assert box.high[1] - box.low[1] < 1.01 * (most - least)


@pytest.mark.parametrize("law", ["sqrt(1 - 2 * exp(-((a - 0.3) / 1e-7)^2))", "1 / (a - 0.3)^2"])
def test_a_narrow_gap_or_pole_is_refused(law):
    with pytest.raises(tbmor.InputError, match="not finite at a = 0.3"):
        range_of(cooled({"h": law}), {"P": (1, 1), "a": (0, 1)})


@pytest.mark.parametrize("link", ["sqrt({} + 1)", "{} + 0.001"])
@pytest.mark.parametrize("first", ["a^2", "1 / (a * a - 3 * a + 2.3)"])
def test_checking_chained_laws_takes_work_in_proportion(first, link, monkeypatch):
    calls = []
    original = laws_module.enclosure
    monkeypatch.setattr(laws_module, "enclosure", lambda *x: calls.append(1) or original(*x))

    def work(count):
        calls.clear()
        chain = {f"x{k + 1}": link.format(f"x{k}") for k in range(count)}
        range_of(cooled({"x0": first, **chain, "h": f"x{count}"}), {"P": (1, 1), "a": (1, 4)})
        return len(calls)

    assert work(300) < 15 * work(30)
