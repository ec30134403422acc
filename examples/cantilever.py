"""Print a CalculiX input that exports the matrices of a steel cantilever, in SI units.

    python cantilever.py [CELLS_X CELLS_Y CELLS_Z]

It is 0.5 m long and clamped at x = 0. The last node is a corner of its tip: node 189, with the
default of 20 × 2 × 2 cells.
"""

import sys

import numpy as np

CELLS = np.array(sys.argv[1:] or [20, 2, 2], int)
SIZE = np.array([0.5, 0.03, 0.02])
CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]

nodes = {place: number for number, place in enumerate(np.ndindex(*CELLS + 1), 1)}
print("*NODE")
for place, number in nodes.items():
    print(number, *(f"{x:.6f}" for x in place * SIZE / CELLS), sep=", ")
print("*ELEMENT, TYPE=C3D8I, ELSET=BEAM")
for number, cell in enumerate(np.ndindex(*CELLS), 1):
    print(number, *(nodes[tuple(np.add(cell, corner))] for corner in CORNERS), sep=", ")
print("*BOUNDARY")
for place, number in nodes.items():
    if place[0] == 0:
        print(number, 1, 3, sep=", ")
print("""*MATERIAL, NAME=STEEL
*ELASTIC
2.1E11, 0.3
*DENSITY
7850.
*SOLID SECTION, ELSET=BEAM, MATERIAL=STEEL
*STEP
*FREQUENCY, SOLVER=MATRIXSTORAGE
*END STEP""")
