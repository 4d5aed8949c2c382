"""The drag against backflow: where it acts, and that it says so."""

import jax
import numpy as np
import pytest
from common import VISCOUS, first_quick
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Inlet, Open

pytestmark = pytest.mark.filterwarnings("error:(?s).*drag against backflow")

CHANNEL = {
    "conservative": jaxdd.Space(jaxdd.rectangle(4, 4, upper=(2, 1)), flow="conservative"),
    "pseudostress": jaxdd.Space(jaxdd.rectangle(4, 8, upper=(2, 1)), 3),
}
HALVES = jaxdd.Space(
    jaxdd.rectangle(8, 8).mark(
        a=lambda x: x[0] > 0.999 and x[1] < 0.5, b=lambda x: x[0] > 0.999 and x[1] > 0.5
    ),
    flow="conservative",
)


def plain(walls, **others):
    return jaxdd.Model(0.0, 0.01, (0.0, 0.0), (1.0, 1.0), velocity=walls, **others)


def cavity(walls, offset=0.0):
    heated = {"left": offset + 1.0, "right": Inlet(offset)}
    model = jaxdd.Model(0.0, 0.71, (-1e4, 0.0), (1.0, 1.0), velocity=walls, temperature=heated)
    return jaxdd.solve(HALVES, model).flux("left")[0]


@pytest.mark.parametrize("flow", first_quick(*VISCOUS[::-1]))
def test_a_force_drives_poiseuille_flow_between_equal_pressures(flow):
    model = plain({"left": Open(), "right": Open()}, force=(0.12, 0.0))
    assert_allclose(jaxdd.solve(CHANNEL[flow], model).discharge("left"), 1.0, rtol=1e-3)


@pytest.mark.parametrize("flow", first_quick(*VISCOUS[::-1]))
def test_suction_draws_fluid_in_at_the_given_pressure(flow):
    walls = {"left": Open(), "right": lambda x: (6 * x[1] * (1 - x[1]), 0.0)}
    assert_allclose(jaxdd.solve(CHANNEL[flow], plain(walls)).pressure.mean("right"), -0.24, rtol=1e-3)


def test_an_inlet_that_is_called_an_outlet_has_the_drag():
    walls = {"left": Open(outlet=True), "right": lambda x: (6 * x[1] * (1 - x[1]), 0.0)}
    assert jaxdd.solve(CHANNEL["conservative"], plain(walls)).pressure.mean("right") < -0.24 - 0.5


@pytest.mark.parametrize(
    "walls",
    [
        lambda **said: {"a": Open(0.3, **said), "b": Open(**said)},
        lambda **said: {"right": Open(lambda x: 0.3 * (x[1] < 0.5), **said)},
        lambda **said: {"right": Open(**said), "top": Open(**said), "left": lambda x: (0.0, 0.0)},
    ],
    ids=["a step between names", "a step in one datum", "round a corner"],
)
def test_an_inlet_beside_an_outlet_has_no_drag(walls):
    force = lambda x: (0.0, 0.0 if "top" not in walls() else 0.5 * x[0])  # noqa: E731
    guessed, told = (jaxdd.solve(HALVES, plain(each, force=force)) for each in (walls(), walls(outlet=False)))
    assert guessed.velocity.norm() > 0.1
    assert_allclose(guessed.discharge("a"), told.discharge("a"), rtol=1e-2 if "top" in walls() else 1e-8)


def test_a_guess_that_matters_warns_and_depends_on_no_name_or_offset():
    kept, removed = (cavity({"right": Open(outlet=said)}) for said in (True, False))
    assert abs(kept / removed - 1) > 0.01
    for walls, offset in [
        ({"right": Open()}, 0.0),
        ({"a": Open(), "b": Open()}, 0.0),
        ({"a": Open(outlet=None), "b": Open(outlet=True)}, 0.0),
        ({"right": Open(lambda x: 3e6 * x[1])}, 300.0),
    ]:
        with pytest.warns(jaxdd.AccuracyWarning, match=r"Open\(outlet=False\)"):
            assert_allclose(cavity(walls, offset), kept, rtol=1e-7)


def test_outlet_is_a_flag_and_no_datum():
    assert len(jax.tree.leaves(Open(1.0, outlet=True))) == 1
    assert Open.from_head(1.0, outlet=False).outlet is False
    with pytest.raises(TypeError, match="True, False or None"):
        Open(outlet="yes")


def test_a_move_that_bends_an_opening_is_refused_unless_the_wall_says_what_it_is():
    x, y = HALVES.mesh.points.T
    bent = HALVES.moved(np.c_[x * (1.5 - abs(y - 0.5)), y])
    with pytest.raises(ValueError, match="corner in an Open wall"):
        jaxdd.solve(bent, plain({"right": Open()}))
    assert jaxdd.solve(bent, plain({"right": Open(outlet=True)})).converged
