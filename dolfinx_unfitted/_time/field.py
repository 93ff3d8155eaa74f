"""The description of one unknown of a problem in time."""

import dataclasses
import numbers
from collections.abc import Mapping

import ufl

from .._forms.integrals import region_of
from .._motion.motion import require_plain_arguments
from .._support.inputs import integer, real
from .._support.types import Data, TimeData

PLACES = ("surface", "inside", "outside")


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """A scalar density that the material carries, for a :class:`TimeProblem`.

    Args:
        on: ``"surface"``, ``"inside"`` or ``"outside"``. On a geometry at rest, also any region,
            such as ``cell.inside() & nucleus.outside()``.
        initial: A number, a callable of points ``(3, n)``, a ``Function`` or UFL. With ``None`` the
            field has no time derivative, as a chemical potential has none.
        diffusion: A number, ``diffusion(x, t)``, a ``Constant``, a ``Function`` or UFL. It may be
            zero.
        degree: Of the Lagrange elements: 1, 2 or 3.

    Example:
        >>> dye = unfitted.Field("surface", lambda x: 1 + x[0], diffusion=0.01)
    """

    on: str | ufl.Measure
    initial: Data | None
    _: dataclasses.KW_ONLY
    diffusion: TimeData = 0.0
    degree: int = 1

    def __post_init__(self) -> None:
        is_region = isinstance(self.on, ufl.Measure) and region_of(self.on) is not None
        if not (is_region or (isinstance(self.on, str) and self.on in PLACES)):
            raise ValueError(
                f"a field is on 'surface', 'inside', 'outside' or a measure of level sets, not on "
                f"{self.on!r:.60}"
            )
        if integer("degree", self.degree, 1) > 3:
            raise NotImplementedError(f"a field has the degree 1, 2 or 3, not {self.degree}")
        require_plain_arguments("diffusion", self.diffusion)
        if isinstance(self.diffusion, numbers.Real) or not callable(self.diffusion):
            real("diffusion", self.diffusion, zero=True)


def grouped(fields: Mapping[str, Field]) -> list[dict[str, Field]]:
    """The fields by their place and their degree. Each group is one vector of unknowns."""
    groups: dict[tuple[object, ...], dict[str, Field]] = {}
    for name, field in fields.items():
        place: tuple[object, ...] = (field.on,)
        if isinstance(field.on, ufl.Measure):
            place = region_of(field.on), field.on.subdomain_id(), id(field.on.subdomain_data())
        groups.setdefault((*place, field.degree), {})[name] = field
    return list(groups.values())
