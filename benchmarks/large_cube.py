"""Convection in a porous cube by the iterative solver: the heat flow, and its gradient in a cellwise drag.

    python benchmarks/large_cube.py 26        # five million unknowns
    python benchmarks/large_cube.py 12 --contrast 1e6 --linear pardiso
    python benchmarks/large_cube.py 12 --flow conservative --darcy 1e-6 --no-gradient

Run one size in each process, since the peak memory is the process's.
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np

import jaxdd
from jaxdd.linear.krylov import Gmres
from jaxdd.solvers import steady

WALLS = {"left": 0.5, "right": -0.5}


def count_iterations():
    solve, counts = Gmres.solve, []

    def counted(self, rhs, tolerance):
        before, solution = self.applications, solve(self, rhs, tolerance)
        counts.append(self.applications - before)
        return solution

    Gmres.solve = counted
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("n", type=int, help="cells along an edge")
    parser.add_argument("--flow", default="darcy")
    parser.add_argument("--darcy", type=float, default=1e-2, help="the Darcy number of the viscous schemes")
    parser.add_argument("--gradient", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--solute", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--rayleigh", type=float, default=100.0, help="Ra* of the most permeable cells")
    parser.add_argument(
        "--contrast", type=float, default=2.0, help="of the drag, at random from cell to cell"
    )
    parser.add_argument("--layers", action="store_true", help="the contrast is between four layers instead")
    parser.add_argument(
        "--peclet", type=float, help="adds a flow from left to right, of this cell Péclet number"
    )
    parser.add_argument("--linear", default="iterative")
    parser.add_argument("--coarse-start", action="store_true", help="as `solve` does by itself")
    options, counts = parser.parse_args(), count_iterations()
    if not options.coarse_start:  # so that all iterations are on the one mesh
        steady.coarse_start = lambda *_: None

    space = jaxdd.Space(jaxdd.box(*3 * [options.n]), options.order, flow=options.flow)
    height = space.mesh.centroids[:, 2]
    exponents = np.floor(4 * height) % 2 if options.layers else np.random.default_rng(0).random(len(height))
    drag, walls = options.contrast**exponents, {"temperature": WALLS, "concentration": WALLS}
    if options.peclet:
        through = {"left": (0.5 * options.peclet * options.n, 0.0, 0.0), "right": jaxdd.Open()}
        walls = {name: {"left": 0.5, "bottom": -0.5} for name in walls} | {"velocity": through}
    if not options.solute:
        del walls["concentration"]
    print(space, flush=True)
    # The Prandtl number is one.
    viscous = {} if options.flow == "darcy" else {"viscosity": options.darcy, "inertia": options.darcy}

    def heat_flow(drag):
        alpha = -options.rayleigh * np.array([1.0, 0.3])
        model = jaxdd.Model(
            gamma=jaxdd.CellValues(drag), alpha=alpha, diffusivity=(1.0, 0.5), **walls, **viscous
        )
        return jaxdd.solve(space, model, solver=jaxdd.Newton(linear=options.linear)).flux("left")[0]

    def report(what, start):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(
            f"{what}: {time.process_time() - start:.0f} CPU s, peak {peak / 1e9:.2f} GB, iterations {counts}",
            flush=True,
        )
        counts.clear()

    start = time.process_time()
    value, pull_back = jax.vjp(heat_flow, drag) if options.gradient else (heat_flow(drag), None)
    report(f"heat flow {float(value):.9f}", start)
    if pull_back:
        start = time.process_time()
        (gradient,) = pull_back(1.0)
        report(f"its derivative in a factor on the drag {float(gradient @ drag):.9f}", start)


if __name__ == "__main__":
    main()
