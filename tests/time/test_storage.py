"""Storage: S ∂p/∂t + div u = w."""

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Inlet, Open, Space, Well

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")

SCHEMES = [
    ("nodal", "split"),
    pytest.param("nodal", "bdf2", marks=pytest.mark.slow),
    ("darcy", "bdf2"),
    pytest.param("darcy", "split", marks=pytest.mark.slow),
]


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "scheme"), SCHEMES)
def test_a_pumping_test_follows_theis(flow, scheme):
    plan = jaxdd.rectangle(40, 1)
    points = np.c_[0.1 * 5e3 ** plan.points[:, 0], 10 * plan.points[:, 1]]
    mesh = jaxdd.Mesh(points, plan.cells, plan.boundaries, is_axisymmetric=True)
    model = jaxdd.Model(
        1e4, storage=1e-5, velocity={"left": (-0.01 / (2 * np.pi), 0.0), "right": Open(100.0)}
    )
    options = {"dt": 60.0, "steps": 10, "tolerance": 1e-4, "observe": lambda now: now.pressure([10.0, 5.0])}
    run = jaxdd.simulate(Space(mesh, flow=flow), model, {"pressure": 100.0}, scheme=scheme, **options)
    theis = 0.01 * scipy.special.exp1(100 * 1e-4 / (4e-3 * run.times)) / (4e-3 * np.pi)
    assert_allclose(100 - run.observed, theis, rtol=0.01)


@pytest.mark.parametrize(("flow", "scheme"), SCHEMES)
def test_a_closed_box_stores_what_is_injected_and_stays_uniform(flow, scheme):
    space = Space(jaxdd.rectangle(4, 4), flow=flow, transport="bounded")

    def final(storage):
        wells = [Well((0.3, 0.6), 2.0, temperature=283.0)]
        model = jaxdd.Model(1.0, None, (-1e-3, 0.0), (1.0, 1.0), storage=storage, wells=wells)
        start = {"temperature": 283.0, "pressure": 5.0}
        return jaxdd.simulate(space, model, start, dt=0.1, steps=3, scheme=scheme).final

    assert_allclose(final(0.5).pressure.mean(), 5 + 2 * 0.3 / 0.5, rtol=1e-9)
    assert final(0.5).temperature.error(283.0) < 1e-9
    with pytest.raises(ValueError, match="storage is zero throughout"):
        final(np.zeros(()))
    with pytest.raises(ValueError, match="storage is negative"):
        final(-1.0)


@pytest.mark.parametrize("flow", ["nodal", pytest.param("darcy", marks=pytest.mark.slow)])
def test_a_steady_state_stays_steady_with_its_whole_pressure(flow):
    model = jaxdd.Model(
        gamma=1.0,
        alpha=(0.0, 1.0),
        diffusivity=(1.0, 0.3),
        storage=0.1,
        velocity={"left": (0.5, 0.0), "right": Open(lambda x: 1 - x[1])},
        concentration={"left": Inlet(0.0), "right": Inlet(1.0)},
    )
    steady = jaxdd.solve(Space(jaxdd.rectangle(4, 4), flow=flow), model)
    final = jaxdd.simulate(steady.space, model, steady, dt=0.01, steps=3, scheme="split").final
    assert final.pressure.error(steady.pressure) < 1e-7
    assert_allclose(final.discharge("right"), -0.5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["nodal", "darcy"])
def test_the_derivative_by_the_storage_is_that_of_the_stored_volume(flow):
    space = Space(jaxdd.rectangle(4, 4), flow=flow)

    def rise(storage):
        model = jaxdd.Model(1.0, storage=storage, wells=[Well((0.3, 0.6), 2.0)])
        return jaxdd.simulate(space, model, {}, dt=0.1, steps=3, scheme="split").final.pressure.mean()

    assert_allclose(jax.grad(rise)(0.5), -0.6 / 0.25, rtol=1e-8)


def test_what_cannot_store_is_refused():
    mesh, options = jaxdd.rectangle(2, 2), {"dt": 1.0, "steps": 1}
    with pytest.raises(ValueError, match='flow="conservative" cannot take storage'):
        jaxdd.simulate(Space(mesh, flow="conservative"), jaxdd.Model(1.0, 1.0, storage=1.0), {}, **options)
    with pytest.raises(ValueError, match="Without storage"):
        jaxdd.simulate(Space(mesh, flow="nodal"), jaxdd.Model(1.0), {"pressure": 1.0}, **options)
