"""The split step against MODFLOW 6 and against coupled steps. docs/performance.md gives the results.

    python benchmarks/aquifers.py [henry fingers coast accuracy gradient memory million coupled]

Each measurement runs in a process of its own, with no kernel cache. See modflow_peer.py for what that needs.
"""

import functools
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from field_cases import CASES, simulated, space_of

FINGERS_SQUARE = 0.402899  # the mean of C², by cosine series
# Shares of the cells along a side, and of the steps: the cheapest found that bring `fingers` within 1%.
OUR_GRID, MODFLOW_GRID = (0.375, 0.1), (0.5, 0.067)


def timed(function):
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def afresh(function):
    """Warm, but with none of the factors that an earlier run has left."""
    from jaxdd.linear.edges import host

    host.forget()
    return timed(function)


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def ours(name, finer=1.0, more_steps=1.0, repeats=0):
    case = CASES[name].refined(finer, more_steps)
    space = space_of(case)
    field = simulated(case, space).final.concentration
    warm = [afresh(lambda: simulated(case, space))[0] for _ in range(repeats)]
    if not warm:
        return {}
    square = field.norm() ** 2 / space.mesh.volumes.sum()
    return {"seconds": np.median(warm), "mean": float(field.mean()), "square": float(square)}


def gradient(finer, more_steps):
    import jax

    case = CASES["coast"].refined(finer, more_steps)
    space = space_of(case)
    conductivity = case.conductivity(space.mesh.centroids, np)

    def salt(conductivity, **options):
        return simulated(case, space, conductivity, **options).final.concentration.mean()

    jax.grad(salt)(conductivity, steps=2)
    run = afresh(lambda: salt(conductivity))[0]
    return {"run": run, "gradient": afresh(lambda: jax.value_and_grad(salt)(conductivity))[0], "GB": peak()}


def steps(finer, linear):
    """The median time of steps 4 to 8, at the Courant number of `coast`."""
    import jaxdd
    from jaxdd.time import loops

    case, times, step = CASES["coast"].refined(finer, finer), [], loops._some_steps  # noqa: SLF001

    def timed_step(*arguments):
        seconds, result = timed(lambda: step(*arguments))
        times.append(seconds)
        return result

    loops._some_steps, space = timed_step, space_of(case)  # noqa: SLF001
    simulated(case, space, steps=8, solver=jaxdd.Newton(linear=linear))
    return {"vertices": len(space.mesh.points), "step": np.median(times[3:]), "GB": peak()}


def coupled(name):
    """BDF2, and the split step with as many steps and with more. Errors are against far shorter steps."""
    import jax.numpy as jnp

    import jaxdd

    if name == "example3":
        sys.path.append(str(Path(__file__).parents[1] / "examples"))
        from example3 import INITIAL, MODEL

        space, model, start, duration, count = jaxdd.Space(jaxdd.rectangle(32, 32)), MODEL, INITIAL, 0.5, 25
    else:
        mesh = jaxdd.rectangle(32, 32, upper=(0.25, 1), grading=(0, 0.95)).periodic("left", "right")
        space, duration, count = jaxdd.Space(mesh, 2, flow="darcy"), 1.0, 40
        model = jaxdd.Model(1.0, None, (-1.0, 0.0), (1e-4, 1.0), temperature={"bottom": 0.5, "top": -0.5})
        ripples = {
            "temperature": lambda x: 0.05 * jnp.sin(8 * np.pi * x[0] + 9 * x[1]) * jnp.cos(40 * np.pi * x[0])
        }
        start = jaxdd.simulate(space, model, ripples, dt=0.025, steps=800, scheme="split").final

    def final(scheme, count):
        return jaxdd.simulate(space, model, start, dt=duration / count, steps=count, scheme=scheme).final

    reference, found = final("bdf2", 6 * count), {}
    final("split", count)
    for scheme, more in [("bdf2", 1), ("split", 1), ("split", 1.6), ("split", 2.4)]:
        seconds, solution = timed(functools.partial(final, scheme, round(more * count)))
        errors = (
            float(solution[name].error(reference[name]) / reference[name].norm())
            for name in ("temperature", "velocity")
        )
        found[f"{scheme}, {more}"] = [seconds, int(solution.steps), *errors]
    return found


def in_process(function, *arguments):
    command = [sys.executable, __file__, "--call", json.dumps([function.__name__, *arguments])]
    start = time.perf_counter()
    done = subprocess.run(
        command, env=os.environ | {"JAXDD_CACHE": "off"}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout) or {"seconds": time.perf_counter() - start}


def against_modflow(name):
    import modflow_peer

    repeats = 1 if name == "coast" else 5
    peer = sorted((modflow_peer.run(CASES[name]) for _ in range(repeats)), key=lambda r: r["seconds"])
    cold = np.median([in_process(ours, name)["seconds"] for _ in range(min(repeats, 3))])
    return {"modflow": peer[repeats // 2], "warm": in_process(ours, name, 1.0, 1.0, repeats), "cold": cold}


def accuracy():
    """The time to 1% in the mean square of `fingers`, on the cheapest grid and step found for each."""
    import modflow_peer

    peer = modflow_peer.run(CASES["fingers"].refined(*MODFLOW_GRID), "central")
    found = {"modflow": peer, "warm": in_process(ours, "fingers", *OUR_GRID, 5)}
    return {name: [each["seconds"], each["square"] / FINGERS_SQUARE - 1] for name, each in found.items()}


STUDIES = {name: lambda name=name: against_modflow(name) for name in CASES} | {
    "accuracy": accuracy,
    "gradient": lambda: in_process(gradient, 1.0, 1.0),
    "memory": lambda: {100 * more: in_process(gradient, 1.0, more)["GB"] for more in (1, 4)},
    "million": lambda: {
        f"{finer}, {linear}": in_process(steps, finer, linear)
        for finer, linear in [(1.13, "auto"), (1.13, "iterative"), (2.48, "auto")]
    },
    "coupled": lambda: {name: in_process(coupled, name) for name in ("convection", "example3")},
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        warnings.simplefilter("ignore")
        function, *arguments = json.loads(sys.argv[2])
        print(json.dumps(globals()[function](*arguments)))
    else:
        for study in sys.argv[1:] or STUDIES:
            print(study, json.dumps(STUDIES[study]()), flush=True)
