"""A closed porous cell, heated from one side, in which the Soret effect and convection separate a mixture.

python examples/soret_cell.py

The heavy component moves to the cold wall and sinks with the fluid there. No wall lets it pass, so only its
mean fixes its level. Writes soret_cell.png, with the heatlines and the entropy that is generated.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxdd

HEIGHT, MEAN, LEWIS = 2.0, 0.3, 5.0
SORET = 0.2  # the Soret coefficient times the difference in temperature
FRICTION = 1e-2  # the weight of friction in the entropy, or irreversibility ratio


def cell(rayleigh):
    drift = jaxdd.Law(lambda at: SORET / LEWIS * at.concentration * (1 - at.concentration))
    model = jaxdd.Model.from_darcy_numbers(
        rayleigh=rayleigh,
        buoyancy_ratio=-2.0,
        temperature={"left": 0.5, "right": -0.5},
        mean={"concentration": MEAN},
    )
    return model.replace(diffusivity=((1.0, 0.0), (drift, 1 / LEWIS)))


def by_conduction(at):
    return at.gradient("temperature") @ at.gradient("temperature")


def entropy(at):
    return by_conduction(at) + FRICTION * at.velocity @ at.velocity


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=16, help="cells over the width")
    parser.add_argument("--rayleigh", type=float, default=40.0)
    options = parser.parse_args(argv)
    mesh = jaxdd.rectangle(options.n, 2 * options.n, upper=(1, HEIGHT), grading=0.6)
    solution = jaxdd.solve(jaxdd.Space(mesh, flow="darcy"), cell(options.rayleigh))

    generated, mixture = solution.field(entropy), solution.concentration
    found = {
        "Nusselt number": solution.heat_function([0.5, HEIGHT]) / HEIGHT,
        "separation": mixture.max() - mixture.min(),
        "largest stream function": -solution.stream_function.min(),
        "mean entropy generation": generated.mean(),
        "Bejan number": solution.field(by_conduction).mean() / generated.mean(),
    }
    for name, value in found.items():
        print(f"{name}: {value:.4f}")

    figure, axes = plt.subplots(1, 4, figsize=(11, 3.8), sharey=True, layout="compressed")
    decades = solution.field(lambda at: jnp.log10(entropy(at)), name="Entropy generation, log₁₀")
    for field, ax in zip(("streamlines", "concentration", "heat_function", decades), axes, strict=True):
        solution.plot(field, ax=ax)
    figure.savefig("soret_cell.png", dpi=100)
    return {name: float(value) for name, value in found.items()}


if __name__ == "__main__":
    main()
