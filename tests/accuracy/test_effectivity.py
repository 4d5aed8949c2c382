"""Estimates against true errors, for every scheme and every kind of wall and coefficient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import cavity

import jaxdd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
FLOWS = ("darcy", "conservative", "pseudostress")


def channel():
    """Open and slip walls, an inlet, a Robin wall, a law and dispersion."""
    model = cavity(
        gamma=jaxdd.Law(lambda at: 10 * jnp.exp(at.temperature + at.x[0] * jnp.cos(jnp.pi * at.x[1]))),
        alpha=(-50.0, 0.0),
        diffusivity=(1.0, jaxdd.Dispersion(0.2, 0.1, 0.02)),
        velocity={
            "left": jaxdd.Open(80.0),
            "right": jaxdd.Open(),
            "bottom": jaxdd.Slip(),
            "top": jaxdd.Slip(),
        },
        temperature={"bottom": lambda x: jnp.cos(jnp.pi * x[0]), "top": jaxdd.Robin(2.0, 0.0)},
        concentration={"left": jaxdd.Inlet(lambda x: jnp.cos(jnp.pi * x[1]))},
    )
    return jaxdd.rectangle(6, 6), model, lambda s: (s.discharge("left"), s.concentration.norm())


def periodic_layer():
    """Heat alone, and a diffusivity and a drag that depend on the direction."""
    model = cavity(
        gamma=((5.0, 0.0), (0.0, 100.0)),
        diffusivity=(jaxdd.Anisotropic((1.0, 0.2)), 1.0),
        alpha=(-200.0, 0.0),
        force=(10.0, 0.0),
        temperature={"bottom": lambda x: jnp.cos(2 * jnp.pi * x[0]), "top": 0.0},
        concentration={},
    )
    return jaxdd.rectangle(8, 8).periodic("left", "right"), model, lambda s: s.temperature.norm()


def wells_in_layers():
    """A doublet over two regions, and a drag that jumps by a million."""
    mesh = jaxdd.rectangle(6, 6).mark_regions(
        injector=lambda x: max(abs(x[0] - 1 / 4), abs(x[1] - 1 / 4)) < 1 / 12,
        producer=lambda x: max(abs(x[0] - 3 / 4), abs(x[1] - 5 / 12)) < 1 / 12,
    )
    model = cavity(
        gamma=jaxdd.CellValues(np.where(mesh.centroids[:, 1] > 2 / 3, 1e8, 1e2)),
        alpha=(-100.0, 0.0),
        temperature={"top": 0.0},
        concentration={},
        wells=[jaxdd.Well("injector", 1.0, temperature=1.0), jaxdd.Well("producer", -1.0)],
    )
    return mesh, model, lambda s: s.flux("top")[0]


def true_errors(solution, reference, model):
    """In the energy norms, by the midpoint rule on the reference's cells, cut finer."""
    mesh = reference.space.mesh.refine()
    x, nu = mesh.centroids, model.viscosity * (solution.space.flow != "darcy")

    def drag(x, temperature):
        if isinstance(model.gamma, jaxdd.Law):
            return 10 * np.exp(temperature + x[:, 0] * np.cos(np.pi * x[:, 1]))[:, None]
        if isinstance(model.gamma, jaxdd.CellValues):
            return np.where(x[:, 1:] > 2 / 3, 1e8, 1e2)
        return np.diag(model.gamma)

    def roots(s):
        slope, gamma = np.asarray(s.velocity.gradient(x)), drag(x, np.asarray(reference.temperature(x)))
        strain = (slope + slope.swapaxes(1, 2)).reshape(len(x), -1) / 2
        k = np.array(getattr(model.diffusivity[0], "matrix", 1.0))
        return {
            "flow": np.hstack([(2 * nu) ** 0.5 * strain, gamma**0.5 * np.asarray(s.velocity(x))]),
            "temperature": k**0.5 * np.asarray(s.temperature.gradient(x)),
        }

    own, exact = roots(solution), roots(reference)
    return {name: np.linalg.norm(own[name] - exact[name]) / np.linalg.norm(exact[name]) for name in own}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "flow"),
    [(p, flow) for p in (channel, periodic_layer) for flow in FLOWS]
    + [(wells_in_layers, flow) for flow in FLOWS[:2]],
)
def test_estimates_follow_the_error_against_a_finer_mesh(problem, flow):
    mesh, model, goal = problem()
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
    estimate = jaxdd.estimate(solution, model, goal)
    # Uniform refinement lists each cell's children together.
    finer = model
    if isinstance(model.gamma, jaxdd.CellValues):
        finer = model.replace(gamma=jaxdd.CellValues(np.repeat(model.gamma.values, 16)))
    reference = jaxdd.solve(jaxdd.Space(mesh.refine().refine(), flow=flow), finer, guess=solution)

    ratios = {
        name: float(estimate.fields[name] / true)
        for name, true in true_errors(solution, reference, model).items()
    }
    if (problem, flow) == (wells_in_layers, "conservative"):
        # No mesh here resolves the viscous layer of 1e-4, and the finer one's goal is off by half as much.
        reference = jaxdd.solve(jaxdd.Space(mesh, 3, flow=flow), model)
    of_goal = np.asarray(estimate.error) / (np.array(goal(reference)) - estimate.value)
    print(problem.__name__, flow, ratios, of_goal, estimate.error / estimate.value)
    assert all(0.5 < ratio < 4 for ratio in ratios.values())
    np.testing.assert_allclose(of_goal, 1.0, atol=0.35)
    assert (estimate.fields["concentration"] > 0) == bool(model.concentration)


def flow_effectivity(flow, order, n, nu, gamma, dim=2):
    def velocity(x):
        s, c = jnp.sin(4 * x), jnp.cos(4 * x)
        return 2 + s[0] * c[1], -c[0] * s[1], *[s[0]] * (dim - 2)

    def strain(x):
        gradient = jax.jacfwd(lambda x: jnp.stack(velocity(x)))(x)
        return (gradient + gradient.T) / 2

    exact = jaxdd.Manufactured(
        coefficients=jaxdd.Model(gamma, nu, (3.0, -2.0), (1.0, 0.5)),
        velocity=velocity,
        pressure=lambda x: jnp.cos(3 * x[0] + x[1]),
        temperature=lambda x: jnp.sin(2 * x[0] + x[1]),
        concentration=lambda x: jnp.exp(x[0] - x[1]),
    )
    space = jaxdd.Space(jaxdd.rectangle(n, n) if dim == 2 else jaxdd.box(n, n, n), order, flow=flow)
    model = exact.model(space, ["left", "top"])
    solution = jaxdd.solve(space, model)
    estimate = jaxdd.estimate(solution, model)

    def energy(velocity, strain):
        viscous = 2 * nu * solution.strain.error(strain) ** 2 if nu else 0.0
        return np.sqrt(gamma * solution.velocity.error(velocity) ** 2 + viscous)

    def slope(exact):
        return np.sqrt(solution.temperature.error(exact, "H1") ** 2 - solution.temperature.error(exact) ** 2)

    ratios = (
        float(
            estimate.fields["flow"] * energy(np.zeros(dim), np.zeros((dim, dim))) / energy(velocity, strain)
        ),
        float(estimate.fields["temperature"] * slope(0.0) / slope(exact.temperature)),
    )
    print(flow, dim, order, nu, gamma, np.round(ratios, 2))
    return ratios


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "order"), [(2, 0), (2, 1), (2, 2), (2, 3), (2, 4), (3, 0), (3, 1)])
@pytest.mark.parametrize(
    ("flow", "regimes"),
    [("darcy", [(None, 1.0)]), ("conservative", [(1.0, 0.0), (0.0, 100.0)])],
    ids=FLOWS[:2],
)
def test_estimates_follow_the_error_of_a_manufactured_solution(flow, regimes, dim, order):
    for nu, gamma in regimes:
        ratios = flow_effectivity(flow, order, 8 - order if dim == 2 else 3, nu, gamma, dim)
        assert all(0.5 < ratio < 4 for ratio in ratios)


@pytest.mark.parametrize("flow", ["darcy", pytest.param("conservative", marks=pytest.mark.slow)])
def test_layered_water_at_rest_has_no_error(flow):
    layers = {"bottom": 290.0, "top": 300.0}
    model = cavity(temperature=layers, concentration=layers)
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(4, 4, grading=0.5), flow=flow), model)
    assert jaxdd.estimate(solution, model).error < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS[1:])
def test_an_exact_flow_between_open_and_slip_walls_has_no_error(flow):
    walls = {"left": jaxdd.Open(8.0), "right": jaxdd.Open(3.0), "top": jaxdd.Slip()}
    model = cavity(gamma=0.0, alpha=(0.0, 0.0), inertia=0.0, velocity=walls, concentration={})
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(3, 3), flow=flow), model)
    assert solution.discharge("left") == pytest.approx(5 / 3)
    assert jaxdd.estimate(solution, model).fields["flow"] < 1e-8
