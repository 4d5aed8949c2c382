"""The garbage collector frees a factor at any moment, also while the solver is at work."""

from common import run_python

SCRIPT = """
import gc
import numpy as np, scipy.sparse
from jaxdd.linear.direct.superlu import SuperLU

matrix = scipy.sparse.csr_array(2 * np.eye(3))

def factor():
    made = SuperLU(matrix, np.float64, False)
    made.factorise(matrix.data)
    return made

kept = factor()
gc.freeze()
for allocations in range(1, 80):
    gc.disable()
    gc.collect()
    garbage = factor()
    garbage.cycle = garbage
    del garbage
    gc.set_threshold(gc.get_count()[0] + allocations)
    gc.enable()
    kept.factorise(matrix.data)
print(kept.substitute(np.ones((1, 3)), False).sum())
"""


def test_a_factor_that_is_freed_during_a_factorisation_does_not_block_it():
    assert float(run_python(SCRIPT, timeout=120)) == 1.5
