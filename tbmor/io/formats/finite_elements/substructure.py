"""A substructure's ``.mtx``, as Abaqus and CalculiX write it: one user element, in full."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.labelled import Labelled
from tbmor.io.formats.numerals import read_stream, refuse_cut_number
from tbmor.io.formats.text import read_text
from tbmor.systems.matrices import Array

_ELEMENT = re.compile(r"^\s*\*user\s+element\b.*", re.MULTILINE)
_NODES = re.compile(r"\*\*\s*element\s+nodes.*\n((?:\s*\*\*[ \t\d,-]*\n)+)([\s\d,]+)")
_MATRIX = re.compile(r"^\s*\*matrix\s*,\s*type\s*=\s*(\w+).*\n([^*]*)", re.MULTILINE)
_KINDS = {"stiffness": labelled.STIFFNESS, "mass": labelled.MASS, "viscous": labelled.DAMPING}


def recognises(head: str) -> bool:
    return bool(_ELEMENT.search(head) and re.search(r"\*\*\s*element\s+nodes", head))


def read(path: Path) -> dict[str, Labelled]:
    text = read_text(path).lower()
    refuse_cut_number(path, text)
    elements = _ELEMENT.findall(text)
    listed = _NODES.search(text)
    if len(elements) != 1 or not listed:
        raise InputError(f"{path} must hold one user element with its nodes, not {len(elements)}")
    labels = _labels(path, *listed.groups())
    n = len(labels)
    full = "unsym" in elements[0]
    found = {}
    for name, body in _MATRIX.findall(text):
        values = read_stream(body.replace(",", " "), n * n if full else n * (n + 1) // 2)
        if values is None:
            raise InputError(f"{path} is cut short: its {name} does not have {n} rows of numbers")
        matrix = values.reshape(n, n).T if full else _from_triangle(values, n)
        found[name] = Labelled(path, sp.csr_matrix(matrix), labels, _KINDS.get(name, ""))
    if not found:
        raise InputError(f"{path} is cut short before its first matrix")
    return found


def _from_triangle(values: Array, n: int) -> Array:
    """The symmetric matrix with this lower triangle, row by row."""
    lower = np.zeros((n, n))
    lower[np.tril_indices(n)] = values
    return lower + np.tril(lower, -1).T


def _labels(path: Path, listing: str, directions: str) -> Array:
    """The first line has the first node's directions. Each further one has a place among the nodes,
    and the directions from there on. A mode has no node, and becomes node −1, −2, …
    """
    nodes = np.array(re.findall(r"-?\d{1,12}", listing), float)
    nodes[nodes <= 0] = -np.arange(1, np.count_nonzero(nodes <= 0) + 1)
    lines = [list(map(int, re.findall(r"\d{1,9}", x))) for x in directions.strip().split("\n")]
    changes = {line[0]: line[1:] for line in lines[1:] if line}
    active = lines[0]
    pairs = []
    for place, node in enumerate(nodes, 1):
        active = changes.get(place, active)
        pairs += [(node, direction) for direction in active]
    labels = labelled.labels_of(path, *np.reshape(pairs, (-1, 2)).T)
    if not 0 < len(labels) == len(np.unique(labels)):
        raise InputError(f"{path}: its nodes and directions are missing, or repeat")
    return labels
