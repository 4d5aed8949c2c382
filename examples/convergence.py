"""Convergence to the paper's manufactured solutions (Examples 1 and 2), and to one in the unit cube.

python examples/convergence.py --example 1 --order 1 --n 35 45
python examples/convergence.py --flow conservative --order 3 --n 8 12
"""

import argparse
import json
import math

import jax.numpy as jnp
from jax.numpy import cos, exp, pi, sin

import jaxdd


def coefficients(gamma, viscosity, alpha, diffusivity):
    """With the paper's κ for viscosities between 1 and 2."""
    return jaxdd.Model(gamma, viscosity, alpha, diffusivity, stabilization=(1 / 2, 1 / gamma, 1 / 8))


def square(n):
    exact = jaxdd.Manufactured(
        coefficients=coefficients(0.1, lambda phi: 1 / (1 + phi[0] ** 2 + phi[1] ** 2), (0.5, 1.5), (2, 2)),
        velocity=lambda x: (
            -(sin(2 * pi * x[0]) ** 2) * sin(4 * pi * x[1]),
            sin(4 * pi * x[0]) * sin(2 * pi * x[1]) ** 2,
        ),
        pressure=lambda x: cos(x[0]) * cos(x[1]),
        temperature=lambda x: x[0] * x[1],
        concentration=lambda x: exp(x[0] + x[1]),
    )
    return jaxdd.rectangle(n, n), exact, ["bottom", "top"]


def l_shape(n):
    exact = jaxdd.Manufactured(
        coefficients=coefficients(1e-3, lambda phi: 1 + exp(-(phi[0] ** 2)), (1, 0.5), (1, 2)),
        velocity=lambda x: (x[1] ** 2, -(x[0] ** 2)),
        pressure=lambda x: (x[0] ** 2 + x[1] ** 2) ** (1 / 3),
        temperature=lambda x: exp(-(x[0] ** 2) - x[1] ** 2),
        concentration=lambda x: exp(-x[0] * x[1]),
    )
    return jaxdd.l_shape(n), exact, ["outer"]


def cube(n):
    def velocity(x):
        (sx, sy, sz), (cx, cy, cz) = sin(pi * x), cos(pi * x)
        return sx * cy * cz, -2 * cx * sy * cz, cx * cy * sz

    exact = jaxdd.Manufactured(
        coefficients=coefficients(1.0, lambda phi: 1 + exp(-(phi[0] ** 2)), (1, 0.5), (1, 2)),
        velocity=velocity,
        pressure=lambda x: sin(jnp.sum(x)),
        temperature=lambda x: x[0] * x[1] * x[2],
        concentration=lambda x: exp(x[0] - x[1] + x[2] / 2),
    )
    return jaxdd.box(n, n, n), exact, ["bottom", "top"]


EXAMPLES = {"1": square, "2": l_shape, "cube": cube}
FIRST_GRIDS = {"1": [35, 45], "2": [20, 25], "cube": [2, 4]}
SYMBOLS = {"strain": "t", "stress": "σ", "velocity": "u", "scalars": "φ", "pressure": "p"}


def errors(example, order, n, flow="pseudostress"):
    mesh, exact, prescribed = EXAMPLES[example](n)
    space = jaxdd.Space(mesh, order, flow=flow)
    solution = jaxdd.solve(space, exact.model(space, prescribed))
    row = {"n": n, "h": math.sqrt(mesh.dim) / n, "unknowns": space.unknowns}
    return row | {name: float(error) for name, error in exact.errors(solution).items()}


def table_line(order, row, above):
    line = f"{order} {row['h']:7.4f} {row['unknowns']:7d}"
    for name in SYMBOLS:
        comparable = above and above["n"] != row["n"]
        rate = f"{math.log(row[name] / above[name], row['h'] / above['h']):.2f}" if comparable else "--"
        line += f"  {row[name]:8.2e} {rate:>5}"
    return line


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--example", choices=EXAMPLES, default="1")
    parser.add_argument("--order", type=int, choices=range(5), default=1)
    parser.add_argument("--flow", choices=("pseudostress", "conservative", "darcy"), default="pseudostress")
    parser.add_argument("--n", type=int, nargs="+", help="cells per unit length, one grid for each")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each grid")
    arguments = parser.parse_args()

    if not arguments.json:
        print(f"k {'h':>7} {'N':>7}" + "".join(f"  {f'e({s})':>8} {f'r({s})':>5}" for s in SYMBOLS.values()))
    above = None
    for n in arguments.n or FIRST_GRIDS[arguments.example]:
        row = errors(arguments.example, arguments.order, n, arguments.flow)
        print(json.dumps(row) if arguments.json else table_line(arguments.order, row, above), flush=True)
        above = row
