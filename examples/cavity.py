"""Double-diffusive convection in a porous cavity: Nu, Sh, their derivatives, a picture and a VTU file.

python examples/cavity.py
python examples/cavity.py --mesh annulus.msh --hot inner --cold outer

The hot wall is also the salty one; other walls are insulated. The default numbers are Ra = 1e4, Da = 0.01,
Pr = 1, Le = 2 and N = 0.3, for a mesh about one unit across.
"""

import argparse
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxdd

COLD = -0.5
PARAMETERS = {
    "alpha_1": -1e4,
    "alpha_2": -3e3,
    "k_1": 1.0,
    "k_2": 0.5,
    "gamma": 100.0,
    "hot temperature": 0.5,
    "hot concentration": 0.5,
}


def transfer_numbers(parameters, space, hot, cold):
    """Nu and Sh: each inflow at the hot wall, over the diffusivity and the difference between the walls."""
    alpha_1, alpha_2, k_1, k_2, gamma, temperature, concentration = parameters
    model = jaxdd.Model(
        gamma=gamma,
        viscosity=1.0,
        alpha=(alpha_1, alpha_2),
        diffusivity=(k_1, k_2),
        temperature={hot: temperature, cold: COLD},
        concentration={hot: concentration, cold: COLD},
    )
    solution = jaxdd.solve(space, model)
    numbers = solution.flux(hot) / jnp.array([k_1 * (temperature - COLD), k_2 * (concentration - COLD)])
    return numbers, (numbers, solution)


def run(arguments):
    n, hot, cold = arguments.n, arguments.hot, arguments.cold
    mesh = jaxdd.read_mesh(arguments.mesh) if arguments.mesh else jaxdd.rectangle(n, n, grading=0.6)
    if set(mesh.boundary_facets(hot)) & set(mesh.boundary_facets(cold)):
        raise ValueError(f"The walls {hot!r} and {cold!r} share facets, which cannot be both hot and cold.")
    space = jaxdd.Space(mesh, arguments.order)
    print(mesh, space, sep="\n", flush=True)

    # One solve, and one adjoint solve for each of the two numbers, give all the derivatives.
    differentiate = jax.jacrev(transfer_numbers, has_aux=True)
    slopes, ((nu, sh), solution) = differentiate(jnp.array(list(PARAMETERS.values())), space, hot, cold)
    print(f"\nNu = {nu:.6f}   heat inflow through {hot!r} / (k_1 * temperature difference)")
    print(f"Sh = {sh:.6f}   solute inflow through {hot!r} / (k_2 * concentration difference)\n")
    print(f"{'parameter p':<18}{'value':>8}{'dNu/dp':>15}{'dSh/dp':>15}")
    for (name, value), (d_nu, d_sh) in zip(PARAMETERS.items(), slopes.T, strict=True):
        print(f"{name:<18}{value:8g}{d_nu:15.6e}{d_sh:15.6e}")

    vtu, png = arguments.output / "cavity.vtu", arguments.output / "cavity.png"
    solution.write(vtu)
    solution.plot().savefig(png, dpi=130)
    print(f"\nWrote {png} and {vtu}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--mesh", help="a 2D or 3D mesh file, in place of the unit square")
    parser.add_argument("--hot", default="left", help="the name of the hot wall")
    parser.add_argument("--cold", default="right", help="the name of the cold wall")
    parser.add_argument("--n", type=int, default=32, help="cells along each side of the square")
    parser.add_argument("--order", type=int, choices=range(5), default=1)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the two files")
    try:
        run(parser.parse_args(argv))
    except (ValueError, OSError, ImportError, MemoryError, jaxdd.ConvergenceError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
