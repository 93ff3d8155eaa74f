"""The signs of an explicit speed that is too stiff for its steps.

Such a speed overshoots: it flattens a ripple of a few cells by so much that the ripple comes back
larger, with the other sign. A speed that only oscillates in time does not oppose the ripples.
"""

import numpy as np

from ..._support.types import Array
from .projection import SurfaceProjection

#: Two functions are opposed if the cosine of their angle in L² is below this.
_OPPOSED = -0.6

#: A stabilisation holds a response of up to this many times the stiffness that it was given.
_HELD = 4.0

#: A step overshoots if the speed's response to the curvature times the step exceeds this, over h².
_OVERSHOOT = 0.02


def is_unstable(
    projection: SurfaceProjection,
    speeds: tuple[Array, Array],
    curvature: Array,
    last_step: float,
    stiffness: float,
) -> bool:
    """Whether the last step has amplified ripples. Collective.

    Args:
        projection: On the present surface.
        speeds: The present one at the vertices, and that at the start of the last step.
        curvature: The present one at the vertices.
        last_step: Its length.
        stiffness: The response ``-∂V/∂H`` that is stabilised.
    """

    def product(a: Array, b: Array) -> float:
        return projection.total(projection.loads(a) * b)

    def response_to(cause: Array) -> float:
        """The speed as a multiple of ``-cause``, or zero if it is not opposed to that."""
        along, square = product(speed, cause), product(cause, cause)
        is_opposed = along < _OPPOSED * np.sqrt(abs(square * product(speed, speed)))
        return -along / square if is_opposed else 0.0

    speed, last_speed = speeds
    if response_to(last_speed) <= 1:
        return False
    h = projection.gamma.h
    ripples = curvature - projection.smoothed(projection.loads(curvature), h**2)
    return (response_to(ripples) - _HELD * stiffness) * last_step > _OVERSHOOT * h**2
