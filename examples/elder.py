"""Elder's problem: brine sinks in plumes from a source on the middle half of an aquifer's top.

python examples/elder.py

The section is 4 wide and 1 deep, and its floor is kept fresh. Time is in units of depth²/diffusivity, which
are 200 years for the usual 150 m and 3.565e-6 m²/s. Writes elder.gif.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from matplotlib.animation import PillowWriter

import jaxdd

RAYLEIGH, YEARS = 400.0, 200.0


def run(n, steps, dt):
    # Alternating diagonals keep the mesh, and so the flow, symmetric about the middle.
    mesh = jaxdd.rectangle(4 * n, n, upper=(4, 1), grading=(0, 0.7), diagonal="alternating")
    mesh = mesh.mark(source=lambda x: x[1] > 1 - 1e-9 and 1 < x[0] < 3)
    model = jaxdd.Model.from_darcy_numbers(
        rayleigh=RAYLEIGH,
        buoyancy_ratio=-1.0,  # salt makes the fluid heavier
        concentration={"source": 1.0, "bottom": 0.0},
    )
    space, fresh = jaxdd.Space(mesh, flow="darcy"), {"concentration": 0.0}
    return jaxdd.simulate(
        space, model, fresh, dt=dt, steps=steps, scheme="bdf2", observe=lambda now: now, progress=True
    )


def animate(frames, path):
    figure, axes = plt.subplots(2, figsize=(7.2, 3.9), sharex=True, layout="compressed")
    writer = PillowWriter(fps=8)
    with writer.saving(figure, path, dpi=80):
        for solution in frames:
            first = solution is frames[0]
            for ax in axes:
                ax.clear()
            solution.plot("concentration", ax=axes[0], limits=(0, 1), levels=10, colorbar=first)
            solution.plot("streamlines", ax=axes[1], limits=(0, 150), levels=10, colorbar=first)
            axes[0].set(title=f"Concentration after {YEARS * solution.time:.1f} years", xlabel="")
            axes[1].set(title="Streamlines and speed")
            writer.grab_frame()
            figure.set_layout_engine("none")  # the panels must not move from frame to frame


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=20, help="cells over the depth")
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--years", type=float, default=20.0)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the animation")
    arguments = parser.parse_args(argv)

    history = run(arguments.n, arguments.steps, arguments.years / YEARS / arguments.steps).observed
    chosen = range(arguments.steps - 1, -1, -max(1, arguments.steps // 40))[::-1]
    frames = [jax.tree.map(lambda leaf, step=step: leaf[step], history) for step in chosen]
    print(f"{'years':>6} {'salt inflow':>12} {'salt content':>13}")
    for solution in frames[::-4][::-1]:
        inflow, content = solution.flux("source")[1], solution.concentration.integral()
        print(f"{YEARS * solution.time:6.1f} {inflow:12.3f} {content:13.4f}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    animate(frames, path := arguments.output / "elder.gif")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
