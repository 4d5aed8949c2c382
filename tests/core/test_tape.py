"""NumPy code on a tape has the derivatives that JAX finds for the same source."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdd._jax import tape
from jaxdd._jax.arrays import constant, scatter, take, xp
from jaxdd._jax.isolation import isolated

RNG = np.random.default_rng(0)
A, B = RNG.uniform(0.5, 2, (2, 3, 4)), RNG.uniform(0.5, 2, (3, 1))
TABLE, PLACES = RNG.normal(size=(4, 5)), np.array([[3, 0], [0, 1], [3, 3]])

CASES = {
    "arithmetic": lambda a, b: (a + b) * (1 - b) / (a * a + 2) - -b + 3 / a,
    "powers": lambda a, b: a**2 + a**-0.5 + xp.sqrt(b) + a**b + 2.0**b,
    "kinks at zero": lambda a, b: abs(a - constant(a)) + (b - constant(b)) ** 2,
    "ties": lambda a, b: xp.maximum(a, constant(a)) + xp.minimum(b, 1.0) + xp.stack([a, a * 1]).max(0),
    "where": lambda a, b: xp.where(a > 1, a, b) + xp.where(b, 1.0, 2.0) + xp.clip(a, b / 2, 1.5),
    "not finite": lambda a, b: xp.nan_to_num(a + np.array([0, np.inf, 0, np.nan]), posinf=0.0) + b,
    "select": lambda a, b: xp.select([A > 1.5, A > 1], [a, b]),
    "indexing": lambda a, b: a[:, [2, 0, 0], ::2][..., None] * b[1, 0] + a[-1].T[None, 1:, :2, None],
    "reshaping": lambda a, b: a.reshape(6, 4).T.ravel() * a.transpose(2, 0, 1).swapaxes(0, 1).reshape(-1),
    "joining": lambda a, b: xp.concatenate([a[0], B, b], -1)[None] * xp.append(b, np.ones(3)),
    "repeating": lambda a, b: xp.tile(b, 4) * xp.repeat(b, 4, 1) * xp.moveaxis(a, 0, -1)[..., 0],
    "broadcasting": lambda a, b: xp.stack(xp.broadcast_arrays(a, b, 1.0)) + xp.full((4,), b[0, 0]),
    "lists": lambda a, b: xp.asarray([a[0, 0], xp.ones(4), [b[0, 0]] * 4]) * sum(a),
    "sums": lambda a, b: a.sum((0, 2), keepdims=True) * a.mean(-1)[..., None] + b.sum() + a.prod(0),
    "extremes": lambda a, b: xp.ptp(a, axis=1) + a.min() + b.min(initial=9.0) + xp.diff(a).max((0, 1))[0],
    "diagonals": lambda a, b: xp.trace(a[..., :3], axis1=1, axis2=2) * b[0],
    "products": lambda a, b: (b.T @ a @ TABLE) * (a @ a[0, 0])[..., None] + (b[:, 0] @ a).sum(),
    "einsum": lambda a, b: (
        xp.einsum("...ij,ik,jm->...m", a, b, TABLE) + xp.einsum("i,i", b[:, 0], a[0, :, 0])
    ),
    "einsum broadcasts": lambda a, b: xp.einsum("kij,ij->kj", a, b),
    "gathering": lambda a, b: scatter(5, PLACES, take(a, PLACES)[:, 0] * b),
    "solving": lambda a, b: xp.linalg.solve(a[..., :3], b) * xp.linalg.solve(a[0, :, :3], b[:, 0]),
    "by JAX": lambda a, b: xp.linalg.pinv(a[0]).T * xp.arctan2(a, b),
    "steps": lambda a, b: a * xp.sign(b) * xp.round(a) * (a > b).astype(float) + a.astype(float),
}


@pytest.mark.parametrize("name", CASES)
def test_tangents_and_cotangents_are_jaxs(name):
    function = CASES[name]
    with np.errstate(all="ignore"):
        value, linear = tape.linearize(function, [A, B], (0, 1))
    tangents, seeds = [RNG.normal(size=(2, *x.shape)) for x in (A, B)], RNG.normal(size=(2, *value.shape))

    @jax.jit
    def by_jax():
        pushed = jax.vmap(lambda *t: jax.jvp(function, (A, B), t))(*tangents)
        return pushed[0][0], pushed[1], *jax.vmap(jax.vjp(function, A, B)[1])(seeds)

    for found, expected in zip((value, *linear.push(tangents), *linear.pull([seeds])), by_jax(), strict=True):
        assert_allclose(found, expected, rtol=1e-11, atol=1e-12, strict=True)


def test_an_array_cannot_lose_its_derivatives_unnoticed():
    for lose in (np.asarray, float, lambda a: np.zeros(1).__setitem__(0, a)):
        with pytest.raises((TypeError, ValueError)):
            tape.linearize(lose, [np.ones(())], (0,))


def test_a_failure_is_nan_only_in_the_directions_that_use_it():
    def function(a):
        return isolated(lambda a: 2 * a, a, np.False_), 3 * a

    (failed, _), linear = tape.linearize(function, [np.ones(1)], (0,))
    assert np.isnan(failed).all()
    assert_allclose(linear.pull([np.array([[1.0], [0.0]]), np.ones((2, 1))])[0], [[np.nan], [3.0]])
