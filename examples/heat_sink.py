"""Mesh a finned heat sink that carries two chips, in millimetres, for heat_sink.toml.

    python heat_sink.py [CELLS] [MESH.inp]

The part is made of cubes of 2.5 mm, each of which is cut into CELLS³ hexahedra.
"""

import sys

import meshio
import numpy as np

CUBE = 2.5
BOXES = {  # from and to along x, y and z, in cubes
    "base": [(0, 24, 0, 13, 0, 1)],
    "fins": [(11, 24, y, y + 1, 1, 7) for y in range(0, 13, 3)],
    "driver": [(1, 4, 1, 4, 1, 2)],
    "switch": [(4, 8, 7, 11, 1, 2)],
}
CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]

cells = int(sys.argv[1]) if sys.argv[1:] else 2
places = []
regions = {}
for name, boxes in BOXES.items():
    first = len(places)
    for box in cells * np.array(boxes):
        places += [box[::2] + x for x in np.ndindex(*box[1::2] - box[::2])]
    regions[name] = [np.arange(first, len(places))]
corners = (np.array(places)[:, None] + CORNERS).reshape(-1, 3)
points, nodes = np.unique(corners, axis=0, return_inverse=True)
mesh = meshio.Mesh(points * CUBE / cells, [("hexahedron", nodes.reshape(-1, 8))], cell_sets=regions)
mesh.write(sys.argv[2] if sys.argv[2:] else "heat_sink.inp")
