"""Values on walls, the search for points, and fluxes through interfaces, against exact values."""

import jax
import numpy as np
import pytest
from common import shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.fem import probes
from jaxdd.fem.basis import Basis, number
from jaxdd.fem.boundary import Boundary, Neighbours, node_shares
from jaxdd.fem.elements import Element
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.interfaces import Interfaces

SQUARE, CUBE = shuffled(wobbled(jaxdd.rectangle(4, 4))), shuffled(wobbled(jaxdd.box(2, 2, 2)))


def walls_of(mesh, degree):
    """With the place of each node."""
    topology, element = mesh.topology, Element("lagrange", degree, mesh.dim)
    basis = Basis(number(mesh, {"u": element}), Geometry.of(mesh.points, topology.cells.T), 2 * degree)
    nodes = basis["u"].average(basis.geometry.points(element.points.T[..., None]))
    return Boundary.of(basis, topology.boundary_cells, topology.boundary_sides), nodes


@pytest.mark.parametrize("mesh", [SQUARE, CUBE], ids=["square", "cube"])
def test_walls_integrate_and_interpolate_polynomials(mesh):
    walls, x = walls_of(mesh, 2)
    assert walls.areas.sum() == pytest.approx(2 * mesh.dim)
    assert (walls.weights * walls.points[0] ** 3 * walls.points[1] * walls.normals[0]).sum() == pytest.approx(
        0.5
    )
    shares = node_shares(walls.basis["u"], walls.sides, [np.arange(len(walls.cells))])
    values = 1 + walls.points[:1] * walls.points[1]
    nodes, on_wall = walls.interpolate("u", values, shares[None]), abs(x - 0.5).max(0) > 0.499
    assert_allclose(nodes[0], on_wall * (1 + x[0] * x[1]), atol=1e-13)
    assert_allclose(walls.evaluate("u", nodes), values)


def test_wall_values_are_projections_and_a_corner_goes_to_the_first_wall():
    """On an interval of length h, the line nearest to y² lies h²/6 below it at both ends."""
    walls, (x, y) = walls_of(SQUARE, 1)
    left, top = SQUARE.boundary_facets("left"), SQUARE.boundary_facets("top")
    values = np.where(np.isin(np.arange(len(walls.cells)), left), walls.points[1] ** 2, 7.0)
    nodes = walls.interpolate(
        "u", values[None], node_shares(walls.basis["u"], walls.sides, [left, top])[None]
    )
    assert_allclose(nodes[0], np.where(x < 1e-9, y**2 - 1 / 96, 7.0 * (y > 0.999)), atol=1e-13)


def test_normals_are_exact_on_an_uneven_circle_and_sharp_at_a_corner():
    ring = jaxdd.annulus(1, 24)
    z = ring.points @ [1, 1j]
    z = z * np.exp(0.3j * np.sin(np.angle(z)))
    for mesh in (jaxdd.Mesh(np.stack([z.real, z.imag], 1), ring.cells), SQUARE):
        walls, _ = walls_of(mesh, 1)
        normals = walls.vertex_normals(Neighbours.of(walls.basis["u"].nodes, walls.sides))
        radii = np.linalg.norm(walls.corners, axis=0)
        radial = walls.corners / np.maximum(radii, 1e-9) * np.where(radii > 0.99, 1, -1)
        assert_allclose(normals - (walls.normals if mesh is SQUARE else radial), 0, atol=1e-13)


@pytest.mark.parametrize(
    "mesh",
    [jaxdd.annulus(3, 12), jaxdd.rectangle(9, 9, upper=(100, 1), grading=0.9), CUBE],
    ids=["hole", "thin", "cube"],
)
def test_the_locator_agrees_with_trying_every_cell(mesh):
    low, extent = mesh.points.min(0), np.ptp(mesh.points, axis=0)
    points = low + extent * np.random.default_rng(0).uniform(-0.1, 1.1, (300, mesh.dim))
    corners = np.insert(mesh.points[mesh.cells], 0, 1, axis=2).swapaxes(1, 2)
    holds = np.linalg.solve(corners, np.insert(points, 0, 1, axis=1).T[None]).min(1) > 0
    expected = np.where(holds.any(0), holds.argmax(0), probes.OUTSIDE)
    assert 50 < (expected == probes.OUTSIDE).sum() < 250
    data = mesh.points, mesh.cells.T, np.zeros(mesh.cells.T.shape)
    locator = probes.Locator(*data)
    for find in (locator, jax.jit(locator.traced), jax.jit(lambda points: probes.locate(*data, points))):
        assert np.array_equal(find(points), expected)
    around = probes.touching(Geometry.of(*data[:2]), data[2], mesh.points[5][:, None])
    assert np.array_equal(around, (mesh.cells == 5).any(1))


def test_a_point_beyond_a_wall():
    points, vertices = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.array([[0, 1, 2], [1, 2, 3]]).T
    locator = probes.Locator(points, vertices, np.array([[0, 0], [0, 0], [0.1, 0]]))  # the floor is curved
    beyond = np.array([[0.5, -0.05], [0.5, -0.15], [1.05, 0.5]])
    assert locator(beyond).tolist() == [0, probes.OUTSIDE, probes.OUTSIDE]
    assert locator(beyond, nearest=True).tolist() == [0, 0, 1]
    back = probes.within(Geometry.of(points, vertices[:, :1]), beyond[0][:, None, None])
    assert_allclose(back.ravel(), [0.5 / 1.05, 0])


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_flux_through_an_interface_follows_from_the_residuals_whatever_the_estimates(noise):
    """A uniform flux q crosses two layers. The residual of a hat function is then ∫ q·∇ψ."""
    mesh, q = jaxdd.rectangle(4, 2), np.array([0.7, 2.0])
    line = np.flatnonzero(mesh.points[:, 1] == 0.5)
    mesh = jaxdd.Mesh(
        mesh.points, mesh.cells, mesh.boundaries, interfaces={"middle": np.c_[line[:-1], line[1:]]}
    )
    walls, _ = walls_of(mesh, 1)
    (block,) = number(mesh, {"u": Element("lagrange", 1, 2)})
    interfaces, on_side = Interfaces.of(mesh, block), block.element.on_side
    corners = np.insert(mesh.points[mesh.topology.cells], 0, 1, axis=2)
    residuals = (q @ np.linalg.inv(corners)[:, 1:]).T * mesh.volumes
    through_walls = on_side[walls.sides].T * (q @ walls.normals[:, 0]) * walls.areas / 2
    upwards = np.where(mesh.centroids[interfaces.cells, 1] < 0.5, 1, -1)
    exact = on_side[interfaces.sides].transpose(2, 0, 1) * upwards * q[1] / 8
    estimates = exact * (1 + noise * np.random.default_rng(0).normal(size=exact.shape))
    found = interfaces.inflow(
        estimates[None], np.ones((1, 2, 4)), residuals[None, :, interfaces.nearby], through_walls[None]
    )[0]
    nodes = block.nodes[:, interfaces.cells[0]].ravel()
    assert_allclose(
        *(np.bincount(nodes, (each * upwards[0]).ravel()) for each in (found, exact[:, 0])), atol=1e-14
    )
    assert np.allclose(found, exact[:, 0]) == (not noise)
