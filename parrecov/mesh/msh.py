"""Read the nodes and quadrilaterals of a Gmsh file: format 2.2 or 4.1, text or binary.

The layout is that of the Gmsh reference manual, "MSH file format". Gmsh's own library is not used because
it runs a file that is no mesh as a script, and meshio is not because its errors do not name the cause.
"""

import re
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.inputs import read_input

LARGEST_FILE = 2**30  # bytes
_QUADRILATERAL = 3
_SKIPPED = {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6}  # The nodes of a point, and of a line of each order
_TRIANGLES, _CURVED = {2, 9, 20, 21, 22, 23, 24, 25}, {10, 16, 36, 37, 38, 39, 40, 41}


class _Numbers:
    """The numbers of one section, in turn. Raises ValueError if they are not what was asked for."""

    def __init__(self, content: bytes, byte_order: Any) -> None:
        self._order, self._position = byte_order, 0
        self._content: Any = content if byte_order else np.array(content.split(), float)

    def take(self, kind: Any, count: Any = 1) -> np.ndarray:
        """The next `count` numbers. `kind` is their type in a binary file."""
        start, count = self._position, int(count)
        self._position += count * (np.dtype(kind).itemsize if self._order else 1)
        if count < 0 or self._position > len(self._content):
            raise ValueError
        if self._order:
            return np.frombuffer(self._content, np.dtype(kind).newbyteorder(self._order), count, start)
        return self._content[start : self._position]

    def whole(self, kind: str, count: Any = 1) -> np.ndarray:
        values = self.take(kind, count)
        if not (np.abs(values) < 2**53).all() or (values % 1).any():
            raise ValueError
        return values.astype(np.int64)

    def rest(self, kind: str) -> np.ndarray:
        """All the whole numbers that are left."""
        left = len(self._content) - self._position
        return self.whole(kind, left // np.dtype(kind).itemsize if self._order else left)

    def leading_count(self) -> int:
        """The count that opens a section of format 2, which is text in a binary file too."""
        if not self._order:
            return int(self.whole("i4")[0])
        self._position = self._content.index(b"\n") + 1
        return int(self._content[: self._position])

    def require_end(self) -> None:
        rest = self._content[self._position :]
        if len(rest.strip() if self._order else rest):
            raise ValueError


def _node_count(kind: int) -> int:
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


def _nodes_2(numbers: _Numbers, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    count = numbers.leading_count()
    if binary:
        records = numbers.take([("tag", "i4"), ("position", "f8", 3)], count)
        return records["tag"], records["position"]
    table = numbers.take("f8", 4 * count).reshape(-1, 4)
    return table[:, 0], table[:, 1:]


def _elements_2(numbers: _Numbers, binary: bool) -> np.ndarray:
    left, found = numbers.leading_count(), []
    values, start = numbers.rest("i4").tolist(), 0
    while left > 0:
        if binary:  # A header serves a run of elements.
            (kind, count, labels), start, head = values[start : start + 3], start + 3, 1
        else:
            (kind, labels), count, head = values[start + 1 : start + 3], 1, 3
        length = head + labels + _node_count(kind)
        if count < 1 or labels < 0 or start + count * length > len(values):
            raise ValueError
        if kind == _QUADRILATERAL:
            ends = range(start + length, start + count * length + 1, length)
            found += [[values[end - length], *values[end - 4 : end]] for end in ends]
        start, left = start + count * length, left - count
    if start != len(values):
        raise ValueError
    return np.array(found, np.int64).reshape(-1, 5)


def _nodes_4(numbers: _Numbers, size: str) -> tuple[np.ndarray, np.ndarray]:
    tags, positions = [np.zeros(0, int)], [np.zeros((0, 3))]
    for _ in range(numbers.whole(size, 4)[0]):
        (dimension, _, parametric), (count,) = numbers.whole("i4", 3).tolist(), numbers.whole(size).tolist()
        tags.append(numbers.whole(size, count))
        length = 3 + dimension * bool(parametric)
        positions.append(numbers.take("f8", count * length).reshape(count, length)[:, :3])
    return np.concatenate(tags), np.concatenate(positions)


def _elements_4(numbers: _Numbers, size: str) -> np.ndarray:
    found = [np.zeros((0, 5), np.int64)]
    for _ in range(numbers.whole(size, 4)[0]):
        kind, (count,) = int(numbers.whole("i4", 3)[2]), numbers.whole(size).tolist()
        block = numbers.whole(size, count * (1 + _node_count(kind)))
        found += [block.reshape(-1, 5)] if kind == _QUADRILATERAL else []
    return np.concatenate(found)


def _section(content: bytes, name: str) -> bytes:
    start = re.search(rb"(?m)^[ \t]*\$%b[ \t]*\r?\n" % name.encode(), content)
    end = content.find(b"$End" + name.encode(), start.end()) if start else -1
    if not start or end < 0:
        raise InputError(f"it is cut short: its ${name} section is missing or has no end. Save or copy it again")
    return content[start.end() : end]


def _content(path: Any) -> bytes:
    content = read_input(path, LARGEST_FILE, "and the limit is 1 GiB. Save it as binary, or use a coarser mesh")
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):  # as PowerShell writes text
        content = content.decode("utf-16", "replace").encode()
    content = content if b"\n" in content else content.replace(b"\r", b"\n")
    return content.removeprefix(b"\xef\xbb\xbf")


def read_msh(path: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes' tags (n,) and positions (n, 3), and for each quadrilateral its tag and those of its nodes (m, 5).

    An InputError says what is wrong, without naming the file.
    """
    content = _content(path)
    header = re.search(rb"\$MeshFormat\s+(\d[\d.]*)[ \t]+([01])[ \t]+([48])[ \t]*\r?\n", content[:100_000])
    if not header:
        raise InputError("it is not a Gmsh mesh, as it has no $MeshFormat. Make one with 'gmsh -2 FILE.geo'")
    version, binary, size = header[1].decode(), header[2] == b"1", "u" + header[3].decode()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"it has format {version}. Save it as 4.1 or 2.2, with 'gmsh -format msh41'")
    if re.search(rb"(?m)^\$Periodic\s+[1-9\x01-\x08]", content):
        raise InputError("it has periodic boundaries, and every edge of a Gmsh mesh is a wall. Remove them")
    order = ("<" if content[header.end() :][:1] == b"\x01" else ">") * binary
    sections, results = {name: _section(content, name) for name in ("Nodes", "Elements")}, []
    readers: list[Any] = [_nodes_4, _elements_4] if version == "4.1" else [_nodes_2, _elements_2]
    for (name, section), read in zip(sections.items(), readers, strict=True):
        try:
            numbers = _Numbers(section, order)
            results.append(read(numbers, size if version == "4.1" else binary))
            numbers.require_end()
        except InputError:
            raise
        except ValueError:
            raise InputError(f"its ${name} section is damaged or cut short. Save it again from Gmsh") from None
    (tags, positions), quadrilaterals = results
    return tags, positions.astype(float), quadrilaterals
