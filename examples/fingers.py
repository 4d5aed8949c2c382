"""Dissolution fingers: CO₂ dissolves at the top of a periodic layer of brine, which it makes heavier.

python examples/fingers.py

The flux first decays as diffusion's does, then the fingers raise it. Lengths are in units of the depth, and
time in units of depth²/diffusivity over the Rayleigh number. Writes fingers.png.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdd


def run(n, steps, rayleigh, duration):
    mesh = jaxdd.rectangle(n, n, grading=(0, 0.7), diagonal="alternating").periodic("left", "right")
    # The wall's value jumps at the start, which plain transport would overshoot.
    space = jaxdd.Space(mesh, flow="nodal", transport="bounded")
    model = jaxdd.Model(
        gamma=1.0, alpha=(0.0, 1.0), diffusivity=(1.0, 1 / rayleigh), concentration={"top": 1.0}
    )
    waves, phases = np.arange(1, 9), np.random.default_rng(0).uniform(0, 1, 8)

    def ripples(x):
        return 0.02 * jnp.exp(30 * (x[1] - 1)) * (1 + jnp.cos(2 * jnp.pi * (waves * x[0] + phases)).mean())

    options = {"scheme": "split", "observe": lambda now: now.flux("top")[1], "progress": True}
    return jaxdd.simulate(
        space, model, {"concentration": ripples}, dt=duration / steps, steps=steps, **options
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=192, help="cells along each side")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--rayleigh", type=float, default=3000.0)
    parser.add_argument("--duration", type=float, default=6.0)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the figure")
    arguments = parser.parse_args(argv)

    result = run(arguments.n, arguments.steps, arguments.rayleigh, arguments.duration)
    diffusive = 1 / np.sqrt(np.pi * arguments.rayleigh * result.times)
    print(f"Final flux = {result.observed[-1]:.4f}, and by diffusion alone {diffusive[-1]:.4f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="compressed")
    result.final.plot("concentration", ax=left, limits=(0, 1), levels=40)
    # The flux is infinite at the start, which the first steps cannot follow.
    right.plot(result.times[3:], result.observed[3:], label="with fingers")
    right.plot(result.times, diffusive, "--", label="diffusion alone")
    right.set(title="Flux through the top", xlabel="time", ylim=(0, 0.05))
    right.legend()
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := arguments.output / "fingers.png", dpi=100)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
