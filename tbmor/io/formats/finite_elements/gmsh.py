"""Gmsh's format 4.1, as text or binary, and the names of its physical groups.

meshio keeps one group of each entity, and fails on an entity that has none. The layout is in the
section "MSH file format" of Gmsh's manual.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements.named_mesh import Block, NamedMesh, Numbering, named_mesh
from tbmor.io.formats.text import decode, read_bytes
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES

Entity = tuple[int, int]  # a dimension and a tag; a physical group is known by the same pair

_KINDS = {
    1: "line",
    2: "triangle",
    3: "quad",
    4: "tetra",
    5: "hexahedron",
    6: "wedge",
    7: "pyramid",
    8: "line3",
    9: "triangle6",
    10: "quad9",
    11: "tetra10",
    12: "hexahedron27",
    15: "vertex",
    16: "quad8",
    17: "hexahedron20",
    18: "wedge15",
}
_HEXAHEDRON20 = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_VTK_ORDER = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON20,
    "hexahedron27": [*_HEXAHEDRON20, 22, 23, 21, 24, 20, 25, 26],
    "wedge15": [*range(6), 6, 9, 7, 12, 14, 13, 8, 10, 11],
}
_HEADER = re.compile(r"\$MeshFormat\s+(\S+)\s+([01])\s+([48])")
_NAME = re.compile(r'^\s*(\d)\s+-?(\d+)\s+"(.*)"', re.MULTILINE)
_HEAD_BYTES = 4096


class GmshFile:
    """The sections of a file in any version of the format."""

    def __init__(self, path: Path) -> None:
        self.path = path
        content = read_bytes(path)
        header = _HEADER.search(decode(content[:_HEAD_BYTES]))
        if header is None:
            raise InputError(f"{path} has no $MeshFormat, so it is not a mesh of Gmsh's")
        self.version = header[1]
        self._binary = header[2] == "1"
        self._size_type = np.dtype(f"u{header[3]}")
        self._content = content if self._binary else decode(content).encode()

    def section(self, name: str) -> bytes | None:
        opening = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), self._content)
        if opening is None:
            return None
        end = self._content.find(b"$End" + name.encode(), opening.end())
        if end < 0:
            raise InputError(f"{self.path} is cut short within its ${name}")
        return self._content[opening.end() : end]

    def numbers(self, name: str) -> "_Numbers":
        content = self.section(name)
        if content is None:
            raise InputError(f"{self.path} has no ${name}")
        return _Numbers(content, self._binary, self._size_type)

    def group_names(self) -> dict[Entity, str]:
        lines = _NAME.findall(decode(self.section("PhysicalNames") or b" "))
        return {(int(dimension), int(tag)): name.strip() for dimension, tag, name in lines}


class _Numbers:
    """The numbers of one section, to be taken in their order. Too few raise a ValueError."""

    def __init__(self, content: bytes, binary: bool, size_type: np.dtype) -> None:
        self._content = content
        self._parsed = None if binary else np.array(content.split(), float)
        self._size_type = size_type
        self._position = 0

    def _take(self, count: int, dtype: np.dtype) -> Array:
        if self._parsed is None:
            values = np.frombuffer(self._content, dtype, count, self._position)
            self._position += values.nbytes
            return values
        values = self._parsed[self._position : self._position + count].reshape(count)
        self._position += count
        return values

    def reals(self, count: int) -> Array:
        return self._take(count, np.dtype(float))

    def integers(self, count: int) -> list[int]:
        return self._take(count, np.dtype(np.int32)).astype(int).tolist()

    def sizes(self, count: int) -> Array:
        return self._take(count, self._size_type).astype(np.int64)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def counted_integers(self) -> list[int]:
        return self.integers(self.size())


def group_label(names: dict[Entity, str], dimension: int, tag: int) -> tuple[str, str]:
    """The name and the number of a physical group. A tag's sign only gives an orientation."""
    tag = abs(tag)
    return names.get((dimension, tag), f"gmsh:physical={tag}"), str(tag)


def read(file: GmshFile) -> NamedMesh:
    """A file of version 4.1."""
    if file.section("PartitionedEntities") is not None:
        raise InputError(f"{file.path} is partitioned; save the mesh in one piece")
    try:
        groups = _groups_of_entities(file.numbers("Entities")) if file.section("Entities") else {}
        numbering, points = _nodes(file.numbers("Nodes"))
        blocks = list(_elements(file.path, file.numbers("Elements"), numbering))
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(f"{file.path} is damaged: its counts do not fit its numbers") from None
    names = file.group_names()
    sets = (
        (*group_label(names, block.dimension, tag), block)
        for entity, block in blocks
        for tag in groups.get(entity, ())
    )
    return named_mesh(file.path, points, [block for _, block in blocks], sets)


def _groups_of_entities(numbers: _Numbers) -> dict[Entity, list[int]]:
    groups = {}
    for dimension, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (tag,) = numbers.integers(1)
            numbers.reals(6 if dimension else 3)  # its bounding box, or a point's place
            groups[dimension, tag] = numbers.counted_integers()
            if dimension:
                numbers.counted_integers()  # the entities that bound it
    return groups


def _nodes(numbers: _Numbers) -> tuple[Numbering, Array]:
    tags = []
    points = []
    for _ in range(numbers.sizes(4)[0]):
        dimension, _, parametric = numbers.integers(3)
        count = numbers.size()
        width = 3 + dimension if parametric else 3
        tags.append(numbers.sizes(count))
        points.append(numbers.reals(count * width).reshape(count, width)[:, :3])
    return Numbering(np.concatenate(tags)), np.vstack(points)


def _elements(path: Path, numbers: _Numbers, nodes: Numbering) -> Iterator[tuple[Entity, Block]]:
    for _ in range(numbers.sizes(4)[0]):
        dimension, tag, element_type = numbers.integers(3)
        count = numbers.size()
        if element_type not in _KINDS:
            raise InputError(
                f"{path} has elements of Gmsh's type {element_type}. The order must be 1 or 2; at "
                "order 2, prisms need Mesh.SecondOrderIncomplete = 1, and pyramids are not read"
            )
        kind = _KINDS[element_type]
        width = 1 + len(SHAPES[kind].nodes)
        cells = nodes.find(numbers.sizes(count * width).reshape(count, width)[:, 1:])
        yield (dimension, tag), Block(kind, dimension, cells[:, _VTK_ORDER.get(kind, slice(None))])
