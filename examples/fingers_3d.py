"""Dissolution fingers in three dimensions, in a box that is periodic in both horizontal directions.

python examples/fingers_3d.py
mpiexec -n 2 python examples/fingers_3d.py --linear petsc

Brine takes up CO₂ at the top, and sinks in sheets that meet in plumes. Units are those of fingers.py.
Writes fingers-3d.png, and fingers-3d.vtu for ParaView.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdd


def run(n, steps, rayleigh, duration, linear):
    mesh = jaxdd.box(n, n, max(2 * n // 3, 2), grading=(0, 0, 0.5))
    space = jaxdd.Space(mesh.periodic("left", "right").periodic("front", "back"), flow="darcy")
    model = jaxdd.Model(
        gamma=1.0, alpha=(0.0, 1.0), diffusivity=(1.0, 1 / rayleigh), concentration={"top": 1.0}
    )
    waves = np.array([(i, j) for i in range(-3, 4) for j in range(4) if 4 <= i * i + j * j <= 10])
    phases = np.random.default_rng(0).uniform(0, 1, len(waves))

    def layer(x):  # as diffusion leaves it, with ripples in its depth
        depth = 0.08 * (1 + jnp.cos(2 * jnp.pi * (waves @ x[:2] + phases)).mean())
        return jnp.exp((x[2] - 1) / depth)

    options = {"scheme": "bdf2", "solver": jaxdd.Newton(tolerance=1e-6, linear=linear), "progress": True}
    return jaxdd.simulate(space, model, {"concentration": layer}, dt=duration / steps, steps=steps, **options)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=14, help="cells along each horizontal side")
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--rayleigh", type=float, default=400.0)
    parser.add_argument("--duration", type=float, default=4.0)
    parser.add_argument("--linear", default="iterative")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the files")
    given = parser.parse_args(argv)

    final = run(given.n, given.steps, given.rayleigh, given.duration, given.linear).final
    print(f"{final.space.unknowns:,} unknowns. Dissolved: {final.concentration.integral():.4f}")

    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.3), layout="compressed")
    for ax, plane in zip(axes, [("z", 0.9), ("z", 0.6), "y"], strict=True):
        final.plot("concentration", ax=ax, plane=plane, limits=(0, 1), colorbar=ax is axes[-1])
    given.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := given.output / "fingers-3d.png", dpi=100)
    final.write(path.with_suffix(".vtu"))
    print(f"Wrote {path}")
    return final


if __name__ == "__main__":
    main()
