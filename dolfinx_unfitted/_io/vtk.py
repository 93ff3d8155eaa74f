"""Surfaces and time series in VTK's XML formats, for ParaView."""

import os
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem

from .._support.parallel import collective, offset, reduce
from .._support.types import Array
from .files import replacing, write_together
from .surface import Shown, extract_surface, region_shown

#: VTK's vertex, line, triangle and tetrahedron, by their number of points.
CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}
_TYPE_NAMES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


def write(path: str | os.PathLike[str], gamma: Shown, *functions: fem.Function) -> None:
    """Write Γ_h and functions on it to one ``.vtu`` file, from any number of ranks. Collective.

    Args:
        path: The file. Its folder is made if need be.
        gamma: The surface, or a measure such as ``gamma.inside()`` for its region.
        *functions: Lagrange or DG functions of any degree and shape, each stored under its
            ``name``, with ``_`` for what cannot be printed. A mixed function is stored part by
            part.
    """
    path = Path(path)
    if path.suffix.lower() != ".vtu":
        raise ValueError(f"write makes .vtu files, not {path.name!r}; use TimeSeries for .pvd")
    points, cells, fields = extract_surface(gamma, functions)
    comm, corners = region_shown(gamma).mesh.comm, cells.shape[1]
    first_cell = offset(comm, len(cells))
    groups: dict[str, dict[str, Array]] = {
        "Points": {"Points": points},
        "Cells": {
            "connectivity": cells.ravel() + offset(comm, len(points)),
            "offsets": corners * (first_cell + 1 + np.arange(len(cells))),
            "types": np.full(len(cells), CELL_TYPES[corners], np.uint8),
        },
        "PointData": fields,
    }
    counts = reduce(comm, [len(points), len(cells)])
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{counts[0]}" NumberOfCells="{counts[1]}">',
    ]
    data: list[bytes | Array] = []
    position = 0
    for group, arrays in groups.items():
        shown = f" Scalars={quoteattr(next(iter(fields)))}" if arrays is fields and fields else ""
        lines.append(f"<{group}{shown}>")
        for name, array in arrays.items():
            size = reduce(comm, array.nbytes)
            width = array.shape[1] if array.ndim == 2 else 1
            lines.append(
                f'<DataArray type="{_TYPE_NAMES[array.dtype.kind]}" Name={quoteattr(name)} '
                + (f'NumberOfComponents="{width}" ' if width > 1 else "")
                + f'format="appended" offset="{position}"/>'
            )
            data += [size.to_bytes(8, "little"), array]
            position += 8 + size
        lines.append(f"</{group}>")
    lines += ["</Piece></UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    head, tail = "\n".join(lines).encode(), b"\n</AppendedData>\n</VTKFile>\n"
    write_together(comm, path, [head, *data, tail])


class TimeSeries:
    """A ``.pvd`` file for ParaView, with one surface a frame in a folder beside it.

    The index is replaced in one step after each frame is complete, so it opens whenever the run
    is killed. There is nothing to close.

    Args:
        path: The ``.pvd`` file.
        append: Continue the series at ``path``, as after a restart. Its frames from the time of
            the first :meth:`write` on are replaced.
    """

    def __init__(self, path: str | os.PathLike[str], *, append: bool = False) -> None:
        self._path = Path(path)
        if self._path.suffix.lower() != ".pvd":
            raise ValueError(f"a time series is a .pvd file, not {self._path.name!r}")
        if not self._path.stem.isprintable():
            raise ValueError(f"XML cannot name the file {self._path.name!r}; use printable letters")
        self._append = append
        self._frames: list[tuple[float, str]] | None = None

    def write(self, t: float, gamma: Shown, *functions: fem.Function) -> None:
        """Add the frame at time ``t``, as :func:`write` would write it. Collective."""
        comm, t = region_shown(gamma).mesh.comm, float(t)
        with collective(comm):
            earlier = self._frames
            if earlier is None:
                # A restart may reach the time of an old frame with other round-off.
                earlier = [f for f in self._read() if f[0] < t - 1e-12 * abs(t)]
            if not np.isfinite(t) or (earlier and t <= earlier[-1][0]):
                raise ValueError(f"t = {t} must be finite and later than the last frame's time")
        name = f"{self._path.stem}_frames/{len(earlier):06d}.vtu"
        write(self._path.parent / name, gamma, *functions)
        frames = [*earlier, (t, name)]
        with collective(comm):
            if comm.rank == 0:
                rows = "".join(
                    f'<DataSet timestep="{t!r}" file={quoteattr(f)}/>\n' for t, f in frames
                )
                with replacing(self._path) as file:
                    file.write(
                        '<?xml version="1.0" encoding="UTF-8"?>\n'
                        '<VTKFile type="Collection" version="1.0">\n'
                        f"<Collection>\n{rows}</Collection>\n</VTKFile>\n".encode()
                    )
        self._frames = frames

    def _read(self) -> list[tuple[float, str]]:
        if not (self._append and self._path.exists()):
            return []
        try:
            entries = ElementTree.parse(self._path).iter("DataSet")
            return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
        except (ElementTree.ParseError, KeyError, ValueError):
            raise ValueError(
                f"{self._path} is no time series to append to; choose another path"
            ) from None
