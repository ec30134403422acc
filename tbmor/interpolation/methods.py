"""The paper's four recipes, as chains."""

import re
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.interpolation.chains import ALL, Chain
from tbmor.systems.matrices import Array

RECIPES = ("mtx", "bwt", "sft", "stt")
_PREFIXES = {"m": 1e-3, "": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def check_band(band: Any) -> tuple[float, float]:
    try:
        (low, unit), (high, other) = map(_frequency, band)
    except (TypeError, ValueError):
        raise InputError(f"--band takes two frequencies, not {band!r}") from None
    if unit != other:
        raise InputError("give both ends of --band in Hz, as in 10Hz 2kHz, or both in rad/s")
    if not 1e-100 <= low <= high <= 1e100:
        raise InputError(f"--band needs finite frequencies 0 < LO <= HI, not {low:g} and {high:g}")
    return low, high


def _frequency(value: Any) -> tuple[float, bool]:
    """In rad/s, from a number or from text such as ``2.5 kHz``; and whether it was in hertz."""
    if not isinstance(value, str):
        return float(value), False
    if match := re.fullmatch(r"(.+?)\s*([mkKMG]?)[hH][zZ]", value.strip()):
        return 2 * np.pi * float(match[1]) * _PREFIXES[match[2]], True
    return float(value.strip().removesuffix("rad/s")), False


def frequencies(band: tuple[float, float], count: int) -> Array:
    """``count`` log-spaced frequencies over the band; a single one at its geometric mean."""
    low, high = band
    return np.geomspace(low, high, count) if count > 1 else np.array([np.sqrt(low * high)])


def recipe(
    method: str,
    omegas: Array,
    *,
    m: int,
    p: int,
    real: bool,
    levels: int = 2,
    derivatives: int = 0,
    two_sided: bool = False,
    seed: int = 0,
) -> tuple[list[Chain], list[Chain]]:
    """The right and left chains that interpolate at ±iω, with one point for all levels.

    ======  ==========  ===============
    method  directions  scaling vectors
    ======  ==========  ===============
    sft     b, c        all ones
    stt     b, c        b
    bwt     b, c        every unit vector
    mtx     every one   every unit vector
    ======  ==========  ===============

    b and c are uniform on [0, 1] and normalised. They follow from the seed and the frequency's
    index alone. A real model gets one chain for each pair: its basis serves the conjugate too.
    """
    right, left = [], []
    for index, omega in enumerate(omegas):
        generator = np.random.default_rng([seed, index])
        b, c = (x / np.linalg.norm(x) for x in (generator.random(m), generator.random(p)))
        scalings = [{"sft": np.ones(m), "stt": b}.get(method, ALL)] * (levels - 1)
        orders = [derivatives] * levels
        for s in (1j * omega,) if real else (1j * omega, -1j * omega):
            right.append(Chain([s] * levels, ALL if method == "mtx" else b, scalings, orders))
            left.append(Chain([s] * levels, ALL if method == "mtx" else c, scalings, orders))
    return right, left if two_sided else []
