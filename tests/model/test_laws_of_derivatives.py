"""Laws that read the pressure, gradients and the strain."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from common import FLOWS, VISCOUS, first_quick, plain, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Law, Open

EVERY = (*FLOWS, "nodal")


def carreau(rate, time=2.0, index=0.4):
    return (1 + (time * rate) ** 2) ** ((index - 1) / 2)


def shear_rate(at):
    return jnp.sqrt(2 * jnp.sum(at.strain**2))


@pytest.mark.slow
@pytest.mark.parametrize("flow", VISCOUS)
@pytest.mark.parametrize("pipe", [False, True])
def test_a_shear_thinning_fluid_has_the_discharge_of_rabinowitsch_and_mooney(flow, pipe):
    """The stress is linear in the distance from the middle, whatever the law."""
    mesh, drop = jaxdd.rectangle(10, 2), 6.0
    model = jaxdd.Model(
        0.0,
        Law(lambda at: carreau(shear_rate(at))),
        inertia=0.0,
        velocity={"bottom": Open(drop), "top": Open(0.0), "left": jaxdd.Slip()},
    )
    found = jaxdd.solve(jaxdd.Space(mesh.axisymmetric() if pipe else mesh, 2, flow=flow), model)

    def rate(x):
        return scipy.optimize.brentq(lambda rate: carreau(rate) * rate - drop * x / (1 + pipe), 0, 1e4)

    exact = scipy.integrate.quad(lambda x: rate(x) * (np.pi * x**2 if pipe else x), 0, 1)[0]
    assert exact > 5 * (np.pi * drop / 8 if pipe else drop / 3)
    assert_allclose(found.discharge("bottom"), exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flow", VISCOUS)
def test_viscous_heating_warms_couette_flow_as_a_parabola(flow):
    model = plain(
        gamma=0.0,
        inertia=0.0,
        velocity={"top": (3.0, 0.0)},
        temperature={"bottom": 300.0, "top": 300.0},
        source=Law(lambda at: (2 * jnp.sum(at.strain**2), 0.0)),
    )
    found = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(3, 4).periodic("left", "right"), flow=flow), model)
    assert found.temperature.error(lambda x: 300 + 4.5 * x[1] * (1 - x[1])) < 1e-8
    assert_allclose(found.flux("top", of="temperature"), -4.5, rtol=1e-8)


@pytest.mark.parametrize("flow", first_quick("darcy", "nodal"))
def test_a_permeability_that_grows_with_the_pressure_gives_kirchhoffs_discharge(flow):
    model = jaxdd.Model(
        Law(lambda at: jnp.exp(-at.pressure)), velocity={"left": Open(2.0), "right": Open(0.0)}
    )
    found = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(40, 2), flow=flow), model)
    assert_allclose(found.discharge("left"), np.exp(2) - 1, rtol=1e-3)
    assert_allclose(found.pressure([0.51, 0.4]), np.log(1 + 0.49 * (np.exp(2) - 1)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flow", EVERY)
def test_thermophoresis_drives_particles_to_the_cold_wall(flow):
    """They drift at −D ∇T, which is uniform here."""
    drift = Law(lambda at: (0.0, 1.5 * at.gradient("temperature") @ at.gradient("concentration")))
    ends = {"left": 0.0, "right": 1.0}
    model = plain(temperature={"left": 300.0, "right": 302.0}, concentration=ends, source=drift)
    found = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(32, 3), flow=flow), model)
    assert found.concentration.error(lambda x: jnp.expm1(-3 * x[0]) / np.expm1(-3)) < 1e-3


def readers(flow):
    """A model in which each reading acts on the flow and on a scalar."""

    def stirring(at):
        return 0.0 if flow == "nodal" else jnp.sum(at.strain**2) + at.gradient("velocity")[0, 1] ** 2

    def thinning(at):
        shear = stirring(at) if flow in VISCOUS else 0.0  # a drag that reads it needs viscous stress
        return 1 + 0.3 * jnp.tanh(at.pressure) + 0.2 / (1 + shear + at.gradient("temperature")[0] ** 2)

    return plain(
        gamma=Law(lambda at: 2 * thinning(at)),
        viscosity=1.0 if flow in ("darcy", "nodal") else Law(thinning),
        alpha=(-3.0, 1.0),
        diffusivity=(Law(thinning), 0.7),
        source=Law(
            lambda at: (0.1 * stirring(at), at.gradient("temperature") @ at.gradient("concentration"))
        ),
    )


@pytest.mark.slow(minutes=2)
@pytest.mark.parametrize("flow", EVERY)
def test_they_converge_to_a_manufactured_solution_with_a_pressure_of_mean_zero(flow):
    exact = jaxdd.Manufactured(
        coefficients=readers(flow),
        velocity=lambda x: jnp.array([jnp.sin(x[0]) * jnp.cos(x[1]), -jnp.cos(x[0]) * jnp.sin(x[1])]),
        pressure=lambda x: jnp.cos(np.pi * x[0]) + x[1] - 0.5,
        temperature=lambda x: 2 + jnp.sin(x[0] + 2 * x[1]),
        concentration=lambda x: x[0] * jnp.exp(x[1]),
    )
    spaces = [jaxdd.Space(jaxdd.rectangle(n, n), flow=flow) for n in (8, 16)]
    coarse, fine = (exact.errors(jaxdd.solve(space, exact.model(space))) for space in spaces)
    for name in ("pressure", "scalars"):
        assert coarse[name] / fine[name] > 0.9 * 2 ** (spaces[0].order + 1)


@pytest.mark.slow(minutes=2)
def test_a_neural_closure_on_the_gradient_is_differentiated_by_its_weights():
    space = jaxdd.Space(wobbled(jaxdd.rectangle(5, 5)), flow="darcy")
    weights, rest = eqx.partition(
        eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )

    def nusselt(scale):
        network = eqx.combine(jax.tree.map(lambda w: scale * w, weights), rest)
        closure = Law(lambda at: jnp.exp(network(at.gradient("temperature"))))
        model = plain(alpha=(-30.0, 0.0), diffusivity=(closure, 1.0), temperature={"left": 1.0, "right": 0.0})
        return jaxdd.solve(space, model).flux("left")[0]

    low, middle, high = map(nusselt, (0.999, 1.0, 1.001))
    assert_allclose(jax.grad(nusselt)(1.0), (high - low) / 2e-3, rtol=1e-5)
    assert_allclose(jax.hessian(nusselt)(1.0), (high - 2 * middle + low) / 1e-6, rtol=1e-3)


def test_a_jitted_law_gets_only_what_it_reads():
    """The nodal flow would refuse the strain."""
    law = Law(jax.jit(lambda at: 1 + at.gradient("temperature")[0] ** 2))
    model = plain(diffusivity=(law, 1.0), temperature={"left": 2.0, "right": 0.0})
    found = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(3, 3), flow="nodal"), model)
    assert_allclose(found.flux("left", of="temperature"), 10.0)


@pytest.mark.parametrize(
    ("flow", "law", "message"),
    [
        ("darcy", lambda at: at.normal[0], "gamma reads at.normal, but only a wall has a normal"),
        ("nodal", lambda at: at.strain[0, 0], 'gamma reads at.strain, but .* flow="nodal" is constant'),
        ("nodal", lambda at: at.gradient("velocity")[0, 0], r"gamma reads at.gradient\('velocity'\)"),
        ("darcy", lambda at: at.gradient("pressure")[0], "gamma reads .* no such gradient"),
        ("darcy", lambda at: at.gradient("salt")[0], "gamma reads .* no scalar named 'salt'"),
        ("darcy", lambda at: at.gradient("temperature"), r"gamma has shape \(2,\)"),
        ("darcy", lambda at: at.strain + jnp.ones(3), "function given for gamma"),
    ],
)
def test_a_law_at_fault_is_named(flow, law, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxdd.solve(jaxdd.Space(jaxdd.rectangle(2, 2), flow=flow), plain(gamma=Law(law)))


@pytest.mark.slow
def test_a_source_that_reads_the_gradient_shifts_the_spectrum_as_a_drift_does():
    drift = Law(lambda at: (6 * at.gradient("temperature")[0], 0.0))
    model = plain(temperature={"left": 1.0, "right": 1.0}, source=drift)
    space = jaxdd.Space(jaxdd.rectangle(20, 1, upper=(1, 0.05)), flow="darcy")
    assert_allclose(
        jaxdd.stability(jaxdd.solve(space, model), model, count=1).eigenvalues, -9 - np.pi**2, rtol=1e-4
    )


def test_onset_refuses_a_law_of_the_pressure():
    model = plain(gamma=Law(lambda at: jnp.exp(at.pressure)), temperature={"bottom": 1.0, "top": 0.0})
    with pytest.raises(ValueError, match="reads the pressure"):
        jaxdd.onset(jaxdd.Space(jaxdd.rectangle(2, 2)), model)


@pytest.mark.slow
@pytest.mark.parametrize("flow", EVERY)
@pytest.mark.parametrize("opened", [False, True])
def test_a_law_reads_the_weight_of_a_fluid_in_kelvin_which_stays_at_rest(flow, opened):
    """An immobile scalar copies the pressure."""
    copy = jaxdd.Scalar(0.0, source=Law(lambda at: at.pressure - at["copy"]), carried=False)
    model = plain(alpha=(2.0, 0.0), temperature={"left": 300.0}, scalars={"copy": copy})
    model = model.replace(velocity={"top": Open(7.0)} if opened else {})
    found = jaxdd.solve(
        jaxdd.Space(wobbled(jaxdd.rectangle(3, 3, lower=(2, 3), upper=(3, 4))), 0, flow=flow), model
    )
    assert found["copy"].error(lambda x: 600 * (4 - x[1]) + (7 if opened else -300)) < 1e-7
    assert found.velocity.norm() < 1e-9
