"""Structured meshes of a box, in each kind of cell, with VTK's order of the nodes."""

import itertools

import meshio
import numpy as np

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(*x, z) for z in (0, 1) for x in SQUARE]
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
EDGES = [*RING, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
FACES = [(0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)]
TRIANGLES = [[SQUARE[k] for k in x] for x in ((0, 1, 2), (0, 2, 3))]
TETRAHEDRA = [[CUBE[k] for k in (0, a, b, 6)] for a, b in itertools.pairwise((1, 2, 3, 7, 4, 5, 1))]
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
    meshio.write(path, meshio.Mesh(points, [(kind, cells)]))
