"""One numbering of nodes and elements in a deck, with its sets and surfaces.

A deck without parts is one such scope. Otherwise each instance is one, and so is the assembly,
whose sets may reach into the instances.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tbmor.io.formats.finite_elements import deck_tables
from tbmor.io.formats.finite_elements.cards import Card
from tbmor.io.formats.finite_elements.named_mesh import Block, Group, Holds, Numbering
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, corners_of

NODES = "nset"
ELEMENTS = "elset"
_NONE = np.zeros(0, np.int64)
_SHELL = re.compile(r"d?s\d|stri|m3d|sfm3d")
_WHOLE_ELEMENT = ("spos", "sneg", "sp", "sn")  # the two large sides of a shell or a plane element


class Elements(NamedTuple):
    """Those of one card. ``first`` is the number of the first among all elements of the deck."""

    card: Card
    block: Block
    first: int


@dataclass
class Tables:
    """The nodes and the elements of all scopes, numbered from 0 in the order of reading."""

    points: list[Array] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)

    @property
    def point_count(self) -> int:
        return sum(map(len, self.points))

    @property
    def element_count(self) -> int:
        return self.elements[-1].first + len(self.elements[-1].block.nodes) if self.elements else 0

    def by_card(self, members: Array) -> Iterator[tuple[Card, Block]]:
        """Some elements, given by their numbers, sorted by the cards that define them."""
        members = np.unique(members)
        cuts = np.searchsorted(members, [x.first for x in self.elements[1:]])
        for (card, block, first), own in zip(self.elements, np.split(members, cuts), strict=False):
            if len(own):
                yield card, block._replace(nodes=block.nodes[own - first])


class Scope:
    """Reads its cards into the deck's ``tables``.

    Attributes:
        sets: For NODES and for ELEMENTS, each set's numbers in the tables, by its name in lower
            case.
        surfaces: The groups of each surface, by its name in lower case.
        spellings: Each of those names as the deck first spells it.
        helpers: The sets that only serve to define a surface, such as ``_top_S2``.
        elements: The numbers of all its elements.
    """

    def __init__(
        self, cards: Sequence[Card], tables: Tables, instances: dict[str, "Scope"]
    ) -> None:
        self.cards = cards
        self.sets: dict[str, dict[str, Array]] = {NODES: {}, ELEMENTS: {}}
        self.surfaces: dict[str, list[Group]] = defaultdict(list)
        self.spellings: dict[str, str] = {}
        self.helpers: set[str] = set()
        self._tables = tables
        self._instances = instances
        self._firsts = {NODES: tables.point_count, ELEMENTS: tables.element_count}
        self._numberings = {NODES: self._read_nodes()}
        self._numberings[ELEMENTS] = self._read_elements()
        self.elements = np.arange(self._firsts[ELEMENTS], tables.element_count)
        for card in cards:
            if card.keyword in (NODES, ELEMENTS):
                self._add(card.keyword, card.required(card.keyword), self._set_members(card))
        for card in cards:
            if card.keyword == "surface":
                self.surfaces[self._key(card.required("name"))] += self._surface(card)

    def _key(self, name: str) -> str:
        self.spellings.setdefault(name.casefold(), name)
        return name.casefold()

    def _add(self, what: str, name: str | None, members: Array) -> None:
        """A set that is defined again grows."""
        if name:
            key = self._key(name)
            self.sets[what][key] = np.concatenate([self.sets[what].get(key, _NONE), members])

    def _read_nodes(self) -> Numbering:
        labels = [_NONE]
        sets = []
        origin = np.zeros(3)
        axes = np.eye(3)
        for card in self.cards:
            if card.keyword == "system":
                origin, axes = _local_system(card)
            elif card.keyword == "node":
                own, points = deck_tables.read_nodes(card)
                labels.append(own)
                sets.append((card.parameters.get(NODES), own))
                self._tables.points.append(origin + points @ axes)
        numbering = Numbering(np.concatenate(labels))
        for name, own in sets:
            self._add(NODES, name, self._firsts[NODES] + numbering.find(own))
        return numbering

    def _read_elements(self) -> Numbering:
        labels = [_NONE]
        for card in (card for card in self.cards if card.keyword == "element"):
            kind = deck_tables.kind_of(card.option("type"))
            if kind is None:  # a spring or the like: the deck's reader has judged it
                self._add(ELEMENTS, card.parameters.get(ELEMENTS), _NONE)
                continue
            own, node_labels = deck_tables.read_elements(card, kind)
            nodes = self._numberings[NODES].find(node_labels)
            if (nodes < 0).any():
                row, column = np.argwhere(nodes < 0)[0]
                missing = node_labels[row, column]
                raise card.refusal(
                    f"element {own[row]} has the node {missing}, which is not defined"
                )
            first = self._tables.element_count
            block = Block(kind, SHAPES[kind].dimension, self._firsts[NODES] + nodes)
            self._tables.elements.append(Elements(card, block, first))
            self._add(ELEMENTS, card.parameters.get(ELEMENTS), first + np.arange(len(own)))
            labels.append(own)
        numbering = Numbering(np.concatenate(labels))
        repeated = numbering.labels[1:][np.diff(numbering.labels) == 0]
        if len(repeated):
            card = self._tables.elements[-1].card
            raise card.refusal(f"here or above, element {repeated[0]} is defined twice")
        return numbering

    def _set_members(self, card: Card) -> Array:
        what = card.keyword
        scope = self._instance(card) if "instance" in card.parameters else self
        if what == NODES and ELEMENTS in card.parameters:
            elements = scope.members(card, ELEMENTS, [card.required(ELEMENTS)])
            nodes = [block.nodes.ravel() for _, block in self._tables.by_card(elements)]
            return np.unique(np.concatenate([_NONE, *nodes]))
        if "generate" in card.parameters:
            series = [scope._generated(card, what, row) for row in card.rows()]
            return np.concatenate([_NONE, *series])
        return scope.members(card, what, [word for row in card.rows() for word in row if word])

    def _instance(self, card: Card) -> "Scope":
        name = card.required("instance")
        if name.casefold() not in self._instances:
            raise card.refusal(f"there is no instance {name}")
        return self._instances[name.casefold()]

    def _generated(self, card: Card, what: str, row: list[str]) -> Array:
        numbers = card.numbers(row)
        if len(numbers) not in (2, 3) or numbers[0] > numbers[1]:
            raise card.refusal("GENERATE takes a first label, a last one and perhaps a step")
        first, last, step = [*numbers, 1][:3]
        labels = self._numberings[what].labels
        labels = labels[np.searchsorted(labels, first) : np.searchsorted(labels, last, "right")]
        return self._labelled(what, labels[(labels - first) % (step or 1) == 0])

    def _labelled(self, what: str, labels: Array) -> Array:
        """Both programs let a set list labels that nothing has."""
        places = self._numberings[what].find(labels)
        return self._firsts[what] + places[places >= 0]

    def members(self, card: Card, what: str, words: Sequence[str]) -> Array:
        """The nodes or elements that labels, names of sets, or either after ``INSTANCE.`` mean."""
        labels = []
        found = []
        for word in words:
            instance, _, inner = word.casefold().partition(".")
            if word.isdecimal():
                labels.append(min(int(word), 2**62))
            elif word.casefold() in self.sets[what]:
                found.append(self.sets[what][word.casefold()])
            elif instance in self._instances:
                found.append(self._instances[instance].members(card, what, [inner]))
            else:
                raise card.refusal(f"{word!r} is neither a label nor an {what.upper()} above it")
        return np.concatenate([*found, self._labelled(what, np.array(labels, np.int64))])

    def _surface(self, card: Card) -> list[Group]:
        """Nothing for an analytical surface, or for one that is cut out of others."""
        rows = card.rows()
        if card.option("combine") == "union":
            return [x for row in rows for word in row for x in self._named_surface(card, word)]
        if "combine" in card.parameters or "crop" in card.parameters:
            return []
        if card.option("type") == "node":
            nodes = self.members(card, NODES, [row[0] for row in rows])
            return [Group("", Holds.NODES, nodes[:, None])]
        if card.option("type") not in ("", "element"):
            return []
        by_face = defaultdict(list)
        for word, *face in rows:
            by_face[face[0].lower() if face else ""].append(word)
            if word.startswith("_"):
                self.helpers.add(word.casefold())
        return [
            group
            for face, words in by_face.items()
            for defining, block in self._tables.by_card(self.members(card, ELEMENTS, words))
            for group in _faces(card, face, block, defining.option("type"))
        ]

    def _named_surface(self, card: Card, name: str) -> list[Group]:
        instance, _, inner = name.casefold().partition(".")
        if name.casefold() in self.surfaces:
            return self.surfaces[name.casefold()]
        if instance in self._instances:
            return self._instances[instance]._named_surface(card, inner)
        raise card.refusal(f"there is no surface {name!r} above it")


def _faces(card: Card, face: str, block: Block, element_type: str) -> list[Group]:
    """One face, such as ``s2``, of some elements. Without a face, all that lie open."""
    faces = deck_tables.faces_of(block.kind)
    if not face:
        return [Group("", Holds.OUTER_FACETS, block.nodes[:, list(x)]) for x in faces]
    if _SHELL.match(element_type):  # CalculiX counts a shell's two sides first, and then its edges
        numbered = {"s1": "sneg", "s2": "spos", "s3": "e1", "s4": "e2", "s5": "e3", "s6": "e4"}
        face = numbered.get(face, face)
    if face in _WHOLE_ELEMENT and block.dimension < 3:
        return [Group("", Holds.FACETS, corners_of(block.kind, block.nodes))]
    labels = {f"{letter}{k}": x for letter in "se" for k, x in enumerate(faces, 1)}
    if face not in labels:
        raise card.refusal(
            f"an element of the type {element_type.upper()} has no face {face.upper()}"
        )
    return [Group("", Holds.FACETS, block.nodes[:, list(labels[face])])]


def _local_system(card: Card) -> tuple[Array, Array]:
    """The origin and the axes, as rows, of a ``*SYSTEM`` card.

    It gives up to three points: the origin, one on the x axis, and one in the xy plane.
    """
    numbers = [x for row in card.rows() for x in card.numbers(row)]
    if len(numbers) not in (0, 3, 6, 9):
        raise card.refusal("expected up to three points of three coordinates each")
    origin, on_axis, in_plane = np.pad(np.array(numbers), (0, 9 - len(numbers))).reshape(3, 3)
    if len(numbers) <= 3:
        return origin, np.eye(3)
    x = on_axis - origin
    if len(numbers) == 9:
        z = np.cross(x, in_plane - origin)
    else:
        x[2] = 0
        z = np.array([0.0, 0.0, 1.0])
    axes = np.array([x, np.cross(z, x), z])
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    if not lengths.all():
        raise card.refusal("its points lie on one line")
    return origin, axes / lengths
