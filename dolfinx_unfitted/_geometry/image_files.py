"""Arrays of voxels, with their place in space, from files of images."""

import gzip
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from .._support.optional import optional
from .._support.types import Array
from .images import Image, require_held, require_room
from .parsing import parsing
from .selecting import COLOUR, Choice, one_channel
from .tiff_files import count_tiff_frames, read_tiff, tiff_images

if TYPE_CHECKING:
    from nibabel import Nifti1Image

#: Deflate compresses by this factor at the most.
_PACKING = 1032


def frame_count(source: Path | Array, ending: str) -> int:
    """The length of the axis of time, if the source is taken for a film."""
    if ending == ".npy":
        return len(np.atleast_1d(_mapped(source)))
    assert isinstance(source, Path)
    if ending.startswith(".nii"):
        shape = _open_nifti(source).shape
        return shape[min(len(shape) - 1, 3)]
    if ending.startswith(".tif"):
        return count_tiff_frames(source)
    raise ValueError("such a file is one frame; pass a list of them")


def read_image(source: Path | Array, ending: str, choice: Choice) -> Image:
    """A 2D or 3D image, or one frame of a film of them. A stack of one slice is 2D."""
    return _checked(IMAGE_READERS[ending](source, choice), ending, choice.spacing)


def read_frames(source: Path | Array, ending: str, choice: Choice, count: int) -> Iterator[Image]:
    """The ``count`` frames of one image with an axis of time, in one pass over its file."""
    choices = (choice._replace(frame=frame) for frame in range(count))
    images: Iterator[Image]
    if isinstance(source, np.ndarray) or ending == ".npy":
        values = _mapped(source)
        images = (_array(source, one, values) for one in choices)
    elif ending.startswith(".nii"):
        # A compressed file that is opened anew is unpacked from its start.
        file = _open_nifti(source, keep_file_open=True)
        images = (_nifti(source, one, file) for one in choices)
    else:
        images = tiff_images(source, next(choices))
    for image in images:
        yield _checked(image, ending, choice.spacing)


def _checked(image: Image, ending: str, spacing: npt.ArrayLike | None) -> Image:
    """Without its axes of length one, and with the user's spacing."""
    values, kept = image.values, np.array(image.values.shape) > 1
    if values.dtype.kind not in "biuf":
        raise ValueError(f"its values are of type {values.dtype}; they must be real numbers")
    if kept.sum() not in (2, 3):
        raise ValueError(f"its shape is {values.shape}; it must be a 2D or a 3D image")
    sizes = np.array(image.spacing if spacing is None else spacing, np.float64)
    if sizes.shape == kept.shape:
        sizes = sizes[kept]
    elif IMAGE_READERS[ending] is read_tiff and sizes.shape == (3,) and values.ndim == 2:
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


def _array(source: Path | Array, choice: Choice, mapped: Array | None = None) -> Image:
    values = _mapped(source) if mapped is None else mapped
    if choice.frame is not None:
        values = values[choice.frame]
    long = np.flatnonzero(np.array(values.shape) > 1)
    lengths, axis = [values.shape[i] for i in long], None
    if len(long) > 2:
        # Of four axes any may be the channels'. Of three, a short one in the middle is in space.
        axis = int(min(long if len(long) > 3 else long[[-1, 0]], key=values.shape.__getitem__))
        is_short = values.shape[axis] <= (4 if choice.channel is None else 8) < sorted(lengths)[1]
        if len(long) == 3 and (choice.is_stack or not is_short):
            axis = None
    shape = values.shape if axis is None else tuple(np.delete(values.shape, axis).tolist())
    require_room(source if isinstance(source, Path) else "array", shape)
    is_rgb = axis == values.ndim - 1 and values.shape[-1] in (3, 4) and values.max() == 255
    values = one_channel(values, axis, choice.channel, is_rgb)
    axes = np.eye(values.ndim)[np.array(values.shape) > 1] if values.ndim else np.eye(0)
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    return Image(np.array(values), np.ones(values.ndim), axes, np.zeros(len(axes)))


def _open_nifti(path: Path, keep_file_open: bool = False) -> "Nifti1Image":
    nibabel = optional("nibabel", "reading NIfTI")
    with parsing("NIfTI"):
        return nibabel.load(path, keep_file_open=keep_file_open)


def _nifti(path: Path, choice: Choice, opened: "Nifti1Image | None" = None) -> Image:
    file = _open_nifti(path) if opened is None else opened
    shape, dtype = tuple(map(int, file.shape)), file.get_data_dtype()
    packing = _PACKING if path.suffix.lower() == ".gz" else 1
    stored = getattr(file.dataobj, "offset", 0) + math.prod(shape) * dtype.itemsize
    require_held(path, stored / packing)
    part: tuple[slice | int, ...] = ()
    if choice.frame is not None:
        axis = min(len(shape) - 1, 3)
        shape, part = (*shape[:axis], 1, *shape[axis + 1 :]), (*[slice(None)] * axis, choice.frame)
    require_room(path, shape)
    if np.count_nonzero(np.array(shape[3:]) > 1) + bool(dtype.names) > 1:
        raise ValueError(COLOUR)
    with parsing("NIfTI"):
        values = np.ascontiguousarray(file.dataobj[part])
        if packing > 1 and not choice.frame:  # nibabel stops before the checksum at the end.
            with gzip.open(path) as stream:
                while stream.read(2**24):
                    pass
    values = (values.view(np.uint8) if dtype.names else values).reshape(*(*shape, 1, 1)[:3], -1)
    values = one_channel(values, 3, choice.channel, bool(dtype.names))
    # Whole numbers that were scaled to fill an integer type come back half a step off.
    step = abs(getattr(file.dataobj, "slope", 1.0))
    if dtype.kind in "iu" and step < 0.25 and abs(values - np.rint(values)).max() < 0.51 * step:
        values = np.rint(values)
    header, affine = file.header, file.affine
    if not (header["qform_code"] or header["sform_code"]):  # nibabel would flip and centre it.
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    return _placed(values, affine[:3, :3], affine[:3, 3])


def _placed(values: Array, matrix: Array, origin: Array) -> Image:
    """The image whose steps from voxel to voxel are the columns of a matrix."""
    sizes = np.linalg.norm(matrix, axis=0)
    axes = matrix / np.where(sizes > 0, sizes, 1)
    if not np.isfinite(axes).all() or abs(np.linalg.det(axes)) < 0.3:
        raise ValueError("its affine map is singular, or nearly; resample it onto a regular grid")
    left, stretches, right = np.linalg.svd(axes)
    # A header holds a rotation in single precision.
    return Image(values, sizes, left @ right if np.ptp(stretches) < 1e-3 else axes, origin)


def _by_itk(path: Path, choice: Choice) -> Image:
    """MetaImage and NRRD."""
    itk = optional("SimpleITK", "reading MHA and NRRD")
    kind, reader = "NRRD" if path.suffix.lower().startswith(".n") else "MHA", itk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO("NrrdImageIO" if kind == "NRRD" else "MetaImageIO")
    with parsing(kind):
        reader.ReadImageInformation()
    if (dim := reader.GetDimension()) > 3:
        raise ValueError(f"it has {dim} axes; save each frame in a file, and pass a list of them")
    require_room(path, reader.GetSize())
    with parsing(kind):
        image = reader.Execute()
    values = itk.GetArrayFromImage(image).reshape(*image.GetSize()[::-1], -1).T
    values = one_channel(values, 0, choice.channel, values.dtype == np.uint8 and len(values) > 2)
    matrix = np.reshape(image.GetDirection(), (dim, dim)) * image.GetSpacing()
    return _placed(values, matrix, np.array(image.GetOrigin()))


def _mrc(path: Path, choice: Choice) -> Image:
    mrcfile = optional("mrcfile", "reading MRC")
    # Mapping allocates nothing, and fails if the header claims more than the file holds.
    with parsing("MRC"), warnings.catch_warnings(action="ignore"), mrcfile.mmap(path) as file:
        header, sizes = file.header, np.array(file.voxel_size.item())
        require_room(path, file.data.shape)
        values = np.array(file.data, ndmin=3)
    if values.ndim > 3:
        raise ValueError("it is a stack of volumes; save one of them")
    # The header says along which of x, y and z the sections, the rows and the columns run.
    along = np.array([header.maps, header.mapr, header.mapc]) - 1
    along = along if sorted(along) == [0, 1, 2] else np.array([2, 1, 0])
    axes, sizes = np.eye(3)[:, along], np.where(sizes > 0, sizes, 1.0)
    origin = np.array(header.origin.item())
    if not origin.any():
        origin = sizes * (axes @ [header.nzstart, header.nystart, header.nxstart])
    return Image(one_channel(values, None, choice.channel, False), sizes[along], axes, origin)


def _png(path: Path, choice: Choice) -> Image:
    pillow = optional("PIL.Image", "reading PNG")
    with parsing("PNG"), pillow.open(path, formats=["PNG"]) as file:
        require_room(path, file.size)
        values = np.atleast_3d(file)
        # The indices of a palette are labels, unless it only holds greys.
        if file.mode == "P" and not np.ptp(colours := np.array(file.convert("RGB")), axis=2).any():
            values = colours
    values = one_channel(values, 2, choice.channel, True)
    return Image(values, np.ones(2), np.eye(2)[::-1], np.zeros(2))


IMAGE_READERS: dict[str, Callable[..., Image]] = {
    **dict.fromkeys((".tif", ".tiff"), read_tiff),
    **dict.fromkeys((".nii", ".nii.gz"), _nifti),
    **dict.fromkeys((".mha", ".mhd", ".nrrd", ".nhdr"), _by_itk),
    **dict.fromkeys((".mrc", ".rec", ".map"), _mrc),
    ".png": _png,
    ".npy": _array,
}
