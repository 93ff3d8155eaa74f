"""The state of a problem in time, and its steps, given or chosen."""

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._forms.level_set import LevelSet, cut_of
from .._forms.measures import require_region
from .._meshes.cells import fingerprint
from .._motion.history import History
from .._support.parallel import anywhere, collective
from .._support.types import Array
from .control import NEGLIGIBLE, Tolerance, sizes, sizes_after
from .doubts import Doubts
from .likeness import fingerprints
from .movers import Frame, Mover, Rest
from .steps import Settings, advance

#: A run's first step, as a part of the time between its results.
_FIRST_STEP = 1e-4

#: How often a step is shortened for a fault of the data or the geometry, without getting past it.
_MOST_REFUSALS = 6

#: Steps are checked for thin layers and an unresolved shape this often, as both are costly.
_LOOK_EVERY = 4

#: A field soars if it would grow by this many factors of e in the longest step.
_SOARING = 5

#: Then the rates are tried at this many later times.
_AHEAD = 32

#: After this many steps in a row, a fault counts as passed.
_PASSED = 5


class State(NamedTuple):
    """All that the next step depends on.

    Attributes:
        frame: The levels and their geometry.
        proposal: The length of the next step, if there is a reason for one.
        peaks: The largest size that each field has had.
        origin: Figures of the model at its start, which tell it from other models.
        foreseen: Until this time there is no need to look ahead again.
    """

    frame: Frame
    proposal: float | None
    peaks: Array
    origin: list[float]
    foreseen: float = 0.0


class Limits(NamedTuple):
    """What the user asks of the chosen steps.

    Attributes:
        tolerance: For their errors.
        interval: The time between results.
        longest: The longest step.
        until: The end.
    """

    tolerance: Tolerance
    interval: float
    longest: float
    until: float


class Run:
    """Steps a model. All calls are collective, and one that raises changes nothing.

    Attributes:
        u: The functions that the user sees, and may change.
    """

    def __init__(self, mover: Rest | Mover, names: list[str]) -> None:
        self.mover, self._names = mover, names
        frame = mover.open(0.0)
        scene, self.order = frame.scene, frame.scene.model.degree + 1
        for compartment in scene.compartments:
            compartment.values[:] = compartment.initial()
        scene.start(0.0)
        level = [compartment.record(compartment.values) for compartment in scene.compartments]
        frame = frame._replace(history=History((level,)))
        self.u: dict[str, fem.Function] = {}
        self.state: State
        self._refusals = self._successes = self._steps = 0
        self.commit(State(frame, None, sizes(frame), []))
        self.note_origin()
        self.doubts = Doubts(frame)

    def note_origin(self) -> None:
        """Take the figures of the model, if it has yet to start."""
        if (frame := self.present().frame).t == 0:
            self.mover.return_to(frame)
            figures = [*fingerprints(frame), *self.mover.figures(frame), *frame.scene.figures(0.0)]
            self.state = self.state._replace(origin=list(map(float, figures)))

    def commit(self, state: State) -> None:
        """Make a state the present one. At rest its values go into the same functions."""
        frame, found = state.frame, {}
        for compartment, level in zip(frame.scene.compartments, frame.history.levels[0]):
            for name, values in zip(compartment.fields, level.T):
                function = self.u.get(name) if frame.pose is None else None
                found[name] = function or fem.Function(compartment.nodes, name=name)
                found[name].x.array[:] = values
        self.u = {name: found[name] for name in self._names}
        self.state, self._stamp = state, _stamp(frame)

    def present(self) -> State:
        """The state, with the user's changes to ``u``. The earlier levels do not lead to those."""
        frame, comm = self.state.frame, self.mover.comm
        if anywhere(comm, _stamp(frame) != self._stamp):
            raise RuntimeError(
                "the surface or the mesh of this problem was changed from outside; give "
                "TimeProblem a Motion to move it"
            )
        given, changed = [], False
        with collective(comm):
            for index, compartment in enumerate(frame.scene.compartments):
                active = frame.supports[index].active
                columns = [self._values(n, compartment.nodes, active) for n in compartment.fields]
                given.append(np.column_stack(columns))
                known = frame.history.levels[0][index][:, : len(columns)]
                changed |= (given[-1] != known)[: compartment.owned].any()
        if not anywhere(comm, changed):
            return self.state
        self.mover.return_to(frame)
        level = []
        for compartment, values in zip(frame.scene.compartments, given):
            compartment.graph.share_owners(values)
            level.append(compartment.record(values))
        frame = frame._replace(history=History((level,)))
        peaks = np.maximum(self.state.peaks, sizes(frame))
        return State(frame, None, peaks, self.state.origin)

    def _values(self, name: str, space: fem.FunctionSpace, active: Array) -> Array:
        function = self.u.get(name)
        if not isinstance(function, fem.Function) or function.function_space != space:
            raise TypeError(f"u[{name!r}] was replaced; change its values in place instead")
        values = np.where(active, function.x.array, 0.0)
        if not np.isfinite(values).all():
            raise ValueError(f"u[{name!r}] was set to NaN or infinite values")
        return values

    def masses(self) -> dict[str, float]:
        """The integral of each field over its region."""
        frame = self.present().frame
        found: dict[str, float] = {}
        for index, compartment in enumerate(frame.scene.compartments):
            values = frame.history.levels[0][index][:, : len(compartment.fields)]
            totals = compartment.total(frame.supports[index].weights[:, None] * values)
            found |= dict(zip(compartment.fields, totals.tolist()))
        return {name: found[name] for name in self._names}

    def step(self, dt: float) -> None:
        """One step of this length."""
        state = self.present()
        # A further level gives Newton's method a better start. In motion it costs more than that.
        depth = self.order + (state.frame.pose is None)
        settings = Settings(self.order, depth, NEGLIGIBLE * state.peaks, robust=True)
        try:
            frame = advance(self.mover, state.frame, state.frame.t + dt, dt, settings).frame
        except RuntimeError as error:
            if type(error) is not RuntimeError:
                raise
            raise RuntimeError(
                f"in the step from t = {state.frame.t:.6g} by dt = {dt:.6g}, {error}. Take a "
                "shorter step, or let run() choose them"
            ) from None
        # A run looks only at its results: any flux starts with a layer that is too thin.
        if self._steps % _LOOK_EVERY == 0:
            self.doubt_layers(frame)
        self._accept(state, frame, dt)

    def doubt_layers(self, frame: Frame) -> None:
        """Warn of fields that are too sharp for the grid, and no mere remnants or round-off."""
        negligible = np.maximum(1e-5 * self.state.peaks, 1e6 * frame.scene.noise)
        self.doubts.about_layers(frame, sizes(frame) > negligible)

    def _accept(self, state: State, frame: Frame, proposal: float) -> None:
        self.doubts.about_leaks(frame)
        if self._steps % _LOOK_EVERY == 0:
            self.doubts.about_shape(frame)
        self._steps += 1
        peaks = np.maximum(state.peaks, sizes(frame))
        self.commit(state._replace(frame=frame, proposal=proposal, peaks=peaks))

    def step_toward(self, target: float, limits: Limits) -> float:
        """One step that meets the tolerance and does not pass the target. Returns its length."""
        state = self.present()
        start, first = state.frame.t, _FIRST_STEP * limits.interval
        before = sizes(state.frame)
        proposal, shortest = state.proposal or first, max(1e-13 * start, 1e-16 * first)
        while True:
            # Equal steps to the target, so that none is a small remainder.
            count = math.ceil((target - start) / min(proposal, limits.longest) * (1 - 1e-9))
            dt = (target - start) / count
            t = target if count == 1 else start + dt
            floors = limits.tolerance.negligible * state.peaks
            settings = Settings(self.order, self.order + 1, floors, robust=False)
            try:
                outcome = advance(self.mover, state.frame, t, dt, settings)
            except (RuntimeError, ValueError) as error:
                self._note_failure(error, start, dt)
                accepted, factor, cause = False, 0.25, str(error)
            else:
                is_short = dt <= 1.01 * max(first, 100 * shortest)
                accepted, factor, cause = limits.tolerance.judge(
                    outcome, np.maximum(before, floors), self.order, is_short
                )
                soars = sizes(outcome.frame) > before * (1 + _SOARING * dt / limits.longest)
                if soars.any() and state.foreseen <= start and 100 * dt < start:
                    state = self._looking_ahead(state, limits)
                    continue
            proposal = factor * dt
            if proposal < shortest and factor < 1:
                raise RuntimeError(
                    f"at t = {start:.6g} the step has shrunk to {proposal:.3g}, because {cause}. "
                    "The solution may blow up there; check the rates, or stop earlier"
                )
            if accepted:
                break
        self._successes += 1
        if self._successes >= _PASSED:
            self._refusals = 0
        self._accept(state, outcome.frame, proposal)
        return dt

    def _looking_ahead(self, state: State, limits: Limits) -> State:
        """The state, with the sizes that the fields will be driven to among its peaks.

        Beside those, the foot of a pulse is negligible. By its own size the steps never end.
        """
        frame, peaks = state.frame, state.peaks
        self.mover.return_to(frame)
        times = np.minimum(frame.t + limits.longest * np.arange(1, _AHEAD + 1), limits.until)
        for t in np.unique(times):
            peaks = np.maximum(peaks, sizes_after(frame, t, limits.longest))
        return state._replace(peaks=peaks, foreseen=(frame.t + times[-1]) / 2)

    def _note_failure(self, error: Exception, t: float, dt: float) -> None:
        """Raise the error of a failed step, unless a shorter one may get past it."""
        if type(error) is RuntimeError:  # A solver's.
            return
        self._successes, self._refusals = 0, self._refusals + 1
        if not isinstance(error, ValueError) or self._refusals > _MOST_REFUSALS:
            self._refusals = 0
            error.add_note(f"The run stopped at t = {t:.6g}; its last step was {dt:.3g} long.")
            raise error


def _stamp(frame: Frame) -> tuple[int, ...]:
    """Changes if the user moves the mesh, or updates a level set that the fields live on."""
    gamma: LevelSet = frame.gamma
    regions = [require_region(c.measure) for c in frame.scene.compartments if frame.pose is None]
    return fingerprint(gamma.mesh), cut_of(gamma).version, *(region.updates for region in regions)
