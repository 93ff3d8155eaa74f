"""The faces in files of surface meshes.

Other libraries parse most of them. What is here keeps from those parsers what they would misread.
"""

import codecs
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._support import memory
from .._support.optional import optional
from .._support.types import Array
from .datasets import read_gifti, read_gmsh, read_vtk
from .parsing import parsing
from .polygons import Polygons

#: The peak memory of reading, repairing and searching, for each byte of a file.
_BYTES_PER_BYTE = 40

_NOTHING = Polygons(np.empty((0, 3)), np.empty(0), np.empty(0))


def read_polygons(path: Path, ending: str) -> Polygons:
    """Those of a file with one of the endings in ``MESH_READERS``."""
    size = _BYTES_PER_BYTE * path.stat().st_size
    memory.require(size, memory.machine_limit(), f"reading {path}", "simplify the surface")
    return MESH_READERS[ending](path)


def _plain_text(data: bytes) -> bytes:
    """Text in any usual encoding as ASCII, with single spaces and Unix line ends."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace").replace("\u2212", "-")
    lines = (" ".join(line.split()) for line in text.splitlines())
    return "".join(f"{line}\n" for line in lines if line).encode("ascii", "replace")


def _require_numbers(text: bytes, keyword: bytes) -> None:
    """Raise unless each line that starts with the keyword goes on with three or more numbers."""
    number = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    if bad := re.search(rb"(?m)^" + keyword + rb"(?!\w)(?!(?: " + number + rb"){3,}$).*", text):
        line = bad[0].decode()[:80]
        if re.search("(?i)nan|inf|ind", line):
            raise ValueError(f"it has NaN or infinite coordinates, as in {line!r}; export it again")
        raise ValueError(
            f"it is truncated or damaged: {line!r} has no three numbers; export it again"
        )


def _stl(path: Path) -> Polygons:
    data = path.read_bytes()
    stl = optional("trimesh.exchange.stl", "reading STL")
    claimed = int.from_bytes(data[80:84], "little")
    size = 84 + 50 * claimed
    # A binary header may start with "solid" too, so the size decides. Some writers pad the end.
    if size <= len(data) and not data[size:].strip(b"\0\x1a \r\n"):
        if not claimed:
            return _NOTHING
        with parsing("STL"):
            solid = stl.load_stl_binary(io.BytesIO(data[:size]))
    elif re.match(rb"solid[^\0]*$", _plain_text(data[:512]).lower().rstrip(b"\0\n")):
        text = (
            _plain_text(data).lower().rstrip(b"\0\x1a\n").replace(b"end solid", b"endsolid") + b"\n"
        )
        text = re.sub(rb"(?m)^facet normal.*", b"facet normal 0 0 0", text)  # Some are not numbers.
        if not text[:-1].rpartition(b"\n")[2].startswith(b"endsolid"):
            raise ValueError("it is truncated: it does not end with 'endsolid'; export it again")
        _require_numbers(text, b"vertex")
        # One nameless solid, since a name could hold a keyword.
        text = b"solid\n" + re.sub(rb"(?m)^(end)?solid.*\n", b"", text) + b"endsolid\n"
        if b"vertex" not in text:
            return _NOTHING
        with parsing("STL"):
            solid = stl.load_stl_ascii(io.BytesIO(text))
    else:
        raise ValueError(
            f"it is truncated or no STL file: its header claims {claimed} triangles, which take "
            f"{size} bytes, but it has {len(data)}; export it again"
        )
    return Polygons(solid["vertices"], solid["faces"].ravel(), np.full(len(solid["faces"]), 3))


def _obj(path: Path) -> Polygons:
    """libigl cuts long lines short, and trimesh misreads negative indices."""
    text = re.sub(rb"(?m) ?#.*", b"", _plain_text(path.read_bytes()))
    text = re.sub(rb"\\\n(?=[-+.\d])", b"", text)  # A line of numbers that goes on.
    text = re.sub(rb"(?m)^(?![vf] ).*\n", b"", text)
    _require_numbers(text, b"v")
    # Only positions matter: colours, and texture and normal indices, go.
    text = re.sub(rb"(?m)^(v \S+ \S+ \S+) .*", rb"\1", re.sub(rb"/\S*", b"", text))
    if bad := re.search(rb"(?m)^f(?!(?: -?[1-9]\d{0,8}){3,}$).*", text):
        raise ValueError(f"it is truncated or damaged: {bad[0].decode()[:80]!r} is no face")
    if not re.search(rb"(?m)^f ", text) or not re.search(rb"(?m)^v ", text):
        return _NOTHING
    faces = re.findall(rb"(?m)^f( .*)", text)
    sizes, corners = np.char.count(faces, b" "), _numbers(b"".join(faces), np.int64)
    # A negative index counts back from its line.
    is_vertex = np.array(re.findall(rb"(?m)^[vf]", text)) == b"v"
    known = np.repeat(np.cumsum(is_vertex)[~is_vertex], sizes)
    vertices = _numbers(b"".join(re.findall(rb"(?m)^v( .*)", text)), np.float64).reshape(-1, 3)
    return Polygons(vertices, np.where(corners < 0, known + corners, corners - 1), sizes)


def _numbers(text: bytes, kind: type) -> Array:
    return np.loadtxt([text], kind, ndmin=1)


def _off(path: Path) -> Polygons:
    """The readers at hand take only triangles, or make fans of concave faces."""
    text = _plain_text(re.sub(rb"#.*", b"", _plain_text(path.read_bytes())))
    head = re.match(rb"(?i)(?:ST)?C?N?OFF\s*(\d+) (\d+).*\n", text)
    if not head:
        raise ValueError("it is no OFF file of three dimensions in text; export it again")
    count, faces, lines = int(head[1]), int(head[2]), text[head.end() :].splitlines()
    if len(lines) < count + faces:
        raise ValueError(f"it is truncated: its header claims {count + faces} vertices and faces")
    if not faces:
        return _NOTHING
    with parsing("OFF"):
        vertices = np.loadtxt(lines[:count], usecols=range(3), ndmin=2)
        rows = np.array(lines[count : count + faces], object)
        sizes = np.loadtxt(rows, np.int64, usecols=0, ndmin=1)
        # Colours may follow the corners.
        kinds = [
            np.loadtxt(rows[sizes == n], np.int64, usecols=range(1, n + 1)) for n in set(sizes)
        ]
    listed = np.concatenate([sizes[sizes == n] for n in set(sizes)])
    return Polygons(vertices, np.concatenate([kind.ravel() for kind in kinds]), listed)


def _ply(path: Path) -> Polygons:
    plyfile = optional("plyfile", "reading PLY")
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    is_text = not re.search(rb"format\s+binary", data[:512])
    data = _plain_text(data) if is_text else data
    end = re.search(rb"end_header\r?\n", data)
    if not data.lower().startswith(b"ply") or not end:
        raise ValueError("it is truncated or no PLY file: it has no whole header; export it again")
    header, body = _plain_text(data[: end.end()]), data[end.end() :]
    if is_text:  # It has the digits that it has, whatever type it declares.
        header = re.sub(rb"(?m)^property float(32)? ", b"property double ", header)
    claimed = sum(map(int, re.findall(rb"(?m)^element \S+ (\d+)", header)))
    if claimed > (body.count(b"\n") if is_text else len(body) // 4):
        raise ValueError(
            f"it is truncated: its header claims {claimed} vertices and faces, more than its "
            f"{len(body)} bytes hold; export it again"
        )
    with parsing("PLY"):
        found = _ply_elements(plyfile.PlyData.read, header + body, is_text)
        vertices = np.column_stack([found["vertex"][axis] for axis in "xyz"])
        name = next((n for n in ("tristrips", "face") if len(found.get(n, ()))), None)
        if name is None:
            return _NOTHING
        columns = found[name].dtype.names or ()
        lists = found[name][next(n for n in columns if n.startswith("vertex_ind"))]
    corners = np.concatenate(lists) if lists.ndim == 1 else lists.ravel()
    sizes = np.fromiter(map(len, lists), int) if lists.ndim == 1 else np.full(len(lists), 3)
    if name == "face":
        return Polygons(vertices, corners, sizes)
    # Each three in a row make a triangle, but for those across a -1, which ends a strip.
    corners = np.insert(corners.astype(np.int64), np.cumsum(sizes), -1)
    faces = np.lib.stride_tricks.sliding_window_view(corners, 3)
    faces = faces[faces.min(axis=1) >= 0]
    return Polygons(vertices, faces.ravel(), np.full(len(faces), 3))


def _ply_elements(read: Callable, data: bytes, is_text: bool) -> dict[str, Array]:
    """plyfile reads binary triangles at once if it is told of them, and can map the file."""
    triangles = {"face": {"vertex_indices": 3, "vertex_index": 3}}
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        try:
            found = read(io.StringIO(data.decode()) if is_text else file, known_list_len=triangles)
        except Exception:
            found = read(io.BytesIO(data))
        return {element.name: np.array(element.data) for element in found}


MESH_READERS: dict[str, Callable[[Path], Polygons]] = {
    ".stl": _stl,
    ".obj": _obj,
    ".ply": _ply,
    ".off": _off,
    ".msh": read_gmsh,
    ".gii": read_gifti,
    **dict.fromkeys((".vtp", ".vtu", ".vtk"), read_vtk),
}
