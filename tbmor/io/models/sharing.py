"""Reading other programs' files on a team: by rank 0, or by all where the format allows it."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.engines.operator import row_sums
from tbmor.engines.team import Team, share
from tbmor.errors import InputError
from tbmor.io.formats.text import reading
from tbmor.io.formats.unread import Unread
from tbmor.io.formats.variables import Contents, read_contents
from tbmor.io.models import suspicions
from tbmor.io.models.extras import Extras
from tbmor.io.models.pool import Pool
from tbmor.io.models.reading import Reading
from tbmor.io.models.recognition import recognise
from tbmor.io.models.source import Source
from tbmor.systems.formulas import parse
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Piece, as_matrix
from tbmor.systems.system import BilinearSystem


def read_on_first(source: Source, team: Team, listing: bool = False) -> Reading:
    """Rank 0 reads the model and holds it. ``listing`` asks for a mesh's regions. Collective."""
    read = partial(_assembled, source, listing) if source.heat else partial(_read, source, False)
    return _announced(team, team.together(lambda: None if team.rank else read()))


def read_in_parts(source: Source, team: Team) -> Reading:
    """Each rank reads its part of the large matrices in PETSc and MATLAB v7.3 files. Collective.

    One triangle, empty states, any fault, and files that only rank 0 has are left to
    :func:`read_on_first`, which sees the whole model.
    """
    if team.size > 1 and source.triangle != "mirror" and not (source.heat or source.bilinear):
        with suppress(InputError):
            outline = team.together(lambda: None if team.rank else _read(source, True))
            result = _announced(team, outline)
            system = team.together(lambda: result.system.map(lambda _, t: _own_part(t, team)))
            if _plain(result.system, system, team, source.triangle):
                return replace(result, system=system)
    return read_on_first(source, team)


def _read(source: Source, lazily: bool) -> Reading:
    contents = Contents("mapped files", {})
    if source.file is not None:
        contents = read_contents(Path(source.file), lazily)
    with reading(Path(source.file or source.folder)):
        try:
            return recognise(contents, source, lazily)
        except InputError as error:
            raise InputError(f"{source.file or 'the model'}: {error}") from None


def _assembled(source: Source, listing: bool) -> Reading:
    from tbmor.io.heat.model import assemble  # scikit-fem is optional

    if source.file or source.map or source.terms:
        raise InputError("[model.heat] is the whole model, so it takes no file, map or terms")
    pool = Pool({}, source)
    names = [name for law in source.laws.values() for name in parse(law).names]
    result = assemble(source.heat or {}, pool.resolve, [*source.laws, *names], listing=listing)
    extras = Extras(pool, source)
    return replace(result, system=extras.applied(result.system, result.notes, result.warnings))


def _announced(team: Team, result: Reading | None) -> Reading:
    """Rank 0's result on all ranks. The matrices that it has read stay where they are."""

    def as_pieces(system: BilinearSystem, held: bool) -> BilinearSystem:
        def piece(matrix: Any) -> Piece:
            values = sp.csr_matrix(matrix if held else (0, matrix.shape[1]))
            return Piece(matrix.shape, range(values.shape[0]), range(values.shape[1]), values)

        return system.map(lambda _, t: t.matrix if _unread(t) else piece(t.matrix))

    if result is None:
        return team.broadcast(result)  # type: ignore[return-value]
    if team.size == 1:
        return result
    team.broadcast(replace(result, system=as_pieces(result.system, held=False), mesh=None))
    return replace(result, system=as_pieces(result.system, held=True))


def _unread(t: Term) -> bool:
    return isinstance(t.matrix, Unread)


def _own_part(t: Term, team: Team) -> Piece:
    if not _unread(t):
        return t.matrix
    n = t.matrix.shape[0]
    own = share(n, team.rank, team.size)
    rows, columns = (range(n), own) if t.matrix.by_columns else (own, range(n))
    return Piece((n, n), rows, columns, as_matrix(t.matrix.block(rows, columns), t.name))


def _plain(
    outline: BilinearSystem, system: BilinearSystem, team: Team, triangle: str | None
) -> bool:
    """Whether no unread matrix is zero or a doubtful triangle, and together they use all states."""
    if not any(_unread(t) for _, t in outline.terms()):
        return True
    used = np.zeros(len(share(system.n, team.rank, team.size)), bool)
    for (label, before), (_, t) in zip(outline.terms(), system.terms(), strict=True):
        if _unread(before):
            part = t.matrix.T if before.matrix.by_columns else t.matrix
            lines = sp.csr_matrix(part.values)
            above, below = map(team.any, suspicions.sides(lines, part.rows.start))
            if not team.any(lines.data.any()) or (label == "K" and above != below and not triangle):
                return False
            used |= row_sums(lines) > 0
    return not team.any(not used.all())
