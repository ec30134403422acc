"""Reading and writing models, whatever the format."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from tbmor import examples
from tbmor.engines import memory, team_of
from tbmor.engines.team import Team
from tbmor.errors import InputError, ReductionWarning, TbmorError
from tbmor.hints import Communicator, FilePath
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
    path: FilePath,
    *,
    map: Mapping[str, str | float | Sequence[str | float]] | None = None,
    ignore: Sequence[str] = (),
    triangle: Literal["mirror", "keep"] | None = None,
    rayleigh: Sequence[float] | None = None,
    time_increment: float | None = None,
    comm: Communicator | None = None,
) -> BilinearSystem:
    """Read a model. Its structure is recognised from the names of its matrices.

    Args:
        path: A file, a folder, or the stem that several files have in common.
        map: Where to find the matrices that have other names, by their roles, as in
            ``{"E": "mass", "C": "B.T"}``.
        ignore: The variables that are no part of the model.
        triangle: For matrices that hold only one triangle: ``"mirror"`` makes them symmetric, and
            ``"keep"`` leaves them as they are.
        rayleigh: The factors (α, β) with which α M + β K is added to the damping.
        time_increment: The first time increment of a CalculiX heat export, if its deck does not
            tell.
        comm: The ranks that share the model. No rank but the first then holds all of it, and later
            calls with this model need the same ``comm``.

    Returns:
        The model.

    Raises:
        InputError: If the file is damaged or ambiguous. The message says how to resolve that.

    Warns:
        ReductionWarning: If a matrix in the file is not used, or may have been misread.

    Example:
        >>> np.savez("part.npz", A=-np.eye(3), B=np.ones((3, 1)))
        >>> tbmor.load("part.npz", map={"C": "B.T"})
        <first-order linear system, n = 3, m = 1, p = 1>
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
    system: BilinearSystem, path: FilePath, *, platforms: str | Sequence[str] | None = None
) -> None:
    """Write a model, in the format that the end of the path names.

    Args:
        system: The model.
        path: It ends in ``.h5`` for tbmor's own format, ``.mat`` for MATLAB, ``.fmu`` for a
            functional mock-up unit or ``.cir`` for a SPICE subcircuit. A folder gets Matrix Market
            files.
        platforms: For an FMU, the platforms that get a binary, such as ``["win64", "linux64"]``. By
            default it gets one for this machine.

    Raises:
        InputError: If the format cannot hold this model, or the path cannot be written.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> tbmor.save(lag, "lag.h5")
        >>> tbmor.load("lag.h5")
        <first-order linear system, n = 1, m = 1, p = 1>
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
