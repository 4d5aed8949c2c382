"""Walls and interfaces go where they are sent, the others keep their shape, and the inner points follow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import wobbled
from numpy.testing import assert_allclose

import jaxdd


def morphed(mesh, **displacements):
    return jaxdd.morph(jaxdd.Space(mesh, 0, flow="darcy"), **displacements).mesh


@pytest.mark.parametrize(("dim", "size"), [(2, 1e-6), (2, 1e5), pytest.param(3, 1.0, marks=pytest.mark.slow)])
def test_a_shifted_wall_stretches_a_box_evenly(dim, size):
    box = wobbled(jaxdd.rectangle(5, 4, grading=0.8) if dim == 2 else jaxdd.box(3, 2, 3))
    mesh = jaxdd.Mesh(size * box.points, box.cells, box.boundaries)
    along = np.eye(dim)[0]
    assert_allclose(
        morphed(mesh, right=2 * size * along).points / size, box.points * (1 + 2 * along), atol=1e-11
    )


def test_a_curved_wall_stays_and_the_displacement_is_harmonic():
    mesh = jaxdd.annulus(8, 32)
    r = np.linalg.norm(mesh.points, axis=1, keepdims=True)
    shifts = morphed(mesh, inner=lambda x: 0.3 * x).points - mesh.points
    assert_allclose(shifts, 0.1 * (r**-2 - 1) * mesh.points, atol=3e-4)
    assert not shifts[mesh.boundaries["outer"]].any()


def test_a_layer_dips_while_other_layers_and_named_patches_stay():
    mesh = jaxdd.rectangle(4, 8).mark(heater=lambda x: x[0] < 1e-9 and x[1] < 0.25)
    mesh = mesh.mark_regions(clay=lambda x: x[1] < 0.5, soil=lambda x: x[1] > 0.75)
    new = morphed(mesh, clay=lambda x: (0, 0.05 + 0.1 * x[0]))
    areas = [new.volumes[cells].sum() for cells in (new.regions["clay"], new.regions["soil"], slice(None))]
    assert_allclose(areas, [0.6, 0.25, 1], rtol=1e-12)
    assert new.points[new.boundaries["heater"], 1].max() == pytest.approx(0.25, abs=1e-14)


def test_a_periodic_mesh_stays_periodic():
    mesh = jaxdd.rectangle(6, 4).periodic("left", "right")
    new = morphed(mesh, top=lambda x: (0, 0.1 * jnp.cos(2 * np.pi * x[0])))
    assert_allclose(new.periods, mesh.periods, atol=1e-14)
    assert new.points[:, 1].max() == pytest.approx(1.1)
    with pytest.raises(ValueError, match="period is fixed"):
        morphed(mesh, left=(0.1, 0))


@pytest.mark.slow
def test_the_points_are_linear_in_the_displacement():
    space = jaxdd.Space(jaxdd.rectangle(5, 4), 0, flow="darcy")

    def points(bulge):
        return jaxdd.morph(space, left=lambda x: (bulge * jnp.sin(np.pi * x[1]), 0)).tables.points

    for derivative in (jax.jacfwd, jax.jacrev):
        assert_allclose(derivative(points)(0.0), 10 * (points(0.1) - space.mesh.points), atol=1e-11)


@pytest.mark.parametrize(
    ("displacements", "error", "message"),
    [
        ({"lid": (0, 1)}, ValueError, "named 'lid'.*'left'"),
        ({"top": 0.1}, ValueError, "vector of 2 components"),
        ({"top": lambda x: (0, math.sin(x[0]))}, TypeError, "jax.numpy"),
        ({"everything": (0, 1)}, ValueError, "borders on no other"),
    ],
)
def test_bad_displacements(displacements, error, message):
    with pytest.raises(error, match=message):
        morphed(jaxdd.rectangle(2, 2).mark_regions(everything=lambda x: True), **displacements)
