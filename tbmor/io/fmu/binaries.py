"""Compiling an FMU's sources: with this machine's compiler, or for other platforms with Zig's."""

import importlib.util
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tbmor.errors import InputError, TbmorError, nearest_name

# Zig's targets, by FMI's names for the platforms. glibc 2.17 is from 2012.
PLATFORMS = {
    "win64": ["x86_64-windows-gnu"],
    "linux64": ["x86_64-linux-gnu.2.17"],
    "darwin64": ["x86_64-macos", "aarch64-macos"],
    "aarch64-linux": ["aarch64-linux-gnu.2.17"],
    "aarch64-darwin": ["aarch64-macos"],
}
# The standard keeps the short names for x86, and gives ARM names of its own. Yet many importers,
# FMPy among them, look under the short name on any processor. So a binary for ARM goes into both
# folders, unless the FMU has another one for the second.
_ALSO_UNDER = {
    "aarch64-linux": "linux64",
    "aarch64-darwin": "darwin64",
    "aarch64-windows": "win64",
}
_HEADERS = ("fmi2Functions.h", "fmi2FunctionTypes.h", "fmi2TypesPlatform.h")
_FLAGS = ("-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")
_PAGE = 14  # the power of two to which the parts of a universal binary are aligned


def checked_platforms(platforms: str | Sequence[str]) -> list[str]:
    words = platforms.split(",") if isinstance(platforms, str) else platforms
    names = list(dict.fromkeys(str(word).strip().lower() for word in words))
    for name in names:
        if name not in PLATFORMS:
            raise InputError(f"there is no platform {name!r}{nearest_name(name, PLATFORMS)}")
    if importlib.util.find_spec("ziglang") is None:
        raise InputError('--platforms needs Zig; in the clone, run pip install ".[cross]"')
    return names


def own_platform() -> str:
    """The standard's name for this machine. Only x86-64 has the short ones."""
    system = {"darwin": "darwin", "win32": "windows"}.get(sys.platform, "linux")
    machine = platform.machine().lower()
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    if machine == "x86_64":
        return system.replace("windows", "win") + "64"
    return f"{machine}-{system}"


def binaries(
    sources: Mapping[str, bytes],
    identifier: str,
    platforms: Sequence[str] | None,
    remarks: list[str],
) -> dict[str, bytes]:
    """By their paths in the archive. What is lacking is added to the ``remarks``."""
    sources = {**sources, **_fmi_headers()}
    if platforms is None:
        built = _for_this_machine(sources, remarks)
    else:
        with ThreadPoolExecutor() as pool:  # Zig's first build for a platform takes half a minute
            found = pool.map(lambda name: _cross_compiled(sources, identifier, name), platforms)
            built = dict(zip(platforms, found, strict=True))
    if "darwin64" in built and platforms is not None:  # it holds the code for both processors
        built.setdefault("aarch64-darwin", built["darwin64"])
    if {"linux64", "aarch64-linux"} <= built.keys():
        remarks.append(
            "the folder linux64 holds the binary for x86-64, so an importer on ARM that looks only "
            "there, as FMPy does, needs an FMU made with --platforms aarch64-linux alone"
        )
    for name in built.keys() & _ALSO_UNDER.keys():
        built.setdefault(_ALSO_UNDER[name], built[name])
    return {f"binaries/{name}/{identifier}.{_suffix(name)}": built[name] for name in sorted(built)}


def _suffix(name: str) -> str:
    if "darwin" in name:
        return "dylib"
    return "dll" if "win" in name else "so"


def _cross_compiled(sources: Mapping[str, bytes], identifier: str, name: str) -> bytes:
    zig = [sys.executable, "-m", "ziglang", "cc", "-s", "-target"]
    binary = f"{identifier}.{_suffix(name)}"
    parts = [_compiled([*zig, target], sources, binary) for target in PLATFORMS[name]]
    return _universal(parts) if len(parts) > 1 else parts[0]


def _for_this_machine(sources: Mapping[str, bytes], remarks: list[str]) -> dict[str, bytes]:
    choices = [shlex.split(x) for x in (os.environ.get("CC", ""), "cc", "gcc", "clang")]
    compilers = [words for words in choices if words and shutil.which(words[0])]
    if not compilers:
        remarks.append("no C compiler was found, so the FMU holds its sources only; name one in CC")
        return {}
    try:
        return {own_platform(): _compiled(compilers[0], sources, "unit.bin")}
    except TbmorError as error:
        remarks.append(f"{error}, so the FMU holds its sources only")
        return {}


def _fmi_headers() -> dict[str, bytes]:
    """For compiling only: whoever builds from an FMU's sources brings the standard's own."""
    spec = importlib.util.find_spec("fmpy")
    folder = Path(spec.origin).parent if spec and spec.origin else None
    found = {name: next(folder.rglob(name), None) for name in _HEADERS} if folder else {}
    if not found or not all(found.values()):
        raise InputError(
            'an FMU needs the FMI headers of FMPy; in the clone, run pip install ".[fmu]"'
        )
    return {name: path.read_bytes() for name, path in found.items() if path}


def _compiled(compiler: list[str], sources: Mapping[str, bytes], binary: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in sources.items():
            Path(folder, name).write_bytes(content)
        command = [*compiler, *_FLAGS, "unit.c", "-o", binary, "-lm"]
        result = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace"
        )
        if not result.returncode and Path(folder, binary).is_file():
            return Path(folder, binary).read_bytes()
    cause = next((line for line in result.stderr.splitlines() if "error" in line), "no message")
    raise TbmorError(
        f"{'Zig for ' + compiler[-1] if 'ziglang' in compiler else compiler[0]} failed ({cause})"
    )


def _universal(parts: Sequence[bytes]) -> bytes:
    """Mach-O binaries for several processors as one file: a table of them, and each on its page."""
    table, body = struct.pack(">2I", 0xCAFEBABE, len(parts)), bytes(2**_PAGE)
    for part in parts:
        table += struct.pack(
            ">5I", *struct.unpack_from("<2I", part, 4), len(body), len(part), _PAGE
        )
        body += part + bytes(-len(part) % 2**_PAGE)
    return table + body[len(table) :]
