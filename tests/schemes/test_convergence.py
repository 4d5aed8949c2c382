"""Manufactured solutions: the paper's tables, and optimal rates in 3D and with every optional term."""

import dataclasses
import functools

import convergence
import jax.numpy as jnp
import numpy as np
import pytest
from published_errors import NAMES, ROWS

import jaxdd

errors = functools.cache(convergence.errors)
# In the cube NGSolve interpolates the wall values at the nodes, which shows on the coarsest grid.
TOLERANCES = {"1": 0.03, "2": 0.06, "cube": 0.06}
QUICK = [("1", 0, 35)]


def marked(row):
    return pytest.param(*row, marks=[] if row in QUICK else pytest.mark.slow)


def rates(coarse, fine):
    return {name: np.log(coarse[name] / fine[name]) / np.log(coarse["h"] / fine["h"]) for name in NAMES}


@pytest.mark.parametrize(("example", "order", "n"), [marked(row) for row in ROWS])
def test_published_errors(example, order, n):
    found, (unknowns, *published) = errors(example, order, n), ROWS[example, order, n]
    print(
        f"\n{example} {order} {n} {unknowns}",
        *(f"{found[a]:.3e}/{b:.3e}" for a, b in zip(NAMES, published, strict=True)),
    )
    assert found["unknowns"] == unknowns
    for name, value in zip(NAMES, published, strict=True):
        # At the singular corner this error depends on the quadrature; its rate is tested below.
        if not (example == "2" and order > 0 and name == "stress"):
            assert found[name] == pytest.approx(value, rel=TOLERANCES[example]), name


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_stress_converges_at_rate_two_thirds_at_the_singular_corner(order):
    assert rates(errors("2", order, 20), errors("2", order, 40))["stress"] == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "coarse", "fine"), [(0, 4, 8), (1, 4, 6), (2, 4, 6)])
def test_optimal_rates_in_the_cube(order, coarse, fine):
    found = rates(errors("cube", order, coarse), errors("cube", order, fine))
    print(found)
    assert min(found.values()) > order + 0.85


TERMS = {
    "forchheimer": lambda x: 3 + x[0],
    "gamma": lambda x: jnp.array([[20 + 5 * x[1], 4], [4, 2]]),
    "diffusivity": ((1.0, 0.3), (lambda x: 0.2 + 0.1 * x[0], 0.5)),
    "buoyancy": lambda phi: ((phi[0] - 0.4) ** 2, jnp.sin(phi[1])),
    "gravity": lambda x: x - 2,
}


@pytest.mark.parametrize(
    "terms",
    [
        TERMS,
        *(pytest.param({name: term}, marks=pytest.mark.slow) for name, term in TERMS.items()),
    ],
    ids=lambda terms: "+".join(terms),
)
def test_optimal_rates_with_the_further_physics_and_the_default_kappa(terms):
    exact = jaxdd.Manufactured(
        coefficients=jaxdd.Model(1.0, lambda phi: 1 + 0.2 * phi[0], (3.0, -2.0), (1.0, 0.5)).replace(**terms),
        velocity=lambda x: (
            2 + jnp.sin(2 * x[0]) * jnp.cos(2 * x[1]),
            -jnp.cos(2 * x[0]) * jnp.sin(2 * x[1]),
        ),
        pressure=lambda x: jnp.cos(3 * x[0] + x[1]),
        temperature=lambda x: jnp.sin(2 * x[0] + x[1]),
        concentration=lambda x: jnp.exp(x[0] - x[1]),
    )
    rows = []
    for n in (6, 12):
        mesh = jaxdd.rectangle(n, n)
        solution = jaxdd.solve(jaxdd.Space(mesh), exact.model(mesh, ["left", "top"]))
        rows.append({"h": 1 / n, **exact.errors(solution)})
    assert min(rates(*rows).values()) > 1.9
    # The errors must notice a solution that is not the exact one.
    other = dataclasses.replace(exact, pressure=lambda x: x[0])
    assert other.errors(solution)["pressure"] > 100 * rows[-1]["pressure"]


def smooth(dim, pressure=lambda x: jnp.cos(2 * x[0] + x[-1]), **coefficients):
    def velocity(x):
        s, c = jnp.sin(2 * x), jnp.cos(2 * x)
        if dim == 2:
            return 2 + s[0] * c[1], -c[0] * s[1]
        return 2 + s[0] * c[1] * c[2], -2 * c[0] * s[1] * c[2], c[0] * c[1] * s[2]

    return jaxdd.Manufactured(
        coefficients=jaxdd.Model(1.0, 1.0, (3.0, -2.0), (1.0, 0.5)).replace(**coefficients),
        velocity=velocity,
        pressure=pressure,
        temperature=lambda x: jnp.sin(2 * x[0] + x[-1]),
        concentration=lambda x: jnp.exp(x[0] - x[1]),
    )


def solved(exact, flow, order, dim, grids):
    meshes = [jaxdd.rectangle(n, n) if dim == 2 else jaxdd.box(n, n, n) for n in grids]
    spaces = [jaxdd.Space(mesh, order, flow=flow) for mesh in meshes]
    model = exact.model(spaces[0], ["left", "top"])
    return [jaxdd.solve(space, model) for space in spaces]


def observed_rates(exact, flow, order, dim, grids):
    """Those of the paper's errors, and that of the velocity in L², less one."""
    solutions = solved(exact, flow, order, dim, grids)
    found = rates(*({"h": 1 / n, **exact.errors(s)} for n, s in zip(grids, solutions, strict=True)))
    coarse, fine = (solution.velocity.error(exact.velocity) for solution in solutions)
    found["velocity in L²"] = np.log(coarse / fine) / np.log(grids[1] / grids[0]) - 1
    print(flow, order, dim, {name: round(float(rate), 2) for name, rate in found.items()})
    return found


def slow(*values, minutes=1):
    return pytest.param(*values, marks=pytest.mark.slow(minutes=minutes))


# (ν, γ), from a clear fluid to one without viscosity
REGIMES = [(1.0, 0.0), (1.0, 1e2), (1e-2, 1e2), (1e-8, 1e2), (0.0, 1e2)]
GRIDS = {2: [(16, 32), (8, 16), (6, 12), (4, 8), (4, 6)], 3: [(4, 6), (3, 4), (2, 3), (2, 3)]}


@pytest.mark.parametrize(
    ("flow", "dim", "order"),
    [
        slow("darcy", 2, 1),
        slow("conservative", 2, 1),
        *(slow(flow, 2, k) for flow in ("darcy", "conservative") for k in (0, 2, 3, 4)),
        *(slow(flow, 3, k, minutes=1.5) for flow in ("darcy", "conservative") for k in (0, 1, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_optimal_rates_from_clear_fluid_to_darcy(flow, dim, order):
    for nu, gamma in REGIMES if flow == "conservative" else REGIMES[-1:]:
        found = observed_rates(smooth(dim, viscosity=nu, gamma=gamma), flow, order, dim, GRIDS[dim][order])
        # Where convection outweighs viscosity, upwinding costs the velocity up to half an order.
        upwinded = flow == "conservative" and nu < 1
        assert min(found.values()) > order + (0.8 if dim == 2 and not upwinded else 0.7), (nu, gamma)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "order"), [(2, 3), (2, 4), (3, 3)])
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_optimal_rates_of_the_papers_scheme_at_high_orders(dim, order):
    found = observed_rates(smooth(dim), "pseudostress", order, dim, GRIDS[dim][order])
    assert min(found[name] for name in NAMES) > order + 0.8


@pytest.mark.parametrize("flow", ["darcy", slow("conservative")])
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_the_velocity_does_not_feel_a_gradient_force(flow):
    plain, forced = smooth(2), smooth(2, pressure=lambda x: 1e6 * jnp.cos(2 * x[0] + x[-1]))
    before, after = (
        solved(exact, flow, 1, 2, [8])[0].velocity.error(exact.velocity) for exact in (plain, forced)
    )
    print(flow, before, after)
    assert after == pytest.approx(float(before), rel=1e-3)


LAWS = {
    "gamma": jaxdd.Law(lambda at: 10 + 3 * at.temperature + at.x[0] + 0.1 * at.velocity @ at.velocity),
    "viscosity": jaxdd.Law(lambda at: 1 + 0.2 * at.concentration * at.x[1]),
    "diffusivity": (jaxdd.Anisotropic(((1.0, 0.3), (0.3, 0.4))), jaxdd.Dispersion(0.2, 0.3, 0.05)),
    "inertia": lambda x: (1.0, 0.5 + x[0]),
}


@pytest.mark.parametrize(
    "flow",
    [slow("darcy"), slow("conservative"), slow("pseudostress")],
)
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_optimal_rates_with_laws_dispersion_and_inertia(flow):
    exact = smooth(2, **LAWS | ({"viscosity": None} if flow == "darcy" else {}))
    found = observed_rates(exact, flow, 1, 2, (8, 16))
    assert min(found[name] for name in NAMES) > 1.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_optimal_rates_with_a_viscosity_that_varies_in_space():
    exact = smooth(2, viscosity=jaxdd.Law(lambda at: jnp.exp(2 * at.x[0])), inertia=0.0)
    assert min(observed_rates(exact, "conservative", 2, 2, (6, 12)).values()) > 2.8
