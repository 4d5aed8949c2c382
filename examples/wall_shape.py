"""Shape the heated wall of a porous cavity so that it passes the most heat, at a fixed area.

python examples/wall_shape.py

The wall is displaced by a few cosines, which add no area. Each is limited in height, since the heat grows
without bound as the hot wall nears the cold one. Writes wall-shape.png.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import jaxdd

MODEL = jaxdd.Model(
    gamma=1.0, alpha=(-100.0, 0.0), diffusivity=(1.0, 1.0), temperature={"left": 1, "right": 0}
)


def cavity(n):
    return jaxdd.Space(jaxdd.rectangle(n, n, grading=(0.6, 0.0)), flow="darcy")


def solve(space, heights):
    waves = np.pi * np.arange(1, len(heights) + 1)
    return jaxdd.solve(jaxdd.morph(space, left=lambda x: (heights @ jnp.cos(waves * x[1]), 0.0)), MODEL)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=12, help="cells along each side")
    parser.add_argument("--modes", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
    arguments = parser.parse_args(argv)

    space, flat = cavity(arguments.n), np.zeros(arguments.modes)
    loss = jax.jit(jax.value_and_grad(lambda heights: -solve(space, heights).flux("left")[0]))
    limits = [(-0.08 / k, 0.08 / k) for k in range(1, arguments.modes + 1)]
    best = minimize(loss, flat, jac=True, bounds=limits, method="L-BFGS-B", tol=1e-5)
    print(f"Heights {best.x.round(4)} after {best.nfev} solves: gain {best.fun / loss(flat)[0] - 1:.2%}")

    # An optimiser exploits the errors of its mesh, so check on a finer one, built from scratch.
    fine = cavity(2 * arguments.n)
    (x, y), waves = fine.mesh.points.T, np.pi * np.arange(1, arguments.modes + 1)
    points = np.c_[x + (1 - x) * (np.cos(np.outer(y, waves)) @ best.x), y]
    fresh = jaxdd.Space(jaxdd.Mesh(points, fine.mesh.cells, fine.mesh.boundaries), flow="darcy")
    solutions = jaxdd.solve(fine, MODEL), jaxdd.solve(fresh, MODEL)
    before, after = (solution.flux("left")[0] for solution in solutions)
    print(f"Fresh mesh of area {fresh.mesh.volumes.sum():.6f}: gain {after / before - 1:.2%}")

    figure, axes = plt.subplots(1, 2, figsize=(7.6, 3.3), layout="compressed", sharey=True)
    for ax, solution in zip(axes, solutions, strict=True):
        solution.plot("temperature", ax=ax, limits=(0, 1), levels=10, colorbar=ax is axes[1])
        ax.set_title(f"Nu = {solution.flux('left')[0]:.3f}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "wall-shape.png", dpi=110)


if __name__ == "__main__":
    main()
