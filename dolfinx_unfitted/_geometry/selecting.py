"""The choice of one channel among an image's."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from .._support.inputs import integer
from .._support.types import Array

COLOUR = (
    "it is a colour image, or has several channels or times; choose one with channel=, pass times= "
    "if it is a film, or pass three numbers as spacing= if it is a stack of slices"
)


class Coloured(ValueError):
    """An image has channels that may be red, green and blue, and none was chosen."""


class Choice(NamedTuple):
    """What the user has said of an image.

    Attributes:
        spacing: The voxels' size.
        channel: The one to read.
        frame: That of a film.
    """

    spacing: npt.ArrayLike | None
    channel: int | None
    frame: int | None

    @property
    def is_stack(self) -> bool:
        """Whether a short axis is one of space."""
        return self.channel is None and np.size(self.spacing) == 3  # type: ignore[arg-type]


def one_channel(values: Array, axis: int | None, channel: int | None, is_rgb: bool) -> Array:
    """The values without their axis of channels, if they have one.

    A grey image or a mask that was saved in colour needs no choice.
    """
    planes = values[None] if axis is None else np.moveaxis(values, axis, 0)
    if channel is not None:
        if integer("channel", channel, 0) >= len(planes):
            raise ValueError(f"it has {len(planes)} channel(s), from 0, so no channel {channel}")
        return planes[channel]
    if len(planes) == 1:
        return planes[0]
    colours = planes[: 3 if len(planes) > 2 else 1]
    brightest = colours.max(axis=0)
    if is_rgb and brightest.min() < brightest.max():
        lit = colours[:, brightest > 0]
        if (colours == brightest).all() or (lit == lit[:, :1]).all():
            return brightest
    kind = Coloured if values.dtype == np.uint8 and len(planes) in (3, 4) else ValueError
    raise kind(f"its shape is {values.shape}, so {COLOUR}")
