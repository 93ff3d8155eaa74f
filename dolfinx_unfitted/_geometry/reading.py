"""Level sets from files."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from .._support.inputs import real
from .._support.types import Array
from .films import Film, Still, frame_times
from .image_files import frame_count, read_image
from .mesh_distance import MeshDistance
from .mesh_files import read_triangles
from .repair import closed_surface
from .voxel_distance import VoxelDistance, segment

_MESHES = (".stl", ".obj", ".ply")
_IMAGES = (".tif", ".tiff", ".nii", ".nii.gz", ".npy")

Source = str | os.PathLike[str] | Array


def read_level_set(
    path: Source | Sequence[Source],
    *,
    label: int | Sequence[int] | None = None,
    spacing: Any = None,
    threshold: float | None = None,
    invert: bool = False,
    close: bool = False,
    times: npt.ArrayLike | None = None,
    smoothing: float | None = None,
) -> Any:
    """Read a shape as a level set that is negative inside and close to a signed distance.

    Every rank that calls this reads the whole file. Of a film it holds three frames at most.

    Args:
        path: A surface mesh (``.stl``, ``.obj``, ``.ply``), or a 2D or 3D image (``.tif``,
            ``.tiff``, ``.nii``, ``.nii.gz``, ``.npy``) or an array. With ``times``, a list of
            these, or one image with an axis of time: an array's first, and NIfTI's last.
        label: In an image with several labels, the one that is inside, or a list of them.
        spacing: The size of a voxel, in place of the file's: one number, or one for each axis of
            the stored array. That is ``(z, y, x)`` for TIFF, whose pages are z and columns x, and
            ``(x, y, z)`` for NIfTI and ``.npy``.
        threshold: In a grey image, the value above which a voxel is inside.
        invert: In an image, take the other voxels: a dark object, or the negative part of a saved
            level set with ``threshold=0``.
        close: Close the holes of an open surface mesh, in place of refusing it.
        times: Makes it a film: the time of each frame, or the interval between them.
        smoothing: The length over which :attr:`LevelSet.curvature` is smoothed. By default it is
            six voxels, or about two edges of the triangles.

    Returns:
        A callable of points ``(3, n)``, which ignores a time after them unless it is a film. Its
        ``bounds`` are the lower and the upper corner of the shape at all times, its ``lipschitz``
        is a bound on its slope, and its ``smoothing`` is the length that is used.

    Raises:
        ValueError: If the file is damaged or does not define one closed shape.
        MemoryError: If it would not fit in memory.
    """
    options = _Options(label, spacing, threshold, invert, close)
    length = None if smoothing is None else real("smoothing", smoothing, zero=True)
    phi: Still | Film
    if times is not None:
        phi = _film(path, times, options)
    elif isinstance(path, str | os.PathLike | np.ndarray):
        phi = _still(path, options)
    else:
        raise TypeError("expected a path or an array; for a list of frames, pass their times=")
    if length is not None:
        phi.smoothing = length
    return phi


class _Options(NamedTuple):
    label: int | Sequence[int] | None
    spacing: npt.ArrayLike | None
    threshold: float | None
    invert: bool
    close: bool


@contextlib.contextmanager
def _naming(what: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        name = "the array" if isinstance(what, np.ndarray) else what
        raise ValueError(f"{name}: {error}") from error.__cause__


def _located(source: Source) -> tuple[Path | Array, str]:
    """A source, and the ending that tells its format."""
    if isinstance(source, np.ndarray):
        return source, ".npy"
    path, endings = Path(source), (*_MESHES, *_IMAGES)
    ending = next((e for e in endings if path.name.lower().endswith(e)), None)
    if ending is None:
        raise ValueError(f"unknown ending {path.suffix!r}; use one of {', '.join(endings)}")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty; export it again")
    return path, ending


def _still(source: Source, options: _Options, frame: int | None = None) -> Still:
    label, spacing, threshold, invert, close = options
    with _naming(source):
        place, ending = _located(source)
        if isinstance(place, Path) and ending in _MESHES:
            if invert or any(option is not None for option in (label, spacing, threshold)):
                raise ValueError("label, spacing, threshold and invert are for images")
            return MeshDistance(*closed_surface(*read_triangles(place, ending), close))
        if close:
            raise ValueError("close is for surface meshes; an image's shape is always closed")
        image = read_image(place, ending, spacing, frame)
        return VoxelDistance(segment(image.values, label, threshold, invert), image)


def _film(source: Source | Sequence[Source], times: npt.ArrayLike, options: _Options) -> Film:
    frames: list[tuple[Source, int | None]]
    if isinstance(source, str | os.PathLike | np.ndarray):
        with _naming(source):
            place, ending = _located(source)
            if ending in _MESHES:
                raise ValueError("a surface mesh is one frame; pass a list of them")
            frames = [(source, index) for index in range(frame_count(place, ending))]
    else:
        frames = [(item, None) for item in source]

    def read(index: int) -> Still:
        with _naming(f"frame {index}"):
            return _still(frames[index][0], options, frames[index][1])

    return Film(read, frame_times(times, len(frames)))
