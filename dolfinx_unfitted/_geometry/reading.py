"""Level sets from files."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeGuard

import numpy as np
import numpy.typing as npt

from .._support.inputs import real
from .._support.types import Array
from .datasets import is_dataset, polygons_of
from .films import Film, Still, frame_times
from .image_files import IMAGE_READERS, frame_count, read_image
from .mesh_distance import MeshDistance
from .mesh_files import MESH_READERS, read_polygons
from .polygons import triangles_of
from .repair import closed_surface
from .segmenting import segment
from .selecting import Choice
from .voxel_distance import VoxelDistance

Source = str | os.PathLike[str] | Array


def read_level_set(
    path: Source | Sequence[Source],
    *,
    label: int | Sequence[int] | None = None,
    spacing: npt.ArrayLike | None = None,
    threshold: float | None = None,
    invert: bool = False,
    close: bool = False,
    times: npt.ArrayLike | None = None,
    smoothing: float | None = None,
    channel: int | None = None,
) -> Callable[..., Array]:
    """Read a shape as a level set that is negative inside and close to a signed distance.

    Every rank that calls this reads the whole file. Of a film it holds three frames at most.

    Args:
        path: A surface mesh or a 2D or 3D image, in any format that the manual lists; an array; or
            a mesh of PyVista, trimesh or meshio. A volume mesh gives its boundary. With ``times``,
            a list of these, or one image with an axis of time.
        label: In an image with several labels, the one that is inside, or a list of them.
        spacing: The size of a voxel, in place of the file's: one number, or one for each axis of
            the stored array. That is ``(z, y, x)`` for TIFF, MRC and PNG, whose columns are x, and
            ``(x, y, z)`` for the others.
        threshold: In a grey image, the value above which a voxel is inside.
        invert: In an image, take the other voxels: a dark object, or the negative part of a saved
            level set with ``threshold=0``.
        close: Close the holes of an open surface mesh, in place of refusing it.
        times: Makes it a film: the time of each frame, or the interval between them.
        smoothing: The length over which :attr:`LevelSet.curvature` is smoothed. By default it
            follows from the size of the voxels or of the triangles.
        channel: In an image with several, the one to read, from 0.

    Returns:
        A callable of points ``(3, n)``, which ignores a time after them unless it is a film. Its
        ``bounds`` are the lower and the upper corner of the shape at all times, its ``lipschitz``
        is a bound on its slope, and its ``smoothing`` is the length that is used. A surface
        mesh's ``trim`` is a level set that is negative on its own faces and positive on the caps.

    Raises:
        ValueError: If the file is damaged or does not define one closed shape.
        MemoryError: If it would not fit in memory.

    Example:
        >>> mask = np.hypot(*np.indices((40, 40)) - 19.5) < 10
        >>> phi = unfitted.read_level_set(mask, spacing=0.1)
        >>> band = unfitted.create_band_mesh(comm, unfitted.Grid.around(phi, 32), phi)
        >>> round(unfitted.integrate(1 * unfitted.LevelSet(band, phi).surface()), 1)
        6.3
    """
    options = _Options(label, spacing, threshold, channel, invert, close)
    length = None if smoothing is None else real("smoothing", smoothing, zero=True)
    phi: Still | Film
    if times is not None:
        phi = _film(path, times, options)
    elif _is_single(path):
        phi = _still(path, options)
    else:
        raise TypeError("expected a path, an array or a mesh; for a list, pass their times=")
    if length is not None:
        phi.smoothing = length
    return phi


class _Options(NamedTuple):
    label: int | Sequence[int] | None
    spacing: npt.ArrayLike | None
    threshold: float | None
    channel: int | None
    invert: bool
    close: bool


@contextlib.contextmanager
def _naming(what: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        name = what if isinstance(what, str | os.PathLike) else f"the {type(what).__name__}"
        raise ValueError(f"{name}: {error}") from error.__cause__


def _is_single(source: object) -> TypeGuard[Source]:
    return isinstance(source, str | os.PathLike | np.ndarray) or is_dataset(source)


def _located(source: Source) -> tuple[Path | Array, str]:
    """A source, and the ending that tells its format."""
    if isinstance(source, np.ndarray):
        return source, ".npy"
    path, endings = Path(source), (*MESH_READERS, *IMAGE_READERS)
    ending = next((e for e in endings if path.name.lower().endswith(e)), None)
    if ending is None:
        raise ValueError(f"unknown ending {path.suffix!r}; use one of {', '.join(endings)}")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty; export it again")
    return path, ending


def _still(source: Source, options: _Options, frame: int | None = None) -> Still:
    label, spacing, threshold, channel, invert, close = options
    with _naming(source):
        place, ending = (None, "") if is_dataset(source) else _located(source)
        if place is not None and ending in IMAGE_READERS:
            if close:
                raise ValueError("close is for surface meshes; an image's shape is always closed")
            image = read_image(place, ending, Choice(spacing, channel, frame))
            return VoxelDistance(segment(image.values, label, threshold, invert), image)
        if invert or any(option is not None for option in (label, spacing, threshold, channel)):
            raise ValueError("label, spacing, threshold, channel and invert are for images")
        polygons = read_polygons(place, ending) if isinstance(place, Path) else polygons_of(source)
        return MeshDistance(closed_surface(*triangles_of(polygons), close))


def _film(source: Source | Sequence[Source], times: npt.ArrayLike, options: _Options) -> Film:
    frames: list[tuple[Source, int | None]]
    if _is_single(source):
        with _naming(source):
            count = 1 if is_dataset(source) else frame_count(*_located(source))
        frames = [(source, index) for index in range(count)]
    else:
        frames = [(item, None) for item in source]  # type: ignore[union-attr]

    def read(index: int) -> Still:
        with _naming(f"frame {index}"):
            return _still(frames[index][0], options, frames[index][1])

    return Film(read, frame_times(times, len(frames)))
