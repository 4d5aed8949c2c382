"""The recipes of docs/architecture.md, followed word for word in a copy of the package."""

import re
import shutil
from pathlib import Path

import pytest
from common import run_python

import jaxdd

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"^### (A [^\n]*)\n(.*?)(?=^##)", PAGE, re.S | re.M))

START = """
import sys
sys.path.insert(0, sys.argv[1])
import jax, jaxdd, numpy as np, pytest, scipy.optimize
from common import FLOWS, SPACE, SPACES, VISCOUS, cavity, plain
from numpy.testing import assert_allclose
assert jaxdd.__file__.startswith(sys.argv[1])
"""
CHECKS = {
    "A term": """
expected = jaxdd.solve(SPACES["darcy"], cavity(gamma=np.diag([40.0, 10.0]))).flux("left")
for given in (30.0, jaxdd.Law(lambda at: 30 + 0 * at.temperature)):
    assert_allclose(jaxdd.solve(SPACES["darcy"], cavity(hartmann=given)).flux("left"), expected, rtol=1e-8)
with pytest.raises(ValueError, match="coefficient is NaN"):
    jaxdd.solve(SPACES["darcy"], cavity(hartmann=np.nan))
""",
    "A condition": """
wall = jaxdd.solve(SPACES["darcy"], plain(temperature={"left": 2.0, "right": Radiation(0.5, 1.0)}))
face = scipy.optimize.brentq(lambda t: 2 - t - 0.5 * (t**4 - 1), 1, 2)
assert_allclose(wall.flux("left")[0], 2 - face, rtol=1e-8)
channel = {"left": Leaky(6.0, resistance=2.0), "right": Open(), "top": Slip(), "bottom": Slip()}
for flow in FLOWS:
    assert_allclose(jaxdd.solve(SPACES[flow], plain(velocity=channel)).discharge("left"), 2, rtol=1e-8)
sheared = {"left": Open(1.0), "right": Open(), "top": NavierSlip(4.0), "bottom": NavierSlip(4.0)}
for flow in VISCOUS:
    found = jaxdd.solve(SPACES[flow], plain(gamma=0.0, inertia=0.0, velocity=sheared)).discharge("left")
    assert_allclose(found, 1 / 12 + 1 / 8, rtol=1e-8)
""",
    "A scheme": """
mesh, stream = jaxdd.rectangle(4, 4), {"left": (8.0, 0.0), "right": jaxdd.Open()}
model = plain(velocity=stream, temperature={"left": 1.0, "right": 0.0})
smoothed = jaxdd.solve(jaxdd.Space(mesh, flow="darcy", transport="smoothed"), model)
thicker = jaxdd.solve(jaxdd.Space(mesh, flow="darcy"), model.replace(diffusivity=(1 + 0.5**0.5, 1)))
assert_allclose(smoothed.temperature([0.8, 0.3]), thicker.temperature([0.8, 0.3]), rtol=1e-8)
""",
    "A linear solver": """
def inflow(gamma, linear):
    solver = jaxdd.Newton(linear=linear)
    return jaxdd.solve(SPACES["darcy"], cavity(gamma=gamma), solver=solver).flux("left")[0]
value, slope = jax.value_and_grad(inflow)(50.0, "dense")
assert_allclose(value, inflow(50.0, "superlu"), rtol=1e-8)
assert_allclose(slope, (inflow(50.01, "superlu") - inflow(49.99, "superlu")) / 0.02, rtol=1e-5)
""",
}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def apply(diff, root):
    for name, lines in re.findall(r"^--- (.*)\n((?:[ +].*\n)+)", diff, re.M):
        old, new = (
            "".join(line[1:] for line in lines.splitlines(True) if line[0] in signs) for signs in (" ", " +")
        )
        text = (root / name).read_text(encoding="utf-8")
        assert text.count(old) == 1
        (root / name).write_text(text.replace(old, new), encoding="utf-8")


def test_each_recipe_has_a_check():
    assert list(RECIPES) == list(CHECKS)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_it_works_as_written(name, tmp_path):
    shutil.copytree(Path(jaxdd.__file__).parent, tmp_path / "jaxdd")
    for diff in blocks(RECIPES[name], "diff"):
        apply(diff, tmp_path)
    run_python("\n".join([START, *blocks(RECIPES[name], "py"), CHECKS[name]]), tmp_path)
