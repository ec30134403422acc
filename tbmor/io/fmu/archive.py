"""The FMU itself: the generated ``model.h``, the sources beside it, and a binary of them."""

import hashlib
import importlib.util
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import uuid
import zipfile
from pathlib import Path

import numpy as np

from tbmor.errors import InputError
from tbmor.io.fmu.description import describe
from tbmor.io.fmu.equations import Equations, equations_of
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_HEADERS = ("fmi2Functions.h", "fmi2FunctionTypes.h", "fmi2TypesPlatform.h")
_PLATFORMS = {
    "linux": ("linux64", "so"),
    "darwin": ("darwin64", "dylib"),
    "win32": ("win64", "dll"),
}
_FLAGS = ("-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")
_DEGREE, _POLE = 24, 17.0  # of the series in stepping.h, which then has ten digits


def encode(system: BilinearSystem, name: str, remarks: list[str]) -> bytes:
    """The archive's content. What it lacks is added to the ``remarks``."""
    equations, identifier = equations_of(system), re.sub(r"\W", "_", name, flags=re.ASCII)
    identifier = identifier if identifier[:1].isalpha() else f"model_{identifier}"
    model = _model_header(system, equations)
    guid = "{" + str(uuid.UUID(bytes=hashlib.sha256(model.encode()).digest()[:16])) + "}"
    model = f'#define GUID "{guid}"\n#define PREFIX {identifier}_\n' + model
    sources = {
        path.name: path.read_bytes() for path in sorted(Path(__file__).with_name("c").iterdir())
    }
    sources |= _fmi_headers() | {"model.h": model.encode()}
    files = {"modelDescription.xml": describe(system, equations, identifier, guid)}
    files |= {f"sources/{name}": content for name, content in sources.items()}
    platform, suffix = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"])
    if binary := _compiled(sources, remarks):
        files[f"binaries/{platform}/{identifier}.{suffix}"] = binary
    if equations.delays:
        remarks.append("the model has delays, so the FMU offers Co-Simulation only")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in files.items():
            archive.writestr(path, content)
    return stream.getvalue()


def _fmi_headers() -> dict[str, bytes]:
    spec = importlib.util.find_spec("fmpy")
    folder = Path(spec.origin).parent if spec and spec.origin else None
    found = {name: next(folder.rglob(name), None) for name in _HEADERS} if folder else {}
    if not found or not all(found.values()):
        raise InputError(
            'an FMU needs the FMI headers of FMPy; in the clone, run pip install ".[fmu]"'
        )
    return {name: path.read_bytes() for name, path in found.items() if path}


def _compiled(sources: dict[str, bytes], remarks: list[str]) -> bytes | None:
    choices = (
        shlex.split(x) for x in (os.environ.get("CC", ""), "cc", "gcc", "clang") if x.strip()
    )
    if (compiler := next((x for x in choices if shutil.which(x[0])), None)) is None:
        remarks.append("no C compiler was found, so the FMU holds its sources only; name one in CC")
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, content in sources.items():
            Path(folder, name).write_bytes(content)
        command = [*compiler, *_FLAGS, "unit.c", "-o", "unit.bin", "-lm"]
        result = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace"
        )
        if not result.returncode and Path(folder, "unit.bin").is_file():
            return Path(folder, "unit.bin").read_bytes()
    cause = next((line for line in result.stderr.splitlines() if "error" in line), "no message")
    remarks.append(f"{compiler[0]} failed ({cause}), so the FMU holds its sources only")
    return None


def _model_header(system: BilinearSystem, equations: Equations) -> str:
    delays = equations.delays or [0.0]
    constants = {
        "ORDER": system.n,
        "DEGREE": equations.degree,
        "INPUTS": system.m,
        "OUTPUTS": system.p,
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
    lines = [f"#define {name} {value!r}" for name, value in constants.items()]
    lines += [_array(name, values) for name, values in arrays.items()]
    lines.append("static const Term TERM[TERMS] = {")
    for i, (function, *numbers) in enumerate(equations.terms):
        lines.append(f"    {{'{function}', {', '.join(map(repr, numbers))}, MATRIX_{i}}},")
    return "\n".join([*lines, "};", ""])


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
