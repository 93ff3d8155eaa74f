"""PDEs on level-set surfaces with FEniCSx, without meshing the surface."""

from ._compiler.versions import require_supported_libraries as _require_supported_libraries

_require_supported_libraries()

from ._forms.compiled import form, integrate
from ._forms.level_set import LevelSet
from ._forms.trace import Trace
from ._geometry.combining import difference, intersection, union
from ._geometry.reading import read_level_set
from ._geometry.redistancing import redistance
from ._io.checkpoint import load_checkpoint, save_checkpoint
from ._io.pictures import plot, to_pyvista
from ._io.vtk import TimeSeries, write
from ._meshes.band import create_band_mesh
from ._meshes.curving import curve_mesh
from ._meshes.grid import Grid
from ._meshes.refinement import refine_toward
from ._methods.calculus import (
    conormal,
    ghost_penalty,
    normal_penalty,
    tangential_div,
    tangential_grad,
)
from ._methods.elliptic import solve_elliptic
from ._methods.evolving import EvolvingProblem
from ._problems.eigen import solve_eigenproblem
from ._problems.linear import LinearProblem
from ._problems.nonlinear import NonlinearProblem

__version__ = "1.0.0"

__all__ = [
    "EvolvingProblem",
    "Grid",
    "LevelSet",
    "LinearProblem",
    "NonlinearProblem",
    "TimeSeries",
    "Trace",
    "conormal",
    "create_band_mesh",
    "curve_mesh",
    "difference",
    "form",
    "ghost_penalty",
    "integrate",
    "intersection",
    "load_checkpoint",
    "normal_penalty",
    "plot",
    "read_level_set",
    "redistance",
    "refine_toward",
    "save_checkpoint",
    "solve_eigenproblem",
    "solve_elliptic",
    "tangential_div",
    "tangential_grad",
    "to_pyvista",
    "union",
    "write",
]
