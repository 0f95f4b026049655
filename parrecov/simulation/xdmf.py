"""An XDMF index of the snapshots, for ParaView."""

import os
import shutil
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py

from ..version import FORMAT_VERSION
from .folder import RunFolder
from .progress import say

NAME = "snapshots.xdmf"
_HEAD = f"""<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="2.0">
<Information Name="format_version" Value="{FORMAT_VERSION}"/>
<Domain>
<Grid Name="snapshots" GridType="Collection" CollectionType="Temporal">
""".encode()
_TAIL = b"</Grid>\n</Domain>\n</Xdmf>\n"


def _add_data(parent: Element, snapshot: Path, dataset: Any) -> None:
    shape = " ".join(map(str, dataset.shape))
    item = SubElement(parent, "DataItem", Dimensions=shape, NumberType="Float", Precision="8", Format="HDF")
    item.text = f"snapshots/{snapshot.name}:{dataset.name}"  # Relative, so that the folder can move.


def _describe(snapshot: Path) -> bytes:
    """One grid of points for each staggering. The slice lies in ParaView's x-y plane."""
    collection = Element("Grid", Name=snapshot.stem, GridType="Collection", CollectionType="Spatial")
    grids: dict[tuple[str, ...], Element] = {}
    with h5py.File(snapshot, "r", locking=False) as file:
        SubElement(collection, "Time", Value=repr(float(file["time"][0])))
        for name, variable in file.items():
            if variable.ndim == 1:  # a coordinate
                continue
            axes = tuple(dimension[0].name.lstrip("/") for dimension in variable.dims)[:0:-1]
            if axes not in grids:
                grid = grids[axes] = SubElement(collection, "Grid", Name=", ".join(axes), GridType="Uniform")
                SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=" ".join(map(str, variable.shape)))
                geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
                for axis in axes:
                    _add_data(geometry, snapshot, file[axis])
                SubElement(geometry, "DataItem", Dimensions="1", NumberType="Float", Format="XML").text = "0"
            _add_data(SubElement(grids[axes], "Attribute", Name=name, Center="Node"), snapshot, variable)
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
