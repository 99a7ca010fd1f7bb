"""Gmsh mesh files, formats 2.2 and 4.1, text and binary."""

import re
import warnings
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np

from vegfire.errors import InputError
from vegfire.readers.keys import MAX_CELLS
from vegfire.readers.planar import PlanarMesh, planar_mesh
from vegfire.readers.text import decode, quoted, read_bytes

__all__ = ["MAX_MESH_BYTES", "PlanarMesh", "read_mesh"]

MAX_MESH_BYTES = 2_000_000_000

# Gmsh's element types and their numbers of nodes, up to order 5. Corner nodes always come first.
_POINTS = {15: 1}
_LINES = {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}
_TRIANGLES = {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
_QUADRILATERALS = {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 40: 16, 41: 20, 37: 25, 38: 36}
_NODE_COUNTS = _POINTS | _LINES | _TRIANGLES | _QUADRILATERALS
_SOLIDS = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 32, 33, 92, 93}

_CONVERT = "convert it to 4.1 with: gmsh OLD.msh -save -format msh41 -o NEW.msh"
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S{1,20})[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_CURVE_NAME = re.compile(rb'^\s*1\s+(\d{1,18})\s+"([^"\n]*)"', re.MULTILINE)
_HEADING = re.compile(rb"\s*+\$(\w{1,60})[ \t\r]*\n")


def read_mesh(path: Path, admit: Callable[[int], None] = lambda count: None) -> PlanarMesh:
    """The two-dimensional cells of a Gmsh file, checked to form one connected planar domain, and the physical curves
    on its boundary.

    `admit` is given the number of elements before any is read, and may refuse it.
    """
    data = read_bytes(path, MAX_MESH_BYTES)
    form = _FORMAT.search(data, 0, 100_000)
    if form is None or (form[2] == b"0" and (not data.startswith(b"$") or b"\r" in form[0])):
        data = decode(data, path).encode()
        form = _FORMAT.search(data, 0, 100_000)
    if form is None:
        hint = "; mesh it first: gmsh -2 FILE.geo" if str(path).lower().endswith(".geo") else ""
        hint = f"; this is format 1, so {_CONVERT}" if data.startswith(b"$NOD") else hint
        raise InputError(f"{path}, line 1: not a Gmsh mesh, which begins with $MeshFormat and a version{hint}")
    version = form[1].decode("latin-1")
    if not re.fullmatch(r"2(\.[012]0*)?|4\.10*", version):
        raise InputError(f"{path}, line 2: Gmsh format {quoted(version)} is not supported; {_CONVERT}")
    version = version[:3]
    byte_order = None
    if form[2] == b"1":
        byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[form.end() : form.end() + 4])
        if byte_order is None:
            raise InputError(f"{path}, line 3: the binary header is damaged")

    content = _Content()
    readers = {"Nodes": _nodes_4, "Elements": _elements_4}
    if version != "4.1":
        readers = {"Nodes": _nodes_2, "ParametricNodes": _parametric_nodes_2, "Elements": _elements_2}
    sections = list(_sections(path, data))
    for name, start, end in sections:
        opening = data[start : min(start + 100, end)]
        if name == "Elements":
            admit(_checked_count(path, opening, version, byte_order, int(form[3])))
        elif name == "Periodic" and opening.strip(b"0\0 \t\r\n"):
            raise InputError(
                f"{path}: its $Periodic section joins sides of the mesh, which vegfire cannot honour; use a box with "
                "domain.periodic, or delete that section to close those sides"
            )
        elif name == "PhysicalNames":
            content.names = {int(tag): x.decode(errors="replace") for tag, x in _CURVE_NAME.findall(data[start:end])}
        elif name == "Entities" and version == "4.1":
            with suppress(InputError):  # the cells do not depend on it; its curves are then unknown
                content.groups = _groups_of_curves(_Section(path, name, data, start, end, byte_order, int(form[3])))
    for name, start, end in (section for section in sections if section[0] in readers):
        section = _Section(path, name, data, start, end, byte_order, int(form[3]))
        readers[name](section, content)
        section.finish()
    return content.mesh(path)


def _checked_count(path: Path, opening: bytes, version: str, byte_order: str | None, size_bytes: int) -> int:
    """The number of elements, from the first bytes of $Elements, so that no time is spent on too large a mesh."""
    if version == "4.1" and byte_order:
        count = int.from_bytes(opening[size_bytes : 2 * size_bytes], "little" if byte_order == "<" else "big")
    else:
        match = re.match(rb"\s*\d+\s+(\d+)" if version == "4.1" else rb"\s*(\d+)", opening)
        count = int(match[1]) if match else 0
    if count > MAX_CELLS:
        raise InputError(f"{path}: $Elements announces {count:,} elements; the limit is {MAX_CELLS:,}")
    return count


def _sections(path: Path, data: bytes) -> Iterator[tuple[str, int, int]]:
    """The name of each section, and where its content starts and ends."""
    position = 0
    while heading := _HEADING.match(data, position):
        name, closing = heading[1].decode(), b"\n$End" + heading[1]
        end = data.find(closing, heading.end() - 1)
        if end < 0:
            line = data.count(b"\n", 0, heading.end())
            raise InputError(f"{path}, line {line}: ${name} has no $End{name}; the file is cut short or damaged")
        yield name, heading.end(), max(end, heading.end())
        position = end + len(closing)
    if rest := data[position:].lstrip():
        line = data.count(b"\n", 0, len(data) - len(rest)) + 1
        raise InputError(f"{path}, line {line}: expected a section such as $Nodes; the file is cut short or damaged")


class _Section:
    """The numbers of one section, taken in order; `byte_order` is None for text."""

    def __init__(
        self, path: Path, name: str, data: bytes, start: int, end: int, byte_order: str | None, size_bytes: int
    ) -> None:
        self.path, self.name, self.data, self.start = path, name, data, start
        self.byte_order = byte_order
        self.codes = {"int": "i4", "size": f"i{size_bytes}", "float": "f8"}
        self.position = 0
        if byte_order:
            self.items = np.frombuffer(data, np.uint8, end - start, start)
        else:
            self.items = self._parse(data[start:end], np.int64 if name == "Elements" else float)

    def _parse(self, text: bytes, dtype: type) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # NumPy before 2.3 only warns of text it cannot read
            try:
                return np.fromstring(text.strip(), dtype, sep=" ")
            except (ValueError, DeprecationWarning):
                pass
        number = rb"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?" if dtype is float else rb"[+-]?\d++"
        word = re.search(rb"(?<!\S)(?!" + number + rb"(?!\S))\S+", text)
        if word is None:
            self.refuse("its numbers cannot be read")
        self.refuse(f"{quoted(word[0].decode('latin-1'))} is not a valid number", word.start())

    def take(self, count: int, kind: str) -> np.ndarray:
        """The next `count` numbers, of a kind in `codes`."""
        if self.byte_order:
            dtype = np.dtype(self.byte_order + self.codes[kind])
            return self.advance(count * dtype.itemsize).view(dtype)
        return self.advance(count) if kind == "float" else self.whole(self.advance(count))

    def advance(self, count: int) -> np.ndarray:
        if not 0 <= count <= len(self.items) - self.position:
            self.refuse("it holds less than its counts announce; the file is damaged")
        self.position += count
        return self.items[self.position - count : self.position]

    def whole(self, numbers: np.ndarray) -> np.ndarray:
        if numbers.dtype.kind == "f" and not ((np.abs(numbers) < 2.0**53) & (np.floor(numbers) == numbers)).all():
            self.refuse("a count or a tag is not a whole number; the file is damaged")
        return numbers.astype(np.int64, copy=False)

    def leading_count(self) -> int:
        """The count that opens a section of format 2.2, which is text even in a binary file."""
        if not self.byte_order:
            return self.take(1, "int").item()
        line = re.match(rb" *(\d{1,18})\s*?\n", self.items[:40].tobytes())
        if line is None:
            self.refuse("its count is missing; the file is damaged")
        self.position = line.end()
        return int(line[1])

    def nodes_in(self, element_type: int) -> int:
        if element_type in _SOLIDS:
            self.refuse("the mesh is three-dimensional; mesh a plane surface with gmsh -2")
        if element_type not in _NODE_COUNTS:
            self.refuse(f"element type {element_type} is not a point, line, triangle or quadrilateral up to order 5")
        return _NODE_COUNTS[element_type]

    def finish(self) -> None:
        rest = self.items[self.position :]
        if rest.tobytes().strip() if self.byte_order else rest.size:
            self.refuse("it holds more than its counts announce; the file is damaged")

    def refuse(self, cause: str, offset: int = -1) -> NoReturn:
        line = self.data.count(b"\n", 0, self.start + offset) + 1
        place = "" if self.byte_order else f", line {line}"
        raise InputError(f"{self.path}{place}: in ${self.name}, {cause}")


@dataclass
class _Content:
    """Blocks of nodes, and of cells as rows of the element's tag and the tags of its corners."""

    tags: list[np.ndarray] = field(default_factory=list)
    coordinates: list[np.ndarray] = field(default_factory=list)
    triangles: list[np.ndarray] = field(default_factory=list)
    quadrilaterals: list[np.ndarray] = field(default_factory=list)
    #: For each physical curve its lines, as the tags of their ends, and its name if it has one.
    lines: dict[int, list[list[int]]] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    #: For each curve of the geometry, the physical curves that it is part of.
    groups: dict[int, list[int]] = field(default_factory=dict)

    def mesh(self, path: Path) -> PlanarMesh:
        if not sum(map(len, self.tags)):
            raise InputError(f"{path}: the file has no nodes in a $Nodes section")
        if not sum(map(len, self.triangles + self.quadrilaterals)):
            raise InputError(
                f"{path}: the mesh has no triangles or quadrilaterals; mesh with gmsh -2, "
                "and if there are physical groups, add a Physical Surface"
            )
        cells = [np.concatenate(blocks) for blocks in (self.triangles, self.quadrilaterals) if sum(map(len, blocks))]
        curves = {self.names.get(group, str(group)): np.array(x) for group, x in sorted(self.lines.items()) if x}
        return planar_mesh(path, np.concatenate(self.tags), np.concatenate(self.coordinates), cells, curves)


def _nodes_2(section: _Section, content: _Content) -> None:
    count = section.leading_count()
    if section.byte_order:
        record = np.dtype([("tag", section.byte_order + "i4"), ("position", section.byte_order + "f8", 3)])
        records = section.advance(count * record.itemsize).view(record)
        content.tags.append(records["tag"])
        content.coordinates.append(records["position"])
    else:
        rows = section.take(4 * count, "float").reshape(count, 4)
        content.tags.append(section.whole(rows[:, 0]))
        content.coordinates.append(rows[:, 1:])


def _parametric_nodes_2(section: _Section, content: _Content) -> None:
    """Each node also names its entity, and has one more number on a curve and two more on a surface."""
    tags, positions = [], []
    for _ in range(section.leading_count()):
        tags.append(section.take(1, "int").item())
        positions.append(section.take(3, "float"))
        dim = section.take(2, "int")[0].item()
        section.take(dim if dim in (1, 2) else 0, "float")
    content.tags.append(np.array(tags, dtype=np.int64))
    content.coordinates.append(np.reshape(positions, (-1, 3)))


def _elements_2(section: _Section, content: _Content) -> None:
    """Records differ in length, so a loop finds where they lie; their numbers are then gathered at once.

    Text has (tag, type, number of labels, labels, nodes) for each element. Binary has (type, number of elements,
    number of labels) and then (tag, labels, nodes) for each, where Gmsh itself puts one element in every run.
    """
    remaining = section.leading_count()
    is_binary = bool(section.byte_order)
    unread = len(section.items) - section.position
    numbers = section.take(unread // 4 if is_binary else unread, "int")
    view = np.array(numbers, dtype="i" if is_binary else "q").data  # indexed far faster than an array
    # Where each cell's tag and first node are, in turn.
    triangles, quadrilaterals = array("q"), array("q")
    places = dict.fromkeys(_TRIANGLES, triangles) | dict.fromkeys(_QUADRILATERALS, quadrilaterals)
    position, end = 0, len(numbers)
    while remaining > 0 and position + 3 <= end:
        labels = view[position + 2]
        if is_binary:
            element_type, run, lead = view[position], view[position + 1], 1 + labels
            position += 3
        else:
            element_type, run, lead = view[position + 1], 1, 3 + labels
        length = lead + (_NODE_COUNTS.get(element_type) or section.nodes_in(element_type))
        if labels < 0 or run < 0 or position + run * length > end:
            break
        if (found := places.get(element_type)) is not None:
            for start in range(position, position + run * length, length):
                found.append(start)
                found.append(start + lead)
        elif element_type in _LINES and labels:
            for start in range(position + lead, position + run * length, length):
                if group := view[start - labels]:
                    content.lines.setdefault(group, []).append([view[start], view[start + 1]])
        position += run * length
        remaining -= run
    if remaining or position != end:
        section.refuse("the elements do not match their count; the file is damaged")
    for found, corners, blocks in ((triangles, 3, content.triangles), (quadrilaterals, 4, content.quadrilaterals)):
        tag, first = np.array(found, dtype=np.int64).reshape(-1, 2).T
        blocks.append(np.column_stack([numbers[tag], *(numbers[first + corner] for corner in range(corners))]))


def _groups_of_curves(section: _Section) -> dict[int, list[int]]:
    def listed() -> list[int]:
        return section.take(section.take(1, "size").item(), "int").tolist()

    points, curves, _, _ = section.take(4, "size").tolist()
    for _ in range(points):
        section.take(1, "int"), section.take(3, "float"), listed()
    groups = {}
    for _ in range(curves):
        curve, _, physical, _ = section.take(1, "int").item(), section.take(6, "float"), listed(), listed()
        groups[curve] = [abs(group) for group in physical]  # the sign is the curve's direction
    return groups


def _blocks_4(section: _Section) -> Iterator[tuple[int, int, int, int]]:
    """The dimension, the entity, the kind (parametric or not, or the element type) and the length of each block."""
    blocks, remaining, _, _ = section.take(4, "size").tolist()
    for _ in range(blocks):
        dim, entity, kind = section.take(3, "int").tolist()
        count = section.take(1, "size").item()
        remaining -= count
        yield dim, entity, kind, count
    if remaining:
        section.refuse("the blocks do not add up to the announced count; the file is damaged")


def _nodes_4(section: _Section, content: _Content) -> None:
    for dim, _, parametric, count in _blocks_4(section):
        if dim not in range(4) or parametric not in range(2):
            section.refuse("a block's heading is damaged")
        width = 3 + dim * parametric
        content.tags.append(section.take(count, "size"))
        content.coordinates.append(section.take(count * width, "float").reshape(count, width)[:, :3])


def _elements_4(section: _Section, content: _Content) -> None:
    for _, entity, element_type, count in _blocks_4(section):
        width = 1 + section.nodes_in(element_type)
        rows = section.take(count * width, "size").reshape(count, width)
        if element_type in _TRIANGLES:
            content.triangles.append(rows[:, :4])
        elif element_type in _QUADRILATERALS:
            content.quadrilaterals.append(rows[:, :5])
        elif element_type in _LINES:
            for group in content.groups.get(entity, ()):
                content.lines.setdefault(group, []).extend(rows[:, 1:3].tolist())
