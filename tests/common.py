"""A small cavity that many tests share, so that it compiles once."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxdd

SPACE = jaxdd.Space(jaxdd.rectangle(4, 4, grading=0.3))
FLOWS = ("pseudostress", "conservative", "darcy")
VISCOUS = FLOWS[:2]
SPACES = {flow: jaxdd.Space(SPACE.mesh, flow=flow) for flow in FLOWS} | {"pseudostress": SPACE}
WALLS = {"left": 0.5, "right": -0.5}


def plain(**changes):
    return jaxdd.Model(**{"gamma": 1.0, "viscosity": 1.0, "alpha": (0, 0), "diffusivity": (1, 1)} | changes)


def cavity(**changes):
    data = {"gamma": 10.0, "viscosity": 1.0, "alpha": (-1e3, -3e2), "diffusivity": (1.0, 0.5)}
    return jaxdd.Model(**(data | {"temperature": WALLS, "concentration": WALLS} | changes))


def shuffled(mesh, seed=0):
    """The same mesh, with its points, its cells and each cell's vertices in random order."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(mesh.points))
    number = np.argsort(order)
    cells = rng.permuted(number[mesh.cells][rng.permutation(len(mesh.cells))], axis=1)
    return jaxdd.Mesh(mesh.points[order], cells, {name: number[f] for name, f in mesh.boundaries.items()})


def wobbled(mesh, amount=0.25, seed=0):
    """An unstructured mesh: the inner points moved at random, by a share of the shortest edge near them."""
    corners = mesh.points[mesh.cells]
    shortest = np.full(len(mesh.points), np.inf)
    np.minimum.at(
        shortest, mesh.cells, np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).min(1)[:, None]
    )
    shortest[np.concatenate(list(mesh.boundaries.values())).ravel()] = 0
    shifts = amount * shortest[:, None] * np.random.default_rng(seed).uniform(-1, 1, mesh.points.shape)
    return jaxdd.Mesh(mesh.points + shifts, mesh.cells, mesh.boundaries, mesh.regions)


def run_python(code, *arguments, timeout=300, **environment):
    """What a process of its own prints."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)
    assert done.returncode == 0, done.stderr
    return done.stdout


def first_quick(*values):
    """Parameters of which all but the first are slow."""
    return [values[0], *(pytest.param(value, marks=pytest.mark.slow) for value in values[1:])]
