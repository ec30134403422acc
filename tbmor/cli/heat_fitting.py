"""Fitting a ``[model.heat]`` to the range of its inputs and to the tolerance, before it is used."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from tbmor.analysis.thermal.approximations import NO_CHOICES, Choices
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.thermal.patches import PATCHES_WITHOUT_A_STUDY
from tbmor.analysis.thermal.study import study
from tbmor.cli.session import Session
from tbmor.engines.engine import Engine
from tbmor.errors import InputError
from tbmor.io.heat.entries import names_in_laws
from tbmor.io.models.source import Source
from tbmor.settings import Settings
from tbmor.systems.ports import Port, as_port

_OF_A_STUDY = ("input_range", "tolerance", "absolute_tolerance", "field")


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
    """Study a heat model that radiates, has a law of conductivity, or delivers a hottest value.

    So is one that feeds a probe back, if that needs a range. Any other job is returned as it is.
    Collective.

    Args:
        session: Has the ranks and the console.
        source: The model as the user gave it.
        settings: The user's range and tolerances.
        open_source: Lays a model out on an engine, as the caller will do with the result.
    """
    if not source.heat or not (
        _needs_a_study(source.heat) or _lacks_a_range(source.heat, settings)
    ):
        return Fitted(source, settings)
    if settings.kind != "auto":
        _do_without_a_study(session, source.heat, "use --method auto")
        return Fitted(source, settings)
    session.quiet = True
    with open_source(with_choices(source, NO_CHOICES)) as engine, engine.monitor.phase("study"):
        session.quiet = False
        assert session.approximations is not None
        found = study(engine, session.approximations, settings)
        if found.error:
            session.console.note(_describe(found.error, engine.system.delivered_ports, settings))
    settings = replace(settings, input_range=found.ranges)
    return Fitted(with_choices(source, found.choices), settings, found.error)


def fitted_source(session: Session, arguments: argparse.Namespace) -> Source:
    """The model that a MODEL argument names, as ``run`` would build it. Collective."""
    job_file = arguments.model
    source = session.source(arguments)
    if not source.heat or not _needs_a_study(source.heat):
        return source
    reduction = session.job(job_file)["reduction"]
    options = {name: reduction[name] for name in _OF_A_STUDY if name in reduction}
    if not options:
        _do_without_a_study(session, source.heat, f"give them under [reduction] in {job_file}")
        return source

    def open_source(model: Source) -> Engine:
        parallel = session.parallel(getattr(arguments, "engine", None))
        return session.open(model, parallel, session.resources(vars(arguments)))

    return fit_heat_model(session, source, Settings(**options), open_source).source


def with_choices(source: Source, choices: Choices) -> Source:
    return replace(source, heat={**(source.heat or {}), "choices": choices._asdict()})


def _needs_a_study(spec: Mapping[str, Any]) -> bool:
    return bool(spec.get("radiation") or names_in_laws(spec, ["materials"]) or _has_hottest(spec))


def _lacks_a_range(spec: Mapping[str, Any], settings: Settings) -> bool:
    """Whether a law feeds back a probe that the user has given no range."""
    given = settings.input_range or {}
    fed_back = names_in_laws(spec) & _probe_names(spec)
    return settings.kind == "auto" and isinstance(given, Mapping) and bool(fed_back - set(given))


def _has_hottest(spec: Mapping[str, Any]) -> bool:
    return any("hottest" in probe for probe in spec.get("probes", ()))


def _do_without_a_study(session: Session, spec: Mapping[str, Any], remedy: str) -> None:
    """Say what is missing without a range and a tolerance. ``remedy`` tells how to give them."""
    needs = f"needs an input range and a tolerance; {remedy}"
    if _has_hottest(spec):
        raise InputError(f"a hottest value {needs}")
    if spec.get("radiation"):
        counts = [entry.get("patches", PATCHES_WITHOUT_A_STUDY) for entry in spec["radiation"]]
        session.console.warn(
            f"radiation is in up to {sum(counts)} even patch(es), and measuring their error {needs}"
        )
    if names_in_laws(spec, ["materials"]) & _probe_names(spec):
        session.console.warn(
            f"a conductivity follows a mean temperature, and measuring the error of that {needs}"
        )


def _probe_names(spec: Mapping[str, Any]) -> set[str]:
    return {as_port(probe["name"]).name for probe in spec.get("probes", ())}


def _describe(error: ModellingError, ports: list[Port], settings: Settings) -> str:
    sizes = [
        f"{port.name} by up to {size:.2g} {port.unit}".rstrip()
        for port, size in zip(ports, error.outputs, strict=True)
        if size
    ]
    if settings.field or not sizes:
        sizes.append(f"the field by up to {error.field:.2g} K")
    changes = f"{error.cause} may change {', '.join(sizes)}"
    return f"study of the full model: {changes}; that counts against the tolerance"
