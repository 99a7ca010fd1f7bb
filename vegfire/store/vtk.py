"""ParaView's XML files: a .vtu for one landscape, and a .pvd that lists them in time."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from vegfire.arrays import Array
from vegfire.store.cells import Cells
from vegfire.store.vetting import printable

#: VTK's numbers for a segment, a triangle and a quadrilateral, by their corners.
_CELL_TYPES = {2: 3, 3: 5, 4: 9}
_TYPES = {"Float64": "<f8", "Int32": "<i4", "UInt8": "u1"}


def _opening(kind: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
    )


def _quoted(text: str) -> str:
    return quoteattr(printable(text), {'"': "&quot;"})


def _array(name: str, kind: str, values: Any, components: int = 1) -> bytes:
    data = np.ascontiguousarray(values, _TYPES[kind]).tobytes()
    tag = f'<DataArray type="{kind}" Name={_quoted(name)} NumberOfComponents="{components}" format="binary">'
    return b"".join([tag.encode(), b64encode(len(data).to_bytes(8, "little") + data), b"</DataArray>\n"])


class Grid:
    """Encodes the mesh once, for all the files that share it."""

    def __init__(self, cells: Cells) -> None:
        (count, corners), self._nodes = cells.corners.shape, cells.nodes
        self._mesh = [
            _opening("UnstructuredGrid").encode(),
            f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(cells.points)}" NumberOfCells="{count}">\n'.encode(),
            b"<Points>\n",
            _array("Points", "Float64", np.pad(cells.points, ((0, 0), (0, 3 - cells.points.shape[1]))), 3),
            b"</Points>\n<Cells>\n",
            _array("connectivity", "Int32", cells.corners),
            _array("offsets", "Int32", corners * np.arange(1, count + 1)),
            _array("types", "UInt8", np.full(count, _CELL_TYPES[corners])),
            b"</Cells>\n",
        ]

    def vtu(self, fields: Mapping[str, Array]) -> Iterator[bytes]:
        """The pieces of a file with these stored fields; ParaView colours by the first."""
        yield from self._mesh
        yield f"<PointData Scalars={_quoted(next(iter(fields)))}>\n".encode()
        for name, values in fields.items():
            yield _array(name, "Float64", values[self._nodes])
        yield b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def pvd(steps: Iterable[tuple[float, str]]) -> bytes:
    """A time series of the files at these relative paths."""
    entries = "".join(f'<DataSet timestep="{float(t)!r}" part="0" file={_quoted(file)}/>\n' for t, file in steps)
    return f"{_opening('Collection')}<Collection>\n{entries}</Collection>\n</VTKFile>\n".encode()
