"""Scalars that do not feed back are solved for one by one, with the same Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACES, WALLS, cavity, first_quick
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Dispersion, Inlet, Law, Open, Robin, Scalar
from jaxdd.linear import host
from jaxdd.problem.dependence import colours, tracers
from jaxdd.problem.discretization import discretize
from jaxdd.problem.setup import Setup
from jaxdd.solvers.system import System

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")


def network():
    """The scalars are not in the order in which they feed one another. Only "dense" acts on the flow."""
    walls = {"right": 1.0, "bottom": 0.0, "top": Inlet(0.5)}
    scalars = {
        "a": Scalar(
            Dispersion(0.3, 0.2, 0.1), walls=walls, source=Law(lambda at: at["c"] * at["rust"] - at["a"])
        ),
        "b": Scalar(Law(lambda at: 1 + at["dense"] ** 2), walls={"right": Robin(2.0, 1.0), "top": 0.0}),
        "c": Scalar(0.5, walls=walls, source=Law(lambda at: at.temperature * at["b"])),
        "dense": Scalar(0.7, walls=walls, alpha=30.0),
        "rust": Scalar(0.0, source=Law(lambda at: at["c"] ** 2 - at["rust"]), carried=False),
    }
    return cavity(
        temperature={"right": 0.5, "bottom": 0.0}, concentration={}, velocity={"top": Open()}, scalars=scalars
    )


def test_what_acts_on_the_flow_or_on_itself_is_no_tracer():
    reads = {0: set(), 1: {2}, 2: {1, 3}, 3: set(), 4: {5, 1, 4}, 5: {0, 9}, 6: set(), 7: {6}}
    found = tracers({row: frozenset(read) for row, read in reads.items()}, [0, 7])
    assert found == ((5, (0,)), (4, (1, 5)))
    assert len(colours(tracers({i: frozenset({i - 1}) for i in range(20)}, []))) == 2


def test_laws_of_the_flow_and_of_the_pair_tell_what_acts():
    def found(**changes):
        model = cavity(scalars={"dye": Scalar(1.0, walls=WALLS, alpha=0)}).replace(**changes)
        return [tracer.row for tracer in Setup.of(SPACES["darcy"], model).tracers]

    assert found() == found(gamma=Law(lambda at: 1 + at.temperature**2)) == [2]
    assert found(gamma=Law(lambda at: 1 + at["dye"] ** 2)) == []
    assert found(source=Law(lambda at: (0.0, at["dye"]))) == []
    assert found(porosity=Law(jax.jit(lambda at: 1 + at["dye"] ** 2))) == []


@pytest.mark.parametrize(
    "case",
    first_quick(
        ("darcy", "galerkin", 1, False, "auto"),
        ("darcy", "bounded", 1, True, "superlu"),
        ("pseudostress", "galerkin", 2, False, "iterative"),
        ("conservative", "galerkin", 0, True, "device"),
    ),
)
def test_substitution_inverts_the_whole_jacobian(case):
    flow, transport, order, revolved, linear = case
    mesh = jaxdd.rectangle(3, 3)
    space = jaxdd.Space(mesh.axisymmetric() if revolved else mesh, order, flow=flow, transport=transport)
    model = network().replace(velocity={"top": Open(outlet=False)})
    solution = jaxdd.solve(space, model, solver=jaxdd.Newton(linear=linear))
    setup, state = Setup.of(space, model), np.asarray(solution.values.state)
    state = state + 1e-3 * np.random.default_rng(1).normal(size=len(state))  # off the kink of upwinding
    problem, system = discretize(setup, solution.space.tables)[0], System.of(space, setup, linear)
    assert [setup.names[tracer.row] for tracer in system.tracers.order] == ["b", "c", "rust", "a"]
    rhs = np.random.default_rng(0).normal(size=(2, len(state))) * ~problem.basis.join(
        {"scalars": np.arange(7)[:, None] == 1}, False
    )
    factors = system.factorise(problem, state)
    forward, backward = (system.solve(factors, rhs, transpose=t, accurately=True) for t in (False, True))
    product = jax.jit(lambda x: jax.jvp(problem.residual, (jnp.asarray(state),), (x,))[1])(forward[0])
    assert_allclose(product, rhs[0], atol=1e-5)
    assert_allclose(backward @ rhs.T, rhs @ forward.T, rtol=1e-6)


def test_many_tracers_keep_their_factors(monkeypatch):
    """More of them than the host's cache has patterns, and with more entries than it allows."""
    monkeypatch.setattr(host, "_ENTRIES", 1)
    scalars = {f"n{i}": Scalar(1.0 + i, walls=WALLS) for i in range(host._PATTERNS + 2)}
    updates, update = [], host._Workspace._update
    monkeypatch.setattr(host._Workspace, "_update", lambda *a, **k: updates.append(None) or update(*a, **k))
    solution = jaxdd.solve(SPACES["darcy"], cavity(scalars=scalars), solver=jaxdd.Newton(linear="superlu"))
    assert len(updates) == solution.factorizations * (1 + len(scalars))
    assert_allclose(solution.flux("left", of="n0"), solution.flux("left")[0], rtol=1e-8)


@pytest.mark.slow(minutes=2)
def test_derivatives_and_the_fixed_point_pass_through_tracers():
    def amount(theta, **options):
        model = network().replace(gamma=100 * theta, alpha=(-100.0, 0.0))
        return jaxdd.solve(SPACES["darcy"], model, **options)["a"].mean()

    difference = (amount(1.001) - amount(0.999)) / 2e-3
    assert_allclose(jax.jit(jax.vmap(jax.grad(amount)))(jnp.ones(2)), difference, rtol=1e-5)
    assert_allclose(amount(1.0, solver=jaxdd.FixedPoint(anderson=5)), amount(1.0), rtol=1e-7)
