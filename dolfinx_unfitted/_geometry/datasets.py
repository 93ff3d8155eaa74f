"""Surfaces that other libraries hold in memory, and the files that those libraries read."""

import contextlib
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._support.optional import optional
from .._support.types import Array
from .parsing import parsing
from .polygons import Polygons

if TYPE_CHECKING:
    import meshio
    import pyvista


def is_dataset(source: object) -> bool:
    """Whether this is a mesh of PyVista, trimesh or meshio."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    has_cells = any(
        hasattr(source, name)
        for name in ("vertices", "to_mesh", "cells_dict", "n_cells", "n_blocks")
    )
    return has_cells and bool(libraries & {"pyvista", "trimesh", "meshio"})


def polygons_of(source: "pyvista.DataSet | meshio.Mesh") -> Polygons:
    """The faces of a surface, or the boundary of a volume."""
    if hasattr(source, "to_mesh"):  # A scene of trimesh.
        source = source.to_mesh()
    if hasattr(source, "vertices"):
        return _triangles(source.vertices, getattr(source, "faces", np.empty((0, 3))))
    pyvista = optional("pyvista", "reading this surface")
    if hasattr(source, "cells_dict") and not isinstance(source, pyvista.DataObject):
        # Gmsh lists a volume's faces and edges too.
        most = max((block.dim for block in source.cells), default=0)
        blocks = [block for block in source.cells if block.dim == most]
        source = pyvista.from_meshio(type(source)(source.points, blocks))
    if isinstance(source, pyvista.MultiBlock):
        source = source.combine()
    if isinstance(source, pyvista.ImageData | pyvista.RectilinearGrid):
        raise ValueError("it holds voxels, not a surface; pass their array, with spacing=")
    if not isinstance(source, pyvista.PolyData):
        source = source.extract_surface(algorithm="dataset_surface")
    surface = source.triangulate()
    return _triangles(surface.points, np.reshape(surface.faces, (-1, 4))[:, 1:])


def _triangles(vertices: Array, faces: Array) -> Polygons:
    return Polygons(np.asarray(vertices), np.ravel(faces), np.full(len(faces), 3))


def read_vtk(path: Path) -> Polygons:
    """A ``.vtp``, ``.vtu`` or ``.vtk`` file."""
    pyvista = optional("pyvista", "reading VTK's formats")
    # VTK reports a damaged file in its log, and goes on with what it has.
    with parsing("VTK"), pyvista.vtk_verbosity("off"):
        with pyvista.VtkErrorCatcher(send_to_logging=False) as log:
            found = pyvista.read(path, force_ext=path.suffix.lower())
        if log.events:
            raise OSError(str(log.events[0].alert)[:200])
    return polygons_of(found)


def read_gmsh(path: Path) -> Polygons:
    """A ``.msh`` file."""
    meshio = optional("meshio", "reading Gmsh's format")
    with parsing("Gmsh"), contextlib.redirect_stderr(io.StringIO()) as log:
        found = meshio.gmsh.read(path)
        if "not closed" in log.getvalue():
            raise EOFError("a section does not end")
    return polygons_of(found)


def read_gifti(path: Path) -> Polygons:
    """A ``.gii`` file."""
    nibabel = optional("nibabel", "reading GIFTI")
    with parsing("GIFTI"):
        vertices, faces = nibabel.GiftiImage.from_bytes(path.read_bytes()).agg_data(
            ("pointset", "triangle")
        )
    if not len(vertices):
        raise ValueError("it has values on a surface, but not the surface; read the .surf.gii file")
    return _triangles(vertices, faces)
