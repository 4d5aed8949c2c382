"""Find the depth and the dip of a layer of clay, from the temperatures in three boreholes.

Clay conducts heat poorly, so the temperature rises faster within it. Its slope also sets the water in the
sand moving. The mesh follows the layer, and the fit differentiates with respect to its points. Units are SI.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdd
from jaxdd import inverse

WIDTH, HEIGHT, THICKNESS = 1000.0, 600.0, 100.0
MESHED_DEPTH = 200.0  # of the top of the layer, before the mesh is moved
WATER = 4.2e6  # its heat capacity for each unit of volume
NOISE = 0.05
TRUTH = {"depth": 270.0, "dip": 8.0, "heat_flow": 0.07}
UNKNOWNS = {
    "depth": inverse.Unknown(MESHED_DEPTH, scale=100.0),  # half way along
    "dip": inverse.Unknown(0.0, scale=10.0),  # in degrees
    "heat_flow": inverse.Unknown(0.03, lower=0),
}
POINTS = np.array([(x, -depth) for x in (150, 520, 850) for depth in np.arange(35, HEIGHT, 40)])


def model(p):
    return jaxdd.Model.from_properties(
        permeability={"sand": 1e-12, "clay": 1e-17},
        porosity=0.2,
        density=1e3,
        dynamic_viscosity=1e-3,
        thermal_expansion=2e-4,
        diffusivity={"sand": (2.8 / WATER, 1e-9), "clay": (1.2 / WATER, 1e-9)},
        temperature={"top": 283.15, "bottom": jaxdd.Flux(p["heat_flow"] / WATER)},
    )


def depth_at(p, x):
    return p["depth"] + jnp.tan(jnp.radians(p["dip"])) * (x - WIDTH / 2)


def section(cells):
    """The space, as a function of the unknowns."""

    def in_clay(x):
        return abs(x[1] + MESHED_DEPTH + THICKNESS / 2) < THICKNESS / 2

    mesh = jaxdd.rectangle(cells, cells, lower=(0, -HEIGHT), upper=(WIDTH, 0))
    space = jaxdd.Space(mesh.mark_regions(clay=in_clay, sand=lambda x: ~in_clay(x)), order=2, flow="darcy")

    def moved(p):
        return jaxdd.morph(space, clay=lambda x: (0.0, MESHED_DEPTH - depth_at(p, x[0])))

    return moved


def study(cells, steps, seed, figure):
    true = jaxdd.solve(section(2 * cells)(TRUTH), model(TRUTH))
    temperatures = np.random.default_rng(seed).normal(true.temperature(POINTS), NOISE)
    readings = inverse.sensors("temperature", POINTS, temperatures, noise=NOISE)
    fit = inverse.identify(UNKNOWNS, inverse.Experiment(section(cells), model, readings), max_steps=steps)
    print(fit.report(truth=TRUTH))
    draw(true, fit).savefig(figure, dpi=100)
    return fit, TRUTH


def draw(true, fit):
    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    true.plot("temperature", ax=ax)
    ax.plot(*POINTS.T, "k.", markersize=3)
    x = np.array([0, WIDTH, WIDTH, 0, 0])
    layers = {"start": (fit.history[0].values, "k:"), "truth": (TRUTH, "w"), "estimate": (fit.values, "k--")}
    for label, (p, style) in layers.items():
        ax.plot(x, -depth_at(p, x) - THICKNESS * np.array([0, 0, 1, 1, 0]), style, label=label)
    ax.legend(loc="lower left", ncols=3, facecolor="0.8")
    return figure


PARSER = argparse.ArgumentParser(description=__doc__.splitlines()[0])
PARSER.add_argument("--cells", type=int, default=6, help="along each side, a multiple of 6")
PARSER.add_argument("--steps", type=int, default=30, help="the most steps of the optimiser")
PARSER.add_argument("--seed", type=int, default=0, help="of the noise")
PARSER.add_argument("--figure", default="layer.png")

if __name__ == "__main__":
    study(**vars(PARSER.parse_args()))
