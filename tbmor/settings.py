"""What a user asks of a reduction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from tbmor import limits
from tbmor.errors import InputError
from tbmor.examples import scenario_of
from tbmor.interpolation.chains import ALL, Chain, Walk, make_walks, with_initial_state
from tbmor.interpolation.methods import RECIPES, check_band, frequencies, recipe
from tbmor.options import checks, schema, values
from tbmor.options.declaration import Form, Option, check_options, options_of, switch
from tbmor.options.schema import Convert
from tbmor.options.values import EXAMPLE
from tbmor.systems.admissible import range_of
from tbmor.systems.notation import FrequencyUnit
from tbmor.systems.ranges import ErrorScales, InputRange, check_pairs
from tbmor.systems.result_errors import by_output_and_result
from tbmor.systems.system import BilinearSystem

AUTO = "auto"
CHAINS = "chains"  # what runs in place of a method when explicit chains are given
METHODS = (*RECIPES, AUTO)
DEFAULT_TOLERANCE = 1e-3
DEFAULT_POINTS = 10


def _read_chain(value: Any) -> Chain:
    """One table ``[[reduction.right]]`` or ``[[reduction.left]]`` of a job file."""

    def or_all(convert: Convert) -> Convert:
        return lambda x: ALL if isinstance(x, str) and schema.word(x) == ALL else convert(x)

    vector = schema.each(values.number)
    known = {
        "points": vector,
        "direction": or_all(vector),
        "scalings": or_all(schema.each(or_all(vector))),
        "derivatives": schema.each(values.whole),
    }
    table = schema.table(value, known)
    schema.require(table, "points")
    return Chain(**table)


def _check_chains(_flag: str, chains: Any) -> Sequence[Chain]:
    if not isinstance(chains, Sequence) or not all(isinstance(x, Chain) for x in chains):
        raise InputError("right and left must be lists of tbmor.Chain")
    return chains


def _check_range(_flag: str, pairs: Any) -> Any:
    if isinstance(pairs, str) and pairs.lower() == EXAMPLE:
        return EXAMPLE
    return check_pairs(pairs)


_CHAINS_OF_A_SIDE = Option(
    "explicit chains, in place of a method",
    schema.each(_read_chain),
    form=Form.NO_FLAG,
    check=_check_chains,
)


@dataclass(frozen=True)
class Settings:
    """The options of :func:`tbmor.reduce`, checked as far as that needs no model.

    Each is also a flag of ``tbmor run``, and a key under ``[reduction]`` in a job file.
    """

    method: Annotated[
        str | None,
        Option(
            "auto (default), which works to a tolerance; or a recipe, which interpolates at "
            f"fixed points: {', '.join(RECIPES)}",
            schema.word,
            "NAME",
            check=checks.one_of("method", METHODS),
        ),
    ] = None
    band: Annotated[
        tuple[float, float] | None,
        Option(
            "the frequencies that matter, in rad/s or as in 10Hz 2kHz; without a band, auto "
            "holds the tolerance however fast or slowly the inputs change",
            schema.each(values.frequency),
            "LO HI",
            form=Form.PAIR,
            read_word=values.frequency,
            check=lambda _flag, band: check_band(band),
        ),
    ] = None
    input_range: Annotated[
        Any,  # pairs (low, high), in order or by name; or EXAMPLE
        Option(
            "LOW:HIGH for each input or for all, as in 0:100,1 or h=5:9; or example. For a "
            "tolerance, a bilinear model needs this or a --band",
            values.input_range,
            "RANGES",
            check=_check_range,
            methods=(AUTO,),
        ),
    ] = None
    tolerance: Annotated[
        float | None,
        Option(
            f"the relative error that auto may leave (default {DEFAULT_TOLERANCE:g})",
            values.real,
            "T",
            check=checks.fraction,
            methods=(AUTO,),
        ),
    ] = None
    absolute_tolerance: Annotated[
        Any,  # one number, or one for each output; a tuple once it is checked
        Option(
            "the error that auto may leave, in the outputs' units; one for all, or one for each",
            values.reals,
            "A",
            check=checks.positives,
            methods=(AUTO,),
        ),
    ] = None
    field: Annotated[
        bool,
        switch("hold the tolerances at every state, and save the basis", methods=(AUTO,)),
    ] = False
    order: Annotated[
        int | None,
        Option(
            "basis vectors to keep; with --tolerance, at most",
            values.whole,
            "R",
            check=checks.count(1, limits.COLUMNS),
        ),
    ] = None
    points: Annotated[
        int | None,
        Option(
            "log-spaced conjugate pairs; for auto, its first batch",
            values.whole,
            "Q",
            check=checks.count(1, limits.POINTS),
            methods=METHODS,
        ),
    ] = None
    levels: Annotated[
        int,
        Option(
            "transfer functions that a recipe interpolates (default 2)",
            values.whole,
            "K",
            check=checks.count(1, limits.LEVELS),
            methods=RECIPES,
        ),
    ] = 2
    derivatives: Annotated[
        int,
        Option(
            "a recipe's Hermite order at each level (default 0)",
            values.whole,
            "L",
            check=checks.count(0, limits.DERIVATIVES),
            methods=RECIPES,
        ),
    ] = 0
    two_sided: Annotated[
        bool | None,
        switch("also project from the left; by default a recipe does not, and auto chooses"),
    ] = None
    batch: Annotated[
        int | None,
        Option(
            "samples of auto at a time (default 6, or more on more ranks)",
            values.whole,
            "Q",
            check=checks.count(4, 256),
            methods=(AUTO,),
        ),
    ] = None
    seed: Annotated[
        int,
        Option(
            "the seed of random choices (default 0)",
            values.whole,
            "S",
            check=checks.count(0, 2**63 - 1),
        ),
    ] = 0
    right: Annotated[Sequence[Chain], _CHAINS_OF_A_SIDE] = ()
    left: Annotated[Sequence[Chain], _CHAINS_OF_A_SIDE] = ()
    frequency_unit: FrequencyUnit = FrequencyUnit.RADIANS  # no option: a band in hertz sets it

    def __post_init__(self) -> None:
        band_as_given = self.band
        check_options(self)
        if band_as_given is not None and unit_of_band(band_as_given) is FrequencyUnit.HERTZ:
            object.__setattr__(self, "frequency_unit", FrequencyUnit.HERTZ)
        if self.method is not None and self.kind == CHAINS:
            raise InputError("give either a method or explicit chains, not both")
        if self.unused():
            raise self._refusal(", ".join(self.unused()))

    @property
    def kind(self) -> str:
        """The method that runs: CHAINS if any are given, else the one named, else AUTO."""
        if self.right or self.left:
            return CHAINS
        return self.method or AUTO

    @property
    def one_sided(self) -> bool:
        """Whether ``auto`` has been told to keep W = V."""
        return self.kind == AUTO and self.two_sided is False

    @property
    def target(self) -> float | None:
        """The relative tolerance of ``auto``, or None if only the best model of an order is asked.

        If only an absolute tolerance is given, this is the default one. :meth:`box` then measures
        errors against absolute / target, so that the same comparison serves both kinds.
        """
        if self.tolerance is not None:
            return self.tolerance
        if self.order is not None and self.absolute_tolerance is None:
            return None
        return DEFAULT_TOLERANCE

    def unused(self) -> list[str]:
        """The flags that were given, but that the method cannot obey."""
        flags = []
        for name, option in options_of(self).items():
            can_obey = option.methods is None or self.kind in option.methods
            if not can_obey and getattr(self, name) != getattr(Settings, name):
                flags.append(option.flag)
        if self.kind == CHAINS and self.two_sided not in (None, bool(self.left)):
            flags.append("--two-sided" if self.two_sided else "--no-two-sided")
        return flags

    def _refusal(self, flags: str) -> InputError:
        if self.kind == CHAINS:
            return InputError(f"explicit chains cannot obey {flags}; leave out one or the other")
        other = "a recipe such as --method stt" if self.kind == AUTO else "--method auto"
        return InputError(
            f"the method {self.kind} cannot obey {flags}; remove that option, also from any job "
            f"file, or choose {other}"
        )

    def box(self, system: BilinearSystem) -> InputRange | None:
        """The range of the system's inputs and parameters, with the scales that errors over it
        are measured against; None if there is no range.
        """
        if self.kind != AUTO:
            return None
        box = range_of(system, self._pairs(system))
        if self.absolute_tolerance is None and not self.field:
            return box
        if self.absolute_tolerance is not None and (box is None or np.any(box.separate)):
            raise InputError("--absolute-tolerance needs the inputs' sizes; give --input-range")
        if box is None:
            raise InputError("--field holds the tolerance over a range; give --input-range")
        return replace(box, scales=self._scales(system))

    def _pairs(self, system: BilinearSystem) -> Any:
        """The ranges as ``range_of`` takes them."""
        if self.input_range == EXAMPLE:
            scenario = scenario_of(system)
            if scenario is None:
                raise InputError("this model has no range of its own; give --input-range=LOW:HIGH")
            return scenario.input_range
        needs_a_range = self.absolute_tolerance is not None or self.field
        has_inputs = system.given[: system.m - len(system.parameters)].any()
        if self.input_range is None and needs_a_range and not has_inputs:
            return {}  # a complete range, since there is no input to give one for
        return self.input_range

    def _scales(self, system: BilinearSystem) -> ErrorScales:
        """What errors are divided by before they are compared with ``target``.

        For an absolute tolerance that is at most absolute / target. A field gets the smallest.
        """
        field_index = system.p if self.field else None  # the field is measured as one more output
        absolute = self.absolute_tolerance
        if absolute is None:
            return ErrorScales(relative=True, field=field_index)
        count = len(system.delivered_ports)
        if len(absolute) not in (1, count):
            raise InputError(
                f"--absolute-tolerance has {len(absolute)} entries, but the model has "
                f"{count} outputs; give one for each, or one for all"
            )
        limits = np.resize(absolute, count) / np.float64(self.target)
        # A hidden output has no tolerance of its own; the results that use it tighten this one.
        of_rows, of_results = by_output_and_result(system, limits, hidden=limits.max())
        also_relative = self.tolerance is not None
        with_field = np.r_[of_rows, limits.min()]
        return ErrorScales(also_relative, with_field, field_index, result_limits=of_results)

    def walks(self, system: BilinearSystem, real: bool, inputs: int | None = None) -> list[Walk]:
        """The chains of a recipe, or the explicit ones, checked against the system.

        Parameters
        ----------
        real
            Whether the system is real, so that a column gives a real and an imaginary part.
        inputs
            The number of the user's inputs, if the system has one more for its initial state.
        """
        m = inputs or system.m
        if self.kind == CHAINS:
            right = list(self.right)
            left = list(self.left)
        else:
            right, left = self._recipe(self._point_count(system, m), m, system.p, real)
        walks = _walks_of(system, right, left, m)
        parts = 2 if real else 1
        most = len(system.initial) + parts * max(_columns(walks))
        if self.order is not None and self.order > most:
            raise InputError(
                f"--order {self.order} exceeds the {most} columns that these points give; "
                "lower it, or raise --points"
            )
        return walks

    def _point_count(self, system: BilinearSystem, m: int) -> int:
        """The conjugate pairs of a recipe: as asked, or as many as the order needs."""
        if self.points is not None:
            return self.points
        if self.order is None:
            return DEFAULT_POINTS
        right, left = self._recipe(1, m, system.p, real=True)
        columns_of_a_point, _ = _columns(_walks_of(system, right, left, m))
        return math.ceil(self.order / (2 * columns_of_a_point))

    def _recipe(self, points: int, m: int, p: int, real: bool) -> tuple[list[Chain], list[Chain]]:
        band = self.band or (1.0, 1.0)  # until one is estimated, any band serves to count columns
        return recipe(
            self.kind,
            frequencies(band, points),
            m=m,
            p=p,
            real=real,
            levels=self.levels,
            derivatives=self.derivatives,
            two_sided=bool(self.two_sided),
            seed=self.seed,
        )

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for the report and for the identity of checkpoints."""
        return {name: getattr(self, name) for name in options_of(self)} | {
            "method": self.kind,
            "two_sided": self.two_sided if self.kind == AUTO else bool(self.two_sided),
            "right": [chain.as_dict() for chain in self.right],
            "left": [chain.as_dict() for chain in self.left],
        }


def unit_of_band(band: Any) -> FrequencyUnit:
    """The unit in which a valid band is written."""
    in_hertz = any(isinstance(end, str) and end.strip().lower().endswith("hz") for end in band)
    return FrequencyUnit.HERTZ if in_hertz else FrequencyUnit.RADIANS


def _walks_of(system: BilinearSystem, right: list[Chain], left: list[Chain], m: int) -> list[Walk]:
    if m < system.m:
        right, left = with_initial_state(right, left, m)
    return make_walks(system, right, left)


def _columns(walks: Sequence[Walk]) -> tuple[int, int]:
    """How many columns the right walks give, and the left ones."""
    right = sum(walk.columns for walk in walks if not walk.left)
    left = sum(walk.columns for walk in walks if walk.left)
    return right, left
