"""What the readers of images give, and the checks that they share."""

import math
from pathlib import Path
from typing import NamedTuple

from .._support import memory
from .._support.types import Array

#: The peak memory of turning a voxel into a distance.
_BYTES_PER_VOXEL = 100


class Image(NamedTuple):
    """Voxel ``i`` has its centre at ``origin + axes @ (spacing * i)``, for unit axes."""

    values: Array
    spacing: Array
    axes: Array
    origin: Array


def require_room(path: Path | str, shape: tuple[int, ...]) -> None:
    """Raise if an image of this shape would not fit in memory."""
    what, size = f"the image {path} of shape {shape}", _BYTES_PER_VOXEL * math.prod(shape)
    memory.require(size, memory.machine_limit(), what, "crop it or bin it")


def require_held(path: Path, claimed: float) -> None:
    """Raise if a header claims more bytes than the file has."""
    if claimed > path.stat().st_size:
        raise ValueError(
            f"it is truncated: its header claims {claimed:.0f} bytes or more, but it has "
            f"{path.stat().st_size}; export it again"
        )
