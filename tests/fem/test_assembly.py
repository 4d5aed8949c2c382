"""Numbering, assembly and chunks, against textbook matrices and exact integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral, Recipe
from jaxdd.fem.basis import Basis, number
from jaxdd.fem.chunks import Gathered, map_cells
from jaxdd.fem.elements import Element
from jaxdd.fem.facets import Facets, by_side
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.jets import Cells, Operator
from jaxdd.fem.quadrature import facet_rule

OPERATORS = Operator("u", "u"), Operator("grad_u", "u", "gradient")
TRIANGLE = jaxdd.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
SQUARE, CUBE = shuffled(wobbled(jaxdd.rectangle(3, 3))), shuffled(wobbled(jaxdd.box(2, 2, 2)))


def basis_on(mesh, degree, family="lagrange"):
    blocks = number(mesh, {"u": Element(family, degree, mesh.dim)})
    return Basis(blocks, Geometry.of(mesh.points, mesh.topology.cells.T), 2 * degree)


def interpolated(basis, function):
    x = basis.geometry.points(basis["u"].element.points.T[..., None])
    return basis.interpolate("u", function(x)[None])[0]


def _whole(cells):
    return jnp.block([[cells.ss, cells.si], [cells.is_, cells.ii]])


def matrices(basis, integral, state=None):
    cells = Cells.of(basis, np.zeros(basis.size) if state is None else state, OPERATORS)
    return assembly.matrices(cells, [integral], Recipe(("u",), frozenset(), _whole), {})


def helmholtz(at, factors):
    return {"u": factors[0] * at.u, "grad_u": factors[1] * at.grad_u}


def test_the_mass_and_stiffness_matrices_of_a_quadratic_triangle():
    mass, stiffness = (
        matrices(basis_on(TRIANGLE, 2), Integral(helmholtz, factors[:, None, None], 4))[0]
        for factors in np.eye(2)
    )
    eye = np.eye(3)  # the vertices come first, and then the edge opposite each
    assert_allclose(360 * mass, np.block([[7 * eye - 1, -4 * eye], [-4 * eye, 16 * eye + 16]]), atol=1e-12)
    expected = [
        [6, 1, 1, 0, -4, -4],
        [1, 3, 0, 0, 0, -4],
        [1, 0, 3, 0, -4, 0],
        [0, 0, 0, 16, -8, -8],
        [-4, 0, -4, -8, 16, 0],
        [-4, -4, 0, -8, 0, 16],
    ]
    assert_allclose(6 * stiffness, expected, atol=1e-12)


def test_the_mass_matrix_of_one_side():
    integral = Integral(lambda at, _: {"u": at.u}, None, 2, on_facets=True, sides=np.array([0]))
    assert_allclose(
        matrices(basis_on(TRIANGLE, 1), integral)[0] * 6 / 2**0.5,
        [[0, 0, 0], [0, 2, 1], [0, 1, 2]],
        atol=1e-14,
    )


@pytest.mark.parametrize("pointwise", [True, False])
def test_a_nonlinear_form_and_its_derivative(pointwise):
    """∫ u ∂u/∂x v, with u = x² + y and v = y, and its derivative along w = xy."""
    basis = basis_on(SQUARE, 3)
    integral = Integral(lambda at, _: {"u": at.u * at.grad_u[:, 0]}, None, 5, pointwise=pointwise)
    u, v, w = (
        interpolated(basis, f) for f in (lambda x: x[0] ** 2 + x[1], lambda x: x[1], lambda x: x[0] * x[1])
    )
    residual = basis["u"].total(assembly.vectors(Cells.of(basis, u, OPERATORS), [integral])["u"])
    assert residual[0] @ v == pytest.approx(1 / 4 + 1 / 3)
    nodes = basis["u"].nodes
    assert np.einsum("ic,cij,jc", v[nodes], matrices(basis, integral, u), w[nodes]) == pytest.approx(
        1 / 3 + 1 / 4
    )


def test_the_divergence_theorem_holds_in_each_cell():
    cells = Cells.of(basis := basis_on(CUBE, 1), np.zeros(basis.size), OPERATORS)
    outflow = assembly.cell_integrals(cells, Integral(lambda at, _: at.x[0] ** 2 * at.n[0], None, 2, True))
    assert_allclose(outflow, 2 * CUBE.centroids[:, 0] * CUBE.volumes)


@pytest.mark.parametrize("family", ["lagrange", "raviart_thomas"])
@pytest.mark.parametrize(
    "mesh", [SQUARE, CUBE, CUBE.periodic("left", "right")], ids=["square", "cube", "periodic"]
)
def test_any_state_is_continuous_across_facets(mesh, family):
    basis, facets = basis_on(mesh, 3, family), Facets.of(mesh)
    state = np.random.default_rng(0).normal(size=basis.size)
    values = by_side(basis.evaluate(state, "u", points=facet_rule(mesh.dim, 3).points), mesh.dim)[0]
    if family == "raviart_thomas":
        values = (values * basis.geometry.normals[:, None]).sum(0)
    beyond = facets.across(values) * (1 if family == "lagrange" else -1)
    assert facets.interior.sum() == (mesh.dim + 1) * len(mesh.cells) - len(mesh.topology.boundary)
    assert_allclose(values[:, facets.interior], beyond[:, facets.interior], atol=1e-9)


def test_the_number_of_nodes_and_piolas_map():
    assert basis_on(SQUARE, 3).size == 10**2 and basis_on(CUBE.periodic("left", "right"), 2).size == 4 * 5**2
    basis = basis_on(CUBE, 2, "raviart_thomas")
    state, x = interpolated(basis, lambda x: x * x[1]), basis.geometry.points(basis.rule.points.T[..., None])
    assert_allclose(basis.evaluate(state, "u")[0], x * x[1], atol=1e-13)
    assert_allclose(basis.integrate(basis.evaluate(state, "u", "divergence")).sum(), 2)


def _kernel(own, common, gathered):
    return own * common + gathered


@pytest.mark.parametrize("cells", [1, 3, 8, 11])
def test_chunks_give_what_all_cells_at_once_would(cells):
    rng = np.random.default_rng(0)
    own, table, indices = rng.normal(size=(2, cells)), rng.normal(size=(2, 5)), rng.integers(5, size=cells)

    def chunked(own):
        return map_cells(_kernel, (own, np.array([[2.0], [3.0]]), Gathered(table, indices)), cells, 4)

    assert_allclose(chunked(own), own * [[2], [3]] + table[:, indices])
    # In a program the last chunk overlaps the one before, and those cells must not count twice.
    total, slopes = jax.jit(jax.value_and_grad(lambda own: chunked(own).sum()))(own)
    assert_allclose(total, chunked(own).sum())
    assert_allclose(slopes, np.broadcast_to([[2], [3]], own.shape))
