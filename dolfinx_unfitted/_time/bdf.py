"""The earlier levels of a run, and the backward differentiation formulas (BDF) on them."""

import dataclasses
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from .._support.types import Array

Level = TypeVar("Level")

#: BDF2 is stable only if steps grow by less than 1 + √2. After a longer one a run starts afresh.
_STABLE_GROWTH = 2.4

#: The most that a step may grow after one of the one-step method, which it may then be too.
START_GROWTH = 8.0


@dataclasses.dataclass(frozen=True)
class History(Generic[Level]):
    """Solutions, the newest first, with their ages.

    Ages keep the digits of a short step that times would lose.
    """

    levels: tuple[Level, ...]
    ages: tuple[float, ...] = (0.0,)

    def __len__(self) -> int:
        return len(self.levels)

    def newest(self, count: int) -> "History[Level]":
        """Only this many levels."""
        return History(self.levels[:count], self.ages[:count])

    def oldest(self, count: int) -> "History[Level]":
        """Only this many levels, from the other end."""
        return History(self.levels[-count:], self.ages[-count:])

    def usable_for(self, dt: float) -> "History[Level]":
        """Those levels that a step of this length can rely on."""
        if len(self) > 1 and dt > _STABLE_GROWTH * self.ages[1]:
            return self.newest(1)
        return self

    def older_by(self, dt: float) -> "History[Level]":
        """The same levels, some time later."""
        return History(self.levels, tuple(age + dt for age in self.ages))

    def with_newest(self, level: Level) -> "History[Level]":
        """These levels, after one of the present time."""
        return History((level, *self.levels), (0.0, *self.ages))


def extrapolation(ages: Sequence[float]) -> Array:
    """The weights that give the present value of the polynomial through levels of these ages."""
    weights = np.ones(len(ages))
    for j, age in enumerate(ages):
        for other in (*ages[:j], *ages[j + 1 :]):
            weights[j] *= other / (other - age)
    return weights


def backward_differences(ages: Sequence[float]) -> Array:
    """The weights ``c`` of BDF: the derivative is the sum of ``c[j] * (u - level j)``."""
    return extrapolation(ages) / ages


def combination(arrays: Sequence[Array], weights: Array) -> Array:
    """The sum of arrays with weights that add up to 1. Equal arrays give their very values."""
    first = arrays[0]
    return first + sum(w * (array - first) for w, array in zip(weights[1:], arrays[1:]))
