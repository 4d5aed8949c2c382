"""Darcy flow against published values, and in the units and shapes of the field."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import WALLS, wobbled
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxdd
from jaxdd import Dispersion, Inlet, Open

ROLL = {"temperature": lambda x: 0.5 - x[1] + 0.25 * jnp.cos(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])}
LAYERS = np.array([1e-17, 1e-10, 1e-17, 1e-12, 1e-14])


@pytest.mark.parametrize("flow", ["darcy", "conservative"])
@pytest.mark.parametrize(
    ("hot", "cold", "rayleigh", "grading", "nusselt"),
    [
        ("left", "right", 100, 0.6, 3.11135),
        ("left", "right", 1000, 0.9, 13.6408),
        ("bottom", "top", 100, 0.5, 2.6459),
        ("bottom", "top", 200, 0.5, 3.810),
    ],
)
def test_heated_squares(flow, hot, cold, rayleigh, grading, nusselt):
    model = jaxdd.Model.from_darcy_numbers(
        rayleigh=rayleigh, temperature={hot: 0.5, cold: -0.5}, viscosity=0.0, inertia=0.0
    )
    space = jaxdd.Space(jaxdd.rectangle(16, 16, grading=grading), flow=flow)
    solution = jaxdd.solve(space, model, guess=ROLL if hot == "bottom" else None)
    print(flow, hot, rayleigh, solution.flux(hot)[0])
    assert solution.flux(hot)[0] == pytest.approx(nusselt, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "cells"), [("darcy", 12), ("nodal", 32)])
def test_half_of_elders_box(flow, cells):
    def run(n):
        mesh = jaxdd.rectangle(2 * n, n, upper=(2, 1)).mark(source=lambda x: x[1] > 1 - 1e-9 and x[0] < 1)
        model = jaxdd.Model(1.0, None, (0.0, 60.0), (1.0, 1.0), concentration={"source": 1.0, "bottom": 0.0})
        final = jaxdd.simulate(jaxdd.Space(mesh, flow=flow), model, {}, dt=0.01, steps=10).final
        return np.array([final.concentration.integral(), final.flux("source")[1]])

    limit = 2 * run(2 * cells) - run(cells)  # the source's edge makes it of first order
    print(limit)
    assert_allclose(limit, [0.424, 3.17], rtol=5e-3)


@pytest.mark.parametrize(
    ("inflow", "spreading", "sea", "toes", "salt"),
    [
        (6.6e-5, 6.6e-6, 1.0, (1.1796, 1.3759, 1.5874), 0.32675),
        (3.3e-5, 6.6e-6, 1.0, (0.740, 1.064, 1.396), 0.5752),
        (6.6e-5, 6.6e-6, Inlet(1.0), (1.1996, 1.3985, 1.6181), 0.29518),
        (6.6e-5, Dispersion(3.3e-6, 0.1, 0.01), Inlet(1.0), (1.108, 1.2966, 1.5382), 0.31452),
    ],
)
@pytest.mark.parametrize(
    "flow",
    ["darcy", *(pytest.param(f, marks=pytest.mark.slow) for f in ("conservative", "pseudostress", "nodal"))],
)
def test_henry(flow, inflow, spreading, sea, toes, salt):
    model = jaxdd.Model(
        gamma=9.81 / 0.01,
        viscosity=1e-6,
        alpha=(0.0, 9.81 * 0.025),
        diffusivity=(1.0, spreading),
        velocity={"left": (inflow, 0.0), "right": Open.from_head(1.0, relative_density=1.025)},
        concentration={"left": 0.0, "right": sea},
    )
    if flow == "pseudostress":  # whose walls at rest hold their corners still
        model = model.replace(velocity=model.velocity | {"bottom": jaxdd.Slip(), "top": jaxdd.Slip()})
    mesh = jaxdd.rectangle(32, 16, upper=(2, 1), grading=0.6)
    order = 2 if flow == "pseudostress" else 1  # at order 1 it is 0.6% off on this mesh
    if flow == "nodal":
        mesh, order = jaxdd.rectangle(128, 64, upper=(2, 1), grading=0.6), 0
    field = jaxdd.solve(jaxdd.Space(mesh, order, flow=flow), model).concentration
    found = [brentq(lambda x, c=level: field([x, 0.0]) - c, 0, 2, xtol=1e-6) for level in (0.25, 0.5, 0.75)]
    print(flow, found, field.integral())
    assert_allclose([*found, field.integral()], [*toes, salt], rtol=2e-3)


def section(height, rows, **others):
    """1 km long, in layers, with cells a hundred times longer than high."""
    mesh = jaxdd.rectangle(round(10 * rows / height), rows, upper=(1000, height))
    permeability = jaxdd.CellValues(LAYERS[(5 * mesh.centroids[:, 1] / height).astype(int)])
    water = {
        "density": 1e3,
        "dynamic_viscosity": 1e-3,
        "thermal_expansion": 2e-4,
        "diffusivity": (6e-7, 1e-9),
    }
    return mesh, jaxdd.Model.from_properties(permeability=permeability, porosity=0.2, **water, **others)


@pytest.mark.parametrize("flow", ["darcy", "conservative"])
def test_each_layer_of_an_aquifer_carries_what_darcys_law_says(flow):
    heads = {"left": Open.from_head(11.0), "right": Open.from_head(10.0)}
    mesh, model = section(10, 20, velocity=heads, temperature={"top": 283.0}, reference=(283.0, 0.0))
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
    points = np.c_[np.full(5, 420.0), 1.1 + 2 * np.arange(5)]
    assert_allclose(solution.velocity(points)[:, 0], LAYERS * 1e3 * 9.81 / 1e-3 / 1000, rtol=1e-3)
    assert_allclose(solution.pressure(points) / 9.81, 10.58)


@pytest.mark.parametrize("flow", ["darcy", "conservative"])
def test_a_heated_aquifer_in_kelvin_equals_its_dimensionless_twin(flow):
    mesh, model = section(50, 25, temperature={"left": 323.0, "right": 293.0})
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
    twin = jaxdd.Model.from_darcy_numbers(
        rayleigh=2e-4 * 9.81 * 30 * 1e-10 * 50 / (1e-6 * 6e-7), temperature=WALLS
    ).replace(gamma=jaxdd.CellValues(model.gamma.values / model.gamma.values.min()))
    scaled = jaxdd.solve(
        jaxdd.Space(jaxdd.Mesh(mesh.points / 50, mesh.cells, mesh.boundaries), flow="darcy"), twin
    )
    assert scaled.flux("left")[0] > 1.001 / 20
    assert solution.flux("left")[0] / (30 * 6e-7) == pytest.approx(float(scaled.flux("left")[0]), rel=1e-6)
    assert solution.flux("left")[0] == pytest.approx(-float(solution.flux("right")[0]), rel=1e-8)


def test_a_permeability_beyond_the_papers_scheme_and_order_zero():
    model = jaxdd.Model.from_numbers(rayleigh=1e16, darcy=1e-14, temperature=WALLS)
    mesh = wobbled(jaxdd.rectangle(12, 12, grading=0.6), 0.1)
    for order, tolerance in (1, 1e-3), (0, 5e-2):
        solution = jaxdd.solve(jaxdd.Space(mesh, order, flow="conservative"), model)
        assert solution.flux("left")[0] == pytest.approx(3.11135, rel=tolerance)
