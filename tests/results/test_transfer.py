"""What `Solution.transfer` keeps of the scalars: their integrals, places and ranges, and polynomials."""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd._jax.tracing import is_traced
from jaxdd.results.states import with_state
from jaxdd.results.values import History
from jaxdd.schemes.scheme import SCALARS

SQUARE, RING = wobbled(jaxdd.rectangle(17, 19)), jaxdd.annulus(10, 70)
COARSE = shuffled(wobbled(jaxdd.rectangle(4, 5), seed=1))


def darcy(mesh, order=1):
    return jaxdd.Space(mesh, order, flow="darcy")


def plume(x, centre=(0.43, 0.52)):
    return jnp.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.004)


def given(space, temperature, concentration=lambda x: 0 * x[0]):
    basis = space.tables.basis()
    x = basis.geometry.points(basis[SCALARS].element.points.T[..., None])
    values = jnp.stack([temperature(x), concentration(x)])
    return with_state(space, basis.join({SCALARS: basis.interpolate(SCALARS, values)}))


def sampled(solution, state=None):
    """The scalars at the points of a fine rule, those points, and their weights."""
    basis = dataclasses.replace(solution.space.tables.basis(), degree=10)
    values = basis.evaluate(solution.values.state if state is None else state, SCALARS)
    x = basis.geometry.points(basis.rule.points.T[..., None])
    return values, x, basis.rule.weights[:, None] * basis.geometry.volumes


def integrals(solution, weight=lambda x: 1.0, state=None):
    values, x, weights = sampled(solution, state)
    total = (values * weight(x) * weights).sum((1, 2))
    return total if is_traced(total) else np.asarray(total)


def side_by_side(mesh):
    """Two squares that touch, but share no point."""
    points, cells = mesh.points, mesh.cells
    return jaxdd.Mesh(np.vstack([points, points + np.array([1, 0])]), np.vstack([cells, cells + len(points)]))


PAIRS = {
    "coarser": lambda: (darcy(SQUARE), darcy(COARSE)),
    "linear": lambda: (darcy(SQUARE), darcy(COARSE, 0)),
    "finer": lambda: (darcy(wobbled(jaxdd.rectangle(9, 9)), 0), darcy(SQUARE)),
    "lower order": lambda: (darcy(COARSE, 3), darcy(COARSE)),
    "periodic": lambda: (darcy(SQUARE.periodic("left", "right")), darcy(COARSE.periodic("bottom", "top"))),
    "moved": lambda: (darcy(SQUARE).moved(SQUARE.points**1.5), darcy(COARSE).moved(COARSE.points**0.8)),
    "scheme": lambda: (jaxdd.Space(SQUARE), jaxdd.Space(COARSE, 2, flow="conservative", transport="bounded")),
    "3D": lambda: (darcy(wobbled(jaxdd.box(7, 7, 2)), 0), darcy(jaxdd.box(3, 3, 3))),
}
QUICK = "coarser", "periodic", "moved"


@pytest.mark.parametrize(
    "pair", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in PAIRS]
)
def test_a_plume_keeps_its_amount_its_place_and_its_range(pair):
    source, target = PAIRS[pair]()
    before = given(source, lambda x: 283 - plume(x), plume)
    after = before.transfer(target)
    amount = integrals(before)[1]
    assert_allclose(integrals(after) - np.array([283, 0]), [-amount, amount], rtol=1e-9)
    assert integrals(after)[1] == pytest.approx(amount, rel=1e-13, abs=0)
    for axis in range(2):
        old, new = (integrals(each, operator.itemgetter(axis))[1] / amount for each in (before, after))
        assert new == pytest.approx(old, abs=0.025)
    far = integrals(after, lambda x: np.hypot(x[0] - 0.43, x[1] - 0.52) > 0.48)[1]
    assert abs(far) < 0.02 * amount
    old, new = (sampled(each)[0][1] for each in (before, after))
    assert old.min() - 1e-3 <= new.min() and new.max() <= old.max() + 1e-3


def test_a_front_stays_between_its_two_values():
    before = given(darcy(SQUARE, 0), lambda x: 1.0 * (x[0] + x[1] / 3 < 0.6))
    after = before.transfer(darcy(COARSE))
    values = sampled(after)[0]
    assert values[0].min() > -1e-14 and values[0].max() < 1 + 1e-14
    assert not values[1].any()
    assert_allclose(integrals(after), integrals(before), rtol=1e-13)


@pytest.mark.parametrize(
    "meshes",
    [
        (SQUARE, COARSE),
        (RING, jaxdd.annulus(2, 11)),
        (jaxdd.annulus(2, 11), RING),
        (SQUARE, jaxdd.rectangle(3, 3, lower=(0.05, 0), upper=(1.05, 1))),
    ],
    ids=["square", "smaller ring", "larger ring", "shifted"],
)
def test_polynomials_come_over_exactly_whatever_the_domains(meshes):
    def bowl(x):
        return (x[0] - 0.61) ** 2 + 2 * (x[1] - 0.37) ** 2

    source, target = map(darcy, meshes)
    values, x, _ = sampled(given(source, bowl, lambda x: 283.15 + 0 * x[0]).transfer(target))
    assert_allclose(values[0], bowl(x), atol=1e-11)
    assert_allclose(values[1], 283.15, rtol=1e-14)


def test_a_smooth_field_converges_at_the_full_rate():
    def wave(x):
        return jnp.sin(5 * x[0]) * jnp.cos(4 * x[1])

    before, errors = given(darcy(jaxdd.rectangle(47, 47)), wave), []
    for n in (6, 12):
        values, x, weights = sampled(before.transfer(darcy(jaxdd.rectangle(n, n))))
        errors.append(((values[0] - wave(x)) ** 2 * weights).sum() ** 0.5)
    assert errors[1] < min(errors[0] / 7, 1e-3)


def test_a_plume_between_curved_walls_keeps_its_amount_above_the_background():
    before = given(darcy(RING), lambda x: 283 + jnp.maximum(plume(x, (0.7, 0.1)) - 0.1, 0))
    after = before.transfer(darcy(jaxdd.annulus(3, 14)))
    old, new = (integrals(each)[0] - 283 * each.space.mesh.volumes.sum() for each in (before, after))
    assert new == pytest.approx(old, rel=1e-9)


def test_a_plume_that_is_cut_away_is_not_added_to_one_that_stays():
    before = given(darcy(SQUARE), lambda x: plume(x, (0.25, 0.5)) + plume(x, (0.8, 0.5)))
    after = before.transfer(darcy(jaxdd.rectangle(2, 4, upper=(0.5, 1))))
    assert integrals(after)[0] == pytest.approx(integrals(before, lambda x: x[0] < 0.5)[0], rel=0.02)


def test_each_connected_part_keeps_its_own_amount():
    before = given(darcy(side_by_side(SQUARE)), lambda x: plume(x, (0.9, 0.5)) + plume(x, (1.6, 0.3)))
    after = before.transfer(darcy(shuffled(side_by_side(COARSE))))
    for part in (lambda x: x[0] < 1, lambda x: x[0] > 1):
        assert_allclose(integrals(after, part), integrals(before, part), rtol=1e-12)
    joined = before.transfer(darcy(jaxdd.rectangle(5, 3, upper=(2, 1))))
    assert_allclose(integrals(joined), integrals(before), rtol=1e-12)


def test_the_step_before_keeps_its_amount_too():
    now, earlier = (given(darcy(SQUARE), lambda x, a=a: a * plume(x, (a, 0.5))) for a in (0.5, 0.4))
    history = History.at_start(now.space.tables, earlier.values.state, 0.0)
    after = dataclasses.replace(now, history=history).transfer(darcy(COARSE))
    assert_allclose(integrals(after, state=after.history.state), integrals(earlier), rtol=1e-13)


def test_a_new_mesh_compiles_nothing():
    events = []

    def note(event, duration, **_):
        events.append(event)

    before = given(darcy(SQUARE), plume)
    before.transfer(darcy(COARSE))
    other = given(darcy(jaxdd.rectangle(11, 7)), plume)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        other.transfer(darcy(jaxdd.rectangle(3, 7)))
        assert not events
        jax.jit(lambda x: x + 1)(0.0)
        assert events  # or the listener would be deaf
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.slow
def test_the_derivative_of_the_amount_is_kept_even_at_a_uniform_field():
    source, target = darcy(SQUARE), darcy(COARSE)

    def carried(size, place):
        after = given(source, lambda x: 283 + size * plume(x, (place, 0.52))).transfer(target)
        return jnp.stack([integrals(after)[0], integrals(after, lambda x: x[0])[0]])

    slopes, amount = jax.jit(jax.jacrev(carried, (0, 1))), integrals(given(source, plume))[0]
    for size in (0.0, 1.0):
        by_size, by_place = slopes(size, 0.43)
        assert by_size[0] == pytest.approx(amount, rel=1e-10)
    assert_allclose(by_place, (carried(1.0, 0.43 + 1e-6) - carried(1.0, 0.43 - 1e-6)) / 2e-6, atol=2e-6)


@pytest.mark.slow
def test_meshes_that_are_moved_under_jit_give_what_they_give_outside_it():
    source, target = darcy(SQUARE), darcy(COARSE)

    def carried(bend):
        old, new = (space.mesh.points for space in (source, target))
        before = given(source.moved(old + bend * old * (1 - old)), plume)
        after = before.transfer(target.moved(new - bend * new * (1 - new)))
        return integrals(after)[0] - integrals(before)[0], after.values.state

    (lost, state), slope = jax.jit(jax.value_and_grad(carried, has_aux=True))(0.5)
    assert_allclose(state, carried(0.5)[1], atol=1e-10)
    assert abs(lost) < 1e-15 and abs(slope) < 1e-13
