"""The files that ``tbmor simulate`` writes: the table of outputs and, on request, the field."""

import argparse
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from tbmor import limits
from tbmor.cli.session import Session
from tbmor.engines.engine import Engine
from tbmor.errors import InputError
from tbmor.io.formats import meshes
from tbmor.io.formats.output_tables import encode_outputs, own_headings
from tbmor.io.models.source import Source
from tbmor.io.runs import fields, results
from tbmor.io.runs.atomic import Content
from tbmor.io.runs.bases import spread_signature
from tbmor.io.runs.writer import numbered_path
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import Mesh
from tbmor.systems.ports import Port
from tbmor.systems.system import BilinearSystem

DEFAULT_TABLE = "response.csv"
_HOT_SPOT_COLUMNS = ("largest", "node")


class SimulationFiles:
    """Checks the names before the work, and then writes all files in one change. Collective."""

    def __init__(
        self, arguments: argparse.Namespace, session: Session, source: Source, engine: Engine
    ) -> None:
        self._session = session
        self._ports = engine.system.delivered_ports
        self._table = Path(arguments.output or DEFAULT_TABLE)
        self._table_is_named = arguments.output is not None
        self._field: _FieldFile | None = None  # on rank 0
        signature = spread_signature(engine.space) if arguments.field else 0

        def prepare() -> None:
            paths = [self._table]
            if arguments.field:
                basis = _basis_of(source, engine.system, signature)
                self._field = _FieldFile(arguments, session, basis, engine.system.n)
                paths += self._field.paths
            session.writer.check(*paths)
            self._earlier_table()

        session.team.first(prepare)

    def write(self, t: Array, y: Array, x: Array | None) -> None:
        """Write the outputs ``y`` and any field of the states ``x``, each with a row a time."""
        self._session.team.first(lambda: self._write(t, y, x))

    def _write(self, t: Array, y: Array, x: Array | None) -> None:
        console = self._session.console
        files: dict[Path, Content] = {}
        further = {}
        if self._field is not None:
            assert x is not None
            largest, nodes = self._field.hot_spots(x)
            further = dict(zip(_HOT_SPOT_COLUMNS, (largest, nodes), strict=True))
            files = self._field.encode(t, x, largest)
        files[self._table] = encode_outputs(t, y, self._ports, further)
        retired = self._earlier_table()
        self._session.writer.write(files, retired)
        for old, new in retired.items():
            console.note(f"the earlier {old}, of other outputs, was moved to {new}")
        if self._field is not None:
            console.note(f"written: {self._field.describe(len(t))}")
        console.note(f"written: {self._table}")

    def _earlier_table(self) -> dict[Path, Path]:
        """Where a file that has the table's default name must move, if it may not be replaced."""
        if self._table_is_named or not os.path.lexists(self._table):
            return {}
        headings = own_headings(self._table)
        if headings is None:
            raise InputError(
                f"{self._table} is not as tbmor wrote it, and is left as it is; "
                "name a file with --output"
            )
        if _are_of(self._ports, headings):
            return {}
        return {self._table: numbered_path(self._table.with_stem("earlier-response"))}


def _are_of(ports: list[Port], headings: list[str]) -> bool:
    """Whether these headings, which follow the time's, name these outputs."""
    outputs = [str(port) for port in ports]
    return headings in (outputs, [*outputs, *_HOT_SPOT_COLUMNS])


def _basis_of(
    source: Source, system: BilinearSystem, signature: complex
) -> fields.SavedBasis | None:
    """The basis beside a reduced model, or None for a full model.

    A model is reduced if it says what it is valid for, or if a basis has its ``signature``.
    """
    if source.file is None:
        return None
    folder = Path(source.file).resolve().parent
    with suppress(InputError):  # there is none, or it is another program's
        basis = fields.SavedBasis(folder)
        if basis.order == system.n and basis.belongs_to(signature):
            return basis
    if system.validity is not None or results.is_part_of_a_run(Path(source.file)):
        raise InputError(
            f"{source.file} is a reduced model, and its field needs the {results.BASES} of its "
            "run beside it; simulate that run's folder, or reduce again with tbmor run --field"
        )
    return None


class _FieldFile:
    """The file of a field: V x for a reduced model with a ``basis``, and x for a full model."""

    def __init__(
        self,
        arguments: argparse.Namespace,
        session: Session,
        basis: fields.SavedBasis | None,
        order: int,
    ) -> None:
        limits.check_count("--fields", arguments.fields, 2, limits.STEPS)
        self._most_times = arguments.fields
        self._basis = basis
        self._n = basis.n if basis else order
        self._mesh = self._find_mesh(arguments.mesh, session)
        self.paths = fields.series_files(Path(arguments.field), self._mesh is not None)
        self._is_picture = self.paths[0].suffix.lower() == fields.PICTURE
        if basis and not basis.for_a_field:
            session.console.warn(fields.NOT_FOR_A_FIELD)

    def _find_mesh(self, file: str | None, session: Session) -> Mesh | None:
        if file is None:
            return self._basis.mesh() if self._basis else session.mesh
        mesh = meshes.read(Path(file))[0]
        nodes = len(mesh.points)
        if nodes > self._n:
            raise InputError(f"the mesh has {nodes:,} nodes, but the model only {self._n:,} states")
        if nodes < self._n:
            session.console.warn(
                f"the mesh takes the first {nodes:,} of {self._n:,} states as its nodes"
            )
        return mesh

    def _fields(self, x: Array) -> fields.Fields:
        return self._basis.fields(x) if self._basis else lambda part: x[:, part]

    def hot_spots(self, x: Array) -> tuple[Array, Array]:
        return fields.hot_spots(self._fields(x), self._n, len(x))

    def encode(self, t: Array, x: Array, largest: Array) -> dict[Path, Content]:
        """A picture shows the time of the ``largest`` value; a series has evenly spread rows."""
        if self._is_picture:
            from tbmor.analysis.plots.fields import hot_spot_plot  # Matplotlib is slow to load

            hottest = np.nanargmax(largest)
            field = self._basis.field(x[hottest]) if self._basis else x[hottest]
            return {self.paths[0]: hot_spot_plot(field, t[hottest], self._mesh)}
        kept = np.unique(np.linspace(0, len(t) - 1, self._most_times).round().astype(int))
        return fields.encode_series(
            self.paths[0], self._fields(x[kept]), self._n, t[kept], self._mesh
        )

    def describe(self, times: int) -> str:
        if self._is_picture:
            return str(self.paths[0])
        text = f"{self.paths[0]}, with {min(times, self._most_times)} fields"
        return text if self._mesh else f"{text} and no mesh"
