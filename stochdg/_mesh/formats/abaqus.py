"""Abaqus' input files. meshio drops their surfaces, and all parts but one."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from .contents import MIDDLES, SIDES, Contents, Elements, Group, Numbering, decoded, give, unedited

# The start of a type's name, and the shape for each number of nodes that may follow it.
_FAMILIES = {
    r"(?:[A-Z]*C3D|COH3D|Q3D|SC|CSS)": {
        **{4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
        **{6: "prism", 15: "prism", 5: "pyramid"},
    },
    r"(?:CP[SE]G?|[A-Z]*C2D|[A-Z]*CG?AX|COH2D|(?:SF)?M3D|R3D|D?S|STRI)": {
        **{3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
    },
    r"(?:T[23]D|[A-Z]*C1D|RB?2D)": {2: "line", 3: "line"},
}
_OTHER_NAMES = {r"STRI65": "S6", r"(B|PIPE)[23][13]": "T2D2", r"(B|PIPE)[23]2": "T2D3"}
_NO_CELLS = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|JOINT|DCOUP|HEATCAP")
_GENERATING = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_MIDDLES = MIDDLES | {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 0374"}
_SIDES = SIDES | {"tetrahedron": "012 031 132 230", "hexahedron": "0123 4765 0451 1562 2673 3740"}
_MOST_INCLUDES = 20
_ENTRY = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass
class _Card:
    """A keyword in capitals and without spaces, its parameters, and its lines of data."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[list[str]]:
        return [[entry.strip() for entry in line.rstrip(", \t").split(",")] for line in self.lines]

    def numbers(self, width: int) -> np.ndarray:
        """A row for each line. What is left out is zero."""
        rows = [[_real(entry) for entry in row[:width]] + [0.0] * (width - len(row)) for row in self.rows]
        return np.reshape(rows, (-1, width))


def _real(text: str) -> float:
    return float(text.upper().replace("D", "E") or 0)


def _lines(path: Path, depth: int = 0) -> Iterator[str | _Card]:
    if depth > _MOST_INCLUDES:
        raise ValueError(f"{path.name} includes itself")
    if not path.is_file():
        raise FileNotFoundError(f"it includes {path}, which does not exist")
    lines = [line for line in decoded(unedited(path.read_bytes())).split("\n") if line and not line.startswith("**")]
    following = dict(zip(itertools.count(), lines[1:]))
    taken = 0
    for place, line in enumerate(lines):
        if place < taken:
            continue
        if not line.startswith("*"):
            yield line
            continue
        taken = place + 1
        # Writers also leave a comma before the data.
        while line.endswith(",") and re.match(r"[^*].*=|(generate|internal)\b", following.get(taken - 1, ""), re.I):
            line, taken = line + lines[taken], taken + 1
        keyword, *entries = (entry.partition("=") for entry in _ENTRY.findall(line))
        options = {key.replace(" ", "").upper(): value.strip().strip('"') for key, _, value in entries}
        if (card := _Card(keyword[0][1:].replace(" ", "").upper(), options)).keyword != "INCLUDE":
            yield card
        if "INPUT" in options and card.keyword in ("INCLUDE", "NODE", "ELEMENT", "DISTRIBUTION", "INITIALCONDITIONS"):
            yield from _lines(path.parent / options["INPUT"].replace("\\", "/"), depth + 1)


def _cards(path: Path) -> list[_Card]:
    """Those of the model, which ends at the first step."""
    cards: list[_Card] = []
    for line in _lines(path):
        if isinstance(line, _Card):
            if line.keyword == "STEP":
                break
            cards.append(line)
        elif cards:
            cards[-1].lines.append(line)
    return cards


def read(path: Path) -> Contents:
    cards, parts, model = iter(_cards(path)), dict[str, list[_Card]](), _Model()

    def until(end: str) -> list[_Card]:
        return list(itertools.takewhile(lambda card: card.keyword != end, cards))

    scopes: list[tuple[str, list[_Card], np.ndarray]] = [("", [], np.zeros((0, 7)))]
    for card in cards:
        if card.keyword == "PART":
            parts[card.options["NAME"].upper()] = until("ENDPART")
        elif card.keyword == "INSTANCE":
            if (part := card.options.get("PART", "").upper()) not in parts:
                raise ValueError(f"the instance {card.options['NAME']} is of a part that is not in the file")
            scopes.append((card.options["NAME"], parts[part] + until("ENDINSTANCE"), card.numbers(7)))
        else:
            scopes[0][1].append(card)
    if len(scopes) == 1:
        scopes += [(name, some, np.zeros((0, 7))) for name, some in parts.items()]
    for name, some, placement in scopes:
        model.add_mesh(name.upper(), some, placement)
    for name, some, _ in [*scopes[1:], scopes[0]]:
        for card in some:
            model.add_sets(name.upper(), card)
    return model.contents


class _Model:
    """Numbers and names belong to a scope: an instance, or "" for the assembly."""

    def __init__(self) -> None:
        self.contents = Contents(np.zeros((0, 3)), [], middles=_MIDDLES)
        # By kind, "NSET" or "ELSET", and scope: the numbers in use, and the place of the first.
        self._numberings: dict[tuple[str, str], tuple[Numbering, int]] = {}
        self._sets: dict[tuple[str, str, str], np.ndarray] = defaultdict(lambda: np.zeros(0, dtype=int))
        self._groups: dict[tuple[str, str], Group] = {}
        self._members: dict[tuple[str, int], np.ndarray] = {}

    def add_mesh(self, scope: str, cards: list[_Card], placement: np.ndarray) -> None:
        contents, nodes, numbers = self.contents, [np.zeros((0, 4))], [np.zeros(0, dtype=int)]
        for card in cards:
            is_moved = card.options.get("SYSTEM", "R").upper() != "R" and card.keyword == "NODE"
            if card.keyword in _GENERATING or is_moved or (card.keyword == "SYSTEM" and card.lines):
                raise ValueError(f"it makes or moves its mesh with *{card.keyword}; write all nodes and elements out")
            if card.keyword == "NODE":
                nodes.append(card.numbers(4))
                self._members[scope, id(card)] = nodes[-1][:, 0].astype(int)
        rows = np.concatenate(nodes)
        self._numberings["NSET", scope] = Numbering(rows[:, 0].astype(int)), len(contents.points)
        contents.points, first = np.concatenate([contents.points, _placed(rows[:, 1:], placement)]), contents.starts[-1]
        for card in cards:
            if card.keyword == "ELEMENT" and not _NO_CELLS.match(kind := card.options["TYPE"].upper()):
                shape, count = _element_type(kind)
                flat = np.array(" ".join(card.lines).replace(",", " ").split(), dtype=int)
                if len(flat) % (1 + count):
                    raise ValueError(f"an element of type {kind} does not have {count} nodes")
                rows = flat.reshape(-1, 1 + count)
                listed = rows[:, [1, 3, 2]] if (shape, count) == ("line", 3) else rows[:, 1:]
                contents.elements.append(Elements(shape, self._places("NSET", scope, listed)))
                numbers.append(rows[:, 0])
                self._members[scope, id(card)] = rows[:, 0]
        self._numberings["ELSET", scope] = Numbering(np.concatenate(numbers)), first

    def _places(self, kind: str, scope: str, numbers: np.ndarray) -> np.ndarray:
        if (kind, scope) not in self._numberings:
            raise ValueError(f"it refers to the instance {scope}, which it does not define")
        numbering, first = self._numberings[kind, scope]
        return np.where((places := numbering.places(numbers)) < 0, -1, first + places)

    def _listed(self, kind: str, scope: str, entries: list[str]) -> np.ndarray:
        """Each entry is a number or a set, perhaps after the name of an instance."""
        found = [self._places(kind, scope, np.array([entry for entry in entries if entry.isdigit()], dtype=int))]
        for entry in (entry.replace('"', "").upper() for entry in entries if entry and not entry.isdigit()):
            instance, _, rest = entry.rpartition(".")
            if (kind, scope, entry) in self._sets:
                found.append(self._sets[kind, scope, entry])
            elif instance:
                found.append(self._listed(kind, instance, [rest]))
            else:
                raise ValueError(f"it refers to the set {entry}, which it has not defined")
        return (places := np.concatenate(found))[places >= 0]

    def _group(self, kind: str, name: str) -> Group:
        """Sets of one name in several instances are one group."""
        if (kind, name.upper()) not in self._groups:
            self._groups[kind, name.upper()] = Group(name)
            self.contents.groups.append(self._groups[kind, name.upper()])
        return self._groups[kind, name.upper()]

    def add_sets(self, scope: str, card: _Card) -> None:
        options, within = card.options, card.options.get("INSTANCE", scope).upper()
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
        if kind in ("NSET", "ELSET") and kind in options:
            places = self._set_members(kind, within, card)
            key = kind, scope, options[kind].upper()
            self._sets[key] = np.union1d(self._sets[key], places)
            if "INTERNAL" not in options:
                self._extend(self._group(kind, options[kind]), kind, places)
        elif kind == "SURFACE" and options.get("TYPE", "ELEMENT").upper() in ("ELEMENT", "NODE"):
            self._add_surface(scope, card)
        elif kind == "DISTRIBUTION":
            is_nodal = options.get("LOCATION", "ELEMENT").upper() == "NODE"
            self._add_data("NSET" if is_nodal else "ELSET", scope, options["NAME"], card)
        elif kind == "INITIALCONDITIONS" and options.get("TYPE", "").upper() in ("TEMPERATURE", "CONCENTRATION"):
            self._add_data("NSET", scope, options["TYPE"].lower(), card)

    def _set_members(self, kind: str, scope: str, card: _Card) -> np.ndarray:
        if card.keyword != kind:
            numbers = self._members.get((scope, id(card)), np.zeros(0, dtype=int))
        elif "GENERATE" in card.options:
            ranges = card.numbers(3).astype(int).tolist()
            numbers = np.concatenate([[], *(np.arange(a, b + 1, step or 1) for a, b, step in ranges)]).astype(int)
        elif kind == "NSET" and "ELSET" in card.options:
            places, contents = self._listed("ELSET", scope, [card.options["ELSET"]]), self.contents
            blocks = zip(contents.elements, contents.starts, strict=False)
            held = (one.nodes[np.isin(first + np.arange(len(one.nodes)), places)].ravel() for one, first in blocks)
            return np.unique(np.concatenate([places[:0], *held]))
        else:
            return self._listed(kind, scope, [entry for row in card.rows for entry in row])
        return (places := self._places(kind, scope, numbers))[places >= 0]

    @staticmethod
    def _extend(group: Group, kind: str, places: np.ndarray) -> None:
        if kind == "NSET":
            group.nodes = np.union1d(group.nodes, places)
        else:
            group.elements = np.union1d(group.elements, places)

    def _add_surface(self, scope: str, card: _Card) -> None:
        if "COMBINE" in card.options or "CROP" in card.options:
            return
        group, by_side = self._group("SURFACE", card.options["NAME"]), defaultdict(list)
        group.dim = max((block.dim for block in self.contents.elements), default=0) - 1
        if card.options.get("TYPE", "").upper() == "NODE":
            self._extend(group, "NSET", self._listed("NSET", scope, [row[0] for row in card.rows]))
            return
        for row in card.rows:
            by_side["".join(row[1:2]).upper()].append(row[0])
        for side, entries in by_side.items():
            places = self._listed("ELSET", scope, entries)
            if re.fullmatch(r"[SE]\d", side):
                group.sides += self.contents.sides(places, int(side[1]), _SIDES)
            elif side in ("SPOS", "SNEG"):
                self._extend(group, "ELSET", places)
            elif not side:
                group.exposed = np.union1d(group.exposed, places)

    def _add_data(self, kind: str, scope: str, name: str, card: _Card) -> None:
        """A line without a label gives the default."""
        contents, rows = self.contents, card.rows
        data = contents.point_data if kind == "NSET" else contents.cell_data
        count = len(contents.points) if kind == "NSET" else int(contents.starts[-1])
        if len({len(row) for row in rows}) != 1 or len(rows[0]) < 2:
            return
        values = np.array([[_real(entry) for entry in row[1:]] for row in rows])
        is_number = np.array([row[0].isdigit() for row in rows])
        for row in np.flatnonzero(~is_number):
            if rows[row][0]:
                places = self._listed(kind, scope, rows[row][:1])
            else:
                numbering, first = self._numberings[kind, scope]
                places = first + np.arange(numbering.count) if scope else np.arange(count)
            give(data, name, count, places, np.tile(values[row], (len(places), 1)))
        places = self._places(kind, scope, np.array([row[0] for row in rows if row[0].isdigit()], dtype=int))
        give(data, name, count, places[places >= 0], values[is_number][places >= 0])


def _element_type(kind: str) -> tuple[str, int]:
    plain = next((other for pattern, other in _OTHER_NAMES.items() if re.match(pattern, kind)), kind)
    for start, shapes in _FAMILIES.items():
        if (found := re.match(start + r"(\d+)", plain)) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    raise ValueError(f"elements of type {kind} are not supported")


def _placed(points: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """An instance is shifted, and then turned by some degrees about the line through two points."""
    if len(placement):
        points = points + placement[0, :3]
    if len(placement) > 1:
        start, axis = placement[1, :3], placement[1, 3:6] - placement[1, :3]
        turn = Rotation.from_rotvec(placement[1, 6] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points
