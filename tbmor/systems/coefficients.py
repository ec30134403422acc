"""The scalar functions of s that multiply constant matrices."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

from tbmor import limits
from tbmor.errors import InputError


@dataclass(frozen=True)
class Monomial:
    """The coefficient ``scale · s^power · exp(−delay·s)``. The power may be fractional."""

    scale: complex = 1.0
    power: float = 0
    delay: float = 0.0

    def __post_init__(self) -> None:
        if not all(cmath.isfinite(x) for x in (self.scale, self.power, self.delay)):
            raise InputError(f"a term's scale, power and delay must be finite, not {self}")
        if abs(self.power) > limits.POWER:
            raise InputError(f"a power of s must be within ±{limits.POWER}, not {self.power:g}")
        if self.delay < 0:
            raise InputError(f"a delay cannot be negative, but one is {self.delay:g}")

    @property
    def real(self) -> bool:
        """Whether conjugating s conjugates the value."""
        return complex(self.scale).imag == 0

    @property
    def integral(self) -> bool:
        """Whether the power stands for a whole number of time derivatives."""
        return self.power >= 0 and float(self.power).is_integer()

    def times(self, factor: complex) -> "Monomial":
        return Monomial(factor * self.scale, self.power, self.delay)

    def __call__(self, s: complex, order: int = 0) -> complex:
        """Return the derivative of the given order at s."""
        total, falling = 0j, 1.0
        for i in range(order + 1):  # Leibniz: i derivatives fall on the power
            weight = math.comb(order, i) * falling * (-self.delay) ** (order - i)
            if weight:
                total += weight * complex(s) ** (self.power - i)
            falling *= self.power - i
        return self.scale * total * cmath.exp(-self.delay * s)

    def __str__(self) -> str:
        factors = [] if self.scale in (1, -1) else [format_number(self.scale)]
        if self.power:
            factors.append("s" if self.power == 1 else f"s^{self.power:g}")
        if self.delay:
            factors.append(f"exp(-{self.delay:g}s)")
        return "-" * (self.scale == -1) + "".join(f"{factor}*" for factor in factors)


@dataclass(frozen=True)
class Relaxing:
    """The coefficient ``factor(s) · sτ / (1 + sτ)`` of a Prony term, with τ for its ``time``.

    The term acts in full on what is faster than τ, and fades at rest.
    """

    factor: Monomial
    time: float

    def __post_init__(self) -> None:
        if not 0 < self.time < math.inf:
            raise InputError(f"a relaxation must be a positive time, not {self.time:g}")

    @property
    def real(self) -> bool:
        """Whether conjugating s conjugates the value."""
        return self.factor.real

    def times(self, factor: complex) -> "Relaxing":
        return Relaxing(self.factor.times(factor), self.time)

    def __call__(self, s: complex, order: int = 0) -> complex:
        """Return the derivative of the given order at s."""
        lag = 1 / (1 + complex(s) * self.time)
        total = self.factor(s, order) * s * self.time * lag
        for i in range(1, order + 1):  # Leibniz: i derivatives fall on 1 − lag
            slope = -math.factorial(i) * (-self.time * lag) ** i * lag
            total += math.comb(order, i) * slope * self.factor(s, order - i)
        return total

    def __str__(self) -> str:
        return f"{self.factor}{self.time:g}*s/(1+{self.time:g}*s)*"


@dataclass(frozen=True)
class Analytic:
    """A user's own coefficient: ``function(s, order)`` is its derivative of that order at s."""

    function: Callable[[complex, int], complex]

    @property
    def real(self) -> bool:
        """Whether conjugating s conjugates the value, judged at two points off the axes."""
        return all(
            cmath.isclose(self(s.conjugate()), self(s).conjugate(), rel_tol=1e-13)
            for s in (0.618 + 1.303j, 0.029 + 0.077j)
        )

    def times(self, factor: complex) -> "Analytic":
        return Analytic(lambda s, order: factor * self.function(s, order))

    def __call__(self, s: complex, order: int = 0) -> complex:
        return complex(self.function(s, order))

    def __str__(self) -> str:
        return f"{getattr(self.function, '__name__', 'f')}(s)*"


Coefficient = Monomial | Relaxing | Analytic


def coefficient_of(
    scale: complex, power: float, delay: float, relaxation: float | None = None
) -> Monomial | Relaxing:
    """From the numbers that a user or a file gives."""
    monomial = Monomial(scale, power, delay)
    return monomial if relaxation is None else Relaxing(monomial, relaxation)


def format_number(z: complex) -> str:
    """Write a point or a scale for a message: ``2``, ``3i`` or ``(0.5+1i)``."""
    z = complex(z)
    if not z.imag:
        return f"{z.real:.6g}"
    return f"({z.real:.6g}{z.imag:+.6g}i)" if z.real else f"{z.imag:.6g}i"
