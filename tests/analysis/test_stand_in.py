"""The validation's search on a stand-in, against its search on the full model."""

from functools import cache

import numpy as np
import pytest
from support import gap

import tbmor
from tbmor.analysis.field import Field
from tbmor.analysis.integration.local import Local
from tbmor.analysis.validation import over_range
from tbmor.analysis.validation.stand_in import StandIn
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.engines.team import Team

PLATE = tbmor.example("cooled-plate", 400).in_memory()
ASKED = {"input_range": [(0, 20), (0, 20), (5, 5), (5, 5)], "band": (0.1, 10)}
QUICK = {"grid": 4, "small_signal": False}


@pytest.fixture(autouse=True)
def any_model_is_large(monkeypatch):
    """A stand-in then serves models that are small enough to be searched in full too."""
    monkeypatch.setattr(over_range, "is_large", lambda _: True)


@cache
def reduced(field=False):
    return tbmor.reduce_with_report(PLATE, tolerance=1e-2, field=field, **ASKED)


@cache
def searched_in_full():
    return tbmor.validate(PLATE, reduced().rom, sweeps=3, **QUICK)


def test_the_stand_in_leads_to_as_large_an_error_as_the_full_model_does(comm):
    rom = reduced().rom
    found = tbmor.validate(PLATE, rom, comm=comm, **QUICK).over_range.worst
    assert rom.n < found.stand_in < PLATE.n
    assert found.error > 0.98 * searched_in_full().over_range.worst.error
    schedule, u = found.replay.signal
    assert gap(found.replay.full, Dynamics(Local(PLATE), schedule).respond(u[None])[:, 0]) < 1e-10


def test_sweeps_ask_for_a_search_on_the_full_model():
    found = searched_in_full()
    assert found.over_range.worst.stand_in is None and found.within_tolerance


def test_a_stand_in_that_hides_the_error_is_not_believed(monkeypatch):
    rom = reduced().rom
    monkeypatch.setattr(over_range, "stand_in_for", lambda *_: StandIn(rom, None))
    found = tbmor.validate(PLATE, rom, **QUICK)
    assert found.over_range.worst.stand_in is None
    assert found.err_range == pytest.approx(searched_in_full().err_range)


def test_a_wrong_model_fails_on_the_stand_in_too():
    rom = reduced().rom
    wrong = rom.map(lambda label, t: t.matrix * (1.05 if label == "C" else 1))
    found = tbmor.validate(PLATE, wrong.replace(validity=rom.validity), **QUICK)
    assert found.over_range.worst.stand_in and found.within_tolerance is False
    assert found.over_range.worst.error == pytest.approx(0.05, rel=0.2)


def test_the_stand_in_leads_to_the_worst_states_of_a_field(comm):
    result = reduced(field=True)
    found = tbmor.validate(PLATE, result.rom, basis=result.V, comm=comm, **QUICK)
    in_full = tbmor.validate(PLATE, result.rom, basis=result.V, sweeps=1, **QUICK)
    assert found.over_range.worst.stand_in
    assert 0.95 * in_full.err_field < found.err_field < 1.5 * in_full.err_field


@pytest.mark.parametrize("kind", ["rings", "is not dissipative"])
def test_a_model_is_searched_in_full_if_it(kind):
    n = 60
    A = -np.diag(np.arange(1.0, n + 1))
    if kind == "rings":
        A[0, 1], A[1, 0] = 8.0, -8.0
    else:
        A[0, 1] = 30.0
    system = tbmor.first_order(A=A, B=np.ones((n, 1)), C=np.ones((1, n)), N=[-0.1 * np.eye(n)])
    rom = tbmor.reduce(system, input_range=(0, 1), band=(0.1, 10), tolerance=1e-2)
    found = tbmor.validate(system, rom, **QUICK)
    assert found.over_range.worst.stand_in is None and found.within_tolerance


def test_a_stand_in_that_hides_the_error_of_a_field_does_not_choose_its_states(monkeypatch):
    result = reduced(field=True)
    itself = StandIn(result.rom, Field(Team(), range(PLATE.n), result.V, np.ones(PLATE.n)))
    in_full = tbmor.validate(PLATE, result.rom, basis=result.V, sweeps=3, **QUICK)
    monkeypatch.setattr(over_range, "stand_in_for", lambda *_: itself)
    found = tbmor.validate(PLATE, result.rom, basis=result.V, **QUICK)
    assert found.over_range.worst.stand_in is None
    assert found.err_field == pytest.approx(in_full.err_field)


def test_a_stand_in_serves_a_closed_loop():
    plate = tbmor.example("cooled-plate", 100).in_memory()
    names = {"inputs": ["a", "b", "c", "d"], "outputs": ["T", "y2", "y3", "y4"]}
    system = tbmor.with_laws(plate.replace(**names), {"b": "k * (1 + T)", "c": "2", "d": "2"})
    ranges = {"a": (0, 20), "k": (1, 3), "T": (0, 1)}
    rom = tbmor.reduce(system, input_range=ranges, band=(0.1, 10), tolerance=1e-2)
    found = tbmor.validate(system, rom, **QUICK)
    in_full = tbmor.validate(system, rom, sweeps=1, **QUICK)
    assert found.over_range.worst.stand_in
    assert found.err_range == pytest.approx(in_full.err_range, rel=0.3)
