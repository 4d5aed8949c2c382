"""What a solve is expected to need, against the peak of a process that does it."""

import sys

import pytest
from common import run_python

SCRIPT = """
import resource, sys
import jaxdd
from jaxdd.linear import choice
from jaxdd.problem import space

estimates, walls = [], {"left": 0.5, "right": -0.5}
space.require_memory = choice.require_memory = lambda size, *_: estimates.append(size)
model = jaxdd.Model(1.0, 1.0, (-30.0, -3.0), (1.0, 0.5), temperature=walls, concentration=walls)
solver = jaxdd.Newton(linear=sys.argv[3])
jaxdd.solve(jaxdd.Space(jaxdd.box(*3 * [int(sys.argv[2])]), flow=sys.argv[1]), model, solver=solver)
print(max(estimates) / (1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
"""


@pytest.mark.slow(minutes=1.5)
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak in Linux's unit")
@pytest.mark.parametrize(
    ("flow", "n", "linear"),
    [
        ("pseudostress", 9, "auto"),
        ("conservative", 8, "auto"),
        ("darcy", 13, "auto"),
        ("pseudostress", 12, "iterative"),
        ("conservative", 11, "iterative"),
    ],
)
def test_the_estimate_is_within_a_factor_of_one_and_a_half(flow, n, linear):
    ratio = float(run_python(SCRIPT, flow, n, linear, timeout=900))
    print(ratio)
    assert 1 / 1.5 < ratio < 1.5
