"""A smooth signed distance from an image."""

import warnings
from typing import Any

import numpy as np
from scipy import ndimage

from .._support.types import Array
from .images import Image

#: The width of the Gaussian that removes a mask's staircase, in voxels along the coarsest axis.
_SMOOTHING = 1.3

#: The radius of the fit that gives the curvature, in the same voxels.
_CURVATURE_SMOOTHING = 6

#: Voxels kept around the object, along the coarsest axis.
_MARGIN = 6


def segment(values: Array, label: Any, threshold: float | None, invert: bool) -> Array:
    """A boolean mask of the inside or, for grey values, an array that is positive there."""
    if not np.isfinite(values).all():
        raise ValueError("it has NaN or infinite values; replace them")
    if label is not None and threshold is not None:
        raise ValueError("pass label or threshold, not both")
    for name, given in (("label", label), ("threshold", threshold)):
        if given is not None and np.asarray(given).dtype.kind not in "biuf":
            raise TypeError(f"{name} must be a number, not {given!r}")
    field: Any
    least, most = values.min(), values.max()
    if threshold is not None:
        field = values > threshold
        # With one value on either side, there is nothing to interpolate between.
        if ((values > least) != field).any() and ((values == most) != field).any():
            field = values.astype(np.float64) - threshold
    elif label is not None:
        # NIfTI's scaling leaves labels a little off the integers.
        rounded = np.rint(values) if values.dtype.kind == "f" else values
        field = np.isin(rounded if abs(1.0 * values - rounded).max() < 0.01 else values, label)
    elif ((values == least) | (values == most)).all() and (least == most or 0 in (least, most)):
        field = values != 0
    else:
        raise ValueError(
            f"it has several labels or grey values ({_listed(values)}); choose one with label=, "
            "or pass threshold="
        )
    if invert:
        field = ~field if field.dtype == bool else -field
    if not (inside := field > 0).any():
        rule = f"label {label}" if label is not None else f"a value above {threshold or 0}"
        which = "every" if invert else "no"
        raise ValueError(f"it is empty: {which} voxel has {rule}; its values are {_listed(values)}")
    if not inside.all() and all(inside.take([0, -1], axis).all() for axis in range(inside.ndim)):
        warnings.warn(
            "the whole border of the image is inside, so the shape is its box with cavities; if "
            f"the object is the other part, pass invert={not invert}",
            stacklevel=3,
        )
    return field


def _listed(values: Array) -> str:
    found = np.unique(values).tolist()
    return (
        ", ".join(map(str, found))
        if len(found) <= 10
        else f"{len(found)} from {found[0]} to {found[-1]}"
    )


class VoxelDistance:
    """A cubic spline through the signed distance at the voxels' centres.

    Args:
        field: What :func:`segment` gives.
        image: Its place in space.

    Attributes:
        bounds: The lower and the upper corner of the shape, ``(2, dim)``.
        lipschitz: A bound on the slope.
        smoothing: The length over which the curvature is smoothed.
        samples: Some points of the surface, ``(dim, n)``.
        layout: What the frames of a film must share.
    """

    def __init__(self, field: Array, image: Image) -> None:
        self._spacing, self._axes = image.spacing[:, None], image.axes
        self._resolution = image.spacing.max()
        self.smoothing = float(_CURVATURE_SMOOTHING * self._resolution)
        self.layout = f"an image of shape {field.shape}"
        stretch = np.minimum(image.spacing.max() / image.spacing, 4)
        field, corner = _crop(field, np.ceil(_MARGIN * stretch).astype(int))
        if field.dtype == bool:
            field = _smooth(field, _SMOOTHING * stretch)
        self._origin = (image.origin + image.axes @ (corner * image.spacing))[:, None]
        distance, points = _signed_distance(field, image.spacing)
        points = self._origin + np.einsum("ij,jn->in", image.axes, points)
        self.bounds = np.array([points.min(axis=1), points.max(axis=1)])
        self.samples = points[:, :: points.shape[1] // 1000 + 1].copy()
        self._coefficients = ndimage.spline_filter(distance, mode="mirror")
        # A spline's derivative is an average of the differences of its coefficients.
        slopes = [abs(np.diff(self._coefficients, axis=a)).max() for a in range(field.ndim)]
        self.lipschitz = float(np.linalg.norm(np.maximum(slopes / image.spacing, 1)))

    def __call__(self, x: Array, t: float | None = None) -> Array:
        """The level set at points ``(3, n)``, which is the same at all times."""
        relative = np.asarray(x, np.float64)[: len(self._axes)] - self._origin
        index = np.einsum("ji,jn->in", self._axes, relative) / self._spacing
        # Stop short of the last voxel, where mirroring flattens the spline.
        within = np.clip(index, 1, np.array(self._coefficients.shape)[:, None] - 2)
        values = ndimage.map_coordinates(self._coefficients, within, mode="mirror", prefilter=False)
        return values + np.linalg.norm((index - within) * self._spacing, axis=0)


def _crop(field: Array, margin: Array) -> tuple[Array, Array]:
    """The object with a margin, and the index of its first voxel. Beyond the image is outside."""
    (box,) = ndimage.find_objects((field > 0).view(np.uint8))
    lower = np.array([part.start for part in box]) - margin
    upper = np.array([part.stop for part in box]) + margin
    inner = field[tuple(map(slice, np.maximum(lower, 0), upper))]
    padding = np.transpose([np.maximum(-lower, 0), np.maximum(upper - field.shape, 0)])
    if field.dtype == bool:
        return np.pad(inner, padding), lower
    # The mirror image with the other sign puts the surface on the image's border.
    padded = -abs(np.pad(inner, padding, mode="edge"))
    padded[tuple(slice(a, a + n) for a, n in zip(padding[:, 0], inner.shape))] = inner
    return padded, lower


def _smooth(mask: Array, sigma: Array) -> Array:
    """A smooth field that is positive at exactly the mask's voxels."""
    # A Gaussian lowers the field on a curved surface in proportion to its width, which shrinks a
    # convex shape. Twice that Gaussian, less one of twice the width, does not.
    narrow, wide = (ndimage.gaussian_filter(mask.astype(np.float32), k * sigma) for k in (1, 2))
    field = 2 * narrow - wide - 0.5
    # Keeping each voxel on its side saves the parts that are thinner than the Gaussian.
    return np.maximum(abs(field), 1e-6) * np.where(mask, 1, -1)


def _signed_distance(field: Array, spacing: Array) -> tuple[Array, Array]:
    """The distance at the voxels, negative where the field is positive, and surface points.

    The surface is taken as a small disc at each point where the field changes sign between two
    voxels. A voxel measures to the disc of the nearest voxel that has one.
    """
    inside, dim = field > 0, field.ndim
    ends, gaps, points, normals = [], [], [], []
    for axis in range(dim):
        first = np.array(np.nonzero(np.diff(inside, axis=axis)))
        step = np.eye(dim, dtype=int)[:, axis, None]
        a, b = field[tuple(first)], field[tuple(first + step)]
        t = a / (a - b)
        normal = (1 - t) * _gradient(field, first, spacing) + t * _gradient(
            field, first + step, spacing
        )
        # Across a thin sheet the central difference is zero, but the edge's own is not.
        own = (b - a) / spacing[axis]
        normal[axis] = np.where(normal[axis] / own < 0.5, own, normal[axis])
        for end, gap in ((first, t), (first + step, 1 - t)):
            ends.append(np.ravel_multi_index(tuple(end), field.shape))
            gaps.append(gap * spacing[axis])
            points.append((first + t * step) * spacing[:, None])
            normals.append(normal / np.linalg.norm(normal, axis=0))
    centres, turned = np.hstack(points), np.hstack(normals)
    order = np.argsort(np.concatenate(gaps), kind="stable")
    voxels, nearest = np.unique(np.concatenate(ends)[order], return_index=True)
    disc = np.full(field.shape, -1, np.int32)
    disc.ravel()[voxels] = order[nearest]
    source = ndimage.distance_transform_edt(disc < 0, spacing, False, True)

    distance = np.empty(field.shape)
    for i in range(len(field)):  # A slice at a time, to spare memory.
        which = disc[tuple(source[:, i])].ravel()
        index = np.indices((1, *field.shape[1:])).reshape(dim, -1) + i * np.eye(dim, 1)
        offset = index * spacing[:, None] - centres[:, which]
        across = np.einsum("in,in->n", offset, turned[:, which])
        along = np.sqrt(np.maximum(np.einsum("in,in->n", offset, offset) - across**2, 0))
        distance[i].flat = np.hypot(across, np.maximum(along - spacing.max(), 0))
    signed = np.maximum(distance, 1e-6 * spacing.min()) * np.where(inside, -1, 1)
    # Away from the surface the nearest disc changes in jumps, which would ripple the gradient.
    smooth = ndimage.gaussian_filter(signed, np.minimum(spacing.max() / spacing, 4))
    share = np.clip(distance / spacing.max() - 0.75, 0, 1) * ((smooth < 0) == inside)
    return signed + share * (smooth - signed), centres


def _gradient(field: Array, index: Array, spacing: Array) -> Array:
    steps = np.eye(field.ndim, dtype=int)[:, :, None]
    rises = [field[tuple(index + step)] - field[tuple(index - step)] for step in steps]
    return np.array(rises, np.float64) / (2 * spacing[:, None])
