"""Pictures of a surface and the functions on it."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._forms.level_set import LevelSet, require_surface
from .._support.optional import optional
from .._support.parallel import collective, hull, reduce
from .._support.types import Array
from .files import replacing
from .raster import rasterise
from .surface import Shown, extract_surface, region_shown
from .vtk import CELL_TYPES

_PIXELS = 1000


def to_pyvista(gamma: Shown, *functions: fem.Function) -> Any:
    """This rank's part of Γ_h as ``pyvista.PolyData``, with functions as point data. Collective.

    A measure gives its region instead, and a volume in 3D is a ``pyvista.UnstructuredGrid``.
    """
    points, cells, fields = extract_surface(gamma, functions)
    with collective(region_shown(gamma).mesh.comm):
        pyvista = optional("pyvista", "to_pyvista")
    listed = np.pad(cells, ((0, 0), (1, 0)), constant_values=cells.shape[1]).ravel()
    if cells.shape[1] == 4:
        result = pyvista.UnstructuredGrid(listed, np.full(len(cells), CELL_TYPES[4]), points)
    else:
        kind = ("verts", "lines", "faces")[cells.shape[1] - 1]
        result = pyvista.PolyData(points, **{kind: listed}) if len(cells) else pyvista.PolyData()
    for name, values in fields.items():
        result.point_data[name] = values[:, 0] if values.shape[1] == 1 else values
    return result


def plot(
    path: str | os.PathLike[str],
    gamma: Shown,
    function: fem.Function | None = None,
    *,
    title: str = "",
    view: tuple[float, float] = (-60.0, 30.0),
    bounds: Any = None,
    limits: tuple[float, float] | None = None,
    cmap: str = "viridis",
) -> None:
    """Save a picture of Γ_h, coloured by a function, as a PNG file. Collective.

    It needs no display and no OpenGL. Each rank draws its own part, and only pixels are sent.

    Args:
        path: The file. Its folder is made if need be.
        gamma: The surface, or a measure such as ``gamma.inside()`` for its region.
        function: What to colour by. Of a vector, the length is shown.
        title: Shown above the picture.
        view: The azimuth and the elevation of the camera in 3D, in degrees.
        bounds: The lower and the upper corner of a box to frame, so that the frames of an
            animation agree. By default the surface fills the picture.
        limits: The values at the ends of the colour scale; by default the function's range.
        cmap: The name of a Matplotlib colour map.
    """
    path = Path(path)
    if path.suffix.lower() != ".png":
        raise ValueError(f"plot makes .png files, not {path.name!r}")
    points, cells, fields = extract_surface(gamma, () if function is None else (function,))
    if len(fields) > 1:
        raise ValueError("plot shows one function; pass one part of a mixed one, as u.sub(0)")
    mesh = region_shown(gamma).mesh
    comm = mesh.comm
    if isinstance(gamma, LevelSet):
        require_surface(gamma)
    if not reduce(comm, len(cells)):
        raise ValueError("the region is empty, so there is nothing to plot; check its level sets")
    name, values = next(iter(fields.items()), ("", np.zeros((len(points), 1))))
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)

    camera = _camera(*np.radians(view)) if mesh.geometry.dim == 3 else np.eye(3)
    seen = points @ camera.T
    if bounds is None:
        frame = _over_ranks(comm, seen[:, :2])
    else:
        box = np.pad(np.array(bounds, float), ((0, 0), (0, 3 - len(bounds[0]))))
        corners = np.stack(np.meshgrid(*box.T), axis=-1).reshape(-1, 3)
        frame = _over_ranks(comm, (corners @ camera.T)[:, :2])
    scale = _PIXELS / (1.04 * ((frame[1] - frame[0]).max() or 1.0))
    size = np.ceil((frame[1] - frame[0]) * scale + 0.04 * _PIXELS).astype(int)
    seen[:, :2] -= frame.mean(axis=0)
    pixels = _nearest(comm, rasterise(seen * scale + [*size / 2, 0], cells, values, size))
    if limits is None:
        limits = tuple(_over_ranks(comm, values[:, None])[:, 0])
    with collective(comm):
        if comm.rank == 0:
            _save(path, pixels, name, title, limits, cmap)


def _camera(azimuth: float, elevation: float) -> Array:
    """The directions right, up and toward the viewer."""
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    toward = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    return np.array([right, np.cross(toward, right), toward])


def _over_ranks(comm: MPI.Comm, points: Array) -> Array:
    lower, upper = hull(np.stack([points, points], axis=1))
    return np.array([reduce(comm, lower, MPI.MIN), reduce(comm, upper, MPI.MAX)])


def _nearest(comm: MPI.Comm, layers: Array) -> Array:
    """The value and the light at each pixel, from the rank whose surface is in front."""
    front = layers[0] == reduce(comm, layers[0], MPI.MAX)
    return reduce(comm, np.where(front, layers[1:], -np.inf), MPI.MAX)


def _save(path: Path, pixels: Array, name: str, title: str, limits: Any, cmap: str) -> None:
    colors = optional("matplotlib.cm", "plot").ScalarMappable(cmap=cmap)
    colors.set_clim(*limits)
    values, light = pixels
    rgb = colors.to_rgba(values)[..., :3] if name else np.array([0.55, 0.68, 0.82])
    image = np.where(light[..., None] > 0, rgb * light[..., None], 1.0)
    height = max(5.6 * min(len(image) / image.shape[1], 1.0), 2.0) + 0.4
    figure = optional("matplotlib.figure", "plot").Figure((6.8, height), layout="constrained")
    axes = figure.subplots()
    axes.imshow(image, origin="lower")
    axes.set_axis_off()
    axes.set_title(title)
    if name:
        figure.colorbar(colors, ax=axes, shrink=0.7, label=name)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=100)
