"""The error of a step in each field, and the length of the next step."""

from typing import NamedTuple

import numpy as np

from .._motion.history import History
from .._support.parallel import reduce
from .._support.types import Array
from .compartment import Compartment
from .movers import Frame
from .steps import Outcome, prediction

#: The errors of many steps add up, so one step may err by only this part of the tolerance.
_SHARE = 0.2

#: By default, a field that has decayed counts as no smaller than this part of its largest size.
NEGLIGIBLE = 1e-7

#: How far the surface's material should go in one step, in cells.
_TRAVEL = 0.5

#: How much longer than the last a step may be, by the order. BDF is unstable with more.
_GROWTH = {2: 2.0, 3: 1.5, 4: 1.25}

#: A step that could be longer by less than this keeps its length, and so its matrix.
_WORTH_A_CHANGE = 1.2


class Verdict(NamedTuple):
    """What is to be done after a step.

    Attributes:
        accepted: Whether it stands.
        factor: The length of the next attempt, over that of this one.
        cause: What limits that.
    """

    accepted: bool
    factor: float
    cause: str


def sizes(frame: Frame) -> Array:
    """The root of the mean square of each field. Collective."""
    found = [np.empty(0)]
    for compartment, support, level in zip(
        frame.scene.compartments, frame.supports, frame.history.levels[0]
    ):
        weights, values = abs(support.weights), level[:, : len(compartment.fields)]
        squares = compartment.total(weights[:, None] * values**2)
        found.append(np.sqrt(squares / compartment.total(weights)))
    return np.concatenate(found)


def sizes_after(frame: Frame, t: float, dt: float) -> Array:
    """The fields' sizes after one Euler step with the rates of the time ``t``; zero if it fails."""
    compartments, level = frame.scene.compartments, frame.history.levels[0]
    for compartment, values in zip(compartments, level):
        compartment.values[:] = values[:, : len(compartment.fields)]
    try:
        frame.scene.solve(t, [level], np.array([1 / dt]), sizes(frame), robust=False)
    except (RuntimeError, ValueError):
        return np.zeros(len(frame.scene.model.names))
    return sizes(frame._replace(history=History(([c.values for c in compartments],))))


def _resolved_size(compartment: Compartment, values: Array) -> Array:
    """The root of the mean square of each field's means over a few cells.

    What varies from node to node is no error in time. Where the surface moves, it is the noise of
    Γ_h, and would shorten the steps for nothing.
    """
    support, comm = compartment.support, compartment.gamma.mesh.comm
    sums = support.neighbours.by_cell(compartment.loads(values))
    areas = support.neighbours.by_cell(abs(support.weights))[:, None]
    squares = np.divide(sums**2, areas, out=np.zeros(sums.shape), where=areas > 0)
    return np.sqrt(reduce(comm, squares.sum(axis=0)) / reduce(comm, areas.sum()))


def _errors_and_changes(outcome: Outcome) -> tuple[Array, Array]:
    """Each field's local error, from how it differs from the prediction; and its change."""
    frame, basis, _ = outcome
    errors, changes = [np.empty(0)], [np.empty(0)]
    for index, compartment in enumerate(frame.scene.compartments):
        count, levels = len(compartment.fields), [level[index] for level in basis.levels]
        counted = compartment.comparable(levels)[:, None] * compartment.evolves
        values = frame.history.levels[0][index][:, :count]
        surprise = counted * (values - prediction(basis, index, count))
        errors.append(_resolved_size(compartment, surprise) * basis.ages[0] / basis.ages[-1])
        # Over all levels, so that it is not zero where a field turns round.
        change = counted * (values - levels[-1][:, :count])
        changes.append(_resolved_size(compartment, change) * basis.ages[0] / basis.ages[-1])
    return np.concatenate(errors), np.concatenate(changes)


class Tolerance(NamedTuple):
    """What the user asks of each step.

    Attributes:
        rtol: Relative to each field's size.
        atol: For each field, an error that is allowed in any case.
        negligible: For each, the part of its largest size below which it counts as no smaller.
    """

    rtol: float
    atol: Array
    negligible: Array

    def judge(self, outcome: Outcome, scales: Array, order: int, is_short: bool) -> Verdict:
        """Decide on a step. Collective.

        Args:
            outcome: The step.
            scales: Each field's size before it, or what counts for that.
            order: Of the method.
            is_short: Whether the step is as short as a run's first.
        """
        frame, power = outcome.frame, len(outcome.basis.levels)
        errors, changes = _errors_and_changes(outcome)
        size = np.maximum(sizes(frame), scales)
        least = self.atol + 100 * frame.scene.noise + np.finfo(float).tiny
        ratios = errors / (_SHARE * self.rtol * size + least)
        # A field that starts from zero has no size to compare with, so it needs a short step.
        ratios[(scales == 0) & is_short] = 0
        ratio, pace = ratios.max(initial=0.0), frame.travel / _TRAVEL
        factor = 0.85 * max(ratio, 1e-10) ** (-1 / power)

        # Long implicit steps damp a small disturbance that should grow, such as a Turing mode, with
        # no error that shows beside the whole field. So the change itself is resolved too.
        unseen = size * self.rtol * (1e-4 + _SHARE * frame.travel) + 1e-9 * size + least
        blur = (errors / (np.sqrt(self.rtol) * changes + unseen)).max(initial=0.0)
        factor = min(factor, max(max(blur, 1e-10) ** (-1 / max(power - 1, 1)), 0.5))

        cause = "the surface moves too fast"
        if factor * pace < 1 and len(ratios):
            cause = f"the error in {frame.scene.model.names[ratios.argmax()]!r} stays too large"
        misshapen = outcome.shape_error / self.rtol
        if (allowed := 0.85 / np.sqrt(max(misshapen, 1e-10))) < factor:
            factor, cause = allowed, "the error in the shape stays too large"
        factor = min(max(factor, 0.1), _GROWTH[order], 1 / max(pace, 1e-10))
        accepted = max(ratio, misshapen) <= 1 and pace <= 2
        if accepted and 0.95 < factor < _WORTH_A_CHANGE:
            factor = 1.0
        return Verdict(accepted, factor, cause)
