"""Meshes with interfaces, and one kind of model for them, so that it compiles once."""

import numpy as np
from common import shuffled

import jaxdd


def with_interfaces(mesh, **tests):
    """Each test takes the corners of all facets, and tells which of them lie on its interface."""
    mesh = shuffled(mesh)
    facets = np.delete(mesh.topology.facets, mesh.topology.boundary, 0)
    corners = np.moveaxis(mesh.points[facets], -1, 0)
    interfaces = {name: facets[test(corners).all(1)] for name, test in tests.items()}
    return jaxdd.Mesh(mesh.points, mesh.cells, mesh.boundaries, interfaces=interfaces)


def crossed(n=4):
    """A square with a cross, whose left arm also has a name of its own."""
    return with_interfaces(
        jaxdd.rectangle(n, n, grading=0.3),
        upright=lambda x: np.isclose(x[0], 0.5),
        layer=lambda x: np.isclose(x[1], 0.5),
        arm=lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.51),
        stem=lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.51),
    )


def seepage(speed=2.0, **changes):
    """Fluid crosses from left to right, and takes heat and solute with it."""
    data = {
        "gamma": 1.0,
        "alpha": (0.0, 0.0),
        "diffusivity": (1.0, 0.5),
        "source": (0.0, 0.0),
        "velocity": {"left": (speed, 0.0), "right": (speed, 0.0)},
        "temperature": {"left": 1.0, "right": 0.0},
        "concentration": {"left": 0.0, "right": 1.0},
    }
    return jaxdd.Model(**data | changes)
