"""Arrays of voxels, with their place in space, from TIFF, NIfTI and NumPy files."""

import gzip
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.optional import optional
from .._support.types import Array
from .images import COLOUR, Image, require_held, require_room
from .parsing import parsing
from .tiff_files import count_tiff_frames, read_tiff

if TYPE_CHECKING:
    from nibabel import Nifti1Image


def frame_count(source: Path | Array, ending: str) -> int:
    """The length of the axis of time, if the source is taken for a film."""
    if ending.startswith(".nii"):
        shape = _open_nifti(source).shape
        return shape[3] if len(shape) > 3 else shape[-1]
    if ending.startswith(".tif"):
        return count_tiff_frames(Path(str(source)))
    return len(np.atleast_1d(_mapped(source)))


def read_image(source: Path | Array, ending: str, spacing: Any, frame: int | None = None) -> Image:
    """A 2D or 3D image, or one frame of a film of them. A stack of one slice is 2D."""
    reader = read_tiff if ending.startswith(".tif") else _nifti
    if isinstance(source, np.ndarray) or ending == ".npy":
        image = _array(source, spacing, frame)
    else:
        image = reader(source, spacing, frame)
    values, kept = image.values, np.array(image.values.shape) > 1
    if values.dtype.kind not in "biuf":
        raise ValueError(f"its values are of type {values.dtype}; they must be real numbers")
    if kept.sum() not in (2, 3):
        raise ValueError(f"its shape is {values.shape}; it must be a 2D or a 3D image")
    sizes = np.array(image.spacing if spacing is None else spacing, np.float64)
    if sizes.shape == kept.shape:
        sizes = sizes[kept]
    elif reader is read_tiff and sizes.shape == (3,) and values.ndim == 2:
        sizes = sizes[1:]
    if sizes.shape not in ((), (kept.sum(),)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(
            f"the voxel size {sizes.tolist()} is not {kept.sum()} positive numbers; pass spacing="
        )
    axes, origin = image.axes[:, kept], image.origin
    if kept.sum() == 2:
        # The two coordinates that the slice runs along, or else its own.
        rows = np.sort(np.argsort(-(axes**2).sum(axis=1))[:2])
        aligned = np.allclose(axes[rows].T @ axes[rows], np.eye(2))
        axes, origin = (axes[rows], origin[rows]) if aligned else (np.eye(2), np.zeros(2))
    return Image(values.squeeze(), np.broadcast_to(sizes, int(kept.sum())), axes, origin)


def _mapped(source: Path | Array) -> Array:
    if isinstance(source, np.ndarray):
        return source
    with parsing("NumPy"):
        # Mapping allocates nothing, and fails if the header claims more than the file holds.
        return np.lib.format.open_memmap(source, "r")


def _array(source: Path | Array, spacing: Any, frame: int | None) -> Image:
    values = _mapped(source) if frame is None else _mapped(source)[frame]
    shape = tuple(n for n in values.shape if n > 1)
    channels = len(shape) == 3 and min(shape[0], shape[2]) <= 4 < sorted(shape)[1]
    if len(shape) > 3 or (channels and np.size(spacing) != 3):
        raise ValueError(f"its shape is {values.shape}, so {COLOUR}")
    require_room(source if isinstance(source, Path) else "array", values.shape)
    axes = np.eye(values.ndim)[np.array(values.shape) > 1] if values.ndim else np.eye(0)
    return Image(np.array(values), np.ones(values.ndim), axes, np.zeros(len(axes)))


def _open_nifti(path: Path | Array) -> "Nifti1Image":
    nibabel = optional("nibabel", "reading NIfTI")
    with parsing("NIfTI"):
        return nibabel.load(path)


def _nifti(path: Path, _spacing: Any, frame: int | None) -> Image:
    file = _open_nifti(path)
    shape, dtype = tuple(map(int, file.shape)), file.get_data_dtype()
    stored = math.prod(shape) * dtype.itemsize
    part: tuple[slice | int, ...] = ()
    if frame is not None:
        axis = min(len(shape) - 1, 3)
        shape, part = (*shape[:axis], 1, *shape[axis + 1 :]), (*[slice(None)] * axis, frame)
    if dtype.names or math.prod(shape[3:]) > 1:
        raise ValueError(COLOUR)
    # Deflate compresses by a factor of 1032 at the most.
    packing = 1032 if path.suffix.lower() == ".gz" else 1
    require_held(path, (getattr(file.dataobj, "offset", 0) + stored) / packing)
    require_room(path, shape)
    with parsing("NIfTI"):
        values = np.asarray(file.dataobj[part]).reshape((*shape, 1, 1)[:3])
        if packing > 1 and not frame:  # nibabel stops before the checksum at the end.
            with gzip.open(path) as stream:
                while stream.read(2**24):
                    pass
    sizes = np.linalg.norm(file.affine[:3, :3], axis=0)
    axes = file.affine[:3, :3] / np.where(sizes > 0, sizes, 1)
    if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
        raise ValueError("its affine map is sheared or singular; resample it onto a regular grid")
    left, _, right = np.linalg.svd(axes)  # The header holds the rotation in single precision.
    return Image(values, sizes, left @ right, file.affine[:3, 3])
