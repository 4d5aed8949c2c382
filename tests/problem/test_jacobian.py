"""The assembled Jacobian is the derivative of the residual. Newton's method would forgive a wrong one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import FLOWS, shuffled, wobbled

import jaxdd
from jaxdd import Anisotropic, Dispersion, Flux, Inlet, Law, Open, Robin, Slip, Well
from jaxdd.fem.basis import split_unknowns
from jaxdd.problem.discretization import discretize
from jaxdd.problem.levels import Past
from jaxdd.problem.setup import Setup
from jaxdd.solvers.system import System

pytestmark = pytest.mark.slow


def nonlinear(flow, dim):
    """All that may depend on the solution does."""
    viscous = {"viscosity": lambda phi: jnp.exp(0.3 * phi[0] - 0.2 * phi[1]), "inertia": (0.7, 1.3)}
    return (viscous if flow != "darcy" else {}) | {
        "gamma": Law(
            lambda at: (2 + at.temperature**2) * np.eye(dim) + 0.1 * jnp.outer(at.velocity, at.velocity)
        ),
        "forchheimer": 0.4,
        "buoyancy": lambda phi: jnp.array([phi[0] ** 2, phi[0] * phi[1]]),
        "diffusivity": (
            Law(lambda at: 0.02 * (1 + at.concentration**2 + at.x[0])),
            Dispersion(0.01, 0.03, 0.01),
        ),
        "source": Law(
            lambda at: (at.temperature * at.concentration, at.velocity[0] * jnp.sin(at.temperature))
        ),
        "porosity": Law(lambda at: 0.3 + 0.1 * at.concentration**2),
        "heat_capacity": Law(lambda at: 1 + at.temperature**2),
    }


def every_wall(flow, dim=2):
    """Some cells touch two walls. The pseudostress scheme takes no wells."""
    mesh = jaxdd.rectangle(3, 2) if dim == 2 else jaxdd.box(2, 2, 2)
    model = jaxdd.Model(
        **nonlinear(flow, dim),
        alpha=(-3.0, 2.0),
        velocity={
            "left": lambda x: (1 + x[1]) * np.eye(dim)[0],
            "right": Open(lambda x: x[1]),
            "top": Slip(),
        },
        temperature={
            "left": Inlet(0.8),
            "right": Robin(2.0, 0.1),
            "top": Flux(0.3),
            "bottom": lambda x: x[0],
        },
        concentration={"left": 1.0, "right": Inlet(0.2), "bottom": Robin(lambda x: 1 + x[0], 0.5)},
        wells=[Well((0.4,) * dim, 0.7, temperature=0.6), Well((0.8,) * dim, -0.2)],
    )
    return shuffled(wobbled(mesh)), model.replace(wells=None) if flow == "pseudostress" else model


def closed_and_periodic(flow):
    """With constant coefficients, for which assembly takes its short cuts, and with a pinned pressure."""
    model = jaxdd.Model(
        gamma=3.0,
        viscosity=None if flow == "darcy" else 0.5,
        alpha=(-3.0, 2.0),
        diffusivity=np.array([[0.03, 0.01], [0.005, 0.02]]),
        velocity={"top": Slip()},
        temperature={"bottom": 1.0, "top": Robin(2.0, 0.0)},
        concentration={"top": 0.5},
    )
    return shuffled(wobbled(jaxdd.rectangle(3, 2))).periodic("left", "right"), model


def solute_alone(flow):
    mesh, model = every_wall(flow)
    diffusivity = 1.0, Anisotropic(np.array([[0.03, 0.01], [0.01, 0.02]]))
    return mesh, model.replace(temperature={}, source=None, wells=None, diffusivity=diffusivity)


def _whole(cells):
    return jnp.block([[cells.ii, cells.is_], [cells.si, cells.ss]])


def assert_is_the_derivative(space, model, dt, directions=None):
    tables, rng = space.tables, np.random.default_rng(0)
    state, earlier = rng.uniform(-0.5, 1.5, (2, tables.size))
    past = None if dt is None else Past.of(tables.basis(), earlier, np.array([[0.0, 1.0]] * 2))
    problem, fault = discretize(
        Setup.of(space, model, None if dt is None else frozenset(space.names)), tables, past
    )
    problem = problem if dt is None else problem.stepped(dt, 1.5 / dt, [(1.0, earlier)])
    assert fault == 0

    unknowns, matrix = np.hstack(split_unknowns(problem.basis.blocks)), np.zeros((tables.size,) * 2)
    np.add.at(matrix, (unknowns[:, :, None], unknowns[:, None]), problem.jacobian(state, _whole))
    solved = np.unique(unknowns)
    along = np.eye(tables.size)[solved]
    along = along if directions is None else rng.normal(size=(directions, len(solved))) @ along
    expected = jax.jit(jax.vmap(lambda v: jax.jvp(problem.residual, (state,), (v,))[1]))(along).T

    # Each row is held to its own size, so that the stiff terms of one field hide nothing in another.
    rows = solved[~problem.fixed[solved]]
    found, expected = (matrix @ along.T)[rows], np.asarray(expected)[rows]
    sizes = abs(expected).max(1, keepdims=True)
    np.testing.assert_allclose(found / sizes, expected / sizes, atol=1e-11, rtol=0, equal_nan=False)


@pytest.mark.parametrize("transport", ["galerkin", "bounded"])
@pytest.mark.parametrize("flow", FLOWS)
def test_a_time_step_with_laws_wells_and_every_kind_of_wall(flow, transport):
    mesh, model = every_wall(flow)
    assert_is_the_derivative(jaxdd.Space(mesh, flow=flow, transport=transport), model, dt=0.3)


@pytest.mark.parametrize(
    ("flow", "order", "transport"),
    [("pseudostress", 0, "bounded"), ("conservative", 0, "galerkin"), ("darcy", 2, "galerkin")],
)
def test_a_steady_state_across_a_seam(flow, order, transport):
    mesh, model = closed_and_periodic(flow)
    assert_is_the_derivative(jaxdd.Space(mesh, order, flow=flow, transport=transport), model, dt=None)


def test_one_scalar_that_is_solved_for_alone():
    mesh, model = solute_alone("darcy")
    assert_is_the_derivative(jaxdd.Space(mesh, flow="darcy", transport="bounded"), model, dt=None)


@pytest.mark.parametrize(
    ("flow", "transport"), [("pseudostress", "galerkin"), ("conservative", "galerkin"), ("darcy", "bounded")]
)
def test_three_dimensions(flow, transport):
    mesh, model = every_wall(flow, 3)
    assert_is_the_derivative(jaxdd.Space(mesh, 0, flow=flow, transport=transport), model, 0.3, directions=3)


def literature(flow, closed):
    """Laws of the pressure and of gradients, in cells and on walls; total fluxes, means and an isotherm."""

    def factor(at):
        shear = 0.0 if flow == "nodal" else jnp.sum(at.strain**2) + at.gradient("velocity")[0, 1]
        slopes = at.gradient("temperature") @ at.gradient("concentration")
        return 1.5 + 0.3 * jnp.sin(at.pressure) + 0.2 * jnp.sin((shear + slopes) / 30)

    wall = Law(lambda at: factor(at) * at.temperature * (at.normal[0] + at["dye"]))
    porous = flow in ("darcy", "nodal")
    opened = {"right": Open(0.2), "top": Open(0.1, conductance=2.0) if porous else Slip()}
    dye = jaxdd.Scalar(
        Law(factor),
        walls={"right": Flux(0.1, total=True), "top": Flux(wall, total=True)},
        sorbed=Law(lambda at: at["dye"] / (1 + at["dye"] + at.temperature**2)),
    )
    return jaxdd.Model(
        gamma=Law(factor),
        viscosity=None if porous else Law(factor),
        alpha=(-3.0, 2.0),
        diffusivity=(Law(factor), 0.3),
        force=Law(lambda at: factor(at) * at.gradient("temperature")),
        source=Law(lambda at: (factor(at), at.gradient("temperature")[0])),
        velocity={"left": lambda x: jnp.array([0.5 - x[1], 0.0])} | ({} if closed else opened),
        temperature={"bottom": Robin(Law(factor), wall), "left": Flux(0.0, total=True)},
        concentration={"top": Flux(wall)},
        scalars={"dye": dye, "ink": jaxdd.Scalar(0.4, walls={"top": Flux(wall)})},
        wells=[Well(((0.3, 0.1), (0.3, 0.9)), 0.0)] if porous else None,
        mean={"concentration": 0.5, "ink": 0.1},
    )


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("flow", [*FLOWS, "nodal"])
def test_newtons_step_is_exact_with_the_laws_of_the_literature(flow, closed):
    """Through the solver, since means and screens are in no cell's matrix."""
    space, model = jaxdd.Space(wobbled(jaxdd.rectangle(3, 2)), flow=flow), literature(flow, closed)
    setup = Setup.of(space, model)
    space = space.carrying(setup.names)
    state, earlier, load = np.random.default_rng(0).uniform(0.1, 1.0, (3, space.tables.size))
    problem = discretize(setup, space.tables)[0].relaxed(2.0, earlier)
    system, (_, product) = System.of(space, setup), jax.linearize(jax.jit(problem.residual), state)
    factor = system.factorise(problem, state)
    step, adjoint = (system.solve(factor, load, transpose=transpose) for transpose in (False, True))
    np.testing.assert_allclose(product(step), load, atol=1e-8)
    np.testing.assert_allclose(adjoint @ load, load @ step, rtol=1e-8)
