"""Whole programs, compiled with XLA's own options as users' are. The other tests turn its optimiser off."""

import json

import pytest
from combinations import Draw
from common import run_python
from numpy.testing import assert_allclose

SCRIPT = """
import json, os, sys, jax, numpy as np
from jaxdd._jax import hosting
from combinations import Draw
assert not os.environ["XLA_FLAGS"]
draw = Draw(int(sys.argv[1]))
def results(theta):
    return draw.results(draw.solved(draw.space(theta), theta)[0])
total, slope = jax.jit(jax.value_and_grad(lambda theta: results(theta).sum()))(1.0)
hosting._must_be_seen = lambda _: True  # all in one program
whole = jax.jit(jax.value_and_grad(lambda theta: results(theta).sum()))(1.0)
assert np.allclose(whole, [total, slope], rtol=1e-6, atol=1e-7)
print(json.dumps([results(1.0).tolist(), float(total), float(slope)]))
"""


@pytest.mark.slow(minutes=2)
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
@pytest.mark.parametrize("flow", ["darcy", "conservative", "pseudostress"])
@pytest.mark.parametrize("time", ["steady", "bdf2"])
def test_the_optimiser_changes_no_value_and_no_gradient(flow, time):
    seed = next(s for s in range(300) if (Draw(s).flow, Draw(s).time, Draw(s).dim) == (flow, time, 2))
    draw = Draw(seed)
    plain, total, slope = json.loads(run_python(SCRIPT, seed, timeout=540, XLA_FLAGS=""))
    low, middle, high = (draw.results(draw.solved(draw.space(t), t)[0]) for t in (0.999, 1.0, 1.001))
    assert_allclose([*plain, total], [*middle, middle.sum()], rtol=1e-6, atol=1e-7)
    assert_allclose(slope, (high - low).sum() / 2e-3, rtol=1e-3, atol=1e-4)
