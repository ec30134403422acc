"""Square waves in the bilinear inputs that pump a small model's resonances.

A bilinear input couples two modes k and l, with the poles λ_k and λ_l, if it switches at the
difference of their frequencies. For a mode and its conjugate, that is twice its own frequency.
Averaged over a period, their amplitudes then follow the matrix

    ⎡ Re λ_k    c_kl  ⎤
    ⎣  c_lk    Re λ_l ⎦ ,    with c = 2/π times the inputs' half swing in modal coordinates

(Nayfeh and Mook, Nonlinear Oscillations, 1979, chapter 5). That only suggests a wave. It is proven
to pump the model if the map of one period has an eigenvalue outside the unit circle.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.analysis.integration.local import Local
from tbmor.analysis.worst_case.maps import Maps
from tbmor.engines.team import hermitian
from tbmor.systems.matrices import Array

_PAIRS = 4  # of modes, for which a wave is suggested
_HIGHEST_HARMONIC = 7  # if the pumping frequency is too fast, a wave may be so many times slower
_NEUTRAL = 1e-6  # of an eigenvalue's modulus: a conserved quantity and its rounding


class SquareWave(NamedTuple):
    """The inputs are ``first`` for half a period, and ``second`` for the other half."""

    first: Array
    second: Array
    half_period: float

    @property
    def frequency(self) -> float:
        return math.pi / self.half_period

    def pumps(self, model: Local) -> bool:
        there, back = (_state_map(model, self.half_period, u) for u in (self.first, self.second))
        period = back @ there
        return not np.isfinite(period).all() or abs(la.eigvals(period)).max() > 1 + _NEUTRAL


def suspect_waves(
    model: Local, low: Array, high: Array, hold: float, fastest: float
) -> list[SquareWave]:
    """The waves that come nearest to pumping a model without delays.

    Args:
        model: Small and dense.
        low: The low ends of the inputs.
        high: Their high ends; the same for inputs that do not switch.
        hold: The shortest half period that is admissible.
        fastest: The highest frequency of a resonance that is looked at.
    """
    switching = np.flatnonzero(low != high)
    poles, couplings = _modal_couplings(model, low, high, 1 / fastest)
    if not len(poles):
        return []

    # Each input swings in the direction that adds to the coupling of the strongest one.
    strongest = np.take_along_axis(couplings, abs(couplings).argmax(axis=0)[None], axis=0)
    signs = np.where((couplings * strongest.conj()).real < 0, -1, 1)
    forth = (signs * couplings).sum(axis=0)
    back = (signs * couplings.swapaxes(1, 2)).sum(axis=0)

    differences = poles.imag[:, None] - poles.imag
    harmonics = 2 * np.ceil((hold * differences / np.pi - 1) / 2).clip(0) + 1
    strengths = (2 / np.pi) * np.sqrt(forth * back).real / harmonics
    decays = np.sqrt(abs(np.outer(poles.real, poles.real))).clip(_NEUTRAL * fastest)
    is_possible = (differences > decays) & (harmonics <= _HIGHEST_HARMONIC)
    threats = np.where(is_possible, strengths / decays, 0)  # above about one, a pair grows

    waves = []
    for pair in np.argsort(-threats, axis=None, kind="stable")[:_PAIRS]:
        k, other = np.unravel_index(pair, threats.shape)
        if threats[k, other] > 0:
            is_reversed = np.isin(np.arange(len(low)), switching[signs[:, k, other] < 0])
            first, second = np.where(is_reversed, [low, high], [high, low])
            waves.append(
                SquareWave(first, second, harmonics[k, other] * np.pi / differences[k, other])
            )
    return waves


def _modal_couplings(model: Local, low: Array, high: Array, length: float) -> tuple[Array, Array]:
    """The poles in the middle of the range, and for each input that switches what half its swing
    adds to the matrix of those modes. Both come from maps of this short ``length``.
    """
    middle = (low + high) / 2
    multipliers, left, right = la.eig(_state_map(model, length, middle), left=True)
    lasting = abs(multipliers) > 1 / math.e  # the others die within one such segment
    poles = np.log(multipliers[lasting]) / length
    right = right[:, lasting]
    left = hermitian(left[:, lasting])
    to_modes = np.linalg.pinv(left @ right) @ left
    half_way = np.exp(poles * length / 2)  # at which a change acts, on average

    couplings = []
    for j in np.flatnonzero(low != high):
        is_input = np.arange(len(low)) == j
        up, down = (_state_map(model, length, np.where(is_input, x, middle)) for x in (high, low))
        change = to_modes @ (up - down) @ right / (2 * length)
        couplings.append(change / np.outer(half_way, half_way))
    return poles, np.array(couplings)


def _state_map(model: Local, length: float, u: Array) -> Array:
    """Takes the column (x, x′, …) across a segment with the inputs u, and without any load."""
    to_state = Maps(model).of_segment(length, model.system.laws.complete(u)).to_state
    return to_state[: to_state.shape[1]].T
