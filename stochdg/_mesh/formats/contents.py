"""What a mesh file holds, in any format."""

from __future__ import annotations

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

_DIMENSIONS = {"point": 0, "line": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}
# For each further node of a second-order element, the corners that it lies between. This is VTK's order.
MIDDLES = {
    "line": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 2376 0123 4567 01234567",
    "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
}
# The numbered sides that all formats agree on.
SIDES = {"line": "0 1", "triangle": "01 12 20", "quadrilateral": "01 12 23 30"}
# Spaces, the null bytes that fill records of a fixed width, and the end of a file in DOS.
PADDING = b" \t\n\r\v\f\0\x1a"


class TruncatedError(ValueError):
    pass


def corner_lists(listing: str) -> list[list[int]]:
    """From words such as those above."""
    return [list(map(int, word)) for word in listing.split()]


def _none() -> np.ndarray:
    return np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of one shape. `nodes` holds the file's node tags: first the corners, in turn around the element."""

    shape: str
    nodes: np.ndarray

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.shape, 3)


@dataclass(eq=False)
class Group:
    """A set with a name, a number or both. It may hold cells and facets, unless `dim` says which."""

    name: str
    tag: int | None = None
    dim: int | None = None
    # Places in the list of all the file's elements.
    elements: np.ndarray = field(default_factory=_none)
    # Rows of node tags.
    sides: list[np.ndarray] = field(default_factory=list)
    # Node tags. They stand for the facets between them.
    nodes: np.ndarray = field(default_factory=_none)
    # Places of cells that stand for their facets on the boundary.
    exposed: np.ndarray = field(default_factory=_none)


@dataclass
class Markers:
    """What a format that marks its groups with arrays says of them."""

    # The data of cells and of points that are stored as integers.
    of_cells: list[str]
    of_points: list[str]
    # By dimension and number.
    names: Mapping[tuple[int, int], str]


@dataclass(eq=False)
class Contents:
    """Data have a row for each element or node, and NaN where the file gives none."""

    points: np.ndarray
    elements: list[Elements]
    # By default, the nodes count from 0.
    node_tags: np.ndarray | None = None
    middles: Mapping[str, str] = field(default_factory=lambda: MIDDLES)
    groups: list[Group] = field(default_factory=list)
    markers: Markers | None = None
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    # Polynomials on simplices and their degree. Values lie halfway between two corners: (elements, i, j, components).
    element_data: dict[str, tuple[np.ndarray, int]] = field(default_factory=dict)
    # For data that cannot be used, the reason.
    unread: dict[str, str] = field(default_factory=dict)
    # For each entity that the file calls periodic, pairs of places in `points`.
    links: list[np.ndarray] = field(default_factory=list)
    # Whether nodes at one position are one node, as between the pieces of a parallel file.
    is_in_pieces: bool = False
    # Whether elements have more nodes than their type, so that only the corners can be placed.
    has_unknown_nodes: bool = False

    @property
    def starts(self) -> np.ndarray:
        """The place of each block's first element, and then the number of all."""
        return np.cumsum([0, *(len(block.nodes) for block in self.elements)])

    @property
    def numbering(self) -> TagNumbering:
        return TagNumbering(np.arange(len(self.points)) if self.node_tags is None else self.node_tags)

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.elements if len(block.nodes)), default=0)

    def nodes_of(self, places: np.ndarray) -> np.ndarray:
        """Those of all these elements."""
        blocks = zip(self.elements, self.starts, strict=False)
        held = (one.nodes[np.isin(first + np.arange(len(one.nodes)), places)].ravel() for one, first in blocks)
        return np.unique(np.concatenate([_none(), *held]))

    def sides(self, places: np.ndarray, numbers: np.ndarray | int, order: Mapping[str, str]) -> list[np.ndarray]:
        """The corners of these elements' sides, which count from 1."""
        starts, found = self.starts, []
        if ((places < 0) | (places >= starts[-1])).any():
            raise ValueError("a set of sides refers to an element that is not there")
        for block, first, end in zip(self.elements, starts, starts[1:], strict=False):
            is_its = (places >= first) & (places < end)
            if block.shape in order and is_its.any():
                sides, wanted = corner_lists(order[block.shape]), np.broadcast_to(numbers, places.shape)[is_its]
                if ((wanted < 1) | (wanted > len(sides))).any():
                    raise ValueError(f"a set refers to a side that a {block.shape} does not have")
                for size in sorted({len(sides[number - 1]) for number in np.unique(wanted)}):
                    has_size = np.array([len(side) == size for side in sides])[wanted - 1]
                    corners = np.array([np.resize(side, size) for side in sides])[wanted[has_size] - 1]
                    found.append(block.nodes[places[is_its][has_size, None] - first, corners])
        return found


class TagNumbering:
    """Tags may start anywhere, have gaps and come in any order."""

    def __init__(self, tags: np.ndarray) -> None:
        self.count = len(tags)
        self._tags, self._places = np.unique(np.concatenate([[-1], tags]), return_index=True)

    def places(self, tags: np.ndarray) -> np.ndarray:
        """-1 for a tag that is not there."""
        found = np.searchsorted(self._tags, tags).clip(max=len(self._tags) - 1)
        return np.where(self._tags[found] == tags, self._places[found] - 1, -1)


def give(data: dict[str, np.ndarray], name: str, count: int, places: np.ndarray | slice, values: np.ndarray) -> None:
    """Fill some of the `count` rows of an array."""
    rows = np.reshape(values, (len(values), -1 if len(values) else 1))
    if len(rows):
        data.setdefault(name, np.full((count, rows.shape[1]), np.nan))[places] = rows


def decoded(text: bytes) -> str:
    """Names end at a null byte, and meshers copy their bytes from the user's script."""
    return as_text(text.partition(b"\0")[0])


def as_text(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def unedited(text: bytes) -> bytes:
    """Undo what editors and exports do to a text file: byte-order marks, other line ends and padding."""
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16", errors="replace").encode()
    return b"\n".join(line.strip(PADDING) for line in text.removeprefix(codecs.BOM_UTF8).strip(PADDING).splitlines())
