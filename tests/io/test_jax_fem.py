"""Conversions to and from JAX-FEM, and our transport operator against its assembly."""

import importlib
import logging
import os
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import SPACE, cavity, shuffled

import jaxdd
from jaxdd.jax_fem import from_mesh, from_nodes, location, to_mesh, to_nodes
from jaxdd.problem.discretization import discretize
from jaxdd.problem.setup import Setup
from jaxdd.results.states import from_fields, with_state

slow = pytest.mark.slow
MESHES = {2: shuffled(SPACE.mesh), 3: shuffled(jaxdd.box(2, 1, 2, grading=0.2))}
DIFFUSIVITY = np.array([[1.0, 0.2], [0.1, 0.5]])


@pytest.fixture(scope="module", autouse=True)
def fem():
    with np.printoptions():  # importing JAX-FEM changes them
        try:
            problem = importlib.import_module("jax_fem.problem")
        except (ImportError, OSError) as error:
            if os.environ.get("CI"):
                raise
            pytest.skip(f"JAX-FEM is not installed: {error}")
    logging.getLogger("jax_fem").setLevel(logging.WARNING)
    return problem


def quadrature(fem, order):
    """JAX-FEM 0.0.12 renamed this argument."""
    return {"quadrature_order" if hasattr(fem.Problem, "quadrature_order") else "gauss_order": order}


def element(fem, mesh, conditions=None):
    dim = mesh.points.shape[1]
    return fem.FiniteElement(mesh, 1, dim, mesh.ele_type, dirichlet_bc_info=conditions, **quadrature(fem, 3))


def bricks(fem, dim):
    """JAX-FEM's own quadrilaterals or hexahedra, bent so that none is a parallelepiped."""
    from jax_fem.generate_mesh import box_mesh, rectangle_mesh

    made = rectangle_mesh(4, 3, 1.0, 1.0) if dim == 2 else box_mesh(3, 2, 2, 1.0, 1.0, 1.0)
    points = made.points + 0.3 * made.points * (1 - made.points) * np.roll(made.points, 1, axis=1)
    return fem.Mesh(points, made.cells[0].data, "QUAD4" if dim == 2 else "HEX8")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_meshes_convert_both_ways(fem, dim, degree):
    ours = MESHES[dim]
    padded = np.vstack([np.full(dim, 9.0), ours.points])  # with a point that no cell uses
    ours = jaxdd.Mesh(padded, ours.cells + 1, {name: f + 1 for name, f in ours.boundaries.items()})
    theirs = to_mesh(ours, degree=degree)
    cells = element(fem, theirs, [[location(ours, "top")], [0], [lambda point: 0.0]])
    assert len(theirs.points) == len(np.unique(theirs.cells))
    # A misplaced node would bend the cell, and an inverted cell would have a negative volume.
    np.testing.assert_allclose(
        cells.get_shape_grads()[1], ours.volumes[:, None] * cells.quad_weights / cells.quad_weights.sum()
    )
    np.testing.assert_array_equal(cells.node_inds_list[0], np.flatnonzero(theirs.points[:, -1] == 1))
    back = from_mesh(theirs)
    np.testing.assert_allclose(back.points[back.cells].mean(1), ours.points[ours.cells].mean(1))


def test_a_periodic_mesh_is_cut_open(fem):
    mesh = MESHES[2].periodic("left", "right")
    theirs = to_mesh(mesh, degree=2)
    np.testing.assert_array_equal(theirs.points, to_mesh(MESHES[2], degree=2).points)
    cells = element(
        fem, theirs, [[location(mesh, "right"), location(mesh, "top")], [0, 0], [lambda x: 0.0] * 2]
    )
    for axis, nodes in enumerate(cells.node_inds_list):
        np.testing.assert_array_equal(nodes, np.flatnonzero(theirs.points[:, axis] == 1))
    space = jaxdd.Space(mesh, flow="darcy")
    velocity = from_fields(space, {"velocity": lambda x: (x[1] ** 2, 1.0)}, "shear").velocity
    np.testing.assert_allclose(to_nodes(velocity, theirs)[:, 0], theirs.points[:, 1] ** 2, atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_bricks_become_simplices(fem, dim):
    theirs = bricks(fem, dim)
    mesh = from_mesh(fem.Mesh(theirs.points, theirs.cells))  # its ele_type is now TET4, wrongly
    assert (mesh.dim, mesh.volumes.sum()) == (dim, pytest.approx(1))


@pytest.mark.parametrize(
    "kind", ["TRI6", *(pytest.param(k, marks=slow) for k in ("TET4", "TET10", "QUAD4", "HEX8"))]
)
def test_from_nodes_is_jax_fems_interpolant_with_its_gradient(fem, kind):
    dim = 2 if kind.startswith(("TRI", "QUAD")) else 3
    mesh = (
        to_mesh(MESHES[dim], degree=1 + (kind in ("TRI6", "TET10"))) if kind[0] == "T" else bricks(fem, dim)
    )
    cells, values = element(fem, mesh), np.random.default_rng(0).normal(size=(len(mesh.points), 1))
    points = np.vstack([cells.get_physical_quad_points().reshape(-1, dim), np.full(dim, 1.1)])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(from_nodes(values, mesh))))(points)
    np.testing.assert_allclose(found[:-1], cells.convert_from_dof_to_quad(values).ravel(), atol=1e-10)
    gradients = np.einsum("cn,cqni->cqi", values[cells.cells, 0], cells.get_shape_grads()[0])
    np.testing.assert_allclose(slopes[:-1], gradients.reshape(-1, dim), atol=1e-9)
    assert np.isnan(found[-1])


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
def test_from_nodes_reproduces_quadratics_on_serendipity_cells(dim):
    from vtkmodules.vtkCommonDataModel import vtkQuadraticHexahedron, vtkQuadraticQuad

    cell = vtkQuadraticQuad() if dim == 2 else vtkQuadraticHexahedron()
    nodes = 2 * np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dim] + 5
    mesh = types.SimpleNamespace(points=nodes, cells=np.arange(len(nodes))[None], ele_type=None)
    points = 2 * np.random.default_rng(0).random((5, dim)) + 5
    found = jax.jit(jax.vmap(from_nodes(nodes * nodes[:, :1], mesh)))(points)
    np.testing.assert_allclose(found, points * points[:, :1])
    nodes[-1, 0] -= 0.1
    with pytest.warns(UserWarning, match="straightened"):
        assert from_mesh(mesh).volumes.sum() == pytest.approx(2**dim)


def test_a_field_and_its_derivative_survive_the_round_trip():
    mesh, rng = to_mesh(SPACE.mesh, degree=2), np.random.default_rng(0)
    points, state = rng.random((20, 2)), rng.normal(size=SPACE.tables.size)

    def direct(state):
        return (with_state(SPACE, state).velocity(points) ** 3).sum()

    def converted(state):
        function = from_nodes(to_nodes(with_state(SPACE, state).velocity, mesh), mesh)
        return (jax.vmap(function)(points) ** 3).sum()

    found, expected = (jax.jit(jax.value_and_grad(f))(state) for f in (converted, direct))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-10)


@slow
def test_a_solve_is_differentiable_in_a_jax_fem_field(fem):
    mesh = bricks(fem, 2)

    def heat_flux(values):
        field = from_nodes(values, mesh)
        model = cavity(gamma=lambda x: 10 * field(x), temperature={"left": field, "right": 0.0})
        return jaxdd.solve(SPACE, model).flux("left")[0]

    values, direction = 1 + np.random.default_rng(0).random((2, len(mesh.points), 1))
    both = jax.jit(jax.value_and_grad(heat_flux))
    difference = (both(values + 1e-4 * direction)[0] - both(values - 1e-4 * direction)[0]) / 2e-4
    assert np.vdot(both(values)[1], direction) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.parametrize(
    ("dim", "order"), [(2, 1), *(pytest.param(*c, marks=slow) for c in [(2, 0), (3, 1)])]
)
def test_transport_operator_equals_jax_fems(fem, dim, order):
    def source(x):
        return jnp.array([x[0], 2 - x[1]])

    class Transport(fem.Problem):
        def get_universal_kernel(self):
            def kernel(phi, x, gradients, weights, weighted_gradients, u):
                slope = jnp.einsum("nm,qni->qmi", phi.reshape(-1, 2), gradients)
                diffusion = jnp.einsum("mk,qki,qni->nm", DIFFUSIVITY, slope, weighted_gradients[:, :, 0])
                rest = jnp.einsum("qmi,qi->qm", slope, u) - jax.vmap(source)(x)
                return (
                    diffusion + jnp.einsum("qm,qn,q->nm", rest, self.fes[0].shape_vals, weights[0])
                ).ravel()

            return kernel

    space, mesh = jaxdd.Space(MESHES[dim], order), to_mesh(MESHES[dim], degree=order + 1)
    state, direction = np.random.default_rng(0).normal(size=(2, space.tables.size))
    direction[: space.tables.scalars.start] = 0

    @jax.jit
    def ours(setup):
        problem, _ = discretize(setup, space.tables)
        return jax.jvp(problem.reaction, (state,), (direction,))

    def nodal(vector):
        """Both libraries have nodal bases, so a vector's entries are its values at the nodes."""
        return np.asarray(to_nodes(with_state(space, np.asarray(vector)).field("scalars"), mesh))

    theirs = Transport(mesh, vec=2, dim=dim, ele_type=mesh.ele_type, **quadrature(fem, 6))
    theirs.internal_vars = [np.asarray(with_state(space, state).velocity(theirs.physical_quad_points))]
    (their_residual,) = theirs.newton_update([nodal(state)])
    matrix = scipy.sparse.coo_array((theirs.V, (theirs.I, theirs.J)))
    residual, action = ours(Setup.of(space, cavity(diffusivity=DIFFUSIVITY, source=source)))
    np.testing.assert_allclose(nodal(residual), their_residual, rtol=0, atol=1e-11)
    np.testing.assert_allclose(nodal(action).ravel(), matrix @ nodal(direction).ravel(), rtol=0, atol=1e-11)


def test_bad_input_is_explained(fem, monkeypatch):
    mesh = to_mesh(SPACE.mesh)
    with pytest.raises(ValueError, match="degree must be 1 or 2"):
        to_mesh(SPACE.mesh, degree=3)
    with pytest.raises(TypeError, match="Expected a JAX-FEM Mesh"):
        from_mesh(SPACE.mesh)
    with pytest.raises(ValueError, match="27 nodes in 3D"):
        from_mesh(fem.Mesh(np.random.default_rng(0).random((27, 3)), np.arange(27)[None]))
    with pytest.raises(ValueError, match="pass one entry"):
        from_nodes([np.zeros((25, 1))], mesh)
    with pytest.raises(ValueError, match="takes one point"):
        from_nodes(np.zeros(25), mesh)(np.zeros((2, 2)))
    with pytest.raises(ValueError, match="no boundary named 'lid'"):
        location(SPACE.mesh, "lid")
    monkeypatch.setitem(sys.modules, "jax_fem.generate_mesh", None)
    with pytest.raises(ImportError, match=r"pip install 'jaxdd\[jax-fem\]'"):
        to_mesh(SPACE.mesh)


@slow
def test_thermoelastic_example(fem, capsys):
    import thermoelastic

    thermoelastic.main(["--n", "4"])
    rows = [line.split()[-3:] for line in capsys.readouterr().out.splitlines()[-3:]]
    gradient, difference, _ = np.array(rows, float).T
    np.testing.assert_allclose(gradient, difference, rtol=1e-6)
    assert (abs(gradient) > 1e-5).all()

    # On rollers, a block that is warmed evenly expands freely in its plane, by 1 + ν.
    mesh = to_mesh(SPACE.mesh, degree=2)
    rollers = [
        [location(SPACE.mesh, "left"), location(SPACE.mesh, "bottom")],
        [0, 1],
        [lambda point: 0.0] * 2,
    ]
    problem = thermoelastic.Thermoelastic(mesh, vec=2, dim=2, ele_type="TRI6", dirichlet_bc_info=rollers)
    ones = np.ones(problem.physical_quad_points.shape[:2])
    displacement = jax.jit(lambda: thermoelastic.equilibrium(problem, [ones, 0.3 * ones]))()
    np.testing.assert_allclose(displacement, 1.3 * mesh.points, atol=1e-9)
