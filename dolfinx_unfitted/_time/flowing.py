"""Takes a run from one geometry to the next, where the surface moves by itself."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._forms.holding import note_held
from .._forms.level_set import LevelSet, cut_of, move
from .._io.checkpoint_files import Saved
from .._meshes.band import Origin, mesh_between, mesh_of_cubes
from .._meshes.grid import Grid, Lattice
from .._meshes.table import Extent, VertexTable, dilated
from .._motion.flow import Law
from .._motion.motion import Leg, Pose, pose_at
from .._motion.offsets import Map, Offset, seeds_of
from .._motion.paths import flow, surroundings
from .._support.inputs import level_values, position
from .._support.parallel import collective, reduce
from .._support.types import Array
from .driving import Driver
from .movers import Band, Frame, Mover
from .scene import Model, Scene


class FlowMover(Mover):
    """Each pose has a :class:`VertexTable` as its level set."""

    def __init__(self, model: Model, law: Law) -> None:
        if model.degree > 1:
            raise NotImplementedError("fields on a GeometricFlow have the degree 1")
        super().__init__(model, law.motion)
        assert isinstance(law.motion.background, Grid)
        self._law, self._lattice = law, Lattice(law.motion.background)
        self._driver: Driver | None = None
        self._volume = 0.0

    def open(self, t: float, band: Band | None = None, saved: Saved | None = None) -> Frame:
        """A frame with no levels yet, of the first shape or of one that was saved."""
        pose = pose_at(self._motion, t)
        if saved is not None:
            keys, rows = saved.tables[-1][:, 0].astype(np.int64), saved.tables[-1][:, 1:]
            table = VertexTable(
                self.comm, self._lattice, keys, rows, Extent(*saved.header["shape"])
            )
            return self._frame(pose._replace(phi=table), band)
        table = self._first_table(pose)
        self._volume = table.volume()[0]
        return self._frame(pose._replace(phi=table), band)

    def saved(self, frame: Frame) -> Saved:
        """What a checkpoint needs besides the fields."""
        table = _table_of(frame.pose)
        rows = np.column_stack([table.keys, table.rows])
        return Saved({"shape": list(table.extent)}, [rows])

    def settings(self) -> dict[str, object]:
        """What a checkpoint must share with this geometry."""
        return {"flow": repr(self._lattice.grid)}

    def figures(self, frame: Frame) -> list[float]:
        """Numbers that tell this law of motion from others."""
        speeds = self._driver_at(frame).speed(frame.t)[cut_of(frame.gamma).own_cut_vertices()]
        mean = reduce(self.comm, (speeds + 2 * abs(speeds)).sum())
        return [self._volume, self._law.tension, self._law.keep_volume, mean]

    def _first_table(self, pose: Pose) -> VertexTable:
        lattice = self._lattice
        gamma = LevelSet(mesh_between(self.comm, lattice.grid, pose.phi, 0.0, 0.0), pose.phi)
        self._require_within(gamma, pose.t)
        cut = cut_of(gamma)
        keys = dilated(lattice, dilated(lattice, lattice.nearest(cut.points())))
        with collective(self.comm):
            values = level_values(pose.phi, lattice.coordinates(lattice.index(keys)))
            outer = -1 if level_values(pose.phi, lattice.grid.points[:1].T)[0] < 0 else 1
        rows = np.clip(np.where(values == 0, 1e-300, values), -1e100, 1e100)[:, None]
        given = VertexTable(self.comm, lattice, keys, rows, Extent(0.0, outer, np.inf))
        still = seeds_of(gamma, np.zeros((len(cut.values.x.array), 2)))
        return Offset(given, still).moved(0.0, None, np.empty((lattice.dim, 0)))

    def _require_within(self, gamma: LevelSet, t: float) -> None:
        super()._require_within(gamma, t)
        cut, lattice = cut_of(gamma), self._lattice
        x = cut.points()[:, cut.active(0.0, 0.0)]
        index = lattice.index(lattice.nearest(x))
        with collective(self.comm):
            if (at_wall := ((index == 0) | (index == lattice.n[:, None])).any(axis=0)).any():
                raise ValueError(
                    f"the surface leaves the box, or comes within a cell of its wall, at "
                    f"{position(x[:, at_wall.argmax()])}, t = {t:.6g}; enlarge the grid"
                )

    def _driver_at(self, frame: Frame) -> Driver:
        """With the frame's surface and values in its scene."""
        self.return_to(frame)
        for compartment, level in zip(frame.scene.compartments, frame.history.levels[0]):
            compartment.values[:] = level[:, : len(compartment.fields)]
        if self._driver is None or self._driver.scene is not frame.scene:
            self._driver = Driver(self._law, frame.scene)
        return self._driver

    def leg(self, frame: Frame, t: float, dt: float) -> Leg:
        """The motion of the step to the time ``t``."""
        table, ages = _table_of(frame.pose), frame.history.ages
        ratio = dt / ages[1] if ages[1:] else 0.0
        leg = super().leg(frame, t, dt)
        columns, error = self._driver_at(frame).displacement(table, leg, ratio)
        offset, held = Offset(table, seeds_of(frame.gamma, columns)), self._strips(frame)

        def shape(part: Leg) -> VertexTable:
            if self._law.keep_volume:
                return offset.moved_to_volume(part.dt / dt, self._maps(part), held, self._volume)
            return offset.moved(part.dt / dt, self._maps(part), held)

        return leg._replace(end=leg.end._replace(phi=shape(leg)), shape=shape, error=error)

    def _maps(self, leg: Leg) -> tuple[Map, Map] | None:
        """The flow of the velocity, and its inverse."""

        def follow(x: Array, backward: bool) -> Array:
            carry = flow(leg, surroundings(leg, x, self._lattice.grid.h), backward)
            with collective(self.comm):
                return carry(x)

        if leg.end.velocity is None:
            return None
        return lambda x: follow(x, False), lambda x: follow(x, True)

    def _strips(self, frame: Frame) -> Array:
        """The vertices at the edge of the bulk's earlier levels."""
        cut = cut_of(frame.gamma)
        chosen = np.zeros(len(cut.values.x.array), bool)
        for sign, held in self._held(frame):
            chosen |= held & (sign * cut.values.x.array > -cut.h)
        return cut.points()[:, chosen]

    def _heights(self, pose: Pose, x: Array) -> Array:
        return _table_of(pose).at(self._lattice.nearest(x))[:, 0]

    def _mesh(self, pose: Pose, band: Band) -> Mesh:
        table, band = _table_of(pose), _within_reach(pose, band)
        origin = Origin(self._lattice, None, *band, None, -1)
        return mesh_of_cubes(self.comm, origin, *table.cubes(*band))

    def _level_set(self, mesh: Mesh, pose: Pose, band: Band) -> LevelSet:
        phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        x = np.empty((len(phi.x.array), 3))
        x[phi.function_space.dofmap.list] = mesh.geometry.x[mesh.geometry.dofmaps[0]]
        phi.x.array[:] = self._heights(pose, x.T[: self._lattice.dim])
        gamma = LevelSet(mesh, phi)
        note_held(cut_of(gamma), *_within_reach(pose, band))
        return gamma

    def _move(self, scene: Scene, pose: Pose, band: Band) -> bool:
        cut, band = cut_of(scene.gamma), _within_reach(pose, band)
        phi = cut.phi.copy()
        phi.x.array[:] = self._heights(pose, cut.points())
        move(scene.gamma, phi)
        needed = np.unpackbits(_table_of(pose).cubes(*band)[1]).sum()
        if holds := reduce(self.comm, int(needed) - len(cut.cells(*band))) <= 0:
            note_held(cut, *band)
        return holds


def _table_of(pose: Pose | None) -> VertexTable:
    assert pose is not None and isinstance(pose.phi, VertexTable)
    return pose.phi


def _within_reach(pose: Pose, band: Band) -> Band:
    reach, (low, high) = _table_of(pose).reach, band
    return low if np.isinf(low) else max(low, -reach), high if np.isinf(high) else min(high, reach)
