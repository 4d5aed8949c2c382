"""Every kind of datum can be an unknown, the shape too, with every scheme."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, SPACES, cavity
from small_study import POINTS, identify

import jaxdd
from jaxdd import inverse
from jaxdd.inverse.experiment import traced_forward
from jaxdd.inverse.objective import Objective
from jaxdd.inverse.sizes import _changes_of_levels
from jaxdd.inverse.unknowns import Parameters

DARCY = SPACES["darcy"]
HEAT = inverse.sensors("temperature", POINTS)


def read(solution, table):
    """The table with the solution's own values, which owe nothing to `predict`."""
    fields = {"velocity_x": lambda x: solution.velocity(x)[:, 0]}
    values = np.zeros(len(table))
    for name in np.unique(table.quantities):
        rows = table.quantities == name
        values[rows] = (fields.get(name) or getattr(solution, name))(table.points[rows, :2])
    return table.replace(values=values, noise=0.01)


@pytest.mark.slow
def test_laws_walls_wells_and_sources_are_found_together():
    network = eqx.nn.Linear(2, "scalar", use_bias=False, key=jax.random.key(0))
    truth = {
        "network": network,
        "along": 0.8,
        "dispersivity": 0.05,
        "pressure": 3.0,
        "inlet": 0.7,
        "rate": 0.4,
        "injected": 2.0,
        "place": 0.58,
        "strength": 0.5,
        "slope": 0.5,
    }

    def model(p):
        return jaxdd.Model(
            gamma=jaxdd.Law(lambda at: jnp.exp(p["network"](jnp.array([at.temperature, at.concentration])))),
            alpha=(-2.0, 1.0),
            force=(0.0, jaxdd.PointValues(p["slope"] * DARCY.mesh.points[:, 0])),
            diffusivity=(
                jaxdd.Anisotropic((p["along"], 1.0)),
                jaxdd.Dispersion(0.5, p["dispersivity"], 0.01),
            ),
            velocity={"left": jaxdd.Open(p["pressure"]), "right": jaxdd.Open()},
            temperature={"left": 0.0, "top": 1.0},
            concentration={"left": jaxdd.Inlet(p["inlet"])},
            wells=[jaxdd.Well((0.3, 0.3), p["rate"], concentration=p["injected"])],
            source=jaxdd.PointSource((p["place"], 0.56), (p["strength"], 0.0)),
        )

    plan = HEAT + inverse.sensors("concentration", POINTS)
    plan += inverse.sensors("pressure", POINTS) + inverse.sensors("velocity_x", POINTS)
    with warnings.catch_warnings(action="ignore", category=jaxdd.AccuracyWarning):  # the mesh is coarse
        experiment = inverse.Experiment(DARCY, model, read(jaxdd.solve(DARCY, model(truth)), plan))
        start = jax.tree.map(lambda value: 1.2 * value, truth) | {"place": 0.6}
        fit = identify({name: inverse.Unknown(value) for name, value in start.items()}, experiment)
    assert fit.converged and len(fit.history) < 15
    for found, true in zip(jax.tree.leaves(fit.values), jax.tree.leaves(truth), strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-4)


def stretched(space):
    return lambda p: space.moved(space.mesh.points * jnp.array([p["length"], 1.0]))


def heated(p):
    return cavity(gamma=p["gamma"], alpha=(-2e2, 0.0), concentration={})


@pytest.mark.slow
def test_a_length_and_a_drag_are_found_from_a_mesh_built_afresh():
    space, truth = SPACES["conservative"], {"length": 1.3, "gamma": 20.0}
    fresh = jaxdd.Space(jaxdd.rectangle(4, 4, upper=(1.3, 1), grading=0.3), flow=space.flow)
    readings = read(jaxdd.solve(fresh, heated(truth)), HEAT + inverse.sensors("velocity_x", POINTS))
    experiment = inverse.Experiment(stretched(space), heated, readings)
    unknowns = {"length": inverse.Unknown(1.0), "gamma": inverse.Unknown(40.0, lower=0)}
    fit = identify(unknowns, experiment)
    assert fit.converged and fit.values == pytest.approx(truth, rel=1e-5)

    # The wall would have to pass a sensor to obey this prior.
    unknowns["length"] = inverse.Unknown(1.0, prior=inverse.Normal(0.5, 1e-4))
    with pytest.warns(UserWarning, match="stuck.*outside the mesh"):
        fit = identify(unknowns, experiment)
    assert fit.values["length"] == pytest.approx(POINTS[:, 0].max(), abs=1e-4)


def test_sensors_stay_where_they_are_while_the_mesh_moves():
    def conduction(_):
        return cavity(alpha=(0.0, 0.0), concentration={})

    experiment = inverse.Experiment(stretched(SPACE), conduction, HEAT)
    np.testing.assert_allclose(experiment.predict({"length": 2.0}), 0.5 - POINTS[:, 0] / 2, atol=1e-9)
    with pytest.raises(ValueError, match="lies outside the mesh"):
        experiment.predict({"length": 0.5})
    with pytest.raises(TypeError, match=r"returned a Mesh. Return space.moved"):
        experiment.replace(space=lambda _: SPACE.mesh).predict({})


@pytest.mark.parametrize(
    ("options", "solved"),
    [
        ({}, (0,)),
        ({"initial": lambda p: {"temperature": p["value"]}, "dt": 0.1}, (0,)),
        ({"initial": lambda p: {"concentration": p["value"]}, "dt": 0.1}, (0, 1)),
    ],
)
def test_only_a_scalar_with_data_is_solved_for(options, solved):
    table = inverse.sensors("temperature", POINTS, times=[0.1] if options else None)
    experiment = inverse.Experiment(
        SPACE, lambda p: cavity(concentration={}, source=(p["value"], 0.0)), table, **options
    )
    forward = traced_forward(experiment, Parameters({"value": inverse.Unknown(0.0)}))
    assert forward.setup.shapes.solved == solved


def test_the_size_of_an_injected_or_entering_value_is_the_range_of_its_scalar():
    def model(p):
        return cavity(
            gamma=p["gamma"],
            velocity={"left": jaxdd.Open()},
            temperature={"left": jaxdd.Inlet(lambda x: p["entering"] + 0 * x[1])},
            wells=[jaxdd.Well((0.3, 0.3), 1.0, temperature=p["injected"])],
        )

    start = {"gamma": 1.0, "entering": 283.0, "injected": 303.0}
    parameters = Parameters({name: inverse.Unknown(value) for name, value in start.items()})
    table = HEAT.replace(values=np.full(len(HEAT), 290.0), noise=0.1)
    terms = Objective(inverse.Experiment(DARCY, model, table), parameters).terms
    np.testing.assert_allclose(_changes_of_levels(terms, parameters.start, np.eye(3)), [np.nan, 20, 20])
