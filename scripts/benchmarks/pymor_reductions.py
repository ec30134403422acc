"""Reduce a linear model with pyMOR and its default settings, as a whole process like tbmor's.

    python pymor_reductions.py balancing|interpolation MODEL.mat OUTPUT.npz ORDER LOW HIGH

The interpolation is given the points and the directions of tbmor's recipe ``stt`` on that band.
"""

import sys
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.interpolation import LTIBHIReductor


def directions(index: int, *sizes: int) -> list[Any]:
    """The ones that tbmor draws for the seed 0."""
    generator = np.random.default_rng([0, index])
    return [x / np.linalg.norm(x) for x in map(generator.random, sizes)]


def interpolated(model: LTIModel, order: int, low: float, high: float) -> LTIModel:
    """Bitangential Hermite interpolation at log-spaced conjugate pairs."""
    points = np.outer(np.geomspace(low, high, order // 2), [1j, -1j]).ravel()
    pairs = [directions(i // 2, model.dim_input, model.dim_output) for i in range(order)]
    right, left = map(np.array, zip(*pairs, strict=True))
    return LTIBHIReductor(model).reduce(points, right, left)


def dense(matrix: Any) -> Any:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def main() -> None:
    method, source, target, order, low, high = sys.argv[1:]
    set_log_levels({"pymor": "ERROR"})
    file = scipy.io.loadmat(source)
    model = LTIModel.from_matrices(file["A"], dense(file["B"]), dense(file["C"]), E=file["E"])
    if method == "balancing":
        rom = BTReductor(model).reduce(int(order))
    else:
        rom = interpolated(model, int(order), float(low), float(high))
    matrices = zip("ABCDE", rom.to_abcde_matrices(), strict=True)
    np.savez(target, **{name: dense(X) for name, X in matrices if X is not None})


if __name__ == "__main__":
    main()
