"""Scripts for `mpiexec`, one for each function: `python in_processes.py NAME FOLDER`."""

import contextlib
import io
import json
import os
import resource
import signal
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxdd

RANK = int(os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", 0)))
WALLS = {"left": 0.5, "right": -0.5}
PETSC = jaxdd.Newton(linear="petsc")
DARCY = jaxdd.Space(jaxdd.rectangle(6, 6, grading=0.3), flow="darcy")


def cavity(space, drag=1.0, **changes):
    data = {"viscosity": 0.1, "alpha": (-50.0, -15.0), "temperature": WALLS, "concentration": WALLS}
    gamma = jaxdd.CellValues(drag * np.ones(len(space.mesh.cells)))
    return jaxdd.Model(gamma=gamma, diffusivity=(1.0, 0.5), **data | changes)


def steady(solver=PETSC):
    spaces = [jaxdd.Space(jaxdd.rectangle(4, 4), flow=flow) for flow in ("pseudostress", "conservative")]
    values = [jaxdd.solve(space, cavity(space), solver=solver).flux("left") for space in spaces]
    open_wall = {"left": (1.0, 0.0), "right": jaxdd.Open()}

    def heat(drag):
        return jaxdd.solve(DARCY, cavity(DARCY, drag, velocity=open_wall), solver=solver).flux("left")[0]

    drag = 1e3 ** np.random.default_rng(0).random(len(DARCY.mesh.cells))
    return [*values, *jax.jit(jax.value_and_grad(heat))(drag), *jax.jvp(heat, (drag,), (drag,))]


def large(solver=PETSC):
    """Enough cells to start on a coarser mesh."""
    space = jaxdd.Space(jaxdd.rectangle(24, 24))
    with contextlib.redirect_stderr(io.StringIO()) as told:
        solution = jaxdd.solve(space, cavity(space), solver=solver, progress=True)
    assert RANK or ("coarser mesh" in told.getvalue() and "from rest" not in told.getvalue())
    return [solution.flux("left")]


def transient(solver=PETSC):
    def heat(drag):
        run = jaxdd.simulate(DARCY, cavity(DARCY, drag), {}, dt=0.02, steps=3, solver=solver)
        return run.final.flux("left")[0]

    return [heat(1.0), *jax.value_and_grad(heat)(1.0)]


def split(solver=PETSC):
    """Thin layers with a contrast of a million, and steps too long for the scalar's own iteration."""
    mesh = jaxdd.box(12, 12, 16, upper=(1000, 1000, 8))
    space, tight = jaxdd.Space(mesh, flow="nodal", transport="bounded"), mesh.centroids[:, 2] % 2 > 1

    def amounts(drag):
        model = jaxdd.Model(
            gamma=jaxdd.CellValues(1e3 * jax.numpy.where(tight, drag, 1.0)),
            velocity={"top": jaxdd.Open(lambda x: 8 + 1e-3 * x[0]), "bottom": jaxdd.Open(0.0)},
            scalars={"dye": jaxdd.Scalar(1e-9, walls={"top": jaxdd.Inlet(1.0)})},
        )
        final = jaxdd.simulate(space, model, {}, dt=1e9, steps=3, scheme="split", solver=solver).final
        return final["dye"].mean(), final.discharge("bottom")

    (salt, discharge), slope = jax.value_and_grad(amounts, has_aux=True)(1e6)
    return [salt, discharge, 1e6 * slope]


def long_run(steps=4, observe=None):
    options = {"restart": "run.npz", "output": "run.pvd", "progress": True, "observe": observe}
    run = jaxdd.simulate(DARCY, cavity(DARCY), {}, dt=0.02, steps=steps, solver=PETSC, **options)
    return [run.final.flux("left"), jaxdd.load("run.npz").flux("left")]


def dying(end):
    """The second process ends in the middle of a long run, once a few steps have been saved."""
    solve = jaxdd.linear.iterative.petsc._Krylov.solve

    def solve_or_end(*arguments):
        if RANK == 1 and len(list(Path().glob("*.vtu"))) > 2:
            end()
        return solve(*arguments)

    jaxdd.linear.iterative.petsc._Krylov.solve = solve_or_end
    return long_run(1000)


def killed():
    return dying(lambda: os.kill(os.getpid(), signal.SIGKILL))


def failing():
    return dying(lambda: 1 / 0)


def leaving():
    """The second process fails in its own script, between two solves."""
    long_run()
    assert RANK == 0
    return long_run()


def unseeded():
    return [jaxdd.solve(DARCY, cavity(DARCY, 1.0 + RANK), solver=PETSC).flux("left")]


def one_solve():
    return [jaxdd.solve(DARCY, cavity(DARCY), solver=PETSC).flux("left")]


def cube():
    space = jaxdd.Space(jaxdd.box(20, 20, 20), flow="darcy")
    flux = jaxdd.solve(space, cavity(space, 2.0), solver=PETSC).flux("left")
    return [flux, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxdd.AccuracyWarning)
    os.chdir(sys.argv[2])
    results = np.concatenate([np.ravel(each) for each in globals()[sys.argv[1]]()])
    Path(f"{RANK}.json").write_text(json.dumps(results.tolist()))
