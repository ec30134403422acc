"""Laws: their text, their ranges, their files, and the loop that they close."""

import math
import warnings

import h5py
import numpy as np
import pytest
import thermal
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, cli, gap, needs_data, refusal

import tbmor
from tbmor.systems.admissible import range_of
from tbmor.systems.formulas import derivative, evaluator, parse
from tbmor.systems.intervals import enclosure
from tbmor.systems.laws import Laws

PLACES = {"a": 0, "b": 1, "c d": 2}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a^2", -4),
        ("2^-a", 0.25),
        ("a^b^2", 512),
        ("a ** b", 8),
        ("a - b - 1", -2),
        ("a / b / 2", 1 / 3),
        ("a - (b - 1)", 0),
        ("(-a)^2 + (-2)^a", 8),
        ("1.5e1 × 'c d' − .5", 74.5),
        ("max(a, b, 2.5) * min(a, -b) + abs(-a)", -7),
        ("sin(a) + cos(b) * tanh(a)", math.sin(2) + math.cos(3) * math.tanh(2)),
        ("sqrt(a) * exp(b) / log('c d')", math.sqrt(2) * math.exp(3) / math.log(5)),
    ],
)
def test_a_formula_has_its_value_and_reads_back(text, value):
    formula = parse(text)
    assert evaluator(formula, PLACES)(np.array([2.0, 3, 5])) == pytest.approx(value)
    assert parse(str(formula)) == formula


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "missing at the end"),
        ("a b", "an operator is missing before 'b'"),
        ("0,8 * a", "decimals take a point"),
        ("(a", "closing bracket"),
        ("sinh(a)", "'sinh' is no function"),
        ("min(a)", "two or more"),
        ("1 / 0 + a", "not finite"),
        ("__import__('os').system('x')", "no function"),
        ("a; exit(0)", "an operator is missing"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("-" * 1500 + "a", "nested"),
        ("a+" * 500 + "a", "nested"),
        ("a" * 3000, "the limit is 2,000"),
        ([1], "no formula"),
    ],
    ids=range(14),
)
def test_bad_formulas(text, cause):
    with pytest.raises(tbmor.InputError, match=cause):
        parse(text)


TREES = st.recursive(
    st.sampled_from(["a", "b", "'c d'", "2", "0.5", "3"]),
    lambda x: (
        st.builds("({} {} {})".format, x, st.sampled_from("+-*/^"), x)
        | st.builds("{}({})".format, st.sampled_from(["abs", "sqrt", "exp", "log", "-"]), x)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh"]), x)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), x, x)
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(TREES)
def test_bounds_hold_the_values_and_derivatives_are_slopes(text):
    try:
        formula = parse(text)
    except tbmor.InputError:
        return
    low, high, law = np.array([-1.0, 0.5, -3]), np.array([2, 1.5, -0.2]), evaluator(formula, PLACES)
    points = low + np.random.default_rng(0).random((50, 3)) * (high - low)
    with np.errstate(all="ignore"):
        values, step = law(points.T) + np.zeros(50), np.array([[1e-6], [0], [0]])
        least, most = enclosure(formula, {x: (low[j], high[j]) for x, j in PLACES.items()})
        slopes = (law(points.T + step) - law(points.T - step)) / 2e-6 + np.zeros(50)
        exact = evaluator(derivative(formula, "a"), PLACES)(points.T) + np.zeros(50)
    known = np.isfinite(values)
    assert (least - 1e-9 <= values[known]).all() and (values[known] <= most + 1e-9).all()
    smooth = known & (abs(values) < 1e3) & (abs(exact) < 1e3) & np.isfinite(slopes)
    assert np.allclose(slopes[smooth], exact[smooth], 1e-4, 1e-5) and parse(str(formula)) == formula


ALIKE = {"p": "a * b^2", "q": "c * b^2", "r": "p * q^2", "s": "a * a^2", "t": "3", "v": "3"}


def test_laws_that_differ_only_in_their_names_have_their_own_values():
    laws = Laws(ALIKE, list("rstvpqabc"), ())
    u = np.random.default_rng(0).random((2, 2, 9))
    a, b, c = np.moveaxis(u[..., 6:], -1, 0)
    right = np.stack([a * c**2 * b**6, a**3, 3 + 0 * a, 3 + 0 * a, a * b**2, c * b**2, a, b, c], -1)
    assert laws.complete(u) == pytest.approx(right)
    assert laws.complete(u[0, 0]) == pytest.approx(right[0, 0])


def test_the_laws_that_an_input_drives_change_as_they_do_among_all():
    laws = Laws(ALIKE, list("rstvpqabc"), ())
    u = laws.complete(np.random.default_rng(0).random(9))
    channels, driven = laws.driven_by(8)
    assert channels[0] == 8 and set(driven) == {"q", "r"}
    u[8] = 5.0
    right = laws.complete(u)
    u[channels] = driven.complete(u[channels])
    assert u == pytest.approx(right)


def test_computed_inputs_are_inputs_no_longer():
    system = thermal.part(thermal.FEEDBACK)
    assert [x.name for x in system.inputs] == ["flow", "T_air", "P"]
    assert system.laws["q"] == "h * T_air" and list(system.laws).index("h") < list(
        system.laws
    ).index("q")


@pytest.mark.parametrize(
    ("laws", "ranges", "cause"),
    [
        ({"hh": "2 * a"}, None, "no such input; the nearest known one is 'h'"),
        ({"chip": "2 * a"}, None, "is an output"),
        ({"h": "q", "q": "r + 1", "r": "h"}, None, "cycle"),
        (thermal.PRODUCTS, {"P": (0, 1), "flow": (1, 2)}, "no range for T_air"),
        (thermal.FEEDBACK, thermal.RANGES, "no range for chip, lid"),
        (thermal.PRODUCTS, thermal.RANGES | {"Flow": 1}, "the nearest known one is 'flow'"),
        (thermal.PRODUCTS, thermal.RANGES | {"h": 1}, "computed by its law"),
        (thermal.PRODUCTS, thermal.RANGES | {"flow": (-1, 1)}, "h = .* not finite at flow = -"),
        (thermal.PRODUCTS | {"h": "1 / (flow - 1.7)"}, thermal.RANGES, "not finite at flow = 1.7"),
    ],
)
def test_bad_laws_are_refused_before_any_work(laws, ranges, cause):
    with pytest.raises(tbmor.InputError, match=cause):
        tbmor.reduce(thermal.part(laws), input_range=ranges)


def test_a_law_that_only_looks_unbounded_is_accepted():
    system = thermal.part(thermal.PRODUCTS | {"h": "1 / (flow * flow - 3 * flow + 2.3)"})
    assert range_of(system, thermal.RANGES).varying.sum() == 3


@pytest.mark.parametrize("k", [7, 12])
def test_feedback_is_solved_within_the_step_and_keeps_the_order(k, comm):
    system, times = thermal.part(thermal.FEEDBACK, k), np.linspace(0, 40, 11)

    def u(t):
        return [2 + np.sin(t / 5), 293.15 + t / 4, 40 * np.sin(t / 9) ** 2]

    exact = thermal.states(k, u, times, feedback=True)
    runs = [tbmor.simulate(system, u, times=times, step=h, states=True, comm=comm) for h in (2, 1)]
    errors = [abs(x.x - exact).max() for x in runs]
    assert 3.4 < errors[0] / errors[1] < 4.6
    assert abs(exact - thermal.states(k, u, times, feedback=False)).max() > 20 * errors[1]
    if k == 7:
        y = tbmor.simulate(system, u, times=times, comm=comm).y
        assert abs(y - thermal.outputs(k, exact)).max() < 2e-3


def test_fixing_inputs_folds_the_laws_that_turn_linear():
    system = thermal.part(thermal.FEEDBACK)
    for values, rest, laws in (
        ({"flow": 2}, [300, 25], {"heat", "r", "rq"}),
        ({"flow": 2, "P": 25, "T_air": 300}, [1], {"heat", "r"}),
    ):
        fixed = tbmor.fix(system, values)
        y, exact = (
            tbmor.simulate(*x, end=30, step=3).y for x in ((fixed, rest), (system, [2, 300, 25]))
        )
        assert set(fixed.laws) == laws and gap(y, exact) < 1e-10
    assert not tbmor.fix(thermal.part(thermal.PRODUCTS), {"flow": 2}).laws


@pytest.mark.parametrize("name", ["part.h5", "part.mat", "folder"])
def test_laws_go_through_files(name, here):
    system = tbmor.with_parameter(thermal.part(thermal.FEEDBACK), "flow", (1, 4))
    tbmor.save(system, name)
    loaded = tbmor.load(name)
    assert dict(loaded.laws) == dict(system.laws) and loaded.input_ports == system.input_ports
    y, exact = (tbmor.simulate(x, [300, 25, 2], end=30, step=3).y for x in (loaded, system))
    assert gap(y, exact) < 1e-12
    if name == "part.h5":  # which a reader of versions 1 and 2 refuses
        tbmor.save(thermal.part({}), "plain.h5")
        assert [h5py.File(x).attrs["version"] for x in (name, "plain.h5")] == [3, 2]


def test_a_parameter_multiplies_a_whole_B():
    A, B, C, Kh, Bh = np.split(np.random.default_rng(1).standard_normal((4, 13)), [4, 6, 7, 11], 1)
    system = tbmor.first_order(A=A - 6 * np.eye(4), B=B, C=C.T)
    system = tbmor.with_parameter(system, "h", (0.1, 1), K=Kh, B=Bh)
    rom = tbmor.reduce(system, band=(0.1, 10))
    exact = C.T @ np.linalg.solve((6 + 2j) * np.eye(4) - A + 0.7 * Kh, B + 0.7 * Bh)
    for model in (system, rom):
        assert gap(tbmor.transfer_function(tbmor.fix(model, {"h": 0.7}), 2j), exact) < 1e-3


@needs_data
def test_the_film_of_a_job_file(here):
    cli("run", DATA / "user-files/misjudged/film.toml")
    rom = tbmor.load("tbmor-output/rom.h5")
    for h, gains in ((1, [0.51612903, 0.48387097]), (10, [0.91428571, 0.08571429])):
        assert abs(tbmor.transfer_function(tbmor.fix(rom, {"h": h}), 0) - gains).max() < 1e-4


def test_laws_and_ranges_by_name_on_the_command_line(here):
    tbmor.save(thermal.part({}), "part.mat")
    laws = "--law h=10*flow^0.8 --law q=h*T_air --law r=0 --law rq=0"
    run = f"run --model part.mat {laws} --dry-run --input-range=heat=0:40,flow=1:4"
    assert "no range for T_air" in refusal(run, ranks=2)
    assert "dry run" in cli(run + ",T_air=290").stdout


def test_a_model_in_kelvin_without_surroundings_gets_a_warning():
    whole = thermal.part({})
    lost = whole.replace(B=whole.B.terms[0].matrix * [1, 1, 0, 1, 1])
    with pytest.warns(tbmor.ReductionWarning, match="starts at 293.15 .* 7 states lose heat"):
        tbmor.reduce(lost, method="mtx", points=1, band=(1, 2), levels=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tbmor.reduce(whole, method="mtx", points=1, band=(1, 2), levels=1)
    assert not any("lose heat" in str(x.message) for x in caught)


def test_the_parameter_for_constant_loads_gives_way_to_the_users_names():
    def at_rest(system, u):
        return tbmor.simulate(system, u, end=40, step=1).y[-1, 0]

    plain = tbmor.first_order(A=[[-1.0]], B=[[1.0, 10]], C=[[1.0]], inputs=["load", "b"])
    fixed = tbmor.fix(plain, {"b": 2})
    assert [x.name for x in fixed.input_ports] == ["load", "load_"]
    assert at_rest(fixed, {"load": 3}) == pytest.approx(23)

    loaded = tbmor.fix(plain.replace(inputs=["a", "b"]), {"b": 2})
    assert at_rest(tbmor.with_laws(loaded, {"a": "2 * load"}), {"load": 3}) == pytest.approx(26)
    stiffer = tbmor.with_parameter(loaded, "load", (0, 4), K=[[1.0]])
    assert at_rest(stiffer, {"a": 4, "load": 3}) == pytest.approx(6)
    assert at_rest(loaded.replace(outputs=["load"]), {"a": 1}) == pytest.approx(21)
    assert len(tbmor.fix(fixed, {"load": 1}).parameters) == 1
