"""The automatic method's history. Every run draws it, so this takes Pillow: loading Matplotlib and
laying out one figure would hold all ranks for two seconds.
"""

import io
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from PIL import Image, ImageDraw, ImageFont

_SIZE, _LEFT, _RIGHT, _TOP, _BOTTOM = (
    (1320, 880),
    140,
    1280,
    60,
    770,
)  # pixels, before they are halved
_TICKS = 8  # along an axis, at most
_DECADES = 17  # on either side of one, within which an error is shown
_SERIES = {
    "intermediate_error": ("surrogate, at unseen samples", "#1f77b4"),
    "err_G1": ("reduced model, estimate for G1", "#ff7f0e"),
    "err_G2": ("reduced model, estimate for G2", "#2ca02c"),
    "err_range": ("reduced model, estimate over the range", "#d62728"),
}


def history_plot(history: Sequence[Mapping[str, Any]], tolerance: float | None) -> bytes:
    """The errors of the automatic method's two models, against the factorisations spent."""
    curves = {
        style: [(x["factorisations"], _decade(x[key])) for x in history if x.get(key) is not None]
        for key, style in _SERIES.items()
    }
    width = 1.05 * max(x["factorisations"] for x in history)
    curves["tolerance", "black"] = [(x, _decade(tolerance)) for x in (0, width) if tolerance]
    heights = [y for points in curves.values() for _, y in points]
    low, high = math.floor(min(heights) - 0.1), math.ceil(max(heights) + 0.1)
    image = Image.new("RGB", _SIZE, "white")
    draw, font = ImageDraw.Draw(image), _font()

    def at(x: float, y: float) -> tuple[float, float]:
        return _LEFT + (_RIGHT - _LEFT) * x / width, _TOP + (_BOTTOM - _TOP) * (high - y) / (
            high - low
        )

    def write(x: float, y: float, text: str, share: float, colour: str = "black") -> None:
        draw.text((x - share * draw.textlength(text, font), y - 14), text, colour, font)

    for y in range(low, high + 1, -(-(high - low) // _TICKS)):
        draw.line([at(0, y), at(width, y)], "#e0e0e0", 2)
        write(_LEFT - 12, at(0, y)[1], f"1e{y}", 1)
    for x in range(0, int(width) + 1, math.ceil(width / _TICKS)):
        draw.line([at(x, low), at(x, high)], "#e0e0e0", 2)
        write(at(x, low)[0], _BOTTOM + 26, str(x), 0.5)
    draw.rectangle((_LEFT, _TOP, _RIGHT, _BOTTOM), None, "black", 2)
    write((_LEFT + _RIGHT) / 2, _BOTTOM + 72, "large factorisations", 0.5)
    write(_LEFT, _TOP - 30, "largest relative error", 0)
    for row, ((label, colour), points) in enumerate(x for x in curves.items() if x[1]):
        draw.line(pixels := [at(*point) for point in points], colour, 4)
        for column, line in pixels if label != "tolerance" else ():
            draw.ellipse((column - 9, line - 9, column + 9, line + 9), colour)
        write(_LEFT + 20, _BOTTOM - 30 - 36 * row, label, 0, colour)
    image.reduce(2).save(content := io.BytesIO(), "png")
    return content.getvalue()


def _decade(error: float) -> float:
    return (
        math.log10(min(max(error, 10.0**-_DECADES), 10.0**_DECADES)) if error == error else _DECADES
    )


def _font() -> Any:
    with suppress(OSError, ImportError):
        return ImageFont.truetype("DejaVuSans.ttf", 24)
    with suppress(TypeError):  # an older Pillow has one size
        return ImageFont.load_default(24)
    return ImageFont.load_default()
