"""What a user asks of a reduction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.errors import InputError
from tbmor.examples import scenario_of
from tbmor.interpolation.chains import Chain, Walk, make_walks, with_initial_state
from tbmor.interpolation.methods import RECIPES, check_band, frequencies, recipe
from tbmor.systems.admissible import range_of
from tbmor.systems.ranges import ErrorScales, InputRange, check_pairs
from tbmor.systems.system import BilinearSystem

METHODS = (*RECIPES, "auto")
EXAMPLE = "example"
DEFAULT_TOLERANCE = 1e-3
DEFAULT_POINTS = 10
_RECIPE_ONLY = ("levels", "derivatives")
_AUTO_ONLY = ("tolerance", "absolute_tolerance", "input_range", "field", "batch")


@dataclass(frozen=True)
class Settings:
    """The options of :func:`tbmor.reduce`, checked as far as that needs no model."""

    method: str | None = None
    band: tuple[float, float] | None = None
    points: int | None = None
    levels: int = 2
    derivatives: int = 0
    two_sided: bool | None = None  # None: one side for a recipe, and the better choice for auto
    order: int | None = None
    tolerance: float | None = None
    seed: int = 0
    right: Sequence[Chain] = ()
    left: Sequence[Chain] = ()
    input_range: Any = None  # pairs (low, high), in order or by name; or "example"
    batch: int | None = None  # the automatic method's samples at a time; None: by the ranks
    absolute_tolerance: Any = None  # in the outputs' units: one number, or one for each
    field: bool = False  # whether the tolerances hold at every state too

    def __post_init__(self) -> None:
        if self.method is not None and self.method not in METHODS:
            raise InputError(
                f"there is no method {self.method!r}; choose from {', '.join(METHODS)}"
            )
        if self.band is not None:
            object.__setattr__(self, "band", check_band(self.band))
        if isinstance(self.input_range, str) and self.input_range.lower() == EXAMPLE:
            object.__setattr__(self, "input_range", EXAMPLE)
        elif self.input_range is not None:
            object.__setattr__(self, "input_range", check_pairs(self.input_range))
        for name, low, high in (
            ("points", 1, limits.POINTS),
            ("levels", 1, limits.LEVELS),
            ("derivatives", 0, limits.DERIVATIVES),
            ("order", 1, limits.COLUMNS),
            ("batch", 4, 256),
            ("seed", 0, 2**63 - 1),
        ):
            if (value := getattr(self, name)) is not None:
                limits.check_count(f"--{name}", value, low, high)
                object.__setattr__(self, name, int(value))
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise InputError(f"--tolerance must lie between 0 and 1, not {tolerance!r}")
        if (absolute := self.absolute_tolerance) is not None:
            values = (
                list(absolute) if isinstance(absolute, list | tuple | np.ndarray) else [absolute]
            )
            numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
            if not (values and numbers and all(0 < x < math.inf for x in values)):
                raise InputError(f"--absolute-tolerance takes positive numbers, not {absolute!r}")
            object.__setattr__(self, "absolute_tolerance", tuple(map(float, values)))
        for side in (self.right, self.left):
            if not isinstance(side, Sequence) or not all(isinstance(c, Chain) for c in side):
                raise InputError("right and left must be lists of tbmor.Chain")
        if self.method is not None and (self.right or self.left):
            raise InputError("give either a method or explicit chains, not both")
        if unused := self.unused():
            raise InputError(self._refusal_of(unused))

    @property
    def kind(self) -> str:
        """The method that runs: ``chains`` if any are given, else the one named, else ``auto``."""
        if self.right or self.left:
            return "chains"
        return self.method or "auto"

    @property
    def one_sided(self) -> bool:
        """Whether ``auto`` has been told to keep W = V."""
        return self.kind == "auto" and self.two_sided is False

    @property
    def target(self) -> float | None:
        """The tolerance of ``auto``. An order alone asks for the best model of that order, and an
        absolute tolerance alone counts as the default one of a scale that follows from it.
        """
        asked = self.absolute_tolerance or not self.order
        return self.tolerance or (DEFAULT_TOLERANCE if asked else None)

    def box(self, system: BilinearSystem) -> InputRange | None:
        """The range of inputs and parameters, checked against the system; None without one."""
        pairs = self.input_range
        if pairs == EXAMPLE:
            if (scenario := scenario_of(system)) is None:
                raise InputError("this model has no range of its own; give --input-range=LOW:HIGH")
            pairs = scenario.input_range
        if (
            pairs is None
            and (self.absolute_tolerance or self.field)
            and not system.given[: system.m - len(system.parameters)].any()
        ):
            pairs = {}
        box = range_of(system, pairs) if self.kind == "auto" or pairs else None
        if self.kind != "auto" or not (self.absolute_tolerance or self.field):
            return box
        if self.absolute_tolerance and (box is None or np.any(box.separate)):
            raise InputError("--absolute-tolerance needs the inputs' sizes; give --input-range")
        if box is None:
            raise InputError("--field holds the tolerance over a range; give --input-range")
        largest = None
        if absolute := self.absolute_tolerance:
            if len(absolute) not in (1, system.p):
                raise InputError(
                    f"--absolute-tolerance has {len(absolute)} entries, but the model has "
                    f"{system.p} outputs; give one for each, or one for all"
                )
            largest = np.r_[np.resize(absolute, system.p), min(absolute)] / self.target
        relative = bool(self.tolerance or not absolute)
        return replace(box, scales=ErrorScales(relative, largest, system.p if self.field else None))

    def unused(self) -> list[str]:
        """The flags that were given, but that the method cannot obey."""
        names: list[str] = []
        if self.kind != "auto":
            names += _AUTO_ONLY
        if self.kind not in RECIPES:
            names += _RECIPE_ONLY
        if self.kind == "chains":
            names.append("points")
            if self.two_sided != bool(self.left):
                names.append("two_sided")
        return [f"--{name.replace('_', '-')}" for name in self._given(names)]

    def _refusal_of(self, flags: list[str]) -> str:
        listed = ", ".join(flags)
        if self.kind == "chains":
            return f"explicit chains cannot obey {listed}; leave out one or the other"
        other = "a recipe such as --method stt" if self.kind == "auto" else "--method auto"
        return f"the method {self.kind} cannot obey {listed}; leave that out, or choose {other}"

    def _given(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    def walks(self, system: BilinearSystem, real: bool, inputs: int | None = None) -> list[Walk]:
        """The chains of a recipe, or the explicit ones, checked against the system.

        If the system has an input beyond the user's ``inputs``, that stands for the initial state.
        """
        parts, m = 2 if real else 1, inputs or system.m
        right, left = list(self.right), list(self.left)
        if self.kind != "chains":
            points = self.points or DEFAULT_POINTS
            if self.order and not self.points:
                one_point = replace(self, points=1, order=None).walks(system, True, inputs)
                each = sum(walk.columns for walk in one_point if not walk.left)
                points = math.ceil(self.order / (2 * each))
            right, left = recipe(
                self.kind,
                frequencies(self.band or (1.0, 1.0), points),
                m=m,
                p=system.p,
                real=real,
                levels=self.levels,
                derivatives=self.derivatives,
                two_sided=bool(self.two_sided),
                seed=self.seed,
            )
        if m < system.m:
            right, left = with_initial_state(right, left, m)
        walks = make_walks(system, right, left)
        most = len(system.initial) + parts * max(
            sum(w.columns for w in walks if w.left == side) for side in (False, True)
        )
        if self.order and self.order > most:
            raise InputError(
                f"--order {self.order} exceeds the {most} columns that these points give; "
                "lower it, or raise --points"
            )
        return walks

    def as_dict(self) -> dict[str, Any]:
        chains = {side: [c.as_dict() for c in getattr(self, side)] for side in ("right", "left")}
        sides = self.two_sided if self.kind == "auto" else bool(self.two_sided)
        return vars(self) | {"method": self.kind, "two_sided": sides} | chains
