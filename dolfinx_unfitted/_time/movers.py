"""Takes a run from one geometry to the next, and decides which mesh it is on."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from .._forms.holding import holds_between, note_held
from .._forms.level_set import LevelSet, copy_of, cut_of, move, require_surface
from .._io.checkpoint_files import Saved
from .._meshes.band import mesh_between
from .._meshes.curving import curve_mesh
from .._meshes.grid import Grid
from .._motion.checks import Boundary
from .._motion.history import History
from .._motion.landing import LostMass
from .._motion.motion import Leg, Parts, Pose, is_formula, pose_at, require_plain_arguments
from .._motion.paths import follow
from .._support.inputs import level_values
from .._support.parallel import collective, reduce
from .._support.types import Array
from .compartment import Compartment, Support
from .moving import Departure, Move, MovingCompartment
from .projected import Shifted, Traced
from .scene import Model, Scene
from .swept import Swept

#: The half-widths, in cells, of the bands that are tried in turn for the moved surface to land in.
_LANDINGS = (0.15, 1.0, 3.0)

#: A band mesh is made wider than its first step needs by up to this many cells, to serve more.
_MARGIN = 1.0

#: That is for this many steps. On a surface of few pieces, new forms cost more than cells do, and
#: it is for more.
_STEPS, _FEW_PIECES = 8, 2000

#: The levels of phi between which a mesh has all cells.
Band = tuple[float, float]


class Frame(NamedTuple):
    """A run at one time. Nothing changes it, so a step that fails loses nothing.

    Attributes:
        t: The time.
        gamma: The surface then.
        scene: On its mesh. It may have moved on since.
        supports: Of the scene's compartments.
        history: Each level has an array for each compartment.
        pose: The motion then, if there is one.
        band: What the levels need of a grid.
        travel: How far the surface's material went in the last step, in cells.
    """

    t: float
    gamma: LevelSet
    scene: Scene
    supports: list[Support]
    history: History[list[Array]]
    pose: Pose | None = None
    band: Band = (0.0, 0.0)
    travel: float = 0.0


def _supports(scene: Scene) -> list[Support]:
    return [compartment.support for compartment in scene.compartments]


class Geometry:
    """What a checkpoint needs to know of a geometry, beyond the surface at its time."""

    def figures(self, frame: Frame) -> list[float]:
        """Numbers that tell this law of motion from others."""
        return []

    def settings(self) -> dict[str, object]:
        """What a checkpoint must share with this geometry."""
        return {"flow": None}

    def saved(self, frame: Frame) -> Saved:
        """What a checkpoint needs besides the fields."""
        return Saved({}, [])


class Rest(Geometry):
    """A geometry that stays where it is. All calls are collective."""

    is_prescribed = True

    def __init__(self, model: Model, gamma: LevelSet) -> None:
        self.comm = gamma.mesh.comm
        self._scene = Scene(model, gamma, [Compartment] * len(model.groups))

    def open(self, t: float, band: Band | None = None, saved: Saved | None = None) -> Frame:
        """A frame with no levels yet."""
        scene = self._scene
        for compartment in scene.compartments:
            if compartment.on == "surface":
                require_surface(scene.gamma)
            compartment.settle()
        return Frame(t, scene.gamma, scene, _supports(scene), History((), ()))

    def return_to(self, frame: Frame) -> None:
        """Put the frame's scene where it was at that time."""

    def leg(self, frame: Frame, t: float, dt: float) -> Leg | None:
        """The motion of the step to the time ``t``."""
        return None

    def arrive(self, frame: Frame, t: float, leg: Leg | None) -> Frame:
        """The frame at the end of a leg, with the same levels."""
        return frame._replace(t=t)


class Mover(Geometry):
    """A geometry in motion, with the methods of :class:`Rest`."""

    def __init__(self, model: Model, motion: Parts) -> None:
        self.comm, self._model, self._motion = motion.comm, model, motion
        #: Whether the geometry is known at any time, and not just as the user sets it.
        self.is_prescribed = is_formula(motion.phi)
        require_plain_arguments("phi", motion.phi)
        require_plain_arguments("velocity", motion.velocity)
        self._boundary = Boundary(motion.background)
        self._places = [next(iter(group.values())).on for group in model.groups]
        for group, place in zip(model.groups, self._places):
            if not isinstance(place, str):
                raise NotImplementedError(
                    f"the field {next(iter(group))!r} is on a region, which needs a geometry at "
                    "rest; in motion a field is on 'surface', 'inside' or 'outside'"
                )
        if model.degree > 1 and motion.velocity is None:
            raise NotImplementedError(
                f"fields of degree {model.degree} need a velocity; give one, or use degree 1"
            )

    def open(self, t: float, band: Band | None = None, saved: Saved | None = None) -> Frame:
        """A frame with no levels yet."""
        return self._frame(pose_at(self._motion, t), band)

    def _frame(self, pose: Pose, band: Band | None) -> Frame:
        band = band or self._band(0.0, 0.0)
        scene = self._new_scene(pose, band)
        for compartment in scene.compartments:
            compartment.settle()
        gamma = copy_of(scene.gamma)
        return Frame(pose.t, gamma, scene, _supports(scene), History((), ()), pose, band)

    def _band(self, below: float, above: float) -> Band:
        """That which reaches this far from the surface, and holds the bulk fields."""
        if "outside" in self._places:  # A surface on facets belongs to the cells inside it.
            below, above = max(below, np.finfo(float).tiny), np.inf
        return -np.inf if "inside" in self._places else -below, above

    def _mesh(self, pose: Pose, band: Band) -> Mesh:
        background = self._motion.background
        if isinstance(background, Grid):
            return mesh_between(self.comm, background, pose.phi, *band)
        return background

    def _level_set(self, mesh: Mesh, pose: Pose, band: Band) -> LevelSet:
        return LevelSet(mesh, pose.phi)

    def _move(self, scene: Scene, pose: Pose, band: Band) -> bool:
        """Move a scene's surface to the pose, and say whether its mesh holds the band."""
        move(scene.gamma, pose.phi)
        is_grid = isinstance(self._motion.background, Grid)
        return not is_grid or holds_between(cut_of(scene.gamma), *band)

    def _heights(self, pose: Pose, x: Array) -> Array:
        """The level set at some of a grid's vertices."""
        with collective(self.comm):
            return level_values(pose.phi, x)

    def _require_within(self, gamma: LevelSet, t: float) -> None:
        self._boundary.require_within(gamma, t)

    def _new_scene(self, pose: Pose, band: Band) -> Scene:
        mesh, degree = self._mesh(pose, band), self._model.degree
        gamma = self._level_set(mesh, pose, band)
        self._require_within(gamma, pose.t)
        if degree > 1:
            curved = LevelSet(curve_mesh(mesh, pose.phi, degree), pose.phi)
            return Scene(self._model, curved, [Traced] * len(self._places))
        kinds = [Shifted if place == "surface" else Swept for place in self._places]
        return Scene(self._model, gamma, kinds)

    def return_to(self, frame: Frame) -> None:
        """Put the frame's scene where it was at that time."""
        cut, then = cut_of(frame.scene.gamma), cut_of(frame.gamma)
        if cut.given is not then.given:
            move(frame.scene.gamma, then.given)
            note_held(cut, *then.memo.get("held", (np.inf, -np.inf)))
            for compartment in frame.scene.compartments:
                compartment.settle()

    def leg(self, frame: Frame, t: float, dt: float) -> Leg:
        """The motion of the step to the time ``t``."""
        assert frame.pose is not None
        return Leg(self._motion, frame.pose, pose_at(self._motion, t), dt)

    def arrive(self, frame: Frame, t: float, leg: Leg | None) -> Frame:
        """The frame at the end of a leg, with the levels brought along."""
        assert leg is not None
        paths = follow(frame.gamma, leg)
        cell = cut_of(frame.gamma).slope() * frame.gamma.h
        steps = np.clip(_FEW_PIECES / reduce(self.comm, len(paths.ends)), 1, 4) * _STEPS
        margin = min(_MARGIN * cell, steps * paths.sweep)
        if 2 * paths.sweep >= _MARGIN * cell:  # With no room for two steps, it only adds cells.
            margin = 0.0
        by_compartment = map(list, zip(*frame.history.levels))
        departures = list(map(Departure, frame.scene.compartments, frame.supports, by_compartment))
        swept = self._swept(frame, leg.end)
        for landing in _LANDINGS:
            width = min(landing * cell + 1.5 * paths.miss, _LANDINGS[-1] * cell)
            reach = max(width, swept + 1e-6 * cell) * (self._model.degree == 1)
            scene = self._scene_for(frame.scene, leg.end, reach, margin)
            try:
                carried = []
                for compartment, departure in zip(scene.compartments, departures):
                    assert isinstance(compartment, MovingCompartment)
                    carried.append(compartment.carry(departure, Move(leg, paths, width)))
                break
            except LostMass as error:
                if landing == _LANDINGS[-1]:
                    raise ValueError(*map(str, error.args)) from None
        levels = tuple(map(list, zip(*carried))) or frame.history.levels
        history, band = History(levels, frame.history.ages), self._band(reach, reach)
        gamma, travel = copy_of(scene.gamma), paths.travel / scene.gamma.h
        return Frame(t, gamma, scene, _supports(scene), history, leg.end, band, travel)

    def _swept(self, frame: Frame, pose: Pose) -> float:
        """How far beyond the new surface, in phi, the earlier levels of the bulk reach."""
        if not isinstance(self._motion.background, Grid):
            return 0.0
        x, reach = cut_of(frame.gamma).points(), 0.0
        for sign, held in self._held(frame):
            reach = (sign * self._heights(pose, x[:, held])).max(initial=reach)
        return reduce(self.comm, reach, MPI.MAX)

    def _held(self, frame: Frame) -> Iterator[tuple[int, Array]]:
        """For each bulk, the sign of phi beyond it, and the vertices that some level has in it."""
        for index, compartment in enumerate(frame.scene.compartments):
            if isinstance(compartment, Swept):
                held = np.any([level[index][:, -1] for level in frame.history.levels], axis=0)
                yield 1 if compartment.on == "inside" else -1, held

    def _scene_for(self, scene: Scene, pose: Pose, reach: float, margin: float) -> Scene:
        """This scene, moved to the pose, if its mesh holds what is needed; or else a new one."""
        if self._model.degree > 1:
            return self._new_scene(pose, self._band(0.0, 0.0))
        if not self._move(scene, pose, self._band(reach, reach)):
            return self._new_scene(pose, self._band(reach + margin, reach + margin))
        self._require_within(scene.gamma, pose.t)
        return scene
