"""Why the result of a step may be wrong though it was solved."""

import warnings

import numpy as np

from .._forms.level_set import cut_of
from .._forms.measures import require_region
from .._meshes.table import VertexTable
from .._problems.leaks import leak_within
from .._support.parallel import reduce
from .._support.types import Array
from .driving import curvatures
from .movers import Frame
from .swept import Swept

#: A field whose roughness is above this is too sharp for the grid.
_SHARP = 0.6

#: A shape is too thin if this share of its cut cells' vertices lies on ridges of its distance.
_THIN = 0.03


def roughness(frame: Frame) -> Array:
    """Of each field. The frame's scene must be at its time. Collective."""
    found = [np.empty(0)]
    for compartment, level in zip(frame.scene.compartments, frame.history.levels[0]):
        found.append(compartment.roughness(level[:, : len(compartment.fields)]))
    return np.concatenate(found)


class Doubts:
    """Warns of each kind of doubt once in a run. All calls are collective."""

    def __init__(self, frame: Frame) -> None:
        self._raised: set[str] = set()
        self._smoothest = roughness(frame)

    def _warn(self, kind: str, t: float, text: str) -> None:
        self._raised.add(kind)
        warnings.warn(f"at t = {t:.6g}, {text}", stacklevel=5)

    def about_leaks(self, frame: Frame) -> None:
        """Warn if separate sheets or bodies share unknowns."""
        for compartment in frame.scene.compartments if "leak" not in self._raised else ():
            complaint = leak_within([require_region(compartment.measure)])
            if not complaint and isinstance(compartment, Swept) and compartment.joins_bodies:
                complaint = (
                    "separate bodies share unknowns in the strip that they sweep, so a field leaks "
                    "from one to the other; refine the grid, or take shorter steps"
                )
            if complaint:
                self._warn("leak", frame.t, f"for {list(compartment.fields)}, {complaint}")
                return

    def about_shape(self, frame: Frame) -> None:
        """Warn if a flow has drawn a surface that moves by itself out thinner than its cells."""
        if frame.pose is None or frame.pose.velocity is None or "shape" in self._raised:
            return
        if isinstance(table := frame.pose.phi, VertexTable):
            cut = cut_of(frame.gamma)
            keys = table.lattice.nearest(cut.points()[:, cut.own_cut_vertices()])
            on_ridge = curvatures(table, keys)[1] < 0.5 / (1 + table.extent.strain)
            if np.divide(*reduce(cut.comm, [on_ridge.sum(), len(keys)])) > _THIN:
                text = (
                    "parts of the shape, or gaps in it, are as thin as a cell, so the grid swells "
                    "or tears them; refine the grid"
                )
                self._warn("shape", frame.t, text)

    def about_layers(self, frame: Frame, significant: Array) -> None:
        """Warn if one of the significant fields has become too sharp for the grid."""
        now = roughness(frame)
        sharp = significant & (now > _SHARP) & (now > 1.25 * self._smoothest)
        self._smoothest = np.minimum(self._smoothest, now)
        for name in np.array(frame.scene.model.names)[sharp].tolist():
            if f"layer {name}" not in self._raised:
                text = (
                    f"{name!r} has a layer that is too thin for the grid, so its peak is wrong and "
                    "it may oscillate; refine the grid, or give it more diffusion"
                )
                self._warn(f"layer {name}", frame.t, text)
