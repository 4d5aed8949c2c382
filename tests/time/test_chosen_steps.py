"""Steps chosen by a tolerance, against exact solutions, finer runs and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACES, VISCOUS, cavity
from numpy.testing import assert_allclose

import jaxdd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")  # the meshes are tiny
slow = pytest.mark.slow
DARCY, POINT = SPACES["darcy"], np.array([0.3, 0.6])


def probe(solution):
    return solution.temperature(POINT)


def tank(heating, **options):
    """An insulated tank at rest, whose temperature is the integral of `heating(t)`."""

    def model(t):
        return cavity(alpha=(0.0, 0.0), temperature={}, concentration={}, source=(heating(t), 0.0))

    options = {"initial": {}, "dt": 0.1, "steps": 4, "tolerance": 1e-2} | options
    return jaxdd.simulate(DARCY, model, observe=probe, **options)


@slow
def test_the_error_follows_the_tolerance():
    def error(tolerance):
        run = tank(lambda t: 10 * jnp.cos(10 * t), tolerance=tolerance)
        assert np.array_equal(run.times, 0.1 * np.arange(1, 5)) and run.final.time == 0.4
        return abs(run.observed - np.sin(10 * run.times)).max()

    coarse, fine = error(1e-2), error(1e-3)
    assert coarse < 0.1 and 2.5 < coarse / fine < 10  # two thirds of a decade, for a method of second order


@pytest.mark.parametrize("before", [jnp.less, jnp.less_equal])
def test_named_jumps_are_met_exactly(before):
    """The second jump is an observation's time, but for rounding."""
    run = tank(lambda t: jnp.where(before(t, 0.137) | ~before(t, 0.3), 1.0, -2.0), jumps=[0.3, 0.137, 7.0])
    assert_allclose(run.observed, [0.1, 0.011, -0.189, -0.089], atol=1e-9)


@slow
def test_a_jump_that_is_not_named_is_found():
    def model(t):
        return cavity(alpha=(0.0, 0.0), temperature={"left": jnp.where(t < 0.137, 0.0, 1.0), "right": 0.0})

    options = {"dt": 0.1, "steps": 2, "tolerance": 1e-2, "observe": probe}
    named, unnamed = (jaxdd.simulate(DARCY, model, {}, jumps=jumps, **options) for jumps in ([0.137], []))
    uniform = jaxdd.simulate(DARCY, model(1.0), {}, dt=0.001, steps=63, scheme="bdf2", observe=probe)
    since_the_jump = uniform.observed[-1]
    assert since_the_jump > 0.3
    assert_allclose([named.observed, unnamed.observed], [[0, since_the_jump]] * 2, atol=0.005)


def convection(space=DARCY, initial=None, second=1.0, kelvin=1.0, offset=0.0, **options):
    """A cavity whose wall is heated all at once, in any units."""
    model = jaxdd.Model(
        gamma=10.0 / second,
        viscosity=1.0 / second,
        alpha=(-1e3 / kelvin / second**2, 0.0),
        diffusivity=(1 / second, 1 / second),
        temperature={"left": offset + kelvin, "right": offset},
    )
    options = {"dt": 0.02 * second, "steps": 2, "tolerance": 1e-2} | options
    return jaxdd.simulate(space, model, initial or {"temperature": offset}, observe=probe, **options)


def test_the_steps_depend_on_no_unit_or_offset():
    plain, other = convection(), convection(second=3e4, kelvin=1e-2, offset=300.0)
    assert plain.time_steps == other.time_steps
    assert_allclose((other.observed - 300) / 1e-2, plain.observed, atol=1e-4)


def test_a_restarted_run_takes_the_same_steps(tmp_path):
    whole, first = convection(), convection(steps=1, restart=tmp_path / "run.npz")
    second = convection(initial=jaxdd.load(tmp_path / "run.npz"), steps=1)
    assert first.time_steps + second.time_steps == whole.time_steps
    assert second.final.time == whole.final.time
    assert_allclose(second.observed[0], whole.observed[1], rtol=1e-7)


@slow
@pytest.mark.parametrize("flow", VISCOUS)
def test_viscous_flows_agree_with_fine_uniform_steps(flow):
    chosen = convection(SPACES[flow], tolerance=1e-3)
    uniform = convection(SPACES[flow], tolerance=None, scheme="bdf2", dt=1e-3, steps=40)
    assert_allclose(chosen.observed, uniform.observed[19::20], atol=5e-3)
    assert chosen.time_steps < 80


@slow
def test_a_step_that_does_not_converge_is_shortened():
    options = {"dt": 1.0, "steps": 1, "solver": jaxdd.Newton(max_steps=1)}
    assert not convection(tolerance=None, throw=False, **options).converged
    assert_allclose(
        convection(tolerance=0.5, **options).observed, convection(dt=1.0, steps=1).observed, atol=0.02
    )


def test_a_run_that_is_out_of_steps_can_go_on():
    with pytest.raises(jaxdd.ConvergenceError, match="max_steps") as caught:
        tank(jnp.ones_like, max_steps=3)
    partial = caught.value.result
    assert partial.time_steps == 3 and partial.completed == 0 and np.isnan(partial.observed).all()
    rest = tank(jnp.ones_like, initial=partial.last, steps=1)
    assert rest.observed[0] == pytest.approx(float(partial.last.time) + 0.1)


@pytest.mark.slow(minutes=2)
def test_a_blow_up_ends_the_run():
    burning = jaxdd.Law(lambda at: (at.temperature**2, 0.0))
    model = cavity(alpha=(0.0, 0.0), temperature={}, concentration={}, source=burning)
    run = jaxdd.simulate(DARCY, model, {"temperature": 1.0}, dt=2.0, steps=1, tolerance=1e-2, throw=False)
    assert not run.converged and 0.8 < run.last.time < 1.05


def heated(p, tolerance=1e-2):
    """A heater of strength p[0] that is switched off at p[1]. A negative p[2] is invalid."""

    def model(t):
        walls = {"left": jaxdd.Flux(jnp.where(t < p[1], p[0], 0.0)), "right": 0.0}
        return cavity(gamma=10 * p[2], temperature=walls, concentration={})

    options = {"dt": 0.02, "steps": 3, "tolerance": tolerance, "jumps": [p[1]], "throw": False}
    return jaxdd.simulate(DARCY, model, {}, observe=lambda now: now.temperature.mean(), **options).observed


@pytest.mark.slow(minutes=1.5)
def test_gradients_of_a_batch_with_one_that_fails():
    """One member's jump is at an observation. The derivatives leave out how the steps change."""
    batch = np.array([[3.0, 0.03, 1.0], [3.0, 0.03, -1.0], [1.0, 0.04, 2.0]])

    def total(batch):
        values = jax.vmap(heated)(batch)[:, -1]
        return jnp.nansum(values), values

    gradients, values = jax.jit(jax.grad(total, has_aux=True))(batch)
    assert np.isnan(values[1]) and not gradients[1].any()
    for p, value, gradient in zip(batch[::2], values[::2], gradients[::2], strict=True):
        change = 1e-2 * p * [1, 2, -1]
        above, below = heated(p + change)[-1], heated(p - change)[-1]
        assert_allclose([value, gradient @ change], [(above + below) / 2, (above - below) / 2], rtol=2e-2)


@slow
def test_reverse_mode_keeps_few_states(one_program):
    def memory(most):
        def last(heating):
            return tank(lambda t: heating, max_steps=most).observed.sum()

        kept = jax.jit(lambda heating: jax.vjp(last, heating)[1]).eval_shape(1.0)
        return sum(leaf.size for leaf in jax.tree.leaves(kept)) / DARCY.unknowns

    assert memory(40_000) < 10 * np.sqrt(40_000)
