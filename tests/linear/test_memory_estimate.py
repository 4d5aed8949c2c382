"""What `Space` expects a solve to need, against the peak of a process that does it."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, sys
import jaxdd
from jaxdd.schemes import space

estimates, walls = [], {"left": 0.5, "right": -0.5}
space.require_memory = lambda size, *_: estimates.append(size)
model = jaxdd.Model(1.0, 1.0, (-30.0, -3.0), (1.0, 0.5), temperature=walls, concentration=walls)
jaxdd.solve(jaxdd.Space(jaxdd.box(*3 * [int(sys.argv[2])]), flow=sys.argv[1]), model)
print(max(estimates) / (1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
"""


@pytest.mark.validation
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak in Linux's unit")
@pytest.mark.parametrize(("flow", "n"), [("pseudostress", 9), ("conservative", 8), ("darcy", 13)])
def test_the_estimate_is_within_a_factor_of_one_and_a_half(flow, n):
    ratio = float(subprocess.check_output([sys.executable, "-c", SCRIPT, flow, str(n)]))
    print(ratio)
    assert 1 / 1.5 < ratio < 1.5
