"""Bad input is refused with its cause, and a failed solve never passes for a good one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, cavity

import jaxdd

CELLS = len(SPACE.mesh.cells)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"temperature": {"hot": 1.0}}, ValueError, "hot.*left"),
        ({"velocity": {"lid": (1.0, 0.0)}}, ValueError, "lid.*top"),
        ({"concentration": {"top": jaxdd.Flux(0.0)}}, ValueError, "level of concentration"),
        ({"temperature": {"left": jaxdd.Flux(1.0)}}, ValueError, "level of temperature"),
        ({"temperature": 1.0}, TypeError, "dict from boundary names"),
        ({"gamma": -1.0}, ValueError, "gamma is negative"),
        ({"viscosity": 0.0}, ValueError, "viscosity is zero or negative"),
        ({"diffusivity": (1.0, -0.5)}, ValueError, "diffusivity is zero or negative"),
        ({"alpha": (np.nan, 0.0)}, ValueError, "alpha is NaN"),
        ({"gamma": np.inf}, ValueError, "gamma is NaN or infinite"),
        ({"temperature": {"left": np.nan, "right": 0.0}}, ValueError, "temperature is NaN"),
        ({"alpha": 1.0}, ValueError, r"alpha has shape \(\).*\(2,\)"),
        ({"gravity": (0.0, 0.0, -1.0)}, ValueError, "gravity has shape"),
        ({"gamma": np.ones(CELLS)}, ValueError, "CellValues"),
        ({"gamma": jaxdd.CellValues(np.ones(3))}, ValueError, f"{CELLS} cells"),
        ({"gamma": {"sand": 1.0}}, ValueError, "sand"),
        ({"gamma": "1"}, TypeError, "gamma must be made of real numbers"),
        ({"gamma": None}, TypeError, "gamma must be made of real numbers"),
        ({"gamma": 1j}, TypeError, "gamma must be made of real numbers"),
        ({"gamma": lambda x: np.sin(x[0])}, TypeError, "gamma could not be traced.*jax.numpy"),
        ({"gamma": lambda x: x[2]}, IndexError, "gamma"),
        ({"viscosity": lambda phi: 1 + phi**2}, ValueError, r"viscosity\(phi\) returns shape"),
        ({"velocity": {"top": 1.0}}, ValueError, "velocity.*shape"),
        ({"velocity": {"left": (1.0, 0.0)}}, ValueError, "net flux"),
        ({"viscosity": lambda phi: 0.3 - phi[0]}, ValueError, r"viscosity\(phi\) is zero, negative"),
    ],
)
def test_invalid_models(changes, error, message):
    with pytest.raises(error, match=message):
        jaxdd.solve(SPACE, cavity(**changes), solver=jaxdd.Newton(max_steps=20))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gamma": ((1.0, 2.0), (2.0, 1.0))}, "semidefinite"),
        ({"gamma": ((1.0, 0.5), (0.0, 1.0))}, "symmetric"),
        ({"diffusivity": ((1.0, 2.0), (2.0, 1.0))}, "determinant"),
        ({"forchheimer": -1.0}, "forchheimer is negative"),
        ({"porosity": 0.0}, "porosity"),
        ({"stabilization": (1.0, 0.0, 1.0)}, "stabilization"),
        ({"temperature": {"left": jaxdd.Robin(-1.0, 0.0)}}, "Robin coefficient is negative"),
        ({"temperature": {"left": jaxdd.Robin(0.0, 0.0)}}, "fixes the level"),
    ],
)
def test_invalid_values_of_the_optional_terms(changes, message):
    valid = cavity(
        gamma=((1.0, 0.0), (0.0, 0.0)),
        diffusivity=((1.0, 0.1), (0.1, 1.0)),
        forchheimer=0.0,
        porosity=0.5,
        stabilization=(0.5, 0.1, 0.5),
        temperature={"left": jaxdd.Robin(1.0, 0.0)},
    )
    assert jaxdd.solve(SPACE, valid).converged
    with pytest.raises(ValueError, match=message):
        jaxdd.solve(SPACE, valid.replace(**changes))


def test_overlapping_conditions_are_ambiguous():
    space = jaxdd.Space(SPACE.mesh.mark(spot=lambda x: x[0] < 1e-9 and x[1] < 0.5))
    with pytest.raises(ValueError, match="'left' and 'spot' overlap"):
        jaxdd.solve(space, cavity(temperature={"left": 1.0, "spot": 2.0}))


def test_invalid_settings():
    for call, message in [
        (lambda: jaxdd.Space(SPACE.mesh, 5), "order must be"),
        (lambda: jaxdd.Space(SPACE.mesh, flow="stokes"), "darcy"),
        (lambda: jaxdd.Newton(linear="lu"), "superlu"),
        (lambda: jaxdd.Newton(tolerance=0), "tolerance"),
        (lambda: jaxdd.solve(SPACE, cavity(), guess={"speed": 0}), "unknown keys"),
        (lambda: jaxdd.solve(SPACE, cavity(), guess={"temperature": np.nan}), "guess is NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_what_is_not_differentiable_refuses_a_tracer_by_name():
    for call, name in [
        (lambda x: jaxdd.Newton(tolerance=x), "tolerance"),
        (lambda x: jaxdd.rectangle(2, 2, grading=x), "grading"),
        (lambda x: jaxdd.rectangle(2, 2, upper=(x, 1.0)), "upper"),
        (lambda x: jaxdd.annulus(2, 8, inner=x), "inner"),
        (lambda x: jaxdd.Mesh(x * SPACE.mesh.points, SPACE.mesh.cells), "points"),
        (lambda x: jaxdd.simulate(SPACE, cavity(), {}, dt=0.1, steps=x), "steps"),
    ]:
        with pytest.raises(TypeError, match=f"{name}.*(traced|differentiated)"):
            jax.grad(call)(0.5)


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("jaxdd._runtime.memory.memory_limit", lambda: 2**30)
    with pytest.raises(MemoryError, match=r"limit on this machine is 1\.0 GiB"):
        jaxdd.Space(jaxdd.box(12, 12, 12), 2)


def test_probes_outside_the_mesh():
    solution = jaxdd.solve(SPACE, cavity())
    with pytest.raises(ValueError, match=r"\(1.5, 0.5\) lies outside"):
        solution.temperature(np.array([[0.5, 0.5], [1.5, 0.5]]))
    with pytest.raises(ValueError, match="outside"):
        solution.temperature(np.array([[np.nan, 0.5]]))
    with pytest.raises(jax.errors.JaxRuntimeError, match="outside"):
        jax.jit(lambda x: solution.temperature(x))(jnp.array([[1.5, 0.5]])).block_until_ready()
    with pytest.raises(ValueError, match=r"shape \(m, 2\)"):
        solution.temperature(np.zeros((4, 3)))


@pytest.mark.direct
def test_a_failed_solve_raises_or_is_nan():
    hopeless = cavity(alpha=(-1e13, 0.0))
    solver = jaxdd.Newton(max_steps=20)
    with pytest.raises(jaxdd.ConvergenceError, match=r"did not converge.*guess="):
        jaxdd.solve(SPACE, hopeless, solver=solver)
    solution = jaxdd.solve(SPACE, hopeless, solver=solver, throw=False)
    assert not solution.converged and "did not converge" in solution.message
    assert np.isnan(solution.flux("left")).all() and np.isnan(solution.pressure(np.array([[0.5, 0.5]]))).all()


def test_a_permeability_beyond_double_precision_is_named_and_the_remedy_works():
    def heat(viscosity):
        return jaxdd.solve(SPACE, cavity(gamma=1e16, viscosity=viscosity, alpha=(-5e17, 0.0))).flux("left")[0]

    with pytest.raises(jaxdd.ConvergenceError, match="raise viscosity alone"):
        heat(1.0)
    assert heat(1e8) == pytest.approx(float(heat(1e7)), rel=1e-4)


@pytest.mark.slow
def test_a_failure_raises_from_a_compiled_gradient():
    gradient = jax.jit(
        jax.vmap(jax.grad(lambda gamma: jaxdd.solve(SPACE, cavity(gamma=gamma)).flux("left")[0]))
    )
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"gamma is negative.*member \[1\]"):
        gradient(jnp.array([1.0, -1.0])).block_until_ready()
    assert (gradient(jnp.array([1.0, 2.0])) < 0).all()


def test_order_zero_warns_where_it_locks(recwarn):
    space = jaxdd.Space(SPACE.mesh, 0)
    jaxdd.solve(space, cavity(gamma=1.0))
    assert not [warning for warning in recwarn if "locks" in str(warning.message)]
    with pytest.warns(UserWarning, match="Order 0 locks"):
        jaxdd.solve(space, cavity(gamma=1e4))
