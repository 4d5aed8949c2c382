"""Second derivatives through loops of solves, in every nesting of forward and reverse mode."""

import functools

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxdd

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")]

SPACE = jaxdd.Space(jaxdd.rectangle(3, 3), 0, flow="darcy")
MODES = {"forward": lambda f: lambda x: jax.jvp(f, (x,), (1.0,))[1], "reverse": jax.grad}
RUNS = {  # up to 32 steps, reverse mode keeps no checkpoints
    "3 uniform": {"dt": 0.02, "steps": 3},
    "40 uniform": {"dt": 0.002, "steps": 40, "scheme": "bdf2"},
    "few chosen": {"dt": 0.02, "steps": 2, "tolerance": 0.1, "max_steps": 30},
    "many chosen": {"dt": 0.002, "steps": 40, "tolerance": 0.1},
}


def cavity(wall):
    return jaxdd.Model.from_darcy_numbers(rayleigh=60.0, temperature={"left": wall, "right": 0.0})


def heat(run, wall):
    result = jaxdd.simulate(SPACE, cavity(wall), {}, observe=lambda now: now.temperature.mean(), **RUNS[run])
    return result.final.flux("left")[0] + result.observed.mean()


def second_difference(function, h=1e-3):
    return (function(1 + h) - 2 * function(1.0) + function(1 - h)) / h**2


@pytest.mark.parametrize("inner", MODES)
@pytest.mark.parametrize("outer", MODES)
@pytest.mark.parametrize("run", RUNS)
def test_through_a_simulation(run, outer, inner):
    function = functools.partial(heat, run)
    assert_allclose(MODES[outer](MODES[inner](function))(1.0), second_difference(function), rtol=1e-4)


def test_through_a_users_own_loop_of_steady_solves():
    def feedback(wall, _=None):
        return jaxdd.solve(SPACE, cavity(wall)).flux("left")[0] / 2, None

    hessian = jax.hessian(lambda wall: jax.lax.scan(feedback, jnp.asarray(wall), length=2)[0])(1.0)
    assert_allclose(hessian, second_difference(lambda wall: feedback(feedback(wall)[0])[0]), rtol=1e-4)
