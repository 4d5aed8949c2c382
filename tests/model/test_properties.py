"""`Model.from_properties` with each way to give a property, against the model written out."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import first_quick
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import CellValues, Law, Open

MESH = jaxdd.rectangle(4, 4).mark_regions(low=lambda x: x[1] < 0.5, high=lambda x: x[1] > 0.5)
SPACES = {flow: jaxdd.Space(MESH, flow=flow) for flow in ("darcy", "conservative")}
REST = {
    "diffusivity": (1.0, 1.0),
    "velocity": {"left": Open(1.0), "top": Open()},
    "temperature": {"left": 1.0, "right": 0.0},
}
PLAIN = {"permeability": 0.1, "porosity": 0.5, "density": 2.0, "dynamic_viscosity": 3.0}


def warm(at):
    return 0.3 + 0.4 * at.temperature


CASES = {  # what is given, and the same as ν, ε and the inverse permeability at a point
    "porosity by law": ({"porosity": Law(warm)}, lambda at: (1.5, warm(at), 10.0)),
    "porosity by functions": (
        {"porosity": {"low": lambda x: 0.3 + x[0] / 2, "high": lambda x: 0.3 + x[0] / 2}},
        lambda at: (1.5, 0.3 + at.x[0] / 2, 10.0),
    ),
    "viscosity by law": ({"dynamic_viscosity": Law(warm)}, lambda at: (warm(at) / 2, 0.5, 10.0)),
    "a pair of fields": (
        {
            "permeability": (lambda x: 0.1 + x[0], CellValues(np.full(32, 0.05))),
            "dynamic_viscosity": Law(warm),
        },
        lambda at: (warm(at) / 2, 0.5, jnp.diag(jnp.array([1 / (0.1 + at.x[0]), 20.0]))),
    ),
}


@pytest.mark.parametrize("flow", ["darcy", pytest.param("conservative", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", first_quick(*reversed(CASES)))
def test_properties_that_vary(name, flow):
    given, local = CASES[name]
    written = jaxdd.Model(
        gamma=Law(lambda at: local(at)[0] * local(at)[2]),
        viscosity=None if flow == "darcy" else Law(lambda at: local(at)[0] / local(at)[1]),
        alpha=(0.0, 0.0),
        inertia=(1.0, Law(lambda at: local(at)[1] ** -2)),
        **REST,
    )
    models = jaxdd.Model.from_properties(**PLAIN | given, **REST), written
    assert_allclose(*(jaxdd.solve(SPACES[flow], model).discharge("left") for model in models), rtol=1e-3)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"porosity": 30}, ValueError, "not 30. It is a fraction"),
        (
            {"porosity": {"low": 0.3, "high": 0.0}},
            ValueError,
            "porosity must be above 0 and at most 1, not 0",
        ),
        ({"porosity": CellValues([0.3, np.nan])}, ValueError, "not nan"),
        ({"density": -1.0}, ValueError, "density must be above 0, not -1"),
        ({"dynamic_viscosity": 0.0}, ValueError, "dynamic_viscosity must be above 0"),
        ({"dynamic_viscosity": lambda phi: phi[0]}, TypeError, "as jaxdd.Law"),
        ({"density": Law(warm)}, TypeError, "give buoyancy="),
        ({"reference": (1.0, 2.0, 3.0)}, ValueError, "must be a pair"),
    ],
)
def test_properties_that_cannot_be_meant_are_refused(given, error, message):
    with pytest.raises(error, match=message):
        jaxdd.Model.from_properties(**PLAIN | given, **REST)


@pytest.mark.parametrize("ratio", [1025, 0.0, -1.0, np.nan])
def test_a_relative_density_is_a_ratio(ratio):
    with pytest.raises(ValueError, match=r"give 1\.025 for sea water"):
        Open.from_head(0.0, relative_density=ratio)
