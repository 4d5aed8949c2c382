"""Find both diffusivities and the history of a wall's temperature, from time series.

The fluid starts at rest. The delay with which the two scalars reach the sensors gives the diffusivities,
and the sensors next to the heated wall follow its history. One thermometer fails half way.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdd
from jaxdd import inverse

DURATION, DIFFUSIVITY = 0.3, np.array([1.0, 0.4])
TIMES = np.linspace(0, DURATION, 21)[1:]
POINTS = np.array([(x, y) for x in (0.1, 0.3, 0.6) for y in (0.25, 0.75)])
PLAN = inverse.sensors("temperature", POINTS, times=TIMES) + inverse.sensors(
    "concentration", POINTS, times=TIMES
)
# The wall is known to start from the fluid's temperature, so the first tick is no unknown.
HISTORY = inverse.FieldSpace(np.linspace(0, DURATION, 13))
UNKNOWNS = {
    "diffusivity": inverse.Unknown([3.0, 0.13], lower=0),
    "heating": inverse.Unknown(np.full(len(HISTORY) - 1, 0.1), scale=1.0),
}


def true_heating(t):
    return jnp.sin(0.75 * np.pi * t / DURATION) + 0.2 * jnp.sin(2 * np.pi * t / DURATION)


def model(diffusivity, heating):
    return lambda t: jaxdd.Model(
        gamma=100.0,
        viscosity=1.0,
        alpha=(-2e3, -5e2),
        diffusivity=diffusivity,
        temperature={"left": heating(t), "right": 0.0},
        concentration={"left": jnp.sin(0.5 * np.pi * t / DURATION) ** 2, "right": 0.0},
    )


def unknown_model(p):
    return model(p["diffusivity"], HISTORY.function(jnp.append(0.0, p["heating"])))


def study(cells, steps, seed, figure):
    coarse, fine = (jaxdd.Space(jaxdd.rectangle(n, n, grading=0.5)) for n in (cells, 2 * cells))
    dt = DURATION / (4 * cells)
    true = inverse.Experiment(
        fine, lambda _: model(DIFFUSIVITY, true_heating), PLAN, initial={}, dt=dt / 2, scheme="bdf2"
    )
    readings = true.synthesize({}, noise=0.01, seed=seed)
    thermometers = [
        (PLAN.quantities == "temperature") & (PLAN.points[:, :2] == point).all(1) for point in POINTS
    ]
    readings = readings.replace(
        values=np.where(thermometers[0] & (PLAN.times > DURATION / 2), np.nan, readings.values)
    )

    experiment = true.replace(space=coarse, model=unknown_model, observations=readings, dt=dt)
    fit = inverse.identify(UNKNOWNS, experiment, max_steps=steps)
    ticks = HISTORY.points[1:]
    truth = {"diffusivity": DIFFUSIVITY, "heating": np.asarray(jax.vmap(true_heating)(ticks))}
    print(fit.report(truth=truth))

    picture, (series, wall) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for rows in thermometers:
        (line,) = series.plot(TIMES, fit.predictions[0][rows], linewidth=1)
        series.plot(TIMES, readings.values[rows], ".", color=line.get_color())
    series.set(xlabel="time", ylabel="temperature", title="Thermometers and their fit")
    wall.plot(t := np.linspace(0, DURATION, 100), true_heating(t), "k--", label="truth")
    wall.errorbar(
        ticks, fit.values["heating"], 1.96 * fit.standard_errors["heating"], fmt=".", label="estimate, 95%"
    )
    wall.axhline(0.1, color="0.6", label="start")
    wall.set(xlabel="time", title="Temperature of the left wall")
    wall.legend()
    picture.savefig(figure, dpi=110)
    return fit, truth


PARSER = argparse.ArgumentParser(description=__doc__.splitlines()[0])
PARSER.add_argument("--cells", type=int, default=10, help="along each side; the data take twice as many")
PARSER.add_argument("--steps", type=int, default=50, help="the most steps of the optimiser")
PARSER.add_argument("--seed", type=int, default=0, help="of the noise")
PARSER.add_argument("--figure", default="time_series.png")

if __name__ == "__main__":
    study(**vars(PARSER.parse_args()))
