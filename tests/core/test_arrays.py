"""Whether code runs at once is read from JAX's public interface."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdd
from jaxdd._jax.arrays import eager, known, outside_traces


@pytest.mark.parametrize(
    ("transform", "argument", "runs_known_values"),
    [(jax.jit, 1.0, False), (jax.grad, 1.0, True), (jax.vmap, np.ones(2), True)],
)
def test_a_transformation_is_noticed_in_its_own_thread_alone(transform, argument, runs_known_values):
    seen = {}

    def look(x):
        seen.update(within=eager(), known=known(1.0), traced=known(x))
        with outside_traces():
            seen["outside"] = eager()
        with ThreadPoolExecutor(1) as pool:
            seen["thread"] = pool.submit(eager).result()
        return x

    transform(look)(argument)
    assert seen == {
        "within": False,
        "known": runs_known_values,
        "traced": False,
        "outside": True,
        "thread": True,
    }
    assert eager()


def test_no_private_module_of_jax_is_imported():
    sources = {path.name: path.read_text() for path in Path(jaxdd.__file__).parent.rglob("*.py")}
    assert "arrays.py" in sources
    assert [name for name, text in sources.items() if re.search(r"(from|import) jax(lib)?\._", text)] == []
