"""One warning, with the worst size, however the solves are wrapped."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxdd
from jaxdd._jax import marks
from jaxdd._runtime.faults import AccuracyWarning, Fault, flagged, gathered

LEAK, OVERSHOOT = Fault("Leak of {size:.0%}.", 0.05), Fault("Overshoot of {size:.0%}.", 0.5)
SIZES = np.array([0.01, 0.3, 0.1, 0.02])


def leaky(x):
    return flagged(2 * x, {LEAK: x, OVERSHOOT: x})


def messages(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.block_until_ready(function(*arguments, **options))
    return [str(warning.message) for warning in caught if warning.category is AccuracyWarning]


@pytest.mark.parametrize("function", [leaky, jax.jit(leaky), jax.grad(leaky), jax.jit(jax.grad(leaky))])
def test_faults_over_their_limits_make_one_warning(function):
    assert messages(function, 0.04) == []
    assert messages(function, 0.3) == ["Leak of 30%."]
    assert messages(function, 0.6) == ["Leak of 60%.\nOvershoot of 60%."]
    assert len(messages(function, np.nan)) == 1


def test_the_warning_points_at_the_caller():
    with pytest.warns(AccuracyWarning) as caught:
        leaky(0.3)
    assert caught[0].filename == __file__


def swept(function, **options):
    return lambda batch: jaxdd.sweep(function, batch, chunk_size=2, **options).values


def looped(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, leaky(x / (c[0] + 1))), (0, x))[1]


@pytest.mark.parametrize(
    "function",
    [
        jax.vmap(leaky),
        swept(leaky),
        jax.jit(swept(leaky)),
        jax.grad(lambda batch: swept(leaky)(batch).sum()),
        swept(jax.grad(jax.jit(leaky))),
        swept(lambda x: jax.lax.map(jax.vmap(leaky), x * np.array([[0.5, 1], [0, 0]]))),
        swept(lambda x: swept(leaky)(jnp.stack([x, x / 2]))),
        swept(looped),
    ],
)
def test_a_batch_warns_once_of_its_worst_member(function):
    assert messages(function, SIZES) == ["Leak of 30%. This is member [1], the worst of 2 such among 4."]


def test_failed_members_do_not_count():
    [message] = messages(swept(lambda x: marks.report(leaky(x), jnp.int32(x > 0.2), True)), SIZES)
    assert message.startswith("Leak of 10%. This is member [2]")


def test_stored_members_warn_again(tmp_path):
    [first] = messages(swept(leaky, folder=tmp_path), SIZES)
    assert messages(swept(leaky, folder=tmp_path), SIZES) == messages(jaxdd.load, tmp_path) == [first]


def test_gathered_warnings_come_once_and_can_be_forgotten():
    def fit(trials, final):
        with gathered() as worst:
            assert_array_equal([jax.jit(leaky)(x) for x in trials], 2 * np.array(trials))
            worst.clear()
            with gathered():
                jax.block_until_ready([jax.jit(leaky)(final), leaky(final / 2), swept(leaky)(final * SIZES)])

    assert messages(fit, [0.9], 0.3) == ["Leak of 30%."]
    assert messages(fit, [0.9], 0.01) == []
