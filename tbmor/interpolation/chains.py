"""Chains: the data of one interpolation condition and of those below it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbmor import limits
from tbmor.errors import InputError
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

ALL = "all"


class Chain:
    """One set of interpolation conditions, for ``right`` or ``left`` of :func:`reduce`.

    On both sides, the points and scalings come in the order of the arguments of G_k. ``"all"``
    stands for every unit vector, as the direction, as ``scalings`` or as one scaling vector. That
    gives the blockwise and the matrix forms of interpolation.

    Args:
        points: The points σ_1 … σ_k in the complex plane.
        direction: The vector b with m entries for a right chain, or c with p entries for a left
            one.
        scalings: The vectors d_1 … d_{k−1} between the levels, with m entries each.
        derivatives: For each point, the order up to which derivatives are matched. By default none
            are.

    Example:
        >>> chain = tbmor.Chain([1j, 2j], direction=[1, 0], scalings=[[1, 1]])
        >>> tbmor.reduce(tbmor.example("mass-spring", 50), right=[chain]).n
        4
    """

    def __init__(
        self,
        points: Sequence[complex] | complex,
        direction: ArrayLike | None = ALL,
        scalings: Sequence[ArrayLike | None] | str | None = ALL,
        derivatives: Sequence[int] | None = None,
    ) -> None:
        self.points = tuple(complex(s) for s in _vector(points, "points"))
        k = len(self.points)
        limits.check_count("the number of points in a chain", k, 1, limits.LEVELS)
        self.direction = _vector_or_all(direction, "direction")
        if scalings is None or isinstance(scalings, str):
            scalings = [_vector_or_all(scalings, "scalings")] * (k - 1)
        if not isinstance(scalings, Collection) or len(scalings) != k - 1:
            raise InputError(f"a chain of {k} points needs a list of {k - 1} vectors in scalings")
        self.scalings = tuple(_vector_or_all(d, "scalings") for d in scalings)
        if derivatives is not None and (
            not isinstance(derivatives, Collection) or len(derivatives) != k
        ):
            raise InputError(f"a chain of {k} points needs a list of {k} numbers in derivatives")
        self.derivatives = (0,) * k if derivatives is None else tuple(derivatives)
        for order in self.derivatives:
            limits.check_count("derivatives", order, 0, limits.DERIVATIVES)

    def mirrors(self, other: "Chain") -> bool:
        """Whether the chains differ in their directions at most, as Theorem 3 requires."""
        ours, theirs = self.as_dict(), other.as_dict()
        return all(ours[key] == theirs[key] for key in ("points", "scalings", "derivatives"))

    def as_dict(self) -> dict[str, Any]:
        """The chain as a job file spells it."""
        return {
            "points": _spell(np.array(self.points)),
            "direction": _spell(self.direction),
            "scalings": [_spell(d) for d in self.scalings],
            "derivatives": [int(order) for order in self.derivatives],
        }

    def __repr__(self) -> str:
        return f"Chain({', '.join(f'{key}={value}' for key, value in self.as_dict().items())})"


@dataclass(frozen=True, eq=False)
class Walk:
    """A chain on its side of the projection. Left chains are walked from their last point.

    ``continued`` holds states in which other chains have ended; each gives the first level a
    further column. ``guess`` is where an iterative solve of the first level starts. Both are blocks
    on the rows of the team that walks the chain.
    """

    chain: Chain
    left: bool
    m: int
    p: int
    continued: Array | None = None
    guess: Array | None = None
    before: Array | None = None  # the inputs of those other chains, if not the frozen ones

    def __post_init__(self) -> None:
        side, ports = ("left", "outputs") if self.left else ("right", "inputs")
        b = self.chain.direction
        if b is not None and len(b) != self.ports:
            raise InputError(
                f"a {side} chain's direction has {len(b)} entries for {self.ports} {ports}"
            )
        if b is not None and not b.any():
            raise InputError(f"a {side} chain's direction is zero")
        for d in self.chain.scalings:
            if d is not None and len(d) != self.m:
                raise InputError(f"a scaling vector has {len(d)} entries for {self.m} inputs")

    @property
    def ports(self) -> int:
        return self.p if self.left else self.m

    @property
    def directions(self) -> Array:
        b = self.chain.direction
        return np.eye(self.ports) if b is None else b[:, None]

    @property
    def points(self) -> tuple[complex, ...]:
        return self.chain.points[:: -1 if self.left else 1]

    @property
    def derivatives(self) -> tuple[int, ...]:
        return self.chain.derivatives[:: -1 if self.left else 1]

    def scalings(self, level: int) -> Array:
        """As rows, the scaling vectors that lead from ``level``, counted from 0, to the next."""
        d = self.chain.scalings[-1 - level if self.left else level]
        return np.eye(self.m) if d is None else d[None, :]

    @property
    def widths(self) -> list[int]:
        """The number of columns for each order of derivative, level by level."""
        widths = [self.ports if self.chain.direction is None else 1]
        if self.continued is not None:
            widths[0] += self.continued.shape[1]
        for d in self.chain.scalings[:: -1 if self.left else 1]:
            widths.append(widths[-1] * (self.m if d is None else 1))
        return widths

    @property
    def columns(self) -> int:
        return sum(w * (int(top) + 1) for w, top in zip(self.widths, self.derivatives, strict=True))


def make_walks(system: BilinearSystem, right: Sequence[Chain], left: Sequence[Chain]) -> list[Walk]:
    """Check the chains against the system, and refuse a request whose columns explode."""
    if not right and not left:
        raise InputError("there is no chain to interpolate along")
    walks = [Walk(chain, False, system.m, system.p) for chain in right]
    walks += [Walk(chain, True, system.m, system.p) for chain in left]
    for side in (False, True):
        count = sum(walk.columns for walk in walks if walk.left == side)
        if count > limits.COLUMNS:
            shown = f"{count:,}" if count < 10**9 else f"over 10^{len(str(count)) - 1}"
            raise InputError(
                f"this request has {shown} columns, and the limit is {limits.COLUMNS:,}; "
                "lower --levels, --points or --derivatives, or use --method stt"
            )
    return walks


def with_initial_state(
    right: Sequence[Chain], left: Sequence[Chain], m: int
) -> tuple[list[Chain], list[Chain]]:
    """The chains for m inputs and a further one, which is linear. It gets a twin of each right
    chain, so that the free response is interpolated wherever the forced one is.
    """

    def padded(vector: Array | None) -> Array | None:
        return vector if vector is None or len(vector) != m else np.r_[vector, 0]

    def like(chain: Chain, direction: Array | None) -> Chain:
        return Chain(chain.points, direction, list(map(padded, chain.scalings)), chain.derivatives)

    twins = [like(chain, np.eye(m + 1)[m]) for chain in right if chain.direction is not None]
    wider = [like(chain, padded(chain.direction)) for chain in right]
    return wider + twins, [like(chain, chain.direction) for chain in left]


def _vector(value: Any, name: str) -> Array:
    try:
        vector = np.atleast_1d(np.array(value, complex))
    except (TypeError, ValueError, OverflowError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(f"a chain's {name} must be a list of finite numbers, not {value!r}")
    return vector


def _vector_or_all(value: Any, name: str) -> Array | None:
    every = value is None or (isinstance(value, str) and value.lower() == ALL)
    return None if every else _vector(value, name)


def _spell(vector: Array | None) -> Any:
    if vector is None:
        return ALL
    return [repr(z).strip("()") if z.imag else z.real for z in map(complex, vector)]
