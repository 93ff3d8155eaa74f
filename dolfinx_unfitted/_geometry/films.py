"""A level set in time, from the frames of a film."""

import functools
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from .._meshes.source import Inventory, KnownShape, source_of
from .._support.inputs import real
from .._support.types import Array
from .mesh_distance import MeshDistance
from .voxel_distance import VoxelDistance

Still = MeshDistance | VoxelDistance


def frame_times(times: npt.ArrayLike, count: int) -> Array:
    """The time of each frame, from those or from the interval between them."""
    if count < 2:
        raise ValueError(f"a film needs two frames or more, but this has {count}")
    if np.ndim(times) == 0:
        return real("times", times) * np.arange(count)
    found = np.array(times, np.float64)
    if found.shape != (count,):
        raise ValueError(f"there are {count} frames, but times has the shape {found.shape}")
    if not np.isfinite(found).all():
        raise ValueError(f"the time of frame {np.isfinite(found).argmin()} is not finite")
    if (late := np.diff(found) <= 0).any():
        i = late.argmax() + 1
        raise ValueError(
            f"frame {i} is out of order: its time {found[i]:g} is not after {found[i - 1]:g}, that "
            f"of frame {i - 1}; sort the frames by their times"
        )
    return found


class Film(KnownShape):
    """``phi(x, t)``: between two frames, the blend of their distances after the drift is removed.

    Args:
        read: Gives the shape in a frame. Each is read once at the start, and again when needed.
        times: Of the frames.

    Attributes:
        times: As given.
        bounds: The lower and the upper corner of all frames' shapes.
        lipschitz: A bound on the slope.
        smoothing: The length over which the curvature is smoothed.
    """

    def __init__(self, read: Callable[[int], Still], times: Array) -> None:
        self.times, self._read = times, functools.lru_cache(3)(read)
        self._drifts: list[Array] = []
        last = self._read(0)
        self.bounds, self.lipschitz, self.smoothing = last.bounds, last.lipschitz, last.smoothing
        self.kink_spacing = source_of(last).kink_spacing
        self.frame_times = times.tolist()
        for index in range(1, len(times)):
            frame = self._read(index)
            if frame.layout != last.layout:
                raise ValueError(
                    f"frame {index} is {frame.layout}, but frame {index - 1} is {last.layout}; "
                    "the frames of a film must be alike"
                )
            self._drifts.append(_drift(last, frame))
            corners = np.vstack([self.bounds, frame.bounds])
            self.bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
            self.lipschitz = max(self.lipschitz, frame.lipschitz)
            self.smoothing, last = max(self.smoothing, frame.smoothing), frame

    def inventory_at(self, t: float | None) -> Inventory | None:
        """What the frame of this time says of the shape, if there is such a frame."""
        if t not in self.frame_times:
            return None
        return self._read(self.frame_times.index(t)).inventory

    def __call__(self, x: Array, t: float) -> Array:
        """The level set at points ``(3, n)``."""
        first, last = self.times[[0, -1]]
        if not abs(t - np.clip(t, first, last)) <= 1e-9 * (last - first):
            raise ValueError(
                f"the film runs from t = {first:g} to {last:g}, but is needed at t = {t:g}; stop "
                "at its end, and shift its times so that it has t = 0"
            )
        place = float(np.interp(t, self.times, np.arange(len(self.times))))
        index = min(int(place), len(self._drifts) - 1)
        share, drift = place - index, self._drifts[index]
        x = np.asarray(x, np.float64)[: len(drift)]
        parts = (index, 1 - share, -share), (index + 1, share, 1 - share)
        return np.sum([w * self._read(i)(x + s * drift) for i, w, s in parts if w], axis=0)


def _drift(before: Still, after: Still) -> Array:
    """How far the shape's middle moves, ``(dim, 1)``; or zero, if that fits its surface worse."""
    shift = (after.bounds - before.bounds).mean(axis=0)[:, None]
    misses = [abs(after(before.inventory.points + step)).mean() for step in (shift, 0)]
    return shift * (misses[0] < misses[1])
