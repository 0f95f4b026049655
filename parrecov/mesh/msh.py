"""Read the nodes and quadrilaterals of a Gmsh file: format 2.2 or 4.1, text or binary.

The layout is that of the Gmsh reference manual, "MSH file format". Gmsh's own library is not used because
it runs a file that is no mesh as a script, and meshio is not because its errors do not name the cause.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..runtime.errors import InputError
from ..runtime.inputs import read_input

LARGEST_FILE = 2**30  # bytes
_QUADRILATERAL = 3
_SKIPPED = {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6}  # The nodes of a point, and of a line of each order
_TRIANGLES = {2, 9, 20, 21, 22, 23, 24, 25}
_CURVED = {10, 16, 36, 37, 38, 39, 40, 41}

Result = TypeVar("Result")


class MshContent(NamedTuple):
    """What a mesh is made from, in the file's own order and numbering."""

    node_tags: np.ndarray  # (nodes,)
    positions: np.ndarray  # (nodes, 3)
    quadrilaterals: np.ndarray  # (elements, 5): each one's tag, and then those of its nodes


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
    if kind in _TRIANGLES:
        raise InputError(
            "it has triangles, and only quadrilaterals will do. In Gmsh, add 'Recombine Surface{:};' and "
            "'Mesh.RecombinationAlgorithm = 3;' to the .geo file, and mesh it again"
        )
    if kind in _CURVED:
        raise InputError("it has curved quadrilaterals. In Gmsh, set 'Mesh.ElementOrder = 1;'")
    if kind != _QUADRILATERAL and kind not in _SKIPPED:
        raise InputError(f"it has elements of Gmsh's type {kind}. Mesh only the ground plan, with 'gmsh -2'")
    return _SKIPPED.get(kind, 4)


def _nodes_2(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' tags and positions, in format 2."""
    count = numbers.leading_count()
    if numbers.is_binary:
        records = numbers.take([("tag", "i4"), ("position", "f8", 3)], count)
        return records["tag"], records["position"]
    table = numbers.take("f8", 4 * count).reshape(-1, 4)
    return table[:, 0], table[:, 1:]


def _elements_2(numbers: _Numbers) -> np.ndarray:
    """The quadrilaterals, in format 2. An element's record begins with its tag, and ends with its nodes."""
    left = numbers.leading_count()
    values = numbers.rest("i4").tolist()
    found = []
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
        if kind == _QUADRILATERAL:
            records = (values[first : first + length] for first in range(start, end, length))
            found += [[tag, *rest[-4:]] for tag, *rest in records]
        start = end
        left -= count
    if start != len(values):
        raise ValueError
    return np.array(found, np.int64).reshape(-1, 5)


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


def _elements_4(numbers: _Numbers) -> np.ndarray:
    """The quadrilaterals, in format 4."""
    found = [np.zeros((0, 5), np.int64)]
    blocks, *_ = numbers.whole(numbers.size_type, 4)
    for _block in range(blocks):
        _dimension, _entity, kind = numbers.whole("i4", 3).tolist()
        count = numbers.one(numbers.size_type)
        records = numbers.whole(numbers.size_type, count * (1 + _node_count(kind)))
        if kind == _QUADRILATERAL:
            found.append(records.reshape(-1, 5))
    return np.concatenate(found)


def _section(content: bytes, name: str) -> bytes:
    """What lies between the lines $NAME and $EndNAME."""
    start = re.search(rb"(?m)^[ \t]*\$%b[ \t]*\r?\n" % name.encode(), content)
    end = content.find(b"$End" + name.encode(), start.end()) if start else -1
    if not start or end < 0:
        raise InputError(f"it is cut short: its ${name} section is missing or has no end. Save or copy it again")
    return content[start.end() : end]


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
        rb"\$MeshFormat\s+(?P<version>\d[\d.]*)[ \t]+(?P<binary>[01])[ \t]+(?P<size>[48])[ \t]*\r?\n", content[:100_000]
    )
    if not header:
        raise InputError("it is not a Gmsh mesh, as it has no $MeshFormat. Make one with 'gmsh -2 FILE.geo'")
    version = header["version"].decode()
    size_type = "u" + header["size"].decode()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"it has format {version}. Save it as 4.1 or 2.2, with 'gmsh -format msh41'")
    if re.search(rb"(?m)^\$Periodic\s+[1-9\x01-\x08]", content):
        raise InputError("it has periodic boundaries, and every edge of a Gmsh mesh is a wall. Remove them")
    byte_order = None
    if header["binary"] == b"1":  # The integer 1 follows the header.
        byte_order = "<" if content.startswith(b"\x01", header.end()) else ">"
    sections = {name: _section(content, name) for name in ("Nodes", "Elements")}

    def read(name: str, reader: Callable[[_Numbers], Result]) -> Result:
        try:
            numbers = _Numbers(sections[name], byte_order, size_type)
            result = reader(numbers)
            numbers.require_end()
        except InputError:
            raise
        except ValueError:
            raise InputError(f"its ${name} section is damaged or cut short. Save it again from Gmsh") from None
        return result

    tags, positions = read("Nodes", _nodes_4 if version == "4.1" else _nodes_2)
    quadrilaterals = read("Elements", _elements_4 if version == "4.1" else _elements_2)
    return MshContent(tags, positions.astype(float), quadrilaterals)
