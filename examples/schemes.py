"""Why there is a conservative scheme: a porous layer heated from above should stay at rest, with Nu = 1.

python examples/schemes.py

On the same graded mesh, the paper's scheme stirs it, and warns. Writes schemes.png.
"""

import argparse

import matplotlib.pyplot as plt

import jaxdd


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=16, help="cells along each side")
    n = parser.parse_args(argv).n
    mesh = jaxdd.rectangle(n, n, grading=0.8)
    model = jaxdd.Model.from_numbers(rayleigh=1e11, darcy=1e-8, temperature={"top": 1.0, "bottom": 0.0})

    figure, axes = plt.subplots(1, 2, figsize=(7.5, 3.6), sharey=True, layout="compressed")
    found = {}
    for flow, ax in zip(("pseudostress", "conservative"), axes, strict=True):
        solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
        found[flow] = float(solution.flux("top")[0])
        print(f"{flow}: Nu = {found[flow]:.6f}, and the rms speed is {solution.velocity.norm():.1e}")
        solution.plot("velocity", ax=ax, limits=(0, 20), levels=10, colorbar=ax is axes[1])
        ax.set(title=f'flow="{flow}": Nu = {found[flow]:.2f}')
    figure.suptitle("The speed in a layer that should be at rest")
    figure.savefig("schemes.png", dpi=100)
    return found


if __name__ == "__main__":
    main()
