"""A surface that moves by its own law."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from mpi4py import MPI

from dolfinx import fem
from ufl.core.expr import Expr

from .._forms.level_set import LevelSet
from .._meshes.formulas import as_callable
from .._meshes.grid import Grid
from .._support.inputs import finite, real
from .._support.types import Data, TimeData
from .motion import Motion, Parts, is_formula, parts_of

#: ``speed(gamma, u, t)``.
Speed = Callable[[LevelSet, Mapping[str, Expr], fem.Constant], Expr | float]


class GeometricFlow:
    """A surface that moves with ``velocity + (speed - tension H) n``, as its material does.

    It may merge and split, and must stay a cell away from the walls of the box.

    Args:
        background: The grid. Only the vertices near the surface are stored.
        phi: The level set ``phi(x)`` at the start.
        velocity: As for :class:`Motion`, but any smooth one will do.
        speed: Along the outward normal: a number, or ``speed(gamma, u, t)``, which gives a number
            or UFL. Its arguments are those of a :class:`TimeProblem`'s rates. It is explicit in
            time, so give a curvature by ``tension``, which is stable in long steps.
        tension: The factor of the sum ``H`` of the principal curvatures.
        keep_volume: Add to the speed the constant that keeps the volume within the whole surface.
        comm: The ranks that share the grid.

    Example:
        >>> grid = unfitted.Grid([(-2, -2), (2, 2)], 32)
        >>> flow = unfitted.GeometricFlow(grid, lambda x: np.hypot(x[0], 2 * x[1]) - 1, tension=1.0)
        >>> list(unfitted.TimeProblem(flow, {}).run(0.1))
        [0.1]
    """

    def __init__(
        self,
        background: Grid,
        phi: Data,
        *,
        velocity: TimeData | None = None,
        speed: Speed | float | None = None,
        tension: float = 0.0,
        keep_volume: bool = False,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        if not isinstance(background, Grid):
            raise TypeError(
                f"a GeometricFlow needs a Grid as its background, not {type(background).__name__}"
            )
        if not callable(formula := as_callable(phi)):
            raise TypeError("a GeometricFlow starts from a callable phi(x); see evaluator()")
        if not is_formula(speed):
            speed = finite("speed", 0.0 if speed is None else speed)
        motion = parts_of(Motion(background, formula, velocity, comm=comm))
        tension = real("tension", tension, zero=True)
        self._law = Law(motion._replace(by_itself=True), speed, tension, bool(keep_volume))


class Law(NamedTuple):
    """The arguments of a :class:`GeometricFlow`. The motion's level set is that at the start."""

    motion: Parts
    speed: Speed | float
    tension: float
    keep_volume: bool


def law_of(flow: GeometricFlow) -> Law:
    """What a flow was made from, for the package's own use."""
    return flow._law
