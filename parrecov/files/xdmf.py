"""An XDMF index of the snapshots, for ParaView."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py

from ..pictures.sections import fields_in
from ..runtime.console import say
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


def _add_data(parent: Element, dataset: Any, shape: tuple[int, ...] | None = None) -> None:
    """Refer to the h5py `dataset`, with its own shape or another."""
    kind = "Int" if dataset.dtype.kind == "i" else "Float"
    sizes = " ".join(map(str, shape or dataset.shape))
    item = SubElement(parent, "DataItem", Dimensions=sizes, NumberType=kind, Precision="8", Format="HDF")
    item.text = f"snapshots/{Path(dataset.file.filename).name}:{dataset.name}"  # Relative, so that the folder can move.


def _add_grid(parent: Element, file: Any, mesh: Any, axes: tuple[str, ...], shape: str) -> Element:
    """The grid of the variables along `axes`. `mesh` is the open mesh file, or empty."""
    grid = SubElement(parent, "Grid", Name=", ".join(axes[::-1]), GridType="Uniform")
    key = ".".join(axes)
    if "cell" in axes:
        cells = mesh[f"cells.{key}"]
        count, corners = cells.shape
        kind = "Hexahedron" if corners == 8 else "Quadrilateral"
        _add_data(SubElement(grid, "Topology", TopologyType=kind, NumberOfElements=str(count)), cells)
    else:
        SubElement(grid, "Topology", TopologyType="3DSMesh" if "terrain" in file else "3DRectMesh", Dimensions=shape)
    if "cell" in axes or "terrain" in file:
        _add_data(SubElement(grid, "Geometry", GeometryType="XYZ"), mesh[f"points.{key}"])
        return grid
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for axis in axes[::-1]:
        _add_data(geometry, file[axis])
    if len(axes) == 2:  # A slice lies in ParaView's x-y plane.
        SubElement(geometry, "DataItem", Dimensions="1", NumberType="Float", Format="XML").text = "0"
    return grid


def _describe(snapshot: Path) -> bytes:
    """One grid for each staggering."""
    collection = Element("Grid", Name=snapshot.stem, GridType="Collection", CollectionType="Spatial")
    grids: dict[tuple[str, ...], Element] = {}
    mesh_path = snapshot.parents[1] / MESH_FILE
    with (
        h5py.File(snapshot, "r", locking=False) as file,
        h5py.File(mesh_path, "r", locking=False) if mesh_path.exists() else contextlib.nullcontext({}) as mesh,
    ):
        SubElement(collection, "Time", Value=repr(float(file["time"][0])))
        for name, (_time, *in_space) in fields_in(file).items():
            axes = tuple(in_space)
            variable = file[name]
            shape = (variable.size,) if "cell" in axes else variable.shape[-3:]
            if axes not in grids:
                grids[axes] = _add_grid(collection, file, mesh, axes, " ".join(map(str, shape)))
            centre = "Cell" if "cell" in axes else "Node"
            _add_data(SubElement(grids[axes], "Attribute", Name=name, Center=centre), variable, shape)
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
                except Exception:  # h5py reports damage as almost any exception.
                    say(f"warning: '{snapshot}' cannot be read, so {NAME} leaves it out.")
                else:
                    stream.write(entry)
            stream.write(_TAIL)
