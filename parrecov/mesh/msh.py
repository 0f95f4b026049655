"""Read the nodes, cells and periodic links of a Gmsh file: format 2.2 or 4.1, text or binary.

The layout is that of the Gmsh reference manual, "MSH file format". Gmsh's own library is not used because
it runs a file that is no mesh as a script. meshio and PETSc are not, because they read no parametric nodes.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..runtime.errors import InputError
from ..runtime.inputs import read_input

LARGEST_FILE = 2**30  # bytes
_TRIANGLE, _QUADRILATERAL = 2, 3
_CORNERS = {_TRIANGLE: 3, _QUADRILATERAL: 4}
_SKIPPED = {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6}  # The nodes of a point, and of a line of each order
_CURVED = {9, 10, 16, *range(20, 26), *range(36, 62)}

Result = TypeVar("Result")


class Link(NamedTuple):
    """A point, curve or surface whose nodes are periodic images of another's."""

    dimension: int
    entity: int  # its tag
    pairs: np.ndarray  # (n, 2): the tags of each image and of its source


class MshContent(NamedTuple):
    """What a mesh is made from, in the file's own order and numbering."""

    node_tags: np.ndarray  # (nodes,)
    positions: np.ndarray  # (nodes, 3)
    quadrilaterals: np.ndarray  # (elements, 5): each one's tag, and then those of its nodes
    triangles: np.ndarray  # (elements, 4): likewise
    links: list[Link]


class _Numbers:
    """The numbers of one section, in turn. Raises ValueError if they are not what was asked for.

    `byte_order` is "<" or ">", or None in a text file. `size_type` is the file's type for counts and tags in format 4.
    """

    def __init__(self, content: bytes, byte_order: Any, size_type: str) -> None:
        self.is_binary = byte_order is not None
        self.size_type = size_type
        self._order = byte_order
        self._content: Any = content if self.is_binary else np.array(content.split(), float)
        self._position = 0  # in bytes, or in a text file in numbers

    def take(self, kind: Any, count: Any = 1) -> np.ndarray:
        """The next `count` numbers. `kind` is their type in a binary file."""
        start = self._position
        count = int(count)
        self._position += count * np.dtype(kind).itemsize if self.is_binary else count
        if count < 0 or self._position > len(self._content):
            raise ValueError
        if self.is_binary:
            return np.frombuffer(self._content, np.dtype(kind).newbyteorder(self._order), count, start)
        return self._content[start : self._position]

    def whole(self, kind: str, count: Any = 1) -> np.ndarray:
        """`take`, for numbers that must be whole."""
        values = self.take(kind, count)
        if not (np.abs(values) < 2**53).all() or (values % 1).any():
            raise ValueError
        return values.astype(np.int64)

    def one(self, kind: str) -> int:
        """The next whole number."""
        return self.whole(kind).item()

    def rest(self, kind: str) -> np.ndarray:
        """All the whole numbers that are left."""
        left = len(self._content) - self._position
        return self.whole(kind, left // np.dtype(kind).itemsize if self.is_binary else left)

    def leading_count(self) -> int:
        """The count that opens a section of format 2, which is text in a binary file too."""
        if not self.is_binary:
            return self.one("i4")
        self._position = self._content.index(b"\n") + 1
        return int(self._content[: self._position])

    def require_end(self) -> None:
        rest = self._content[self._position :]
        if len(rest.strip() if self.is_binary else rest):
            raise ValueError


def _node_count(kind: int) -> int:
    """Of an element of Gmsh's type `kind`. Refuses the types that cannot be used or skipped."""
    if kind in _CURVED:
        raise InputError("it has curved cells. In Gmsh, set 'Mesh.ElementOrder = 1;'")
    if kind not in _CORNERS and kind not in _SKIPPED:
        raise InputError(f"it has elements of Gmsh's type {kind}. Mesh only the ground plan, with 'gmsh -2'")
    return _CORNERS.get(kind) or _SKIPPED[kind]


def _nodes_2(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' tags and positions, in format 2."""
    count = numbers.leading_count()
    if numbers.is_binary:
        records = numbers.take([("tag", "i4"), ("position", "f8", 3)], count)
        return records["tag"], records["position"]
    table = numbers.take("f8", 4 * count).reshape(-1, 4)
    return table[:, 0], table[:, 1:]


def _parametric_nodes_2(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The same where each node goes on with its entity, and its coordinates on that if it is a curve or a surface."""
    tags, positions = [], []
    for _node in range(numbers.leading_count()):
        tags.append(numbers.take("i4").item())
        positions.append(numbers.take("f8", 3))
        dimension, _entity = numbers.take("i4", 2).tolist()
        numbers.take("f8", dimension if dimension in (1, 2) else 0)
    return np.array(tags), np.array(positions).reshape(-1, 3)


def _elements_2(numbers: _Numbers) -> dict[int, np.ndarray]:
    """The cells of each type, in format 2. An element's record begins with its tag, and ends with its nodes."""
    left = numbers.leading_count()
    values = numbers.rest("i4").tolist()
    found: dict[int, list[list[int]]] = {kind: [] for kind in _CORNERS}
    start = 0
    while left > 0:
        if numbers.is_binary:  # A header serves a run of elements.
            kind, count, labels = values[start : start + 3]
            start += 3
            length = 1 + labels + _node_count(kind)
        else:
            _, kind, labels = values[start : start + 3]
            count = 1
            length = 3 + labels + _node_count(kind)
        end = start + count * length
        if count < 1 or labels < 0 or end > len(values):
            raise ValueError
        if kind in found:
            records = (values[first : first + length] for first in range(start, end, length))
            found[kind] += [[tag, *rest[-_CORNERS[kind] :]] for tag, *rest in records]
        start = end
        left -= count
    if start != len(values):
        raise ValueError
    return {kind: np.array(rows, np.int64).reshape(-1, 1 + _CORNERS[kind]) for kind, rows in found.items()}


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' tags and positions, in format 4."""
    tags = [np.zeros(0, int)]
    positions = [np.zeros((0, 3))]
    blocks, *_ = numbers.whole(numbers.size_type, 4)
    for _block in range(blocks):
        dimension, _entity, is_parametric = numbers.whole("i4", 3).tolist()
        count = numbers.one(numbers.size_type)
        tags.append(numbers.whole(numbers.size_type, count))
        length = 3 + dimension if is_parametric else 3
        positions.append(numbers.take("f8", count * length).reshape(count, length)[:, :3])
    return np.concatenate(tags), np.concatenate(positions)


def _elements_4(numbers: _Numbers) -> dict[int, np.ndarray]:
    """The cells of each type, in format 4."""
    found = {kind: [np.zeros(0, np.int64)] for kind in _CORNERS}
    blocks, *_ = numbers.whole(numbers.size_type, 4)
    for _block in range(blocks):
        _dimension, _entity, kind = numbers.whole("i4", 3).tolist()
        count = numbers.one(numbers.size_type)
        records = numbers.whole(numbers.size_type, count * (1 + _node_count(kind)))
        if kind in found:
            found[kind].append(records)
    return {kind: np.concatenate(parts).reshape(-1, 1 + _CORNERS[kind]) for kind, parts in found.items()}


def _links(numbers: _Numbers, has_matrices: bool) -> list[Link]:
    """The matrices of the maps are optional, so they are skipped: the nodes' positions say as much."""
    links = []
    for _link in range(numbers.one(numbers.size_type)):
        dimension, entity, _source = numbers.whole("i4", 3).tolist()
        if has_matrices:
            numbers.take("f8", numbers.one(numbers.size_type))
        if not 0 <= dimension <= 3:
            raise ValueError
        pairs = numbers.whole(numbers.size_type, 2 * numbers.one(numbers.size_type))
        links.append(Link(dimension, entity, pairs.reshape(-1, 2)))
    return links


def _opening(content: bytes, name: str) -> re.Match[bytes] | None:
    """The line $NAME."""
    return re.search(rb"(?m)^[ \t]*\$%b[ \t]*\r?\n" % name.encode(), content)


def _section(content: bytes, name: str) -> bytes:
    """What lies between the lines $NAME and $EndNAME."""
    start = _opening(content, name)
    end = content.find(b"$End" + name.encode(), start.end()) if start else -1
    if not start or end < 0:
        raise InputError(f"it is cut short: its ${name} section is missing or has no end. Save or copy it again")
    return content[start.end() : end]


def _is_periodic(content: bytes) -> bool:
    """Also if the first line of that section is damaged, or the file is cut within it."""
    is_cut = any(b"$Periodic".startswith(word) for word in content[-20:].split()[-1:])
    return is_cut or b"$EndPeriodic" in content or bool(_opening(content, "Periodic"))


def _content(path: Any) -> bytes:
    content = read_input(path, LARGEST_FILE, "and the limit is 1 GiB. Save it as binary, or use a coarser mesh")
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):  # as PowerShell writes text
        content = content.decode("utf-16", "replace").encode()
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    return content.removeprefix(b"\xef\xbb\xbf")


def read_msh(path: Any) -> MshContent:
    """An InputError says what is wrong, without naming the file."""
    content = _content(path)
    header = re.search(
        rb"\$MeshFormat\s+(?P<version>\d+\.?\d*([eE][+-]?\d+)?)[ \t]+(?P<binary>[01])[ \t]+(?P<size>[48])[ \t]*\r?\n",
        content[:100_000],
    )
    if not header:
        raise InputError("it is not a Gmsh mesh, as it has no $MeshFormat. Make one with 'gmsh -2 FILE.geo'")
    version = f"{float(header['version']):g}"  # Some programs write 4.1 as 4.0999999999999996.
    size_type = "u" + header["size"].decode()
    if version not in ("2", "2.1", "2.2", "4.1"):
        raise InputError(f"it has format {version}. Save it as 4.1 or 2.2, with 'gmsh -format msh41'")
    byte_order = None
    if header["binary"] == b"1":  # The integer 1 follows the header.
        byte_order = "<" if content.startswith(b"\x01", header.end()) else ">"

    def read(name: str, reader: Callable[[_Numbers], Result]) -> Result:
        section, order = _section(content, name), byte_order
        if name == "Periodic" and version != "4.1":  # It is text in a binary file too.
            section, order = re.sub(rb"Affine(\s+\S+){16}", b"", section), None
        try:
            numbers = _Numbers(section, order, size_type)
            result = reader(numbers)
            numbers.require_end()
        except InputError:
            raise
        except ValueError:
            raise InputError(f"its ${name} section is damaged or cut short. Save it again from Gmsh") from None
        return result

    if version == "4.1":
        tags, positions = read("Nodes", _nodes_4)
    elif _opening(content, "ParametricNodes"):
        tags, positions = read("ParametricNodes", _parametric_nodes_2)
    else:
        tags, positions = read("Nodes", _nodes_2)
    cells = read("Elements", _elements_4 if version == "4.1" else _elements_2)
    links = read("Periodic", lambda numbers: _links(numbers, version == "4.1")) if _is_periodic(content) else []
    return MshContent(tags, positions.astype(float), cells[_QUADRILATERAL], cells[_TRIANGLE], links)
