"""Find an aquifer's conductivity field and its dispersivity, from heads and salinities.

Fresh water flows through a tank of sand, 2 m long, towards the sea, which intrudes beneath it. The known
inflow turns the fall of the head into a conductivity, and the width of the mixing zone gives the
dispersivity. A wet and a dry season put that zone in different places. Units are metres and seconds.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdd
from jaxdd import inverse

G, EXCESS_DENSITY, DISPERSIVITY = 9.81, 0.025, 0.1
INFLOWS = {"wet": 6.6e-5, "dry": 3.3e-5}
POINTS = np.array([(x, y) for x in np.linspace(0.13, 1.83, 9) for y in (0.1, 0.3, 0.55, 0.85)])
# Under this prior, log K wanders by about 1/√WEIGHT from one place to another.
WEIGHT = 2.0


def true_log_conductivity(x):
    """A lens of fine sand inland, and one of gravel near the shore."""

    def lens(centre, widths):
        return jnp.exp(-(((x - np.array(centre)) / np.array(widths)) ** 2).sum())

    return np.log(0.01) - 1.2 * lens((0.7, 0.6), (0.4, 0.35)) + 0.8 * lens((1.45, 0.3), (0.35, 0.35))


def model(log_conductivity, dispersivity, inflow):
    """Its pressure is g times the head of fresh water, above sea level."""
    return jaxdd.Model(
        gamma=lambda x: G / jnp.exp(log_conductivity(x)),
        alpha=(0.0, G * EXCESS_DENSITY),
        diffusivity=(1.0, jaxdd.Dispersion(3.3e-6, dispersivity, dispersivity / 10)),
        velocity={"left": (inflow, 0.0), "right": jaxdd.Open(lambda x: G * EXCESS_DENSITY * (1 - x[1]))},
        concentration={"left": 0.0, "right": jaxdd.Inlet(1.0)},
    )


def tank(cells):
    return jaxdd.Space(jaxdd.rectangle(2 * cells, cells, upper=(2, 1), grading=0.3), order=2, flow="darcy")


def study(cells, steps, seed, figure):
    coarse, fine = tank(cells), tank(2 * cells)
    field = inverse.FieldSpace(jaxdd.rectangle(10, 5, upper=(2, 1), diagonal="alternating"))
    plan = inverse.sensors("pressure", POINTS) + inverse.sensors("concentration", POINTS)

    def true_model(_, inflow):
        return model(true_log_conductivity, DISPERSIVITY, inflow)

    def unknown_model(p, inflow):
        return model(field.function(p["log_conductivity"]), p["dispersivity"], inflow)

    rng, experiments = np.random.default_rng(seed), []
    for inflow in INFLOWS.values():
        true = inverse.Experiment(fine, functools.partial(true_model, inflow=inflow), plan)
        readings = true.synthesize({}, noise=0.01, seed=rng)
        experiments.append(
            inverse.Experiment(coarse, functools.partial(unknown_model, inflow=inflow), readings)
        )

    flat = np.full(len(field), np.log(0.005))
    unknowns = {
        "log_conductivity": inverse.Unknown(flat, prior=inverse.H1(field, WEIGHT), scale=1.0),
        "dispersivity": inverse.Unknown(3 * DISPERSIVITY, lower=0),
    }
    fit = inverse.identify(unknowns, experiments, max_steps=steps, tolerance=0.1)

    truth = {"log_conductivity": jax.vmap(true_log_conductivity)(field.points), "dispersivity": DISPERSIVITY}
    true, estimate = np.asarray(truth["log_conductivity"]), fit.values["log_conductivity"]
    print(fit.report(truth=truth))
    print(f"The misfit fell from {fit.history[0].misfit:.1f} to {fit.misfit:.2f} times the noise.")
    print(f"log K varies by {true.std():.2f}, and is off by {np.sqrt(np.mean((estimate - true) ** 2)):.2f}.")
    wedge = jaxdd.solve(fine, true_model({}, INFLOWS["wet"]))
    draw(wedge, field, true, estimate, fit.standard_errors["log_conductivity"]).savefig(figure, dpi=100)
    return fit, truth


def draw(wedge, field, truth, estimate, error):
    figure, axes = plt.subplots(2, 2, figsize=(10, 4.8), layout="constrained")
    wedge.plot("concentration", ax=axes[0, 0])
    axes[0, 0].plot(*POINTS.T, "k.", markersize=4)
    axes[0, 0].set(title="Salinity in the wet season, and the sensors")
    common = {"vmin": truth.min(), "vmax": truth.max()}
    panels = {
        "True log K": (axes[0, 1], truth, common),
        "Estimate": (axes[1, 1], estimate, common),
        "Its standard error": (axes[1, 0], error, {"cmap": "magma"}),
    }
    for title, (ax, values, style) in panels.items():
        figure.colorbar(ax.tripcolor(*field.points.T, values, shading="gouraud", **style))
        ax.set(title=title, aspect="equal", xlim=(0, 2), ylim=(0, 1))
    return figure


PARSER = argparse.ArgumentParser(description=__doc__.splitlines()[0])
PARSER.add_argument("--cells", type=int, default=6, help="from bottom to top; the data take twice as many")
PARSER.add_argument("--steps", type=int, default=30, help="the most steps of the optimiser")
PARSER.add_argument("--seed", type=int, default=0, help="of the noise")
PARSER.add_argument("--figure", default="aquifer.png")

if __name__ == "__main__":
    study(**vars(PARSER.parse_args()))
