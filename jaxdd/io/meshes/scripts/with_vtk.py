"""Pickle the arrays of each piece or block of a file. Arguments: VTK's reader, the source and the target."""

import pickle
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet
from vtkmodules.vtkFiltersCore import vtkAppendFilter

# Cells whose faces the file does not list: prisms with five and six sides, and convex sets of points.
_IRREGULAR = [15, 16, 41]
_CONVEX_SET, _POLYHEDRON = 41, 42
# What a reader has to be asked for.
_READ_ALL = ["Scalars", "Vectors", "Normals", "Tensors", "Fields", "Variables"]


def pieces(reader: Any) -> Iterator[tuple[str, Any]]:
    reader.UpdateInformation()
    unstructured = reader.IsA("vtkXMLUnstructuredDataReader") or reader.IsA("vtkXMLPUnstructuredDataReader")
    count = reader.GetNumberOfPieces() if unstructured else 1
    for piece in range(count):
        reader.UpdatePiece(piece, count, 0)
        yield from blocks(reader.GetOutputDataObject(0), "")


def fluent_zones(reader: Any) -> Iterator[tuple[str, Any]]:
    """Each zone by name, in two passes: while zones of cells are selected, VTK gives cells for faces."""
    reader.UpdateInformation()
    selection = reader.GetZoneSectionSelection()
    zones = [selection.GetArrayName(index) for index in range(selection.GetNumberOfArrays())]
    for of_cells in (True, False):
        for zone in zones:
            selection.SetArraySetting(zone, zone.endswith((":fluid", ":solid")) == of_cells)
        reader.Update()
        for zone, data in blocks(reader.GetOutputDataObject(0), ""):
            if not zone.endswith(":interior"):
                yield zone.rpartition(":")[0], data


def blocks(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    if data is not None and data.IsA("vtkMultiBlockDataSet"):
        for index in range(data.GetNumberOfBlocks()):
            own = data.GetMetaData(index).Get(vtkCompositeDataSet.NAME())
            yield from blocks(data.GetBlock(index), own or name)
    elif data is not None and data.IsA("vtkPartitionedDataSet"):
        for index in range(data.GetNumberOfPartitions()):
            yield from blocks(data.GetPartition(index), name)
    elif data is not None and data.IsA("vtkDataSet") and data.GetNumberOfCells():
        yield name, data


def arrays(data: Any) -> dict[str, Any]:
    found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {array.GetName(): vtk_to_numpy(array).copy() for array in found if array.GetName()}


def lists(cells: Any) -> list[Any]:
    """The offsets and entries of a vtkCellArray."""
    parts = [] if cells is None else [cells.GetOffsetsArray(), cells.GetConnectivityArray()]
    return [vtk_to_numpy(part).copy() for part in parts]


def ids(cell: Any) -> Any:
    return np.array([cell.GetPointId(corner) for corner in range(cell.GetNumberOfPoints())])


def hull(x: Any) -> Iterator[Any]:
    """The polygonal faces of a convex hull. VTK would triangulate them, unlike the neighbouring cells."""
    x = (x - x.mean(axis=0)) / np.ptp(x, axis=0)
    planes = import_module("scipy.spatial").ConvexHull(x).equations
    for on in np.unique(abs(planes[:, :3] @ x.T + planes[:, 3:]) < 1e-6, axis=0):
        around = x[on] - x[on].mean(axis=0)
        yield np.flatnonzero(on)[np.argsort(np.arctan2(*np.linalg.svd(around)[2][:2] @ around.T))]


def polyhedra(grid: Any, types: Any) -> dict[str, list[Any]]:
    """The faces of each cell, and the points of each face. Only true polyhedra have them as arrays."""
    if not np.isin(types, _IRREGULAR).any():
        return {
            "polyhedra": lists(grid.GetPolyhedronFaceLocations()),
            "faces": lists(grid.GetPolyhedronFaces()),
        }
    counts, faces = np.zeros(len(types), int), []
    for index in np.flatnonzero(np.isin(types, [*_IRREGULAR, _POLYHEDRON])):
        cell = grid.GetCell(index)
        if types[index] == _CONVEX_SET:
            own = [ids(cell)[ring] for ring in hull(vtk_to_numpy(cell.GetPoints().GetData()))]
        else:
            own = [ids(cell.GetFace(face)) for face in range(cell.GetNumberOfFaces())]
        counts[index] = len(own)
        faces += own
    return {
        "polyhedra": [np.cumsum([0, *counts]), np.arange(len(faces))],
        "faces": [np.cumsum([0, *map(len, faces)]), np.concatenate(faces)],
    }


def unpacked(name: str, data: Any) -> dict[str, Any]:
    unstructured = vtkAppendFilter()
    unstructured.SetInputData(data)
    unstructured.Update()
    grid = unstructured.GetOutput()
    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), int)
    return {
        "name": name,
        "points": vtk_to_numpy(grid.GetPoints().GetData()).copy(),
        "types": types,
        "cells": lists(grid.GetCells()),
        **polyhedra(grid, types),
        "cell_data": arrays(grid.GetCellData()),
        "point_data": arrays(grid.GetPointData()),
    }


def convert(kind: str, source: str, target: str) -> None:
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(log := vtkStringOutputWindow())
    module, name = kind.split(".")
    reader = getattr(import_module(f"vtkmodules.{module}"), name)()
    (reader.SetCaseFileName if "EnSight" in name else reader.SetFileName)(source)
    for request in _READ_ALL:
        if hasattr(reader, f"SetReadAll{request}"):
            getattr(reader, f"SetReadAll{request}")(True)

    def remarks() -> str:
        """VTK reports faults only in its log, and those of legacy files only as warnings."""
        said = " ".join(re.sub(r"(?m)^.*, line \d+$|vtk\w+ \(\w+\):", "", log.GetOutput()).split())[:300]
        if re.search(r"(?i)error|unexpected", log.GetOutput()):
            sys.exit(said.partition(" Algorithm ")[0])
        return said

    found = []
    for block in fluent_zones(reader) if "FLUENT" in name else pieces(reader):
        remarks()
        found.append(unpacked(*block))
    print(remarks(), file=sys.stderr)
    Path(target).write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    convert(*sys.argv[1:])
