"""Makes the meshes in this folder. It needs `pip install gmsh`; they are from Gmsh 4.15."""

import sys
from pathlib import Path

import gmsh


def write(path, shape, size, version=4.1, binary=True):
    """The unit square, or the disc inside it, in quadrilaterals of about that `size`."""
    gmsh.initialize()
    shapes = gmsh.model.occ
    surface = shapes.addRectangle(0, 0, 0, 1, 1) if shape == "square" else shapes.addDisk(0.5, 0.5, 0, 0.5, 0.5)
    unused = shapes.addPoint(3, 3, 0)
    shapes.synchronize()
    for dimension, tags, name in (
        (0, [unused], "mast"),
        (1, [1], "coast"),
        (2, [surface], "land"),
        (2, [surface], "all"),
    ):
        gmsh.model.addPhysicalGroup(dimension, tags, name=name)
    options = {"MeshSizeMin": size, "MeshSizeMax": size, "Algorithm": 5, "RecombineAll": 1, "RecombinationAlgorithm": 3}
    for name, value in (options | {"Smoothing": 10, "MshFileVersion": version, "Binary": binary}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def write_periodic(path, cells, version=4.1, binary=True, directions="xy", parametric=False):
    """A rectangle of 6 km by 4 km, whose sides are tied along `directions`. `cells` is "grid", "quads" or "mixed"."""
    gmsh.initialize()
    gmsh.model.occ.addRectangle(0, 0, 0, 6e3, 4e3)
    gmsh.model.occ.synchronize()
    for direction, image, source, x, y in ("x", 2, 4, 6e3, 0), ("y", 3, 1, 0, 4e3):
        if direction in directions:
            gmsh.model.mesh.setPeriodic(1, [image], [source], [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1])
    if cells == "grid":
        for curve, count in enumerate([5, 4, 5, 4], 1):
            gmsh.model.mesh.setTransfiniteCurve(curve, count + 1)
        gmsh.model.mesh.setTransfiniteSurface(1)
    size = 1300 if cells == "mixed" else 1000
    options = {"MeshSizeMin": size, "MeshSizeMax": size, "Algorithm": 5, "RecombineAll": 1}
    options |= {"RecombinationAlgorithm": 0 if cells == "mixed" else 3, "SaveParametric": parametric}
    for name, value in (options | {"Smoothing": 10, "MshFileVersion": version, "Binary": binary}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def write_wedge(path):
    """A quarter of a disc in triangles, whose straight sides are tied by a rotation."""
    gmsh.initialize()
    shapes = gmsh.model.geo
    centre, east, north = (shapes.addPoint(x, y, 0, 0.4) for x, y in [(0, 0), (1, 0), (0, 1)])
    curves = [shapes.addLine(centre, east), shapes.addCircleArc(east, centre, north), -shapes.addLine(centre, north)]
    shapes.addPlaneSurface([shapes.addCurveLoop(curves)])
    shapes.synchronize()
    gmsh.model.mesh.setPeriodic(1, [3], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    folder = Path(sys.argv[0]).parent
    for version in 2.2, 4.1:
        for kind in "text", "binary":
            write(folder / f"disc-{version}-{kind}.msh", "disc", 0.15, version, kind == "binary")
            write_periodic(folder / f"periodic-{version}-{kind}.msh", "grid", version, kind == "binary")
            name = f"parametric-{version}-{kind}.msh"
            write_periodic(folder / name, "grid", version, kind == "binary", directions="x", parametric=True)
    write_periodic(folder / "periodic-quads.msh", "quads")
    write_periodic(folder / "channel-mixed.msh", "mixed", 2.2, directions="x")
    write_wedge(folder / "wedge.msh")
    for n in 20, 40:
        write(folder / f"square-{n}.msh", "square", 1 / n)
