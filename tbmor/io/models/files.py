"""Reading and writing models, whatever the format."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tbmor import examples
from tbmor.engines import memory, team_of
from tbmor.engines.team import Team
from tbmor.errors import InputError, ReductionWarning, TbmorError
from tbmor.io.fmu import archive as fmu
from tbmor.io.fmu.binaries import checked_platforms
from tbmor.io.formats import hdf5, matlab, matrix_market, notes
from tbmor.io.formats.text import reading
from tbmor.io.formats.variables import HDF5, sniff
from tbmor.io.models.export import to_variables
from tbmor.io.models.extras import Extras, without_extras
from tbmor.io.models.pool import Pool
from tbmor.io.models.reading import Reading
from tbmor.io.models.sharing import read_in_parts, read_on_first
from tbmor.io.models.source import Source
from tbmor.io.runs.atomic import require_writable, write_files
from tbmor.io.runs.visibility import require_visible
from tbmor.io.spice import netlist
from tbmor.systems.system import BilinearSystem

_BYTES_PER_STATE = 400  # less than any model takes once it is laid out

Platforms = str | Sequence[str] | None


def load(
    path: str | os.PathLike[str],
    *,
    map: Mapping[str, Any] | None = None,
    ignore: Sequence[str] = (),
    triangle: str | None = None,
    rayleigh: Sequence[float] | None = None,
    time_increment: float | None = None,
    comm: Any = None,
) -> BilinearSystem:
    """Read a model from a file, a folder or a common stem.

    ``map``, ``ignore``, ``triangle``, ``rayleigh`` and ``time_increment`` are as in a job file.
    With ``comm`` the call
    is collective, no rank but the first holds the whole model, and later calls need that ``comm``.
    """
    team = team_of(comm)
    result = open_model(
        Source(
            os.fspath(path),
            map=map or {},
            ignore=ignore,
            triangle=triangle,
            rayleigh=rayleigh,
            time_increment=time_increment,
        ),
        team,
    )
    for message in result.warnings if team.rank == 0 else ():
        warnings.warn(message, ReductionWarning, stacklevel=2)
    return result.system.in_memory() if comm is None else result.system


def open_model(
    source: Source, team: Team, in_parts: bool = False, listing: bool = False
) -> Reading:
    """Open a model on a team. Collective.

    Examples and tbmor's HDF5 files are left for each rank to take its rows of. Rank 0 alone reads
    any other format, and holds it until an engine spreads it; ``in_parts`` lets all ranks read
    where the format allows it. ``listing`` asks for the regions of a mesh.
    """
    if source.heat:
        return read_on_first(source, team, listing)
    if source.example is not None:
        result = Reading(examples.example(source.example, source.size), "built-in example")
    elif team.first(lambda: _is_native(source)):
        require_visible(Path(str(source.file)), team, f"the model {source.file}")
        system = team.together(lambda: hdf5.read(Path(str(source.file))))
        result = Reading(system, "tbmor HDF5")
    else:
        return (read_in_parts if in_parts else read_on_first)(source, team)
    if without_extras(source).map or source.terms or source.ignore or source.triangle == "mirror":
        raise InputError(
            f"a {result.format} has no variables to map, to ignore or to mirror; "
            "convert it to a .mat file first"
        )
    needed = _BYTES_PER_STATE * result.system.n
    free = sum(team.allgather(memory.available(len(team.neighbours()))))
    if needed > free:
        raise InputError(
            f"{'--size' if source.example else source.file} gives {result.system.n:,} states, "
            f"which need over {memory.format_bytes(needed)}; {memory.format_bytes(free)} is free"
        )
    extras = team.first(lambda: Extras(Pool({}, source), source))
    result.system = extras.applied(result.system, result.notes, result.warnings)
    return result


def _is_native(source: Source) -> bool:
    path = Path(source.file or "")
    with reading(path):
        return path.is_file() and sniff(path) == HDF5 and hdf5.is_model(path)


def save(
    system: BilinearSystem, path: str | os.PathLike[str], *, platforms: Platforms = None
) -> None:
    """Write a model as ``.h5``, ``.mat``, ``.fmu`` or ``.cir``, or as a Matrix Market folder.

    An FMU gets a binary for this machine, or for each of the ``platforms``, such as ``"win64"``.
    """
    remarks: list[str] = []
    files = encode_model(system, Path(path), platforms, remarks)
    require_writable(next(iter(files)).parent, "folder")
    write_files(files)
    for remark in remarks:
        warnings.warn(remark, ReductionWarning, stacklevel=2)


def encode_model(
    system: BilinearSystem, path: Path, platforms: Platforms, remarks: list[str]
) -> dict[Path, bytes]:
    """The file or files of a model, in the format that the suffix of ``path`` names.

    What the format lacks that its user may expect is added to the ``remarks``.
    """
    system = system.in_memory()
    suffix = path.suffix.lower()
    if platforms is not None and suffix != ".fmu":
        raise InputError(f"--platforms is for the binaries of an FMU, and {path} is none")
    if suffix in (".h5", ".hdf5"):
        return {path: hdf5.encode(system)}
    if suffix == ".mat":
        return {path: matlab.encode(to_variables(system), notes.notes_of(system))}
    if suffix == ".fmu":
        names = None if platforms is None else checked_platforms(platforms)
        try:
            return {path: fmu.encode(system, path.stem, remarks, names)}
        except OSError as error:
            raise TbmorError(
                f"cannot compile {path} in the temporary folder: {error.strerror or error}; "
                "make room there, or name another in TMPDIR"
            ) from None
    if suffix in netlist.SUFFIXES:
        return {path: netlist.encode(system, path.stem, remarks)}
    if not suffix or path.is_dir():
        return _matrix_market_files(system, path)
    raise InputError(f"cannot write {path}: name a .h5, .mat, .fmu or .cir file, or a folder")


def _matrix_market_files(system: BilinearSystem, folder: Path) -> dict[Path, bytes]:
    files: dict[Path, bytes] = {}
    for name, value in to_variables(system).items():
        cells = enumerate(value, 1) if isinstance(value, list) else [("", value)]
        files |= {folder / f"{name}{j}.mtx": matrix_market.encode(cell) for j, cell in cells}
    for path in sorted(Path(os.path.realpath(folder)).glob("*.mtx")):
        if folder / path.name not in files:
            raise InputError(f"{path} would become part of the model; use an empty folder")
        if not matrix_market.is_own(path):
            raise InputError(
                f"{path} is not tbmor's, and would be overwritten; use an empty folder"
            )
    about = notes.notes_of(system)
    if about or (folder / notes.FILE).exists():
        files[folder / notes.FILE] = json.dumps(about, indent=1).encode()
    return files
