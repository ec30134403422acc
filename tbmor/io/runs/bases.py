"""``bases.h5``: a run's projection bases, and the reduced model that they belong to."""

from collections.abc import Callable, Mapping
from typing import BinaryIO

import h5py
import numpy as np

from tbmor.engines.team import Team, share
from tbmor.engines.workspace import Workspace
from tbmor.errors import TbmorError
from tbmor.io.runs.atomic import Content
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import Mesh
from tbmor.systems.system import BilinearSystem

_POINT = 0.7 + 1.1j  # any point of the plane at which no usual coefficient vanishes


def signature(rom: BilinearSystem) -> complex:
    """wᵀ K(s) w for a fixed w and s: a number that tells a reduced model and its coordinates from
    any other, and that stays the same in every file format.
    """
    w = _weights(rom.n)
    return complex(w @ (rom.K(_POINT) @ w))


def spread_signature(space: Workspace) -> complex:
    """The :func:`signature` of a system whose rows are spread over the ranks. Collective."""
    w = _weights(space.system.n)
    own = sum(t.weight(_POINT) * (space.own(w) @ (space.block(t) @ w)) for t in space.system.K)
    return complex(space.team.sum(np.array([own], complex))[0])


def _weights(n: int) -> Array:
    return np.cos(np.arange(n))


def write_through_first_rank(
    write: Callable[[Content], None],
    team: Team,
    bases: Mapping[str, Array],
    *,
    n: int,
    rom: BilinearSystem,
    for_a_field: bool,
    mesh: Mesh | None,
) -> None:
    """Stream the bases to rank 0, one rank's rows at a time, so serial h5py will do. Collective.

    Parameters
    ----------
    write
        Is called on rank 0 with the file's content. The other ranks wait until it writes that,
        unless ``bases`` is empty.
    bases
        This rank's rows of each matrix, which has ``n`` in all.
    rom, for_a_field, mesh
        What the bases belong to, whether they were made for a field, and where the states lie.
    """
    awaited = [(name, rank) for name in bases for rank in range(1, team.size)]

    def content(stream: BinaryIO) -> None:
        with h5py.File(stream, "w") as file:
            file.attrs["field"] = int(for_a_field)
            file.attrs["signature"] = signature(rom)
            if mesh is not None:
                for name, values in ({"points": mesh.points} | mesh.cells).items():
                    file[f"mesh/{name}"] = values
            for name, own in bases.items():
                dataset = file.create_dataset(name, (n, own.shape[1]), own.dtype)
                dataset[: len(own)] = own
            while awaited:
                name, rank = awaited.pop(0)
                (block,) = team.exchange({}, [rank])
                rows = share(n, rank, team.size)
                file[name][rows.start : rows.stop] = block

    def send_or_write() -> None:
        if team.rank != 0:
            for block in bases.values():
                team.exchange({0: block}, [])
            return
        try:
            write(content)
        except TbmorError:
            team.exchange({}, [rank for _, rank in awaited])  # let the senders go on
            raise

    team.together(send_or_write)
