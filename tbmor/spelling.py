"""Numbers as people and Fortran programs spell them."""

import re

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[+-]?\d)|(?=[+-]\d{3}\b))")


def plain_numbers(text: str) -> str:
    """Respell Fortran's 1.5D+02 and 1.5-100, and a typeset minus or space, as Python reads them."""
    if not text.isascii():
        text = text.replace("\u2212", "-").replace("\u00a0", " ")
    return _FORTRAN_EXPONENT.sub("e", text)
