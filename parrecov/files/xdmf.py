"""An XDMF index of the snapshots, for ParaView."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from ..pictures.sections import fields_in
from ..runtime.console import say
from ..runtime.reading import cause, open_hdf5
from ..version import FORMAT_VERSION, MESH_FILE
from .folder import RunFolder

NAME = "snapshots.xdmf"
_HEAD = f"""<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="2.0">
<Information Name="format_version" Value="{FORMAT_VERSION}"/>
<Domain>
<Grid Name="snapshots" GridType="Collection" CollectionType="Temporal">
""".encode()
_TAIL = b"</Grid>\n</Domain>\n</Xdmf>\n"


def _words(shape: tuple[int, ...]) -> str:
    return " ".join(map(str, shape))


def _add_data(parent: Element, file_name: str, dataset: Any, shape: tuple[int, ...] | None = None) -> None:
    """Refer to the h5py `dataset` in that file, with its own shape or another."""
    kind = "Int" if dataset.dtype.kind == "i" else "Float"
    shape, numbers = shape or dataset.shape, {"NumberType": kind, "Precision": str(dataset.dtype.itemsize)}
    if len(shape) != dataset.ndim > 3:
        # To thin out a box, VTK needs its true shape. So take the one time as a slab: its starts, strides and counts.
        parent = SubElement(parent, "DataItem", numbers, ItemType="HyperSlab", Dimensions=_words(shape))
        slab = SubElement(parent, "DataItem", Dimensions="3 4", NumberType="Int", Format="XML")
        slab.text, shape = f"0 0 0 0 1 1 1 1 {_words(dataset.shape)}", dataset.shape
    item = SubElement(parent, "DataItem", numbers, Dimensions=_words(shape), Format="HDF")
    item.text = f"{file_name}:{dataset.name}"  # Relative, so that the folder can move.


def _add_grid(parent: Element, file_name: str, file: Any, mesh: Any, axes: tuple[str, ...], shape: str) -> Element:
    """The grid of the variables along `axes`. `mesh` is the open mesh file, or empty."""
    grid = SubElement(parent, "Grid", Name=", ".join(axes[::-1]), GridType="Uniform")
    key = ".".join(axes)
    if "cell" in axes:
        cells = mesh[f"cells.{key}"]
        count, corners = cells.shape
        kind = "Hexahedron" if corners == 8 else "Quadrilateral"
        _add_data(SubElement(grid, "Topology", TopologyType=kind, NumberOfElements=str(count)), MESH_FILE, cells)
    else:
        SubElement(grid, "Topology", TopologyType="3DSMesh" if "terrain" in file else "3DRectMesh", Dimensions=shape)
    if "cell" in axes or "terrain" in file:
        _add_data(SubElement(grid, "Geometry", GeometryType="XYZ"), MESH_FILE, mesh[f"points.{key}"])
        return grid
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for axis in axes[::-1]:
        _add_data(geometry, file_name, file[axis])
    if len(axes) == 2:  # A slice lies in ParaView's x-y plane.
        SubElement(geometry, "DataItem", Dimensions="1", NumberType="Float", Format="XML").text = "0"
    return grid


def _describe(snapshot: Path) -> bytes:
    """One grid for each staggering."""
    collection = Element("Grid", Name=snapshot.stem, GridType="Collection", CollectionType="Spatial")
    grids: dict[tuple[str, ...], Element] = {}
    mesh_path, file_name = snapshot.parents[1] / MESH_FILE, f"snapshots/{snapshot.name}"
    with open_hdf5(snapshot) as file, contextlib.ExitStack() as stack:
        mesh = stack.enter_context(open_hdf5(mesh_path)) if mesh_path.exists() else {}
        SubElement(collection, "Time", Value=repr(float(file["time"][0])))
        for name, (_time, *in_space) in fields_in(file).items():
            axes = tuple(in_space)
            if "z" in file and not axes[0].startswith("z"):  # What lies on the ground has no grid here.
                continue
            variable = file[name]
            shape = (variable.size,) if "cell" in axes else variable.shape[-3:]
            if axes not in grids:
                grids[axes] = _add_grid(collection, file_name, file, mesh, axes, _words(shape))
            centre = "Cell" if "cell" in axes else "Node"
            _add_data(SubElement(grids[axes], "Attribute", Name=name, Center=centre), file_name, variable, shape)
    return ElementTree.tostring(collection) + b"\n"


def write_index(folder: RunFolder, snapshots: list[Path], *, append: bool) -> None:
    """Index `snapshots`, after those in the index if `append`. For rank 0."""
    with folder.replacing(NAME) as draft:
        if append and (folder.path / NAME).exists():
            shutil.copyfile(folder.path / NAME, draft)
        else:
            draft.write_bytes(_HEAD + _TAIL)
        with draft.open("r+b") as stream:
            stream.seek(-len(_TAIL), os.SEEK_END)
            for snapshot in snapshots:
                try:
                    entry = _describe(snapshot)
                except Exception as error:  # h5py reports damage as almost any exception.
                    say(f"warning: '{snapshot}' cannot be read ({cause(error)}), so {NAME} leaves it out.")
                else:
                    stream.write(entry)
            stream.write(_TAIL)
