"""The plots and tables that ``tbmor validate`` writes, as bytes by their file names. Collective.

Matplotlib is slow to load, so it is imported only where something is drawn.
"""

from collections.abc import Callable
from functools import partial

from tbmor.analysis.thermal.impedance import impedances_from
from tbmor.analysis.validation.comparison import Claim
from tbmor.analysis.validation.modes import sweeps_of_modes
from tbmor.analysis.validation.result import Validation
from tbmor.analysis.validation.worst_input import Worst
from tbmor.cli.summaries.wording import Wording
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team
from tbmor.errors import TbmorError
from tbmor.io.formats.output_tables import encode_outputs
from tbmor.io.runs.fields import SavedBasis
from tbmor.io.runs.results import WORST_INPUT
from tbmor.systems.notation import FrequencyUnit
from tbmor.systems.system import BilinearSystem


def plots_and_tables(
    team: Team,
    result: Validation,
    words: Wording,
    basis: SavedBasis | None,
    tolerance: float | None,
) -> dict[str, bytes]:
    """The ranks share out the files."""
    from tbmor.analysis.plots.fields import field_plot
    from tbmor.analysis.plots.impedance import impedance_plot
    from tbmor.analysis.plots.validation import validation_plots

    rom = words.rom
    allowed = tolerance if words.absolute_tolerance else None
    makers: dict[str, Callable[[], bytes]] = validation_plots(result, rom, words.unit, allowed)
    if found := result.over_range:
        if impedances := impedances_from(rom, found.for_pictures):
            makers["impedance.png"] = partial(impedance_plot, impedances)
        if found.worst and len(rom.input_ports) > len(rom.parameters):
            makers[WORST_INPUT] = partial(_table_of_inputs, found.worst, rom)
        if basis and (field := found.field):
            unit = words.unit_of_states
            makers["field.png"] = lambda: field_plot(field.reduced, field.gap, basis.mesh(), unit)
    contents = team.map(lambda make: make(), list(makers.values()))
    return dict(zip(makers, contents, strict=True))


def _table_of_inputs(worst: Worst, rom: BilinearSystem) -> bytes:
    """Without the parameters, which come last."""
    ports = rom.input_ports[: len(rom.input_ports) - len(rom.parameters)]
    inputs = worst.table[:, 1:][:, rom.given]
    return encode_outputs(worst.table[:, 0], inputs[:, : len(ports)], ports)


def plot_of_modes(
    engine: Engine, rom: BilinearSystem, claim: Claim, unit: FrequencyUnit
) -> dict[str, bytes]:
    """For a model that vibrates, and has ranges."""

    def draw() -> dict[str, bytes]:
        from tbmor.analysis.plots.modes import modes_plot

        return {"modes.png": modes_plot(sweeps, unit)}

    try:
        with engine.monitor.phase("poles"):
            sweeps = sweeps_of_modes(engine, rom, claim.box, claim.band[1]) if claim.box else []
    except TbmorError as error:
        engine.monitor.note(f"the modes over the range were not computed: {error}")
        return {}
    return engine.team.first(draw) if sweeps else {}
