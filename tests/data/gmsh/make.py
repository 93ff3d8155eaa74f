"""Writes the files in this folder. It needs the gmsh package, which the tests do not."""

from pathlib import Path

import gmsh


def write(name, dim=3, groups=(), ball=False, **options):
    """The cube from -1 to 1, or the unit ball, with these options of ``Mesh``."""
    gmsh.initialize()
    if ball:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
    else:
        gmsh.model.occ.addBox(-1, -1, -1, 2, 2, 2)
    gmsh.model.occ.synchronize()
    for group in groups:
        gmsh.model.addPhysicalGroup(group, [1])
    coarse = {"MeshSizeMin": 1.5 if ball else 4, "MinimumCirclePoints": 4}
    for option, value in (coarse | options).items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(Path(__file__).with_name(name)))
    gmsh.finalize()


write("save_all.msh", groups=[3], SaveAll=1)
write("save_all_binary.msh", groups=[3], SaveAll=1, Binary=1)
write("two_groups.msh", groups=[3, 3], MshFileVersion=2.2)
write("parametric.msh", 2, SaveParametric=1)
write("parametric_2.msh", 2, SaveParametric=1, MshFileVersion=2.2)
write("version_1.msh", 2, MshFileVersion=1)
write("version_4.msh", 2, MshFileVersion=4)
write("incomplete.msh", 2, ElementOrder=3, SecondOrderIncomplete=1)
write("quadrilaterals_3.msh", 2, ElementOrder=3, RecombineAll=1)
write("order_3.vtk", groups=[3], ElementOrder=3)
write("ball_3.msh", ball=True, groups=[3], ElementOrder=3, Binary=1)
write("ball_4.msh", ball=True, groups=[3], ElementOrder=4, Binary=1)
write("sphere_4.msh", 2, ball=True, ElementOrder=4, Binary=1)
