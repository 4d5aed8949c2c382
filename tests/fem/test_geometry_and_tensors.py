"""Tensor algebra and the cells' maps, against NumPy's linear algebra and elementary geometry."""

import jax
import numpy as np
import pytest
from common import shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.fem import tensors
from jaxdd.fem.geometry import Geometry


@pytest.mark.parametrize("dim", [2, 3])
def test_tensor_algebra(dim):
    rng = np.random.default_rng(0)
    a, (u, v) = rng.normal(size=(dim, dim, 4, 5)), rng.normal(size=(2, dim, 4, 5))
    matrices, trace = a.transpose(2, 3, 0, 1), np.trace(a)
    assert_allclose(tensors.dot(a, v), np.einsum("ijqc,jqc->iqc", a, v))
    assert_allclose(tensors.times(a, v), np.einsum("ijqc,jqc->iqc", a, v))
    assert_allclose(tensors.times(u, v), u * v)
    assert_allclose(tensors.outer(u, v)[0, 1], u[0] * v[1])
    assert_allclose(tensors.sym(a)[0, 1], (a[0, 1] + a[1, 0]) / 2)
    assert_allclose(tensors.skew(a)[0, 1], (a[0, 1] - a[1, 0]) / 2)
    assert_allclose(tensors.dev(a), a - np.multiply.outer(np.eye(dim), trace / dim))
    assert_allclose(tensors.magnitude(u), np.linalg.norm(u, axis=0))
    assert_allclose(tensors.determinant(a), np.linalg.det(matrices))
    assert_allclose(
        tensors.adjugate(a) / np.linalg.det(matrices), np.linalg.inv(matrices).transpose(2, 3, 0, 1)
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_components_span_the_symmetric_tensors_without_trace(dim):
    rng, count = np.random.default_rng(0), dim * (dim + 1) // 2 - 1
    components, a = rng.normal(size=(count, 1, 9)), rng.normal(size=(dim, dim, 1, 9))
    tensor = tensors.from_components(components, dim)
    assert_allclose(tensor, tensor.swapaxes(0, 1))
    assert_allclose(np.trace(tensor), 0, atol=1e-15)
    assert np.linalg.matrix_rank(tensor.reshape(dim**2, -1)) == count
    assert_allclose((tensors.against_components(a) * components).sum(0), (a * tensor).sum((0, 1)))


def test_a_magnitude_has_the_slope_zero_at_rest():
    slopes = jax.jit(jax.grad(lambda u: tensors.magnitude(u).sum()))(np.array([[[0.0, 3.0]], [[0.0, 4.0]]]))
    assert_allclose(slopes[:, 0], [[0, 0.6], [0, 0.8]])


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]], ids=["anticlockwise", "clockwise"])
def test_a_right_triangle(order):
    cell = Geometry.of(np.array([[1.0, 1.0], [5.0, 1.0], [1.0, 4.0]]), np.array(order)[:, None])
    assert_allclose(cell.volumes, 6)
    assert_allclose(cell.determinant, 12 if order[1] == 1 else -12)
    assert_allclose(cell.areas[order, 0], [5, 3, 4])
    assert_allclose(cell.heights[order, 0], [2.4, 4, 3])
    assert_allclose(cell.normals[:, order, 0].T, [[0.6, 0.8], [-1, 0], [0, -1]], atol=1e-15)


def test_the_faces_of_tetrahedra():
    mesh = shuffled(wobbled(jaxdd.box(2, 2, 2)))
    geometry, corners = Geometry.of(mesh.points, mesh.topology.cells.T), mesh.points[mesh.topology.cells]
    assert geometry.volumes.sum() == pytest.approx(1)
    for side in range(4):
        a, b, c = np.delete(corners, side, 1).swapaxes(0, 1)
        across = np.cross(b - a, c - a) / 2
        outward = across * np.sign((across * (a - corners[:, side])).sum(1, keepdims=True))
        assert_allclose((geometry.normals * geometry.areas)[:, side].T, outward, atol=1e-15)
    frames = np.concatenate([geometry.tangents, geometry.normals[None]])
    assert_allclose(np.einsum("aisc,bisc->scab", frames, frames) - np.eye(3), 0, atol=1e-14)
    shared = mesh.topology.facet_cells[:, 1] >= 0
    both = geometry.tangents[:, :, mesh.topology.facet_sides[shared], mesh.topology.facet_cells[shared]]
    assert_allclose(both[..., 0], both[..., 1], atol=1e-14)
    unit = np.eye(4, 3, -1).T[..., None]
    assert_allclose(geometry.points(unit), corners.T, atol=1e-15)
    assert_allclose(geometry.reference(corners.T) - unit, 0, atol=1e-14)
