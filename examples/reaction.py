"""A heavy solute dissolves into a porous layer, and a reaction of first order uses it up.

python examples/reaction.py

The layer is periodic. Convection speeds up the uptake, and a faster reaction suppresses the convection. At
rest the uptake would be √Da tanh √Da, for the Damköhler number Da. Writes reaction.png.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdd


def layer(damkohler):
    return jaxdd.Model.from_darcy_numbers(
        rayleigh=200.0,
        buoyancy_ratio=-1.0,  # the solute makes the fluid heavier
        concentration={"top": 1.0},
        source=jaxdd.Law(lambda at: (0.0, -damkohler * at.concentration)),
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=20, help="cells over the depth")
    n = parser.parse_args(argv).n
    mesh = jaxdd.rectangle(n, n, grading=(0, 0.7), diagonal="alternating").periodic("left", "right")
    space = jaxdd.Space(mesh, flow="darcy")
    plume = {"concentration": lambda x: x[1] ** 3 * (1 - 0.3 * (1 - x[1]) * jnp.cos(2 * jnp.pi * x[0]))}

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="compressed")
    gains = []
    for damkohler, ax in zip((5.0, 30.0, 200.0), axes, strict=True):
        solution = jaxdd.solve(space, layer(damkohler), guess=plume)
        uptake = solution.flux("top")[1]
        gains.append(float(uptake / (damkohler**0.5 * np.tanh(damkohler**0.5))))
        print(f"Da = {damkohler:g}: the uptake is {uptake:.3f}, {gains[-1]:.2f} times that at rest")
        solution.plot("concentration", ax=ax, limits=(0, 1), levels=10, colorbar=ax is axes[-1])
        ax.set(title=f"Da = {damkohler:g}: uptake × {gains[-1]:.2f}")
    figure.savefig("reaction.png", dpi=100)
    return gains


if __name__ == "__main__":
    main()
