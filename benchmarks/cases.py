"""jaxdd's side of each benchmark. One case runs in one process and prints one JSON object.

python benchmarks/cases.py cavity '{"n": 32}'
"""

import json
import statistics
import sys
import time
from pathlib import Path

STARTED = time.perf_counter()
sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxdd  # noqa: E402

WALLS = {"left": 0.5, "right": -0.5}
PEER_TOLERANCE = 1e-8


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def measure(make_space, function, argument, repeats):
    """`function(space, argument)` in plain Python, for the first time and then again.

    The first counts from the import of JAX. Like the peers' times, both include the numbering and the
    analysis of the sparsity pattern.
    """

    def run():
        return {name: float(value) for name, value in function(make_space(), argument).items()}

    answer = run()
    first = time.perf_counter() - STARTED
    return answer | {
        "first": first,
        "seconds": statistics.median([seconds(run) for _ in range(repeats)] or [first]),
    }


def porous(gamma=100.0, rayleigh=1e4, diffusivity=(1.0, 0.5)):
    alpha = (-rayleigh, -0.3 * rayleigh)
    return jaxdd.Model(gamma, 1.0, alpha, diffusivity, temperature=WALLS, concentration=WALLS)


def numbers(solution):
    heat, solute = solution.flux("left")
    return {
        "nusselt": heat,
        "sherwood": 2 * solute,
        "steps": solution.steps,
        "factors": solution.factorizations,
    }


def spaces(mesh, order=1, **schemes):
    return lambda: jaxdd.Space(mesh, order, **schemes)


def cavity(repeats, n=32, order=1, grading=0.6, flow="pseudostress", **options):
    make, solver = spaces(jaxdd.rectangle(n, n, grading=grading), order, flow=flow), jaxdd.Newton(**options)
    result = measure(
        make, lambda space, gamma: numbers(jaxdd.solve(space, porous(gamma), solver=solver)), 100.0, repeats
    )
    return result | {"unknowns": make().unknowns}


def novelty(repeats, **options):
    """What a new mesh size and a new function of x add to a solve."""

    def run(n, gamma):
        space = jaxdd.Space(jaxdd.rectangle(n, n, grading=0.6))
        return seconds(lambda: jaxdd.solve(space, porous(gamma), solver=jaxdd.Newton(**options)).flux("left"))

    run(32, lambda x: 100 + x[0])
    mesh, plain = (run(33, lambda x: 100 + x[0]) for _ in range(2))
    return {"mesh": mesh - plain, "function": run(33, lambda x: 100 + jnp.sin(x[1])) - plain}


def cube(repeats, **options):
    solver = jaxdd.Newton(tolerance=PEER_TOLERANCE, **options)
    model = jaxdd.Model.from_numbers(rayleigh=1e4, prandtl=0.71, temperature=WALLS, concentration=WALLS)
    make = spaces(jaxdd.box(6, 6, 6, grading=0.5))
    return measure(
        make, lambda space, model: numbers(jaxdd.solve(space, model, solver=solver)), model, repeats
    )


def example1(repeats, n=250, **options):
    """From the import of JAX to the solution. Like the peer's time, it leaves out the error norms."""
    from convergence import square

    mesh, exact, prescribed = square(n)
    solver = jaxdd.Newton(tolerance=PEER_TOLERANCE, **options)
    solution = jaxdd.solve(jaxdd.Space(mesh, 0), exact.model(mesh, prescribed), solver=solver)
    elapsed = time.perf_counter() - STARTED
    return {
        "first": elapsed,
        "seconds": elapsed,
        "velocity": float(solution.velocity.error(exact.velocity, "H1")),
    }


def example3(repeats, **options):
    from example3 import INITIAL, MODEL

    def run(space, solver):
        return numbers(jaxdd.simulate(space, MODEL, INITIAL, dt=1 / 50, steps=25, solver=solver).final)

    return measure(
        spaces(jaxdd.rectangle(32, 32)), run, jaxdd.Newton(tolerance=PEER_TOLERANCE, **options), repeats
    )


def sweep(repeats, **options):
    space = jaxdd.Space(jaxdd.rectangle(16, 16, grading=0.6))
    solver = jaxdd.Newton(tolerance=PEER_TOLERANCE, **options)

    def member(rayleigh):
        return jaxdd.solve(space, porous(rayleigh=rayleigh), solver=solver).flux("left")[0]

    def run(_, rayleighs):
        return {"nusselt": jaxdd.sweep(member, rayleighs, warm_start=True, progress=False).values[-1]}

    return measure(lambda: space, run, np.logspace(4, 5, 64), repeats)


def darcy(repeats, **options):
    model = jaxdd.Model.from_darcy_numbers(rayleigh=1000, temperature=WALLS)
    make = spaces(jaxdd.rectangle(64, 64, grading=0.8), flow="darcy")
    solver = jaxdd.Newton(tolerance=PEER_TOLERANCE, **options)
    return measure(
        make, lambda space, model: numbers(jaxdd.solve(space, model, solver=solver)), model, repeats
    )


def henry(repeats, **options):
    from henry_ogs import MODEL, mesh_of

    def run(space, solver):
        return {"salt": jaxdd.solve(space, MODEL, solver=solver).concentration.integral()}

    return measure(
        spaces(mesh_of(32), flow="darcy"), run, jaxdd.Newton(tolerance=PEER_TOLERANCE, **options), repeats
    )


def elder(repeats, **options):
    mesh = jaxdd.rectangle(64, 32, upper=(2, 1)).mark(source=lambda x: x[1] > 1 - 1e-9 and x[0] < 1)
    model = jaxdd.Model(1.0, None, (0.0, 60.0), (1.0, 1.0), concentration={"source": 1.0, "bottom": 0.0})

    def run(space, solver):
        return {
            "solute": jaxdd.simulate(
                space, model, {}, dt=0.01, steps=10, solver=solver
            ).final.concentration.integral()
        }

    return measure(
        spaces(mesh, flow="darcy"), run, jaxdd.Newton(tolerance=PEER_TOLERANCE, **options), repeats
    )


def tracers(repeats, count, chain=False, **options):
    """A Darcy cavity with so many decaying tracers. In a chain each decays into the next."""

    def tracer(index):
        def source(at):
            return (at[f"n{index - 1}"] if chain and index else 0.0) - at[f"n{index}"]

        return jaxdd.Scalar(1 / (1 + index / 16), walls={"left": 1.0}, source=jaxdd.Law(source))

    scalars = {f"n{index}": tracer(index) for index in range(count)}
    model = jaxdd.Model.from_darcy_numbers(rayleigh=100, temperature=WALLS, scalars=scalars)
    make, solver = spaces(jaxdd.rectangle(40, 40, grading=0.6), flow="darcy"), jaxdd.Newton(**options)
    return measure(
        make, lambda space, model: numbers(jaxdd.solve(space, model, solver=solver)), model, repeats
    )


def steps(repeats, flow="pseudostress", **options):
    """100 steps on 200 cells, where Python's own time shows. The third run compiles them."""
    space, solver = jaxdd.Space(jaxdd.rectangle(10, 10, grading=0.6), flow=flow), jaxdd.Newton(**options)

    def run():
        jaxdd.simulate(space, porous(), {}, dt=0.002, steps=100, solver=solver)

    _, python, third, *later = (seconds(run) for _ in range(3 + repeats))
    compiled = statistics.median(later)
    return {"python": python, "compiled": compiled, "compile": third - (python + compiled) / 2}


def without_mkl(repeats, case, **options):
    """A case as on a Mac or an ARM machine."""
    jaxdd.linear.direct.pardiso.available = jaxdd.linear.direct.pardiso.broken = lambda: False
    return globals()[case](repeats, **options)


def accuracy(repeats, meshes, **options):
    return [cavity(repeats, *mesh, tolerance=1e-6, **options) for mesh in meshes]


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**{"repeats": 3} | json.loads([*sys.argv, "{}"][2]))
    print(json.dumps(result if isinstance(result, dict) else {"runs": result}))
