"""TIFF stacks, with the axes and voxel sizes that microscopes and ImageJ record."""

import contextlib
import itertools
import logging
import logging.handlers
import math
import re
import unicodedata
import warnings
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from .._support import memory
from .._support.optional import optional
from .._support.types import Array
from .images import Image, require_held, require_room
from .parsing import parsing
from .selecting import COLOUR, Choice, one_channel

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

_METRES = {
    **{"pm": 1e-12, "nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "inch": 0.0254, "in": 0.0254},
    **dict.fromkeys(("å", "angstrom"), 1e-10),
    **dict.fromkeys(("μm", "um", "micron", "microns", "micrometer", "micrometre"), 1e-6),
}

#: The values of the tag ResolutionUnit.
_TAGGED = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on with those it has, which must raise."""
    log, seen = logging.getLogger("tifffile"), logging.handlers.BufferingHandler(2**30)
    seen.setLevel(logging.ERROR)
    # Files that are missing from a set get a better message from _require_all_planes.
    seen.addFilter(lambda record: "OME series failed to read" not in record.getMessage())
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
    # tifffile calls an unnamed third axis C. Real channels are few.
    long = [i for i, n in enumerate(shape) if n > (4 if names[i] == "C" else 1)]
    long = [i for i in long if names[i] not in "XYS"]
    if not long:
        raise ValueError("it has one frame; leave out times=")
    return next((i for i in long if names[i] == "T"), long[0])


def count_tiff_frames(path: Path) -> int:
    """The length of the axis of time."""
    with _strictly(), optional("tifffile", "reading TIFF").TiffFile(path) as file:
        series = _images(file)
        names, shape = "Q" + series[0].axes, (len(series), *series[0].shape)
    return shape[_time_axis(names, shape)]


def _images(file: "TiffFile") -> "list[TiffPageSeries]":
    """All but the thumbnails."""
    return [part for part in file.series if not part.keyframe.is_reduced] or list(file.series)


def _require_all_planes(series: "Sequence[TiffPageSeries]", listed: int) -> None:
    """tifffile drops planes that are listed and not there, or fills them with zeros."""
    planes = sum(part.size // part.keyframe.size for part in series)
    held = planes
    if not any(part.dataoffset for part in series):  # Or else they are in one block, of known size.
        held = sum(page is not None for part in series for page in part)
    if held < max(planes, listed):
        raise ValueError(
            f"it is truncated: it has {held} of its {max(planes, listed)} planes. If they are in "
            "files of their own, put those beside it"
        )


def _frames(path: Path, series: "Sequence[TiffPageSeries]", axis: int) -> Iterator[Array]:
    """Each frame in turn. Only that one is in memory, unless a page holds several."""
    if axis == 0:
        yield from (part.asarray() for part in series)
        return
    whole = series[0]
    assert whole.parent is not None
    # The axes that run over the pages, and those within one.
    outer = next((i for i in range(whole.ndim) if math.prod(whole.shape[:i]) == len(whole)), 0)
    stored: Array
    if whole.dataoffset is not None:  # ImageJ lists only the first page of a large file.
        dtype = whole.dtype.newbyteorder(whole.parent.byteorder)
        stored = np.memmap(whole.parent.filehandle.path, dtype, "r", whole.dataoffset, whole.shape)
    elif axis > outer:
        memory.require(
            whole.nbytes, memory.machine_limit(), f"the film {path}", "crop it or bin it"
        )
        stored = whole.asarray()
    else:
        numbers = np.arange(len(whole)).reshape(whole.shape[:outer])
        for pages in np.moveaxis(numbers, axis - 1, 0):
            planes = whole.parent.asarray(key=pages.ravel().tolist(), series=whole)
            yield planes.reshape(*pages.shape, *whole.shape[outer:])
        return
    yield from map(np.array, np.moveaxis(stored, axis - 1, 0))


def read_tiff(path: Path, choice: Choice) -> Image:
    """The image, or one frame of it. Its voxel sizes are not read if a ``spacing`` is given."""
    with contextlib.closing(tiff_images(path, choice)) as images:
        return next(images)


def tiff_images(path: Path, choice: Choice) -> Generator[Image, None, None]:
    """The image; or the chosen frame and all after it, for which the file is parsed only once."""
    tifffile = optional("tifffile", "reading TIFF")
    spacing, channel, frame = choice
    with contextlib.ExitStack() as stack:
        with _strictly():
            file = stack.enter_context(tifffile.TiffFile(path))
            listed = (file.imagej_metadata or {}).get("images", 0)
            series, page = _images(file), file.pages.first
            ends = (max(np.add(p.dataoffsets, p.databytecounts)) for p in file.pages)
            plain = page.compression == 1 and page.bitspersample >= 8
            claimed = max(*ends, plain * sum(s.nbytes for s in series if not s.is_multifile))
        # A stack that was written slice by slice, or frame by frame, has a series for each.
        most = 2 if frame is None else 3
        if len({part.shape for part in series}) > 1 or (series[1:] and series[0].ndim > most):
            raise ValueError(f"it holds {len(series)} separate images; save one of them")
        letters, shape = "Q" + series[0].axes, (len(series), *series[0].shape)
        if frame is not None:
            axis = _time_axis(letters, shape)
            shape = (*shape[:axis], 1, *shape[axis + 1 :])
        axes = [(name, n) for name, n in zip(letters, shape) if n > 1]
        colours = _channel_axis(axes, choice)
        spatial = [name for i, (name, _) in enumerate(axes) if i != colours]
        if len(spatial) > 3 or ("T" in spatial and not choice.is_stack):
            raise ValueError(f"its axes are {series[0].axes} {series[0].shape}, so {COLOUR}")
        require_held(path, claimed)
        require_room(path, tuple(n for i, (_, n) in enumerate(axes) if i != colours))
        _require_all_planes(series, listed)
        with _strictly():
            stated = _voxel_size(tifffile, file) if spacing is None else None
        steps, directions = _placement(spatial, stated)
        is_rgb = colours is not None and axes[colours][0] == "S"
        arrays: Iterator[Array]
        if frame is None:
            with _strictly():
                arrays = iter([np.array([part.asarray() for part in series])])
        else:
            arrays = itertools.islice(_frames(path, series, axis), frame, None)
        while True:
            with _strictly():
                values = next(arrays, None)
            if values is None:
                return
            values = one_channel(values.squeeze(), colours, channel, is_rgb)
            yield Image(values, steps, directions, np.zeros(values.ndim))


def _placement(
    spatial: list[str], stated: tuple[dict[str, float], dict[str, str]] | None
) -> tuple[Array, Array]:
    """The voxels' size along the axes of these names, and their directions."""
    sizes = dict.fromkeys("XYZ", 1.0) if stated is None else _in_one_unit(*stated)
    dim = len(spatial)
    names = [name if name in "XY" else "Z" for name in spatial]
    if len(set(names)) != dim:
        names = list("ZYX")[3 - dim :]
    if "Z" in names and "Z" not in sizes and set(sizes.values()) != {1}:
        warnings.warn(
            f"the TIFF file gives a pixel size of {sizes['X']:.4g} by {sizes['Y']:.4g} but no "
            f"distance between slices, so {sizes['X']:.4g} is used; pass spacing=(z, y, x)",
            stacklevel=7,
        )
    steps = np.array([sizes.get(name, sizes["X"]) for name in names])
    return steps, np.eye(dim)[np.argsort(names)]


def _channel_axis(axes: list[tuple[str, int]], choice: Choice) -> int | None:
    """tifffile calls an unnamed third axis C or S. Real channels are few, or beside three axes."""
    named = [i for i, (name, _) in enumerate(axes) if name in "CS"]
    if not named:
        others = [i for i, (name, _) in enumerate(axes) if name not in "XYZT"]
        shortest = min(others, key=lambda i: axes[i][1], default=None)
        return shortest if choice.channel is not None else None
    name, count = axes[named[-1]]
    is_sure = len(axes) > 3 or choice.channel is not None
    return named[-1] if is_sure or (not choice.is_stack and (name == "S" or count <= 4)) else None


def _voxel_size(tifffile: ModuleType, file: "TiffFile") -> tuple[dict[str, float], dict[str, str]]:
    """Sizes and their units by axis, from OME's or ImageJ's metadata or from the resolution."""
    page = file.pages.first
    sizes = {axis: 1 / (value or 1) for axis, value in zip("XY", page.resolution)}
    units = dict.fromkeys("XYZ", "um")
    if file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        sizes |= {a: pixels[f"PhysicalSize{a}"] for a in "XYZ" if f"PhysicalSize{a}" in pixels}
        units = {a: pixels.get(f"PhysicalSize{a}Unit", "um") for a in "XYZ"}
    elif metadata := file.imagej_metadata or (file.shaped_metadata or [None])[0]:
        # ImageJ leaves out a spacing of one.
        if file.is_imagej or isinstance(metadata.get("spacing"), int | float):
            sizes["Z"] = abs(metadata.get("spacing", 1.0))
        units = {a: metadata.get(f"{a.lower()}unit", metadata.get("unit", "")) for a in "XYZ"}
        # The tag has the unit of the resolution, unless a writer has just left it at inches.
        tagged = _TAGGED.get(page.tags.valueof("ResolutionUnit"))
        if tagged and _metres(units["X"]):
            factors = {a: _METRES[tagged] / _metres(units["X"]) for a in "XY"}
            is_meant = "Z" in sizes and sizes["X"] * np.sqrt(factors["X"]) < sizes["Z"]
            if tagged != "inch" or is_meant:
                sizes |= {a: sizes[a] * factors[a] for a in "XY"}
    return sizes, units


def _metres(unit: str) -> float:
    """Zero if the unit is not known. ImageJ escapes letters beyond ASCII."""
    letters = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    return _METRES.get(unicodedata.normalize("NFKC", letters).lower(), 0.0)


def _in_one_unit(sizes: dict[str, float], units: dict[str, str]) -> dict[str, float]:
    """That of x."""
    others = [axis for axis in sizes if units[axis] != units["X"]]
    if others and not all(_metres(units[axis]) for axis in ("X", *others)):
        raise ValueError(
            f"its axes have the units {units['X']!r} and {units[others[0]]!r}, which cannot be "
            "compared; pass spacing="
        )
    return sizes | {a: sizes[a] * _metres(units[a]) / _metres(units["X"]) for a in others}
