"""TIFF stacks, with the axes and voxel sizes that microscopes and ImageJ record."""

import contextlib
import logging
import logging.handlers
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.optional import optional
from .._support.types import Array
from .images import COLOUR, Image, require_held, require_room
from .parsing import parsing

if TYPE_CHECKING:
    from tifffile import TiffPageSeries

_METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1.0} | dict.fromkeys(
    ("µm", "um", "micron", "microns", "\\u00B5m"), 1e-6
)


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on with those it has, which must raise."""
    log, seen = logging.getLogger("tifffile"), logging.handlers.BufferingHandler(2**30)
    seen.setLevel(logging.ERROR)
    log.addHandler(seen)
    try:
        with parsing("TIFF"):
            yield
            if seen.buffer:
                raise OSError(seen.buffer[0].getMessage())
    finally:
        log.removeHandler(seen)


def _time_axis(names: str, shape: tuple[int, ...]) -> int:
    """That named T; or else the first, as many programs save a film as a plain stack."""
    long = [i for i, n in enumerate(shape) if n > 1 and names[i] not in "XYS"]
    if not long:
        raise ValueError("it has one frame; leave out times=")
    return next((i for i in long if names[i] == "T"), long[0])


def count_tiff_frames(path: Path) -> int:
    """The length of the axis of time."""
    with _strictly(), optional("tifffile", "reading TIFF").TiffFile(path) as file:
        names, shape = "Q" + file.series[0].axes, (len(file.series), *file.series[0].shape)
    return shape[_time_axis(names, shape)]


def _frame(series: "Sequence[TiffPageSeries]", axis: int, frame: int) -> Array:
    """One frame, for which no other is read if each plane has a page."""
    if axis == 0:
        return series[frame].asarray()
    whole, stored = series[0], np.empty(0)
    assert whole.parent is not None
    if whole.dataoffset is not None:  # ImageJ lists only the first page of a large file.
        dtype = whole.dtype.newbyteorder(whole.parent.byteorder)
        stored = np.memmap(whole.parent.filehandle.path, dtype, "r", whole.dataoffset, whole.shape)
    elif len(whole) != math.prod(whole.shape[:-2]):
        stored = whole.asarray()
    else:
        pages = np.arange(len(whole)).reshape(whole.shape[:-2]).take(frame, axis - 1)
        planes = whole.parent.asarray(key=pages.ravel().tolist(), series=whole)
        return planes.reshape(*pages.shape, *whole.shape[-2:])
    return np.array(np.moveaxis(stored, axis - 1, 0)[frame])


def read_tiff(path: Path, spacing: Any, frame: int | None) -> Image:
    """The image, or one frame of it. Its voxel sizes are not read if a ``spacing`` is given."""
    tifffile = optional("tifffile", "reading TIFF")
    with contextlib.ExitStack() as stack:
        with _strictly():
            file = stack.enter_context(tifffile.TiffFile(path))
            series, page = file.series, file.pages.first
            ends = (max(np.add(p.dataoffsets, p.databytecounts)) for p in file.pages)
            plain = page.compression == 1 and page.bitspersample >= 8
            claimed = max(*ends, plain * sum(part.nbytes for part in series))
        # A stack that was written slice by slice, or frame by frame, has a series for each.
        most = 2 if frame is None else 3
        if len({part.shape for part in series}) > 1 or (series[1:] and series[0].ndim > most):
            raise ValueError(f"it holds {len(series)} separate images; save one of them")
        shape = (len(series), *series[0].shape)
        if frame is not None:
            axis = _time_axis("Q" + series[0].axes, shape)
            shape = (*shape[:axis], 1, *shape[axis + 1 :])
        axes = {name: n for name, n in zip("Q" + series[0].axes, shape) if n > 1}
        # tifffile calls an unnamed third axis C. Real channels are few.
        doubtful = "S" in axes or "T" in axes or axes.get("C", 5) <= 4
        if sum(n > 1 for n in shape) > 3 or (doubtful and np.size(spacing) != 3):
            raise ValueError(f"its axes are {series[0].axes} {series[0].shape}, so {COLOUR}")
        require_held(path, claimed)
        require_room(path, shape)
        with _strictly():
            if frame is None:
                values = np.array([part.asarray() for part in series]).squeeze()
            else:
                values = _frame(series, axis, frame).squeeze()
            sizes = _voxel_size(tifffile, file) if spacing is None else dict.fromkeys("XYZ", 1.0)

    names = [name if name in "XY" else "Z" for name in axes]
    if len(set(names)) != values.ndim:
        names = list("ZYX")[3 - values.ndim :]
    if "Z" in names and "Z" not in sizes and set(sizes.values()) != {1}:
        warnings.warn(
            f"the TIFF file gives a pixel size of {sizes['X']:.4g} by {sizes['Y']:.4g} but no "
            f"distance between slices, so {sizes['X']:.4g} is used; pass spacing=(z, y, x)",
            stacklevel=4,
        )
    place = np.argsort(names)
    steps = np.array([sizes.get(name, sizes["X"]) for name in names])
    return Image(values, steps, np.eye(values.ndim)[place], np.zeros(values.ndim))


def _voxel_size(tifffile: Any, file: Any) -> dict[str, float]:
    """By axis and in the unit of x, from OME's or ImageJ's metadata or from the resolution."""
    sizes = {axis: 1 / (value or 1) for axis, value in zip("XY", file.pages.first.resolution)}
    units = dict.fromkeys("XYZ", "µm")
    if file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        sizes |= {a: pixels[f"PhysicalSize{a}"] for a in "XYZ" if f"PhysicalSize{a}" in pixels}
        units = {a: pixels.get(f"PhysicalSize{a}Unit", "µm") for a in "XYZ"}
    elif metadata := file.imagej_metadata or (file.shaped_metadata or [None])[0]:
        # ImageJ leaves out a spacing of one.
        if file.is_imagej or isinstance(metadata.get("spacing"), int | float):
            sizes["Z"] = abs(metadata.get("spacing", 1.0))
        units = {a: metadata.get(f"{a.lower()}unit", metadata.get("unit", "")) for a in "XYZ"}
    return {
        axis: size
        * (1 if units[axis] == units["X"] else _METRES[units[axis]] / _METRES[units["X"]])
        for axis, size in sizes.items()
    }
