"""VTU files, read back and evaluated by VTK itself."""

import dataclasses

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from common import SPACE, cavity, shuffled
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import jaxdd
from jaxdd.results.states import no_solution, with_state

FIELDS = ("velocity", "pressure", "temperature", "concentration", "stress", "strain")


def rough(mesh, order=1, flow="pseudostress", moved=False):
    """Random unknowns: every field has its full degree, and the discontinuous ones jump."""
    space, rng = jaxdd.Space(mesh, order, flow=flow), np.random.default_rng(order)
    space = space.moved(mesh.points * (1 + mesh.points[:, 1:2] * np.eye(mesh.dim)[1])) if moved else space
    plain = with_state(space, np.zeros(space.tables.size))
    noise = {
        n: rng.normal(size=getattr(plain.values, n).shape) for n in ("state", "hydrostatic", "viscosity")
    }
    return dataclasses.replace(plain, time=0.25, values=dataclasses.replace(plain.values, **noise))


def read(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def point_data(grid, name, shape):
    values = vtk_to_numpy(grid.GetPointData().GetArray(name)).reshape(-1, *(3 for _ in shape))
    return values[:, *map(slice, shape)]


@pytest.mark.parametrize(
    ("dim", "order", "flow"),
    [
        (2, 1, "pseudostress"),
        (2, 4, "conservative"),
        (3, 0, "darcy"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (2, 0, "pseudostress"),
                (2, 3, "darcy"),
                (3, 2, "conservative"),
                (3, 4, "pseudostress"),
            ]
        ),
    ],
)
def test_vtk_interpolates_every_field_exactly(tmp_path, dim, order, flow):
    mesh = shuffled(SPACE.mesh if dim == 2 else jaxdd.box(2, 1, 1)).periodic("left", "right")
    solution = rough(mesh, order, flow, moved=True)
    solution.write(tmp_path / "rough.vtu")
    grid, rng = read(tmp_path / "rough.vtu"), np.random.default_rng(0)
    assert grid.GetNumberOfCells() == len(mesh.cells)

    cells, points, nodes, weights = np.arange(len(mesh.cells)).repeat(3), [], [], []
    for number in cells:
        cell, barycentric = grid.GetCell(number), rng.dirichlet(np.ones(dim + 1))
        x, shape = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), np.pad(barycentric[1:], (0, 3 - dim)), x, shape)
        corners = vtk_to_numpy(cell.GetPoints().GetData())[: dim + 1]
        np.testing.assert_allclose(x, barycentric @ corners, atol=1e-12)
        assert np.linalg.det((corners[1:] - corners[0])[:, :dim]) > 0
        points.append(x[:dim]), weights.append(shape)
        nodes.append([cell.GetPointId(node) for node in range(len(shape))])

    assert (solution.space.locate(np.array(points)) == cells).all()
    for name in FIELDS:
        field = getattr(solution, name)
        found = np.einsum("pn,pn...->p...", weights, point_data(grid, name, field.shape)[nodes])
        expected = np.asarray(field.in_cells(cells, np.array(points)))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * abs(expected).max(), err_msg=name)


def test_vtk_probes_equal_ours(tmp_path):
    solution = jaxdd.solve(SPACE, cavity())
    solution.write(tmp_path / "cavity.vtu")
    points = np.random.default_rng(0).random((50, 2))
    cloud, probe = vtkPolyData(), vtkProbeFilter()
    cloud.SetPoints(vtkPoints())
    cloud.GetPoints().SetData(numpy_to_vtk(np.pad(points, [(0, 0), (0, 1)]), deep=True))
    probe.SetInputData(cloud)
    probe.SetSourceData(read(tmp_path / "cavity.vtu"))
    probe.SetComputeTolerance(False)
    probe.SetTolerance(1e-10)
    probe.Update()
    for name in ("velocity", "pressure"):
        field = getattr(solution, name)
        np.testing.assert_allclose(point_data(probe.GetOutput(), name, field.shape), field(points), atol=1e-8)


def test_regions_and_time_are_written_whatever_their_names(tmp_path):
    regions = {"clay": [0, 3], '<sand> & "grès"': [3, 4, 31], "bell\x07": [1]}
    rough(jaxdd.Mesh(SPACE.mesh.points, SPACE.mesh.cells, regions=regions)).write(tmp_path / "a" / "b.vtu")
    grid = read(tmp_path / "a" / "b.vtu")
    for name, cells in regions.items():
        mask = grid.GetCellData().GetArray("region:" + name.replace("\x07", r"\x07"))
        assert np.flatnonzero(vtk_to_numpy(mask)).tolist() == cells
    assert grid.GetFieldData().GetArray("TimeValue").GetValue(0) == 0.25
    assert set(meshio.read(tmp_path / "a" / "b.vtu").point_data) == set(FIELDS)


def test_large_arrays_are_written_in_pieces(tmp_path, monkeypatch):
    solution = rough(SPACE.mesh)
    solution.write(tmp_path / "whole.vtu")
    monkeypatch.setattr("jaxdd.io.export._BLOCK", 480)  # divides some arrays, and not others
    solution.write(tmp_path / "pieces.vtu")
    whole, pieces = read(tmp_path / "whole.vtu"), read(tmp_path / "pieces.vtu")
    for name, shape in {"stress": (3, 3), "pressure": ()}.items():
        np.testing.assert_allclose(point_data(pieces, name, shape), point_data(whole, name, shape), atol=1e-9)


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"must end in \.vtu"):
        rough(SPACE.mesh).write(tmp_path / "result.xdmf")


@pytest.mark.parametrize("method", ["write", "save", "plot"])
def test_solutions_without_numbers_are_refused(tmp_path, method):
    def use(solution):
        getattr(solution, method)("temperature" if method == "plot" else tmp_path / "out.vtu")

    good = rough(SPACE.mesh)
    with pytest.raises(ValueError, match=f"{method} needs a solution that converged.*earlier time step"):
        use(no_solution(SPACE))
    with pytest.raises(ValueError, match="NaN or infinity"):
        use(with_state(good.space, good.values.state * np.nan))
    with pytest.raises(ValueError, match=r"not a batch of shape \(2,\)"):
        use(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), good))
    with pytest.raises(TypeError, match="under jit, grad or vmap"):
        jax.jit(use)(good)
    with pytest.raises(TypeError, match="under jit, grad or vmap"):
        jax.grad(lambda state: use(with_state(good.space, state)))(jnp.asarray(good.values.state))
    assert not list(tmp_path.iterdir())
