"""Finds the times at which a step must end so that it misses no stimulus that a form shows.

A *signal* is a part of a form that depends on the time and on numbers alone. Steps end where one of
its conditions switches, and at each of its peaks and troughs. Between those it is monotone, so the
estimate of the error sees all that it does. A first step has no earlier level to compare with, so
it must also end before a signal has faded.

A narrow pulse lies where some smooth part of its formula, such as ``t - t0``, changes its sign. So
the samples crowd around each change of sign in any part.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..._support.types import Array
from ..stops import SAME_TIME, Stops
from .kinetics import FUNCTIONS, is_arithmetic

#: Each round of the search divides an interval into this many.
_SECTIONS = 16

#: A switch is placed to this part of its time.
_RESOLUTION = 1e-13

#: A search ends early rather than follow more than this many changes of sign.
_MOST_CHANGES = 500

#: A turn of a signal by less than this part of its values is round-off.
_FLAT = 1e-9

#: A step that ends where a signal is within this part of its swing from a turn has seen that.
_SEEN = 0.05

#: After a jump, a signal's time scale is that in which it makes this part of its next swing.
_ONSET = 0.25

_PERIODIC = (classes.Sin, classes.Cos, classes.Tan)


class Clock(fem.Constant):
    """The time, as users' functions get it. It notes whether they turn it into a number.

    Then the rates may depend on it in ways that their form does not show.
    """

    is_read = False

    def __float__(self) -> float:
        self.is_read = True
        return super().__float__()


class Signals:
    """The signals in some expressions, with the values that their constants have now."""

    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._clocks: list[Expr] = []
        self._numbers: dict[Expr, Any] = {}
        self._nodes: list[Expr] = []
        self._signals: dict[Expr, None] = {}
        timed: set[Expr] = set()
        visited: set[Expr] = set()
        for expression in expressions:
            for node in unique_post_traversal(expression, visited):
                operands = node.ufl_operands
                if node in timed or node in self._numbers:
                    continue
                is_known = all(operand in timed or operand in self._numbers for operand in operands)
                if isinstance(node, Clock):
                    timed.add(node)
                    self._clocks.append(node)
                elif not (is_known and (is_arithmetic(node) or _is_data(node))):
                    self._signals.update(dict.fromkeys(timed.intersection(operands)))
                elif timed.isdisjoint(operands):
                    self._numbers[node] = _value_of(node, self._numbers)
                else:
                    timed.add(node)
                    self._nodes.append(node)
            if expression in timed:
                self._signals[expression] = None

    def key(self) -> list[object]:
        """Equal for the same signals."""
        return [
            [type(node), *(self._numbers.get(operand) for operand in node.ufl_operands)]
            for node in self._nodes
        ]

    def _evaluate(self, times: Array) -> dict[Expr, Array]:
        values: dict[Expr, Array] = self._numbers | dict.fromkeys(self._clocks, times)
        for node in self._nodes:
            values[node] = np.broadcast_to(_value_of(node, values), times.shape)
        return values

    def _marks(self, times: Array) -> tuple[Array, Array]:
        """Rows that change where a signal is not smooth; and rows that change with any sign."""
        values = self._evaluate(times)
        switches: list[Array] = [np.zeros(len(times))]
        signs: list[Array] = []
        for node in self._nodes:
            first, *others = (values[operand] for operand in node.ufl_operands)
            if isinstance(node, classes.Condition):
                switches.append(values[node])
            elif isinstance(node, classes.MinValue | classes.MaxValue | classes.Abs):
                switches.append(first < (others[0] if others else 0))
            if isinstance(node, _PERIODIC):
                signs.append(np.nan_to_num(np.floor(first / (np.pi / 2))))
            signs.append(values[node] < 0)
        return np.array(switches), np.array(switches + signs)

    def stops(self, start: float, end: float) -> Stops:
        """Those after ``start``. The search may stop short of ``end``."""
        if not self._nodes:
            return Stops(np.empty(0), np.empty((0, 3)), np.inf)
        fractions = np.arange(1, _SECTIONS) / _SECTIONS
        times = np.linspace(start, end, 4 * _SECTIONS + 1)
        times = np.union1d(times, start + (end - start) * 0.5 ** np.arange(7, 44))
        while True:
            switches, signs = self._marks(times)
            changes = np.flatnonzero((signs[:, 1:] != signs[:, :-1]).any(axis=0))
            if len(changes) > _MOST_CHANGES:
                times = times[: changes[_MOST_CHANGES] + 1]
                continue
            widths = np.diff(times)[changes]
            is_wide = widths > _RESOLUTION * (times[changes + 1] + 1e-6 * end)
            if not is_wide.any():
                break
            more = times[changes[is_wide], None] + widths[is_wide, None] * fractions
            times = np.union1d(times, more)

        jumps = np.flatnonzero((switches[:, 1:] != switches[:, :-1]).any(axis=0))
        values = self._evaluate(times)
        turns = []
        for signal in self._signals:
            samples = np.nan_to_num(values[signal] * 1.0, posinf=1e300, neginf=-1e300)
            turns += [*_turns(times, samples), *_onsets(times, samples, jumps + 1)]
        return Stops(times[jumps], np.reshape(turns, (-1, 3)), float(times[-1]))


class StimulusSearch:
    """Finds stops, and keeps them for as long as the signals stay the same."""

    def __init__(self) -> None:
        self._key: list[object] | None = None
        self._start = 0.0
        self._stops = Stops(np.empty(0), np.empty((0, 3)), 0.0)

    def stops(self, expressions: Iterable[Expr], start: float, end: float) -> Stops:
        """Those of the signals in some expressions, after ``start`` and maybe up to ``end``."""
        signals = Signals(expressions)
        is_within = self._start <= start < self._stops.end * (1 - SAME_TIME)
        if signals.key() != self._key or not is_within:
            self._key = signals.key()
            self._start = start
            self._stops = signals.stops(start, end)
        return self._stops


def _is_data(node: Expr) -> bool:
    return isinstance(node, fem.Constant | classes.Indexed | classes.MultiIndex) and not (
        isinstance(node, classes.MultiIndex) and any(isinstance(i, ufl.Index) for i in node)
    )


def _value_of(node: Expr, known: dict[Expr, Any]) -> Any:
    if isinstance(node, fem.Constant):
        return np.array(node.value).tolist()
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node))
    if not node.ufl_operands:
        return float(node)
    operands = [np.asarray(known[operand]) for operand in node.ufl_operands]
    if isinstance(node, classes.Indexed):
        return operands[0][tuple(operands[1])]
    with np.errstate(all="ignore"):
        return FUNCTIONS[type(node).__name__](*operands)


def _turns(times: Array, values: Array) -> Iterator[Array]:
    """For each local extremum of some samples, the times before it, at it and after it."""
    rises = np.diff(values)
    moving = np.flatnonzero(abs(rises) > _FLAT * abs(values[1:]))
    directions = np.sign(rises[moving])
    places = [0, *moving[1:][directions[1:] != directions[:-1]], len(values) - 1]
    for before, place, after in zip(places, places[1:], places[2:]):
        distances = abs(values[before : after + 1] - values[place])
        near = before + np.flatnonzero(distances <= _SEEN * min(distances[0], distances[-1]))
        yield times[[near[0], place, near[-1]]]


def _onsets(times: Array, values: Array, firsts: Array) -> Iterator[Array]:
    """As :func:`_turns`, for the time scale at the start and at these samples after jumps."""
    for own_times, own in zip(np.split(times, firsts), np.split(values, firsts)):
        swings = abs(own - own[0])
        if swings.max() > _FLAT * abs(own[0]):
            t = own_times[(swings > _ONSET * swings.max()).argmax()]
            yield np.array([t, t, t + 3 * (t - own_times[0])])
