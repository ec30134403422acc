"""The mesh of an Abaqus or CalculiX deck, with its sets, surfaces, parts and instances.

Materials, loads and steps are passed over: the job file gives those.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements.cards import Card, read_cards
from tbmor.io.formats.finite_elements.deck_scopes import ELEMENTS, NODES, Scope, Tables
from tbmor.io.formats.finite_elements.deck_tables import kind_of
from tbmor.io.formats.finite_elements.named_mesh import (
    Block,
    Depth,
    Group,
    Holds,
    NamedMesh,
    named_mesh,
)
from tbmor.systems.matrices import Array

# Keywords that make, move or remove nodes or elements, and that this reader does not follow
_CHANGE_GEOMETRY = {
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy"),
    *("import", "imperfection", "adjust", "parametershapevariation", "nodalthickness"),
    *("symmetricmodelgeneration", "embeddedelement", "modelchange"),
}
# Keywords that may join the temperatures of nodes
_JOIN = ("tie", "contactpair", "equation", "mpc")
_SECTIONS = ("solidsection", "shellsection", "membranesection", "beamsection", "beamgeneralsection")
# Types of elements that are no cells: those that carry no heat, and those that do
_MECHANICAL = re.compile(r"spring|dashpot|mass$|rotaryi|conn[23]d|dcoup|r[23]d|rb[23]d|rax|gapuni$")
_THERMAL = re.compile(r"heatcap|dgap|gapunit")
_NETWORK = "d"  # CalculiX's element for a pipe or a channel of fluid


class _Instance(NamedTuple):
    name: str
    part: str
    cards: list[Card]
    placement: Card | None


def read(path: Path) -> NamedMesh:
    """Sets of an instance are called ``INSTANCE.SET``. Each instance and each part is a set too."""
    cards = read_cards(path)
    for card in cards:
        _refuse_if_not_understood(card)
    outer_cards, instances = _structure(cards)
    tables = Tables()
    scopes: dict[str, Scope] = {}
    for instance in instances:
        first = len(tables.points)
        scopes[instance.name.casefold()] = Scope(instance.cards, tables, {})
        tables.points[first:] = [_placed(x, instance.placement) for x in tables.points[first:]]
    outer = Scope(outer_cards, tables, scopes)
    if not tables.elements:
        raise InputError(f"{path} has no solid, plane or line elements")

    names = _Names(tables)
    names.add_scope(outer, "")
    names.add_instances(instances, list(scopes.values()))
    blocks = [x.block for x in tables.elements]
    named = named_mesh(path, np.vstack(tables.points), blocks, names.element_sets, names.groups)
    sections = list(_sections([outer, *scopes.values()], tables))
    dimension = named.mesh.dimension
    return named._replace(
        depth=_depth(path, tables, sections, dimension),
        dropped=(*_dropped(cards, sections, dimension), *named.dropped),
        warnings=tuple(_warnings(cards)),
    )


def _refuse_if_not_understood(card: Card) -> None:
    of_contact = card.keyword == "modelchange" and card.option("type") == "contactpair"
    if card.keyword in _CHANGE_GEOMETRY and not of_contact:
        raise card.refusal(
            "this keyword changes the geometry and is not read; let your preprocessor write the "
            "deck with every node and element listed, as Abaqus/CAE's Write Input does"
        )
    if card.keyword == "element":
        name = card.required("type")
        own = card.option("type")
        if not (kind_of(own) or own == _NETWORK or _MECHANICAL.match(own) or _THERMAL.match(own)):
            raise card.refusal(f"elements of the type {name} are not read")


def _structure(cards: Sequence[Card]) -> tuple[list[Card], list[_Instance]]:
    """The cards outside all parts and instances, and the instances with their parts' cards.

    In a deck without an assembly each part stands where it was defined.
    """
    outer: list[Card] = []
    parts: dict[str, _Instance] = {}
    instances: dict[str, _Instance] = {}
    current = outer
    for card in cards:
        if card.keyword in ("part", "instance"):
            if current is not outer:
                raise card.refusal("the part or instance above it has not ended")
            name = card.required("name")
            known = parts if card.keyword == "part" else instances
            if name.casefold() in known:
                raise card.refusal(f"the name {name} is used twice")
            opened = _Instance(name, name, [], None) if known is parts else _instance(card, parts)
            known[name.casefold()] = opened
            current = opened.cards
        elif card.keyword in ("endpart", "endinstance"):
            current = outer
        else:
            current.append(card)
    keywords = {card.keyword for card in outer}
    if current is not outer or ("assembly" in keywords and "endassembly" not in keywords):
        raise cards[-1].refusal("the deck is cut short here, within a part or the assembly")
    return outer, list((instances or parts).values())


def _instance(card: Card, parts: dict[str, _Instance]) -> _Instance:
    part = parts.get(card.required("part").casefold())
    if part is None:
        raise card.refusal(f"there is no part {card.parameters['part']} above it")
    return _Instance(card.required("name"), part.name, list(part.cards), card)


def _placed(points: Array, placement: Card | None) -> Array:
    """An instance is first shifted, and then turned about the line through two points."""
    rows = [placement.numbers(row) for row in placement.rows()] if placement else []
    if placement is None or not rows:
        return points
    if len(rows[0]) == 7:
        rows.insert(0, [])  # the line of the shift was left empty
    if len(rows) > 2 or len(rows[0]) > 3 or any(len(row) != 7 for row in rows[1:]):
        raise placement.refusal("expected a shift, and then perhaps two points and an angle")
    points = points + np.pad(np.array(rows[0]), (0, 3 - len(rows[0])))
    if len(rows) == 1 or not rows[1][6]:
        return points
    start, end = np.reshape(rows[1][:6], (2, 3))
    if (start == end).all():
        raise placement.refusal("the two points of its axis are the same")
    from scipy.spatial.transform import Rotation  # slow to load, and few decks turn a part

    axis = (end - start) / np.linalg.norm(end - start)
    return start + Rotation.from_rotvec(np.radians(rows[1][6]) * axis).apply(points - start)


class _Names:
    """Gathers the sets of all scopes under the names that a job may use."""

    def __init__(self, tables: Tables) -> None:
        self.element_sets: list[tuple[str, str, Block]] = []
        self.groups: list[Group] = []
        self._tables = tables
        self._taken: set[str] = set()

    def add_scope(self, scope: Scope, prefix: str) -> None:
        for key, name in scope.spellings.items():
            self._add_set(scope, key, prefix + name)

    def add_instances(self, instances: Sequence[_Instance], scopes: Sequence[Scope]) -> None:
        """A bare name serves too, for all instances at once, if only one part has such a set."""
        pairs = list(zip(instances, scopes, strict=True))
        owners = defaultdict(set)
        for instance, scope in pairs:
            self.add_scope(scope, f"{instance.name}.")
            for key in scope.spellings:
                owners[key].add(instance.part)
        of_assembly = set(self._taken)
        for _, scope in pairs:
            for key, name in scope.spellings.items():
                if len(owners[key]) == 1 and key not in of_assembly:
                    self._add_set(scope, key, name)
        self._add_wholes([(instance.name, scope) for instance, scope in pairs])
        self._add_wholes([(instance.part, scope) for instance, scope in pairs])

    def _add_wholes(self, named_scopes: Sequence[tuple[str, Scope]]) -> None:
        """All elements of each scope, unless its name means something else already."""
        free = [(name, x) for name, x in named_scopes if name.casefold() not in self._taken]
        for name, scope in free:
            self._add_elements(name, scope.elements)

    def _add_set(self, scope: Scope, key: str, name: str) -> None:
        self._taken.add(name.casefold())
        if key in scope.sets[ELEMENTS] and key not in scope.helpers:
            self._add_elements(name, scope.sets[ELEMENTS][key])
        if key in scope.sets[NODES]:
            self.groups.append(Group(name, Holds.NODES, scope.sets[NODES][key][:, None]))
        self.groups += [group._replace(name=name) for group in scope.surfaces.get(key, ())]

    def _add_elements(self, name: str, members: Array) -> None:
        self._taken.add(name.casefold())
        self.element_sets += [(name, "", block) for _, block in self._tables.by_card(members)]


def _sections(scopes: Sequence[Scope], tables: Tables) -> Iterator[tuple[Card, int]]:
    """Each card that gives elements a material, with the dimension of those."""
    for scope in scopes:
        for card in scope.cards:
            if card.keyword in _SECTIONS:
                members = scope.members(card, ELEMENTS, [card.required(ELEMENTS)])
                dimensions = {block.dimension for _, block in tables.by_card(members)}
                yield from ((card, dimension) for dimension in dimensions)


def _depth(
    path: Path, tables: Tables, sections: Sequence[tuple[Card, int]], dimension: int
) -> Depth:
    """From the type of the elements, or from the first number of their sections."""
    if dimension == 3:
        return Depth()
    types = [x.card.option("type") for x in tables.elements if x.block.dimension == dimension]
    revolved = {"ax" in name for name in types}
    if revolved == {True}:
        return Depth(revolved=True)
    if len(revolved) > 1:
        raise InputError(f"{path} mixes axisymmetric and plane elements")
    sizes = set()
    for card in (card for card, own in sections if own == dimension):
        if card.keyword.startswith("beam") or "composite" in card.parameters:
            raise card.refusal("this kind of section is not read")
        rows = card.rows()
        sizes.add(card.numbers(rows[0][:1])[0] if rows else 0.0)
    if len(sizes) > 1:
        raise InputError(f"{path} has sections of different thicknesses; mesh the part as a solid")
    return Depth(sizes.pop() or None) if sizes else Depth()


def _dropped(
    cards: Sequence[Card], sections: Sequence[tuple[Card, int]], dimension: int
) -> Iterator[str]:
    for card, own in sections:
        if own < dimension:
            yield f"the shells or beams of {card.parameters[ELEMENTS]}"
    for card in cards:
        if card.keyword == "element" and _THERMAL.match(card.option("type")):
            yield f"the elements of the type {card.parameters['type']}"


def _warnings(cards: Sequence[Card]) -> Iterator[str]:
    if any(card.keyword == "element" and card.option("type") == _NETWORK for card in cards):
        yield "the deck's network of fluid elements is left out; give its walls a film"
    for card in (card for card in cards if card.keyword == "surface"):
        if "crop" in card.parameters or card.option("combine") not in ("", "union"):
            yield f"the surface {card.parameters['name']} is cut out of others, and is not read"
    joining = {card.keyword: card for card in cards if card.keyword in _JOIN}
    for card in joining.values():
        keyword = card.heading.text.partition(",")[0].strip()
        yield f"the deck's {keyword} is not read; only the job's contacts join separate nodes"
