"""The error of a linear candidate's step responses, in time. All is collective."""

import numpy as np

from tbmor.analysis.rates.study import Rates
from tbmor.analysis.validation.steps import errors_by_channel
from tbmor.analysis.worst_case.steps import step_errors
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem


def error_against_surrogate(
    team: Team, surrogate: BilinearSystem, rom: BilinearSystem, rates: Rates
) -> float:
    """The largest over all channels and the free response, each as a share of its own peak."""
    count = _own_input_terms(surrogate)
    reference = _in_time(surrogate, count)
    errors = team.first(lambda: step_errors(reference, _in_time(rom, count), rates))
    return _largest(errors, rom)


def error_against_full_model(
    engine: Engine, surrogate: BilinearSystem, rom: BilinearSystem, rates: Rates
) -> float:
    """The same against the engine's model. It costs about two factorisations a decade."""
    count = _own_input_terms(surrogate)
    engine.release()
    with engine.variant(_in_time(engine.system, count)) as full:
        errors = errors_by_channel(full, _in_time(rom, count), rates)
    return _largest(errors, rom)


def _largest(errors: Array, model: BilinearSystem) -> float:
    """Of a column for each input and one for the free response. The input that stood for an
    initial state has no load left, and does not count.
    """
    if model.initial:
        errors = np.delete(errors, model.m - 1, axis=1)
    return float(errors.max())


def _own_input_terms(model: BilinearSystem) -> int:
    """How many terms of B(s) are the user's.

    An initial state has become the last input, whose loads are the last terms; see
    :func:`tbmor.systems.initial_input.initial_state_as_input`.
    """
    if not model.initial:
        return len(model.B)
    on_own_inputs = [i for i, t in enumerate(model.B) if dense(t.matrix)[:, :-1].any()]
    return max(on_own_inputs, default=0) + 1


def _in_time(system: BilinearSystem, own_input_terms: int) -> BilinearSystem:
    """Without the loads that stand for the initial state: in time, that acts by itself."""
    return system.replace(B=system.B.terms[:own_input_terms])
