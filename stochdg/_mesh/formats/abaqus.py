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

from .contents import MIDDLES, SIDES, Contents, Elements, Group, TagNumbering, as_text, give, unedited
from .interpolation import SECOND_ORDER

# The start of a type's name, and the shape for each number of nodes that may follow it.
_FAMILIES = {
    r"(?:[A-Z]*C3D|COH3D|[FQ]3D|SC|CSS)": {
        **{4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
        **{6: "prism", 15: "prism", 5: "pyramid"},
    },
    r"(?:CP[SE]G?|[A-Z]*C2D|[A-Z]*CG?AX|COH2D|COHAX|(?:SF)?M3D|R3D|D?S|STRI)": {
        **{3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
    },
    r"(?:T[23]D|[A-Z]*C1D|RB?2D)": {2: "line", 3: "line"},
}
_OTHER_NAMES = {
    r"STRI65": "S6",
    r"(B|PIPE)[23][13]|ELBOW31|FRAME[23]D|(D?S|(SF)?MG?)AX1|RAX2|RB3D2": "T2D2",
    r"(B|PIPE)[23]2|ELBOW32|(D?S|(SF)?MG?)AX2": "T2D3",
}
# D is a pipe of a network in CalculiX.
_NO_CELLS = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|JOINT|DCOUP|HEATCAP|D$")
_SHELLS = re.compile(r"D?S\d|STRI|(SF)?M3D|R3D")
_GENERATING = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_MIDDLES = MIDDLES | {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 0374"}
_SIDES = SIDES | {
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "prism": "012 354 0341 1452 2530",
    "pyramid": "0123 041 142 243 340",
}
_MOST_INCLUDES, _ENTRIES_IN_A_LINE = 20, 16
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


class _UndefinedSetError(ValueError):
    pass


def _real(text: str) -> float:
    return float(text.upper().replace("D", "E") or 0)


def _lines(path: Path, depth: int = 0) -> Iterator[str | _Card]:
    if depth > _MOST_INCLUDES:
        raise ValueError(f"{path.name} includes itself")
    if not path.is_file():
        raise FileNotFoundError(f"it includes {path}, which does not exist")
    text = as_text(unedited(path.read_bytes())).replace("\0", " ")
    lines = [line for line in text.split("\n") if line and not line.startswith("**")]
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
    model.add_groups_and_data([(name.upper(), card) for name, some, _ in [*scopes[1:], scopes[0]] for card in some])
    return model.contents


class _Model:
    """Numbers and names belong to a scope: an instance, or "" for the assembly."""

    def __init__(self) -> None:
        self.contents = Contents(np.zeros((0, 3)), [], middles=_MIDDLES)
        # By kind, "NSET" or "ELSET", and scope: the numbers in use, and the place of the first.
        self._numberings: dict[tuple[str, str], tuple[TagNumbering, int]] = {}
        self._sets: dict[tuple[str, str, str], np.ndarray] = defaultdict(lambda: np.zeros(0, dtype=int))
        self._groups: dict[tuple[str, str], Group] = {}
        self._members: dict[tuple[str, int], np.ndarray] = {}
        # For each block of elements.
        self._is_shell: list[bool] = []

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
        self._numberings["NSET", scope] = TagNumbering(rows[:, 0].astype(int)), len(contents.points)
        contents.points, first = np.concatenate([contents.points, _placed(rows[:, 1:], placement)]), contents.starts[-1]
        for card in cards:
            if card.keyword == "ELEMENT" and not _NO_CELLS.match(kind := card.options["TYPE"].upper()):
                shape, count = _element_type(kind)
                rows, has_surplus = _element_rows(card, kind, shape, count)
                contents.has_unknown_nodes |= has_surplus
                listed = rows[:, [1, 3, 2]] if (shape, count) == ("line", 3) else rows[:, 1:]
                contents.elements.append(Elements(shape, self._places("NSET", scope, listed)))
                self._is_shell.append(bool(_SHELLS.match(kind)))
                numbers.append(rows[:, 0])
                self._members[scope, id(card)] = rows[:, 0]
        self._numberings["ELSET", scope] = TagNumbering(np.concatenate(numbers)), first

    def _places(self, kind: str, scope: str, numbers: np.ndarray) -> np.ndarray:
        if (kind, scope) not in self._numberings:
            raise _UndefinedSetError(f"it refers to the instance {scope}, which it does not define")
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
                raise _UndefinedSetError(f"it refers to the set {entry}, which it does not define")
        return (places := np.concatenate(found))[places >= 0]

    def _group(self, kind: str, name: str) -> Group:
        """Sets of one name in several instances are one group."""
        if (kind, name.upper()) not in self._groups:
            self._groups[kind, name.upper()] = Group(name)
            self.contents.groups.append(self._groups[kind, name.upper()])
        return self._groups[kind, name.upper()]

    def add_groups_and_data(self, cards: list[tuple[str, _Card]]) -> None:
        """A card may name a set that is defined, or added to, further down."""
        sets, surfaces = [], []
        # Groups are numbered in the order in which the file names them.
        for scope, card in cards:
            options, kind = card.options, {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
            if kind in ("NSET", "ELSET") and kind in options:
                sets.append((scope, card, kind, None if "INTERNAL" in options else self._group(kind, options[kind])))
            is_listed = options.get("TYPE", "ELEMENT").upper() in ("ELEMENT", "NODE")
            if kind == "SURFACE" and is_listed and not {"COMBINE", "CROP"} & options.keys():
                surfaces.append((scope, card, self._group(kind, options["NAME"])))
        while sets:
            waiting, errors = [], []
            for one in sets:
                try:
                    self._add_set(*one)
                except _UndefinedSetError as error:
                    waiting.append(one)
                    errors.append(error)
            if len(waiting) == len(sets):
                raise errors[0]
            sets = waiting
        for surface in surfaces:
            self._add_surface(*surface)
        for scope, card in cards:
            options, kind = card.options, card.options.get("TYPE", "").lower()
            if card.keyword == "DISTRIBUTION":
                is_nodal = options.get("LOCATION", "ELEMENT").upper() == "NODE"
                self._add_data("NSET" if is_nodal else "ELSET", scope, options["NAME"], card)
            elif card.keyword == "INITIALCONDITIONS" and kind in ("temperature", "concentration"):
                self._add_data("NSET", scope, kind, card)

    def _add_set(self, scope: str, card: _Card, kind: str, group: Group | None) -> None:
        places = self._set_members(kind, card.options.get("INSTANCE", scope).upper(), card)
        key = kind, scope, card.options[kind].upper()
        self._sets[key] = np.union1d(self._sets[key], places)
        if group is not None:
            self._extend(group, kind, places)

    def _set_members(self, kind: str, scope: str, card: _Card) -> np.ndarray:
        if card.keyword != kind:
            numbers = self._members.get((scope, id(card)), np.zeros(0, dtype=int))
        elif "GENERATE" in card.options:
            ranges = card.numbers(3).astype(int).tolist()
            numbers = np.concatenate([[], *(np.arange(a, b + 1, step or 1) for a, b, step in ranges)]).astype(int)
        elif kind == "NSET" and "ELSET" in card.options:
            return self.contents.nodes_of(self._listed("ELSET", scope, [card.options["ELSET"]]))
        else:
            return self._listed(kind, scope, [entry for row in card.rows for entry in row])
        return (places := self._places(kind, scope, numbers))[places >= 0]

    @staticmethod
    def _extend(group: Group, kind: str, places: np.ndarray) -> None:
        if kind == "NSET":
            group.nodes = np.union1d(group.nodes, places)
        else:
            group.elements = np.union1d(group.elements, places)

    def _add_surface(self, scope: str, card: _Card, group: Group) -> None:
        group.dim, by_side = self.contents.dim - 1, defaultdict(list)
        if card.options.get("TYPE", "").upper() == "NODE":
            self._extend(group, "NSET", self._listed("NSET", scope, [row[0] for row in card.rows]))
            return
        for row in card.rows:
            by_side["".join(row[1:2]).upper()].append(row[0])
        for side, entries in by_side.items():
            places = self._listed("ELSET", scope, entries)
            if found := re.fullmatch(r"(S|E|END)(\d)", side):
                numbers = self._side_numbers(places, found[1], int(found[2]))
                group.sides += self.contents.sides(places[numbers > 0], numbers[numbers > 0], _SIDES)
                self._extend(group, "ELSET", places[numbers <= 0])
            elif side in ("SPOS", "SNEG", "SP", "SN"):
                self._extend(group, "ELSET", places)
            elif not side:
                group.exposed = np.union1d(group.exposed, places)

    def _side_numbers(self, places: np.ndarray, letter: str, number: int) -> np.ndarray:
        """For each element, the side that a label means, or 0 for the element itself.

        CalculiX sees shells, plane elements and beams as solids. A shell's faces are S1 and S2, and its edges start
        at S3. A plane element's faces are S5 and S6.
        """
        by_block = []
        for block, is_shell in zip(self.contents.elements, self._is_shell, strict=True):
            if letter == "S" and is_shell:
                by_block.append(max(number - 2, 0))
            else:
                by_block.append(0 if letter == "S" and block.dim < 3 and number > 2 * block.dim else number)
        return np.array(by_block, dtype=int)[np.searchsorted(self.contents.starts, places, "right") - 1]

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


def _element_rows(card: _Card, kind: str, shape: str, count: int) -> tuple[np.ndarray, bool]:
    """Each element's number and nodes, and whether there were nodes of a higher order than the type has.

    An element starts on a new line, and goes on until it has its nodes. A beam may have one more, which turns it about
    its axis. Gmsh lists all nodes of a higher order under a linear type, if Abaqus has no other.
    """
    surplus = [count + 1] if shape == "line" else [nodes for nodes in SECOND_ORDER[shape] if nodes > count]
    rows, entries, has_surplus = [], list[str](), False
    for line in card.lines:
        before = len(entries)
        entries += line.replace(",", " ").split()
        # A line that was too short must not be made up by the next element.
        if 0 < before <= count < len(entries) - 1:
            break
        is_full = line.endswith(",") and len(entries) - before == _ENTRIES_IN_A_LINE
        if len(entries) == 1 + count or (len(entries) - 1 in surplus and not is_full):
            has_surplus |= len(entries) > 1 + count and shape != "line"
            rows.append(entries[: 1 + count])
            entries = []
    if entries:
        raise ValueError(f"the element {entries[0]} of type {kind} does not have {count} nodes")
    return np.array(rows, dtype=int).reshape(-1, 1 + count), has_surplus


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
