"""Fitting a ``[model.heat]`` to the range of its inputs and to the tolerance, before it is used."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.thermal.patches import with_patch_ranges
from tbmor.cli.session import Session
from tbmor.engines.engine import Engine
from tbmor.io.models.source import Source
from tbmor.settings import Settings


class Fitted(NamedTuple):
    """A job that is ready to be reduced.

    Attributes:
        source: The model, with all that was chosen for it, so that it can be built again.
        settings: With a range for each output that is fed back.
        modelling_error: None if the model approximates nothing.
    """

    source: Source
    settings: Settings
    modelling_error: ModellingError | None = None


def fit_heat_model(
    session: Session, source: Source, settings: Settings, open_source: Callable[[Source], Engine]
) -> Fitted:
    """Study a heat model that radiates. Any other job is returned as it is. Collective.

    Args:
        session: Has the ranks and the console.
        source: The model as the user gave it.
        settings: The user's range and tolerances.
        open_source: Lays a model out on an engine, as the caller will do with the result.
    """
    if not (source.heat and source.heat.get("radiation")) or settings.kind != "auto":
        return Fitted(source, settings)
    with open_source(source) as engine:
        return Fitted(source, with_patch_ranges(engine, settings, session.patches))


def fitted_source(session: Session, arguments: argparse.Namespace) -> Source:
    """The model that a MODEL argument names, as ``run`` would build it. Collective."""
    return session.source(arguments)
