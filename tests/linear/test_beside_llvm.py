"""PARDISO in a conda environment, where NumPy and PETSc bring an OpenMP runtime of their own."""

import sys
from pathlib import Path

import pytest
from common import run_python

SCRIPT = """
import ctypes, sys
import jaxdd

def other_library():
    ctypes.CDLL(sys.argv[1]).omp_get_max_threads()

def conduction():
    model = jaxdd.Model(1.0, None, (0.0, 0.0), (3.0, 1.0), temperature={"left": 1.0, "right": 0.0})
    space = jaxdd.Space(jaxdd.rectangle(8, 8), flow="darcy")
    print(jaxdd.solve(space, model, solver=jaxdd.Newton(linear="pardiso")).flux("left")[0])

for name in sys.argv[2:]:
    globals()[name]()
"""
RUNTIME = Path(sys.prefix, "lib", "libomp.so")


@pytest.mark.skipif(not RUNTIME.exists(), reason="needs a conda environment with llvm-openmp")
@pytest.mark.parametrize("order", [("other_library", "conduction"), ("conduction", "other_library")])
def test_the_process_survives_whichever_starts_its_threads_first(order):
    assert float(run_python(SCRIPT, RUNTIME, *order)) == pytest.approx(3.0)
