"""Results: their values and slopes, their way through files and exports, and their errors."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import thermal
from support import gap, in_process

import tbmor
from tbmor.systems.formulas import largest, named
from tbmor.systems.result_errors import output_limits

FORMULAS = {
    "share": "Q / (1 + P)",
    "Q [W]": "r * 0.05 * (lid - T_air)",
    "hottest [K]": "max(chip, lid, T_air)",
}


def part(k=3):
    plain = thermal.part(thermal.FEEDBACK, k)
    return tbmor.with_results(plain, FORMULAS, hidden=["lid"], ports={"T_air": "Q"})


def by_hand(flow, air, P, chip, lid):
    Q = 20 * thermal.SIGMA * (lid**4 - air**4) * 0.05
    return np.array([chip, Q / (1 + P), Q, max(chip, lid, air)])


def test_values_and_slopes():
    system = part()
    assert list(map(str, system.delivered_ports)) == ["chip [K]", "share", "Q [W]", "hottest [K]"]
    point = np.array([2.0, 300, 25, 350, 320])
    u, y = system.expanded(point[:3]), point[3:]
    assert gap(system.delivered(u, y), by_hand(*point)) < 1e-12
    in_channels, in_outputs = system.delivered_slopes(u, y)
    slopes = [(by_hand(*(point + h)) - by_hand(*(point - h))) / 2e-4 for h in 1e-4 * np.eye(5)]
    assert gap(np.hstack([in_channels[:, system.given], in_outputs]), np.transpose(slopes)) < 1e-7
    assert not in_channels[:, ~system.given].any()


def test_results_follow_changes_of_the_inputs():
    expected = by_hand(2.0, 300, 25, 350, 320)
    variants = [
        (tbmor.fix(part(), {"T_air": 300}), [2, 25]),
        (tbmor.with_parameter(part(), "flow", (1, 4)), [300, 25, 2]),
        (tbmor.with_parameter(part(), "k", (0, 1), K=np.eye(9)), [2, 300, 25, 0]),
        (tbmor.with_laws(part(), {"P": "5 * I^2"}), [2, 300, 5**0.5]),
    ]
    for system, given in variants:
        found = system.delivered(system.expanded(np.array(given, float)), np.array([350.0, 320]))
        assert gap(found, expected) < 1e-12
    assert [x.results.ports for x, _ in variants[:2]] == [{}, {"T_air": "Q"}]


@pytest.mark.parametrize(
    ("formulas", "options", "cause"),
    [
        ({"Q": "2 * lidd"}, {}, "needs 'lidd'.* nearest known one is 'lid'"),
        ({"a": "b", "b": "a + 1"}, {}, "cycle"),
        ({"lid": "chip"}, {}, "two .* are called 'lid'"),
        ({"Q": "2 *"}, {}, "the result Q: .* missing"),
        ({"Q": "lid"}, {"hidden": ["P"]}, "which is no output"),
        ({"Q": "lid"}, {"ports": {"h": "Q"}}, "which is no input"),
        ({}, {"hidden": ["lid", "chip"]}, "every output is hidden"),
    ],
)
def test_bad_results(formulas, options, cause):
    with pytest.raises(tbmor.InputError, match=cause):
        tbmor.with_results(thermal.part(thermal.PRODUCTS, 3), formulas, **options)


@pytest.mark.parametrize("name", ["part.h5", "part.mat", "folder"])
def test_results_go_through_files(name, here):
    system = part()
    tbmor.save(system, name)
    loaded = tbmor.load(name)
    assert loaded.results.pairs() == system.results.pairs()
    assert (loaded.results.hidden, loaded.results.ports) == (("lid",), {"T_air": "Q"})
    if name == "part.h5":
        assert h5py.File(name).attrs["version"] == 4


def test_the_largest_of_thousands_of_outputs_goes_through_the_model_file(here):
    names = [f"node {k}" for k in range(4200)]
    C = np.ones((2 + len(names), 9))
    system = thermal.part({}, 3).replace(C=C, outputs=["chip", "lid", *names])
    system = tbmor.with_results(system, {"hot": largest(list(map(named, names)))}, hidden=names)
    tbmor.save(system, "part.h5")
    y = np.random.default_rng(0).random(system.p) - 2
    y[:2] = 0
    assert list(tbmor.load("part.h5").delivered(np.zeros(5), y)) == [0, 0, y[2:].max()]


def test_simulate_step_and_misfit_give_the_results(comm):
    u, times = [2.0, 300, 25], np.linspace(0, 12, 4)
    rows = tbmor.simulate(thermal.part(thermal.FEEDBACK, 3), u, times=times, step=4).y
    expected = np.array([by_hand(*u, *y) for y in rows])
    assert gap(tbmor.simulate(part(), u, times=times, step=4, comm=comm).y, expected) < 1e-9

    stepped = tbmor.step(part(), None, u, 4)
    assert gap(stepped.y, expected[1]) < 1e-7
    changes = 1e-3 * np.eye(3)
    slopes = [
        tbmor.step(part(), None, u + h, 4).y - tbmor.step(part(), None, u - h, 4).y for h in changes
    ]
    assert gap(stepped.C @ stepped.B + stepped.D, np.transpose(slopes) / 2e-3) < 1e-5

    found = tbmor.misfit(part(), np.array(u), times, expected + 1)
    assert found.value == pytest.approx(3 * 4 / 2)
    values = [
        [tbmor.misfit(part(), u + x, times, expected + 1).value for x in (h, -h)] for h in changes
    ]
    assert gap(found.gradient, -np.diff(values)[:, 0] / 2e-3) < 1e-4


def test_a_job_files_results_are_columns_of_its_table(here):
    np.savez("wall.npz", A=[[-1.0]], B=[[1.0]], C=[[1.0]])
    Path("job.toml").write_text(
        '[model]\nfile = "wall.npz"\n[model.results]\n"Q [W]" = "3 * (u1 - y1)"'
    )
    in_process("simulate job.toml --end 2")
    heading, *rows = Path("response.csv").read_text().splitlines()
    t, _, Q = np.loadtxt(rows, delimiter=",").T
    assert heading == "t,y1,Q [W]" and abs(Q - 3 * np.exp(-t)).max() < 1e-4


def test_a_linearisation_has_the_slopes_of_the_results_at_rest():
    def at_rest(u):
        chip, lid = tbmor.simulate(thermal.part(thermal.FEEDBACK, 3), u, end=2e4, step=400).y[-1]
        return by_hand(*u, chip, lid)

    u = np.array([2.0, 300, 25])
    ss = tbmor.to_scipy(part(), u)
    slopes = [(at_rest(u + h) - at_rest(u - h)) / 2e-2 for h in 1e-2 * np.eye(3)]
    assert np.allclose(ss.D - ss.C @ np.linalg.solve(ss.A, ss.B), np.transpose(slopes), rtol=1e-3)


def test_errors_within_the_limits_keep_the_results_within_theirs():
    system = part()
    generator = np.random.default_rng(0)
    u = system.expanded(generator.uniform([1, 270, 0], [4, 320, 40], (2000, 3)))
    y = generator.uniform(280, 400, (2000, 2))
    for allowed in ([1, 0.01, 1], [0.01, 1, 1], [1, 1, 0.01]):
        limits = output_limits(system, u, y, np.array(allowed))
        errors = abs(system.delivered(u, y + limits) - system.delivered(u, y))[:, 1:]
        assert 0.3 < (errors / allowed).max() <= 1 + 1e-9


def test_a_sum_shares_its_error_and_a_maximum_does_not():
    plain = thermal.part({}, 3)
    u, y = np.ones((2, 5)), np.array([[0.0, 0], [3, 4]])
    for formula, limits in {
        "max(chip, lid)": [1, 1],
        "chip - 5 * lid": [0.5, 0.1],
        "2 * chip + h": [0.5, np.inf],
    }.items():
        system = tbmor.with_results(plain, {"result": formula})
        assert list(output_limits(system, u, y, np.ones(1))) == limits
