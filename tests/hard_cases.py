"""Problems that the paper's scheme gets wrong on ordinary meshes. Each gives 1 if it comes out right."""

import jax.numpy as jnp
import numpy as np

import jaxdd

SIDES = {"left": 1.0, "right": 0.0}


def plain(**changes):
    data = {"gamma": 10.0, "viscosity": 1.0, "alpha": (0.0, 0.0), "diffusivity": (1.0, 1.0)}
    return jaxdd.Model(**data | {"temperature": SIDES, "concentration": SIDES} | changes)


def layer_heated_from_above(**schemes):
    walls = {"bottom": 0.0, "top": 1.0}
    model = plain(gamma=1e8, alpha=(-1e11, 0.0), temperature=walls, concentration=walls)
    return jaxdd.solve(jaxdd.Space(jaxdd.rectangle(16, 16, grading=0.8), **schemes), model).flux("top")[0]


def behind_a_wall(**schemes):
    mesh = jaxdd.rectangle(18, 16, lower=(-0.2, 0), upper=(1, 1), grading=(0, 0.5))
    mesh = mesh.mark_regions(solid=lambda x: x[0] < 0, air=lambda x: x[0] > 0)
    model = plain(gamma={"solid": 1e9, "air": 0.0}, viscosity=0.7, alpha=(-4.9e4, 0.0))
    return jaxdd.solve(jaxdd.Space(mesh, **schemes), model)


def conducting_wall(**schemes):
    solution = behind_a_wall(**schemes)
    return np.array([solution.flux("left")[0], -solution.flux("right")[0]]) / 2.084


def elders_salt(**schemes):
    mesh = jaxdd.rectangle(32, 12, upper=(4, 1), grading=(0, 0.7), diagonal="alternating")
    mesh = mesh.mark(brine=lambda x: x[1] > 1 - 1e-9 and abs(x[0] - 2) < 1)
    model = plain(
        gamma=1e6, alpha=(0.0, 6e7), temperature={"bottom": 0.0}, concentration={"brine": 1.0, "bottom": 0.0}
    )
    solution = jaxdd.solve(jaxdd.Space(mesh, **schemes), model)
    return -solution.flux("brine")[1] / solution.flux("bottom")[1]


def fingers(**schemes):
    """One more than the least value, the largest, and the salt that is left."""

    def start(x):
        front = 0.7 + 0.01 * (jnp.cos(5 * jnp.pi * x[0]) + jnp.cos(6 * jnp.pi * x[0]))
        return (1 + jnp.tanh((x[1] - front) / 0.05)) / 2

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 49)] * 2), -1)
    values, salt = jaxdd.simulate(
        jaxdd.Space(jaxdd.rectangle(24, 24, diagonal="alternating"), **schemes),
        plain(gamma=1e6, alpha=(0.0, 1e9), temperature={}, concentration={}),
        {"concentration": start},
        dt=8e-5,
        steps=50,
        scheme="bdf2",
        observe=lambda now: (now.concentration(grid), now.concentration.integral()),
    ).observed
    return np.array([1 + values.min(), values.max(), salt[-1] / salt[0]])


def plug_flow(speed=1.0, **schemes):
    model = plain(gamma=1e8, velocity=dict.fromkeys(SIDES, (speed, 0.0)))
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(16, 4, upper=(4, 1)), **schemes), model)
    section = np.c_[np.full(400, 2.0), np.linspace(0, 1, 801)[1::2]]
    return solution.velocity(section)[:, 0].mean() / speed


def quadratic_drag(order=0, **schemes):
    """The right value is that of the conservative scheme at order 1."""
    model = plain(alpha=(-1e7, 0.0), forchheimer=1e4)
    return jaxdd.solve(jaxdd.Space(jaxdd.rectangle(16, 16), order, **schemes), model).flux("left")[0] / 2.47
