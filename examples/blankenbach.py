"""Mantle convection: cases 1a and 2a of the benchmark of Blankenbach et al. (1989).

python examples/blankenbach.py

A unit square with slip walls and no inertia is heated from below, at Ra = 1e4. In case 2a the viscosity falls
a thousandfold from the cold top to the hot bottom. Writes blankenbach.png.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxdd

PUBLISHED = {"1a": (4.884409, 42.864947), "2a": (10.0660, 480.4334)}  # Nu, and the rms speed


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=16, help="cells along each side")
    parser.add_argument("--contrast", type=float, default=1000.0, help="of the viscosity in case 2a")
    arguments = parser.parse_args(argv)
    space = jaxdd.Space(jaxdd.rectangle(arguments.n, arguments.n, grading=0.6), order=2, flow="conservative")
    uniform = jaxdd.Model.from_numbers(
        rayleigh=1e4,
        inertia=0.0,
        temperature={"bottom": 1.0, "top": 0.0},
        velocity=dict.fromkeys(space.mesh.boundaries, jaxdd.Slip()),
    )
    models = {"1a": uniform, "2a": uniform.replace(viscosity=lambda phi: arguments.contrast ** -phi[0])}

    # Conduction is a steady state too, so start from a tilted one. Each case then starts from the last.
    solution = {"temperature": lambda x: 1 - x[1] + 0.1 * jnp.cos(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])}
    figure, axes = plt.subplots(2, 2, figsize=(7.5, 6), sharex=True, sharey=True, layout="compressed")
    found = {}
    for (case, model), row in zip(models.items(), axes, strict=True):
        solution = jaxdd.solve(space, model, guess=solution)
        found[case] = float(solution.flux("bottom")[0]), float(solution.velocity.norm())
        print(
            "{}: Nu = {:.5f}, rms speed = {:.4f}; published {} and {}".format(
                case, *found[case], *PUBLISHED[case]
            )
        )
        solution.plot("temperature", "streamlines", ax=row)
        row[0].set(title=f"Case {case}: temperature")
    figure.savefig("blankenbach.png", dpi=90)
    return found


if __name__ == "__main__":
    main()
