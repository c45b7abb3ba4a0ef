"""Gmsh's MSH format, in all its versions, as text or binary.

meshio loses the signs and the further groups of entities and the numbering of periodic nodes, and
cannot read parametric nodes, partitions or elements outside the groups.
"""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..domains.arrays import unique_rows
from .contents import Elements, TruncatedError, decoded

# The nodes of each of Gmsh's element types, by shape. Elements of any order list their corners first.
_NODE_COUNTS = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66,
                 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81,
                      50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286,
                    79: 34, 80: 40, 81: 46, 82: 52, 83: 58, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000, 99: 32,
                   100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    "prism": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}  # fmt: skip
_TYPES = {kind: (shape, nodes) for shape, counts in _NODE_COUNTS.items() for kind, nodes in counts.items()}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")


@dataclass(frozen=True, eq=False)
class ElementBlock(Elements):
    """Elements that are in the same physical groups, and their own tags."""

    groups: tuple[int, ...]
    tags: np.ndarray


@dataclass(frozen=True, eq=False)
class PeriodicLink:
    """A periodic entity: pairs of node tags (copy, original), and the affine map to the copy, if it is given."""

    entity: tuple[int, int]
    pairs: np.ndarray
    matrix: tuple[float, ...]


@dataclass
class Msh:
    node_tags: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    elements: list[ElementBlock] = field(default_factory=list)
    # By (dimension, tag).
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    links: list[PeriodicLink] = field(default_factory=list)
    # Tags of the nodes that are known to lie on each entity, by (dimension, tag).
    nodes_on: dict[tuple[int, int], list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    # By section and name: tags, and their rows of values. A later time follows an earlier one.
    data: list[tuple[str, str, np.ndarray, np.ndarray]] = field(default_factory=list)
    # The names of data in other sections.
    unread: list[str] = field(default_factory=list)


def parse(content: bytes) -> Msh:
    """Raises ValueError for what is not in the format."""
    reader, seen = _MshReader(), set()
    for name, body in _sections(content + b"\n"):
        seen.add(name)
        try:
            reader.read(name, body)
        except (ValueError, IndexError, OverflowError) as error:
            raise ValueError(f"in ${name}: {error}") from None
    if not seen & {"Elements", "ELM", "Entities"} or ("Nodes" in seen and "Elements" not in seen):
        raise TruncatedError
    return reader.mesh


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while opening := _SECTION.search(content, position):
        closing = re.compile(rb"\$(?:End|END)" + opening[1] + rb"\s").search(content, opening.end())
        if closing is None:
            raise TruncatedError
        yield opening[1].decode(), content[opening.end() : closing.start()]
        position = closing.end()
    if content[position:].lstrip().startswith(b"$"):
        raise TruncatedError


class _Numbers:
    """A section's numbers in order. `types` gives the binary type of each kind of number, or is None for text."""

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self._body, self._types, self._position = body, types, 0
        if types is None:
            # The word comes before an optional matrix in $Periodic.
            self._text = np.array(body.replace(b"Affine", b"inf").split(), dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        if self._types is None:
            values = self._text[self._position : self._position + count]
            self._position += count
        else:
            size = np.dtype(self._types[kind]).itemsize
            values = np.frombuffer(self._body[self._position : self._position + size * count], self._types[kind])
            self._position += size * count
        if len(values) != count:
            raise ValueError("it holds fewer numbers than it announces")
        if kind != "double" and self._types is None and (values != np.rint(values.clip(-1e18, 1e18))).any():
            raise ValueError("a count or a tag is not a whole number")
        return values.astype(float if kind == "double" else int)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def listed(self, kind: str) -> list[int]:
        """A count, and then that many."""
        return list(self.take(kind, self.one("size")).tolist())

    def tagged_points(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of a tag and `width` coordinates."""
        if self._types is None:
            rows = self.take("double", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(int), rows[:, 1:]
        row = np.dtype([("tag", self._types["int"]), ("x", self._types["double"], (width,))])
        rows = np.frombuffer(self._body, row, count, self._position)
        self._position += rows.nbytes
        return rows["tag"].astype(int), rows["x"].astype(float)

    def optional_matrix(self) -> list[float]:
        return self.take("double", 17 if np.isinf(self._text[self._position]) else 0)[1:].tolist()

    def rest(self) -> np.ndarray:
        """As integers."""
        return self.take("int", len(self._text) - self._position if self._types is None else len(self._body) // 4)


class _MshReader:
    def __init__(self) -> None:
        self.mesh = Msh()
        self._version = 1.0
        self._types: dict[str, str] | None = None
        self._groups: dict[tuple[int, int], tuple[int, ...]] = {}

    def read(self, name: str, body: bytes) -> None:
        is_new = self._version >= 4
        if name == "MeshFormat":
            self._format(body)
        elif name == "PhysicalNames":
            for dim, tag, text in re.findall(rb'(?m)^\s*(\d)\s+-?(\d+)\s+"(.*)"\s*$', body):
                self.mesh.names[int(dim), int(tag)] = decoded(text)
        elif name in ("Entities", "PartitionedEntities") and is_new:
            self._entities(_Numbers(body, self._types), is_partitioned=name != "Entities")
        elif name == "Entities":
            self._entities_of_version_3(_Numbers(body, None))
        elif name in ("Nodes", "Elements") and is_new:
            (self._node_blocks if name == "Nodes" else self._element_blocks)(_Numbers(body, self._types))
        elif name in ("Nodes", "NOD", "ParametricNodes", "Elements", "ELM"):
            count, _, rest = body.partition(b"\n")
            if name in ("Elements", "ELM"):
                self._element_list(int(count), _Numbers(rest, self._types).rest())
            else:
                self._node_list(int(count), _Numbers(rest, self._types), is_parametric=name == "ParametricNodes")
        elif name == "Periodic":
            self._periodic(_Numbers(body, self._types if is_new else None))
        elif name in ("NodeData", "ElementData"):
            # The mesh is of use without them.
            with contextlib.suppress(ValueError, IndexError):
                self._data(name, body)
        elif name == "ElementNodeData":
            self.mesh.unread += map(decoded, re.findall(rb'"(.*)"', body[:1000])[:1])

    def _format(self, body: bytes) -> None:
        line, _, one = body.partition(b"\n")
        version, is_binary, size = line.split()
        self._version = float(version)
        if not 1 <= self._version <= 4.1:
            raise ValueError(f"version {self._version:g} is not known")
        if int(is_binary):
            if self._version == 4:
                raise ValueError("version 4.0 is read as text only")
            order = "<" if one.startswith(b"\1") else ">"
            self._types = {"int": f"{order}i4", "size": f"{order}i{4 if int(size) == 4 else 8}", "double": f"{order}f8"}

    def _entities(self, numbers: _Numbers, *, is_partitioned: bool) -> None:
        if is_partitioned:
            numbers.one("size")
            numbers.take("int", 2 * numbers.one("size"))
        for dim, count in enumerate(numbers.take("size", 4).tolist()):
            for _ in range(count):
                tag, parent_dim = numbers.one("int"), dim
                if is_partitioned:
                    parent_dim, parent = numbers.take("int", 2).tolist()
                    self.mesh.nodes_on[dim, tag] = self.mesh.nodes_on[parent_dim, parent]
                    numbers.listed("int")
                numbers.take("double", 3 if dim == 0 and self._version > 4 else 6)
                groups = numbers.listed("int")
                # A cut between partitions may carry the groups of the region that it runs through.
                self._groups[dim, tag] = _unsigned(groups if parent_dim == dim else [])
                if dim:
                    numbers.listed("int")

    def _entities_of_version_3(self, numbers: _Numbers) -> None:
        for dim, count in enumerate(numbers.take("size", 4).tolist()):
            for _ in range(count):
                tag = numbers.one("int")
                if dim:
                    numbers.listed("int")
                self._groups[dim, tag] = _unsigned(numbers.listed("int"))

    def _blocks(self, numbers: _Numbers) -> Iterator[tuple[int, int, int, int]]:
        """The entity's dimension and tag, one more number, and the count of each block."""
        for _ in range(numbers.take("size", 4 if self._version > 4 else 2)[0]):
            dim, tag, further = numbers.take("int", 3).tolist()
            yield *((dim, tag) if self._version > 4 else (tag, dim)), further, numbers.one("size")

    def _node_blocks(self, numbers: _Numbers) -> None:
        for dim, entity, is_parametric, count in self._blocks(numbers):
            # Version 4.0 has no parameters in volumes.
            width = 3 + (dim if is_parametric and (dim < 3 or self._version > 4) else 0)
            if self._version > 4:
                tags = numbers.take("size", count)
                self._add_nodes(tags, numbers.take("double", count * width).reshape(count, width))
            else:
                self._add_nodes(*numbers.tagged_points(count, width))
            self.mesh.nodes_on[dim, entity].append(self.mesh.node_tags[-1])

    def _node_list(self, count: int, numbers: _Numbers, *, is_parametric: bool) -> None:
        if not is_parametric and self._version < 3:
            self._add_nodes(*numbers.tagged_points(count, 3))
            return
        for _ in range(count):
            self._add_nodes(*numbers.tagged_points(1, 3))
            # Version 3 gives the entity first, and its dimension only if there is one.
            dim = numbers.take("int", 2)[0] if is_parametric else numbers.one("int") and numbers.one("int")
            numbers.take("double", dim % 3)

    def _add_nodes(self, tags: np.ndarray, points: np.ndarray) -> None:
        self.mesh.node_tags.append(tags)
        self.mesh.points.append(points[:, :3])

    def _element_blocks(self, numbers: _Numbers) -> None:
        for dim, tag, kind, count in self._blocks(numbers):
            shape, size = _element_type(kind)
            rows = numbers.take("size", count * (1 + size)).reshape(count, 1 + size)
            self.mesh.elements.append(ElementBlock(shape, rows[:, 1:], self._groups.get((dim, tag), ()), rows[:, 0]))

    def _element_list(self, count: int, flat: np.ndarray) -> None:
        """Before version 4, each element has a header of its own that says how long it is."""
        runs = list(_old_elements(flat, self._version, is_binary=self._types is not None))
        if sum(len(nodes) for *_, nodes in runs) != count:
            raise ValueError("it holds another number of elements than it announces")
        for kind in dict.fromkeys(kind for kind, _, _ in runs):
            shape, _ = _element_type(kind)
            labels, nodes = (np.concatenate([run[part] for run in runs if run[0] == kind]) for part in (1, 2))
            dim, (distinct, numbers) = Elements(shape, nodes).dim, unique_rows(labels[:, 1:])
            pieces = np.split(numbers.argsort(kind="stable"), np.bincount(numbers).cumsum()[:-1])
            for (group, entity), piece in zip(distinct.tolist(), pieces, strict=True):
                groups = self._groups.get((dim, entity), ()) if self._version == 3 else _unsigned([group])
                self.mesh.elements.append(ElementBlock(shape, nodes[piece], groups, labels[piece, 0]))
                self.mesh.nodes_on[dim, entity].append(nodes[piece].ravel())

    def _data(self, section: str, body: bytes) -> None:
        headers = []
        for _ in ("strings", "reals", "integers"):
            lines, body = body.split(b"\n", 1)
            *entries, body = body.split(b"\n", int(lines))
            headers.append(entries)
        width, count = map(int, headers[2][1:3])
        name = decoded(headers[0][0].strip().strip(b'"'))
        self.mesh.data.append((section, name, *_Numbers(body, self._types).tagged_points(count, width)))

    def _periodic(self, numbers: _Numbers) -> None:
        for _ in range(numbers.one("size")):
            dim, tag, _ = numbers.take("int", 3).tolist()
            matrix = numbers.listed("double") if self._version > 4 else numbers.optional_matrix()
            pairs = numbers.take("size", 2 * numbers.one("size")).reshape(-1, 2)
            self.mesh.links.append(PeriodicLink((dim, tag), pairs, tuple(matrix)))


def _old_elements(flat: np.ndarray, version: float, *, is_binary: bool) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Runs of one type: that type, each element's (tag, group, entity), and its nodes."""

    def labels(own: np.ndarray, tags: np.ndarray) -> np.ndarray:
        return np.column_stack([own, np.pad(tags, [(0, 0), (0, 2)])[:, :2]])

    if version < 2:  # number, type, group, entity, count, nodes
        for rows in _runs(flat, [1, 4], lambda _, count: 5 + count):
            yield int(rows[0, 1]), rows[:, [0, 2, 3]], rows[:, 5:]
    elif version == 3:  # number, type, entity, count, nodes and partitions
        for rows in _runs(flat, [1, 3], lambda _, count: 4 + count):
            yield int(rows[0, 1]), rows[:, [0, 2, 2]], rows[:, 4 : 4 + _element_type(rows[0, 1])[1]]
    elif is_binary:  # type, elements, count; then for each element its number, tags and nodes
        for rows in _runs(flat, [0, 1, 2], lambda kind, many, tags: 3 + many * (1 + tags + _element_type(kind)[1])):
            kind, many, tags = rows[0, :3].tolist()
            elements = rows[:, 3:].reshape(len(rows) * many, -1)
            yield kind, labels(elements[:, 0], elements[:, 1 : 1 + tags]), elements[:, 1 + tags :]
    else:  # number, type, count, tags, nodes
        for rows in _runs(flat, [1, 2], lambda kind, tags: 3 + tags + _element_type(kind)[1]):
            yield int(rows[0, 1]), labels(rows[:, 0], rows[:, 3 : 3 + rows[0, 2]]), rows[:, 3 + rows[0, 2] :]


def _runs(flat: np.ndarray, columns: list[int], length_of: Callable[..., int]) -> Iterator[np.ndarray]:
    """Cut records into arrays of rows that agree in the columns which decide their length."""
    most = 1
    while len(flat):
        length = length_of(*flat[columns].tolist())
        if not max(columns) < length <= len(flat):
            raise ValueError("an element is cut short")
        rows = flat[: min(most, len(flat) // length) * length].reshape(-1, length)
        count = int(np.append((rows[:, columns] != flat[columns]).any(axis=1), True).argmax())
        yield rows[:count]
        flat, most = flat[count * length :], 4 * count


def _element_type(kind: int) -> tuple[str, int]:
    if kind not in _TYPES:
        raise ValueError(f"elements of type {kind} are not supported")
    return _TYPES[kind]


def _unsigned(groups: list[int]) -> tuple[int, ...]:
    """The sign gives an entity's orientation in its group, and 0 is no group."""
    return tuple(sorted({abs(group) for group in groups} - {0}))
