"""Structured meshes of a box, in each kind of cell, with VTK's order of the nodes."""

import itertools
from pathlib import Path

import meshio
import numpy as np

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(*x, z) for z in (0, 1) for x in SQUARE]
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
EDGES = [*RING, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
FACES = [(0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)]
TRIANGLES = [[SQUARE[k] for k in x] for x in ((0, 1, 2), (0, 2, 3))]
TETRAHEDRA = [[CUBE[k] for k in (0, a, b, 6)] for a, b in itertools.pairwise((1, 2, 3, 7, 4, 5, 1))]
WEDGES = [[(*x, z) for z in (0, 1) for x in triangle] for triangle in TRIANGLES]
WEDGE_EDGES = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)]
# Each face of a cube, turning anticlockwise as the centre sees it, and the centre
BASES = [(0, 3, 7, 4), (1, 5, 6, 2), (0, 4, 5, 1), (3, 2, 6, 7), (0, 1, 2, 3), (4, 7, 6, 5)]
PYRAMIDS = [[*(CUBE[k] for k in base), (0.5, 0.5, 0.5)] for base in BASES]
# The corners of the cells that fill a unit box, and those whose means are the further nodes
KINDS = {
    "line": ([[(0,), (1,)]], []),
    "line3": ([[(0,), (1,)]], [(0, 1)]),
    "triangle": (TRIANGLES, []),
    "triangle6": (TRIANGLES, [(0, 1), (1, 2), (2, 0)]),
    "quad": ([SQUARE], []),
    "quad8": ([SQUARE], RING),
    "quad9": ([SQUARE], [*RING, (0, 1, 2, 3)]),
    "tetra": (TETRAHEDRA, []),
    "tetra10": (TETRAHEDRA, [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]),
    "hexahedron": ([CUBE], []),
    "hexahedron20": ([CUBE], EDGES),
    "hexahedron27": ([CUBE], [*EDGES, *FACES, tuple(range(8))]),
    "wedge": (WEDGES, []),
    "wedge15": (WEDGES, WEDGE_EDGES),
    "pyramid": (PYRAMIDS, []),
}


def box(kind, lengths, counts):
    """The points, with three coordinates, and the cells."""
    corners, means = np.array(KINDS[kind][0], float), KINDS[kind][1]
    nodes = np.concatenate([corners, *(corners[:, x].mean(1, keepdims=True) for x in means)], 1)
    places = np.array(list(np.ndindex(*counts)))[:, None, None] + nodes
    points, cells = np.unique(places.reshape(-1, len(counts)), axis=0, return_inverse=True)
    points = np.pad(points * lengths / counts, ((0, 0), (0, 3 - len(counts))))
    return points, cells.reshape(-1, nodes.shape[1])


def write_box(path, kind, lengths, counts):
    points, cells = box(kind, lengths, counts)
    if str(path).endswith(".inp"):
        Path(path).write_text(deck(part=(kind, points, cells)))
    else:
        meshio.write(path, meshio.Mesh(points, [(kind, cells)]))


def block(kind, lengths, counts, at=(0, 0, 0)):
    """A box with its lowest corner ``at`` a point, for :func:`deck`."""
    points, cells = box(kind, lengths, counts)
    return kind, points + at, cells


def deck(merge=False, **blocks):
    """A deck with an element set for each (kind, points, cells). They share no nodes, unless
    those at the same place are to ``merge``.
    """
    points = np.vstack([x[1] for x in blocks.values()])
    labels = np.arange(len(points))
    if merge:
        points, labels = np.unique(points.round(12), axis=0, return_inverse=True)
    lines = ["*NODE, NSET=NALL"]
    lines += [f"{k}, {x:.12g}, {y:.12g}, {z:.12g}" for k, (x, y, z) in enumerate(points, 1)]
    numbers = itertools.count(1)
    for name, (kind, own, cells) in blocks.items():
        dimension = len(KINDS[kind][0][0][0])
        family = {1: "DC1D", 2: "DC2D", 3: "C3D"}[dimension]
        lines.append(f"*ELEMENT, TYPE={family}{cells.shape[1]}, ELSET={name}")
        for nodes in labels.ravel()[cells[:, [0, 2, 1]] if kind == "line3" else cells] + 1:
            words = [f"{x}," for x in (next(numbers), *nodes)]
            lines += ["".join(words[:16]), "".join(words[16:])][: 1 + (len(words) > 16)]
            lines[-1] = lines[-1].rstrip(",")
        labels = labels.ravel()[len(own) :]
    return "\n".join(lines) + "\n"
