"""The FMU itself: the generated ``model.h``, the sources beside it, and a binary of them."""

import hashlib
import io
import re
import textwrap
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tbmor.io.fmu.binaries import binaries
from tbmor.io.fmu.description import describe
from tbmor.io.fmu.equations import Equations, equations_of
from tbmor.io.fmu.formulas import functions_of
from tbmor.systems.admissible import known_bounds
from tbmor.systems.matrices import Array
from tbmor.systems.relaxation import with_internal_states
from tbmor.systems.system import BilinearSystem

_LOGGED = 40  # characters of a name, so that a message fits its buffer
_DEGREE, _POLE = 24, 17.0  # of the series in stepping.h, which then has ten digits


def encode(
    system: BilinearSystem, name: str, remarks: list[str], platforms: Sequence[str] | None = None
) -> bytes:
    """The archive's content. What it lacks is added to the ``remarks``."""
    system = with_internal_states(system).in_memory()
    equations = equations_of(system)
    identifier = re.sub(r"\W", "_", name, flags=re.ASCII)
    identifier = identifier if identifier[:1].isalpha() else f"model_{identifier}"
    model = _model_header(system, equations)
    guid = "{" + str(uuid.UUID(bytes=hashlib.sha256(model.encode()).digest()[:16])) + "}"
    model = f'#define GUID "{guid}"\n#define PREFIX {identifier}_\n' + model
    sources = {
        path.name: path.read_bytes() for path in sorted(Path(__file__).with_name("c").iterdir())
    }
    sources["model.h"] = model.encode()
    files = {"modelDescription.xml": describe(system, equations, identifier, guid)}
    files |= {f"sources/{name}": content for name, content in sources.items()}
    files |= binaries(sources, identifier, platforms, remarks)
    if equations.delays:
        remarks.append("the model has delays, so the FMU offers Co-Simulation only")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in files.items():
            archive.writestr(path, content)
    return stream.getvalue()


def _model_header(system: BilinearSystem, equations: Equations) -> str:
    delays = equations.delays or [0.0]
    constants = {
        "ORDER": equations.order,
        "LIVE": equations.live,
        "DIRECT": int(equations.direct),
        "FED_BACK": len(system.laws.sources),
        "DEGREE": equations.degree,
        "INPUTS": system.m,
        "OUTPUTS": system.p,
        "RESULTS": len(system.results),
        "TERMS": len(equations.terms),
        "RATE": float(equations.rate),
        "RINGING": float(equations.ringing),
        "SHORTEST_DELAY": delays[0],
        "LONGEST_DELAY": delays[-1],
        "SERIES_DEGREE": _DEGREE,
        "SERIES_POLE": _POLE,
    }
    arrays = {f"MATRIX_{i}": matrix for i, matrix in enumerate(equations.terms.values())} | {
        "FEEDTHROUGH": equations.feedthrough,
        "START_STATES": equations.start,
        "START_INPUTS": equations.inputs,
        "SERIES": _series(),
    }
    arrays |= dict(zip(("LOW", "HIGH"), np.nan_to_num(known_bounds(system)), strict=True))
    lines = [f"#define {name} {value!r}" for name, value in constants.items()]
    lines += [_array(name, values) for name, values in arrays.items()]
    lines.append("static const Term TERM[TERMS] = {")
    for i, (function, *numbers) in enumerate(equations.terms):
        lines.append(f"    {{'{function}', {', '.join(map(repr, numbers))}, MATRIX_{i}}},")
    sources = np.where(system.given, -1, -2)
    sources[np.flatnonzero(system.laws.fed)] = system.laws.sources
    lines += ["};", f"static const int SOURCE[INPUTS] = {{{', '.join(map(str, sources))}}};"]
    names = ", ".join(_string(x.name) for x in system.channels)
    return "\n".join(
        [*lines, f"static const char *const NAME[INPUTS] = {{{names}}};", *functions_of(system), ""]
    )


def _string(name: str) -> str:
    """For the log, in which % and # have a meaning. Every byte is written as a number."""
    text = name[:_LOGGED].replace("%", "%%").replace("#", "##")
    return '"' + "".join(f"\\{byte:03o}" for byte in text.encode()) + '"'


def _array(name: str, values: Array) -> str:
    """By columns, with every digit."""
    numbers = [repr(x) for x in np.ravel(values, order="F").astype(float).tolist()]
    rows = "\n".join(", ".join(numbers[i : i + 4]) + "," for i in range(0, len(numbers), 4))
    return f"static const double {name}[] = {{\n{textwrap.indent(rows, '    ')}\n}};"


def _series() -> Array:
    """Chebyshev's coefficients of φ(z) / t in 2t − 1, for φ = (eᶻ − 1) / z and t = σ / (σ − z)."""

    def function(x: Array) -> Array:
        t = (x + 1) / 2
        return -np.expm1(_POLE * (1 - 1 / t)) / (_POLE * (1 - t))

    return np.polynomial.chebyshev.chebinterpolate(function, 8 * _DEGREE)[: _DEGREE + 1]
