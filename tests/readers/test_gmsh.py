import pickle
import random
import re
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from vegfire.errors import InputError
from vegfire.readers.gmsh import read_mesh

DATA = Path(__file__).parent / "data"
MESHES = Path(__file__).parents[2] / "meshes"
PLATES = sorted(DATA.glob("plate-*.msh"))
SQUARE = {10: "0 0 0", 7: "1 0 0", 300: "1 1 0", 4: "0 1 0"}
HALVES = [(2, 10, 7, 300), (2, 10, 300, 4)]


def areas(mesh):
    x, y = mesh.vertices[mesh.cells].T
    return (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0) / 2


def msh(nodes=SQUARE, elements=HALVES):
    """Format 2.2 text; an element is its type and its nodes."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{tag} {position}" for tag, position in nodes.items()]
    lines += ["$EndNodes", "$Elements", len(elements)]
    lines += [f"{tag} {kind} 0 {' '.join(map(str, rest))}" for tag, (kind, *rest) in enumerate(elements, 1)]
    return "\n".join(map(str, [*lines, "$EndElements", ""]))


def spiral():
    """A band that goes round more than once, so that it overlaps itself without a fold."""
    nodes = {
        2 * i + side + 1: f"{(1 + side + i / 50) * np.cos(i / 2)} {(1 + side + i / 50) * np.sin(i / 2)} 0"
        for i in range(16)
        for side in (0, 1)
    }
    return msh(nodes, [(3, 2 * i + 1, 2 * i + 2, 2 * i + 4, 2 * i + 3) for i in range(15)])


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.msh").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(tmp_path / "a.msh")

    return read


@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.stem)
def test_files_from_gmsh(path):
    mesh = pickle.loads(pickle.dumps(read_mesh(path)))
    assert mesh.cells.shape == {"quads": (60, 4), "mixed": (16, 3)}.get(path.stem.split("-")[-1], (20, 3))
    assert mesh.cells.dtype == np.int32
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.vertices)))
    assert areas(mesh).min() > 0
    assert areas(mesh).sum() == pytest.approx(11)


@pytest.mark.parametrize(
    ("name", "corners", "area"), [("rectangle", 4, 50 * 3**0.5), ("disc", 3, 16 * np.pi), ("paddock", 3, 68.3)]
)
def test_shipped_meshes(name, corners, area):
    mesh = read_mesh(MESHES / f"{name}.msh")
    assert mesh.cells.shape[1] == corners
    assert areas(mesh).sum() == pytest.approx(area, rel=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_sparse_tags_unused_nodes_and_windows_text(read, encoding):
    mesh = read(msh({99: "5 5 5"} | SQUARE, [(15, 99), *HALVES]).replace("\n", "\r\n").encode(encoding))
    assert mesh.vertices.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert mesh.cells.tolist() == [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize("order", "<>")
def test_byte_orders_and_runs_of_elements(read, order):
    nodes = b"".join(struct.pack(order + "i3d", tag, *map(float, xyz.split())) for tag, xyz in SQUARE.items())
    elements = struct.pack(order + "11i", 2, 2, 0, 1, 10, 7, 300, 2, 10, 300, 4)
    layout = b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n$Nodes\n4\n%b\n$EndNodes\n$Elements\n2\n%b\n$EndElements\n"
    assert areas(read(layout % (struct.pack(order + "i", 1), nodes, elements))).tolist() == [0.5, 0.5]


@pytest.mark.parametrize(("name", "area"), [("parametric-2.2", 8), ("version-2.200000", 10)])
def test_rarer_spellings_of_format_2(name, area):
    assert areas(read_mesh(DATA.parents[1] / f"cases/{name}.msh")).sum() == area


def test_a_periodic_section_that_joins_nothing_is_harmless(read):
    assert areas(read(msh() + "$Periodic\n0\n$EndPeriodic\n")).sum() == 1


REFUSALS = {
    "not a Gmsh mesh": "Point(1) = {0, 0, 0};",
    "$Periodic section": (DATA.parents[1] / "cases/ring-periodic.msh").read_text(),
    "format 1, so convert it": "$NOD\n0\n$ENDNOD\n",
    "format '4.0' is not supported; convert it to 4.1 with: gmsh": msh().replace("2.2", "4.0"),
    "binary header is damaged": msh().replace("2.2 0", "2.2 1"),
    "line 11: $Elements has no $EndElements": msh()[:-20],
    "line 7: in $Nodes, '0,5' is not a valid number": msh(SQUARE | {7: "1 0,5 0"}),
    "line 4: in $Nodes, it holds less": msh().replace("$Nodes\n4", "$Nodes\n4000000000000"),
    "in $Nodes, it holds more": msh().replace("$Nodes\n4", "$Nodes\n3"),
    "do not match their count": msh().replace("$Elements\n2", "$Elements\n3"),
    "announces 20,000,001 elements; the limit": msh().replace("$Elements\n2", "$Elements\n20000001"),
    "no nodes": msh({}),
    "no triangles or quadrilaterals": msh(elements=[(1, 10, 7)]),
    "three-dimensional": msh(elements=[(4, 10, 7, 300, 4)]),
    "element type 77": msh(elements=[(77, 10, 7, 300)]),
    "not flat in the x-y plane": msh(SQUARE | {4: "0 1 0.1"}),
    "node 4 has a coordinate that is not finite": msh(SQUARE | {4: "0 nan 0"}),
    "node 7 is defined twice": msh().replace("300 1 1", "7 1 1"),
    "element 1 uses node 8, which is not defined": msh(elements=[(2, 10, 8, 4)]),
    "element 2, near x = 1, y = 1, is degenerate": msh(SQUARE | {4: "2 2 0"}),
    "is not convex": msh(SQUARE | {300: "0.2 0.2 0"}, [(3, 10, 7, 300, 4)]),
    "the mesh is folded": msh(SQUARE | {4: "2 0 0"}),
    "more than two cells": msh(SQUARE | {5: "0 2 0"}, [*HALVES, (2, 10, 300, 5)]),
    "2 disconnected pieces": msh(SQUARE | {5: "2 1 0", 6: "2 2 0"}, [*HALVES, (2, 300, 5, 6)]),
    "overlaps another part": spiral(),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(read, message):
    with pytest.raises(InputError, match=r"a\.msh.*" + re.escape(message)):
        read(REFUSALS[message])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.stem)
def test_damaged_files(read, path):
    rng, clean = random.Random(0), path.read_bytes()
    for length in range(0, len(clean) - 1, 37):
        with pytest.raises(InputError):
            read(clean[:length])
    words = [b"", b"0", b"9" * 19, b"-", b" ", b"\n", b".", b"e300", b"$", b"\0", b"\xff", b"\x7f", b"\xff" * 8]
    for _ in range(300):
        at, word = rng.randrange(len(clean)), rng.choice(words)
        with suppress(InputError):
            assert areas(read(clean[:at] + word + clean[at + rng.choice([1, len(word)]) :])).min() > 0


@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.stem)
def test_physical_curves_name_parts_of_the_boundary(path):
    mesh = read_mesh(path)
    assert list(mesh.boundaries) == ["fence"] * (b'"fence"' in path.read_bytes())
    for ends in (mesh.vertices[edges] for edges in mesh.boundaries.values()):
        assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum() == pytest.approx(6)
        assert (ends.min(2) == 0).all()
