"""Langmuir's and Freundlich's isotherms, from a clean start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from common import FLOWS, plain, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Flux, Inlet, Law, Open, Scalar, Slip

POROSITY, DIFFUSION = 0.3, 0.02
LEVELS = np.array([0.2, 0.5, 0.8])
ISOTHERMS = {"langmuir": lambda s: 8 * s / (1 + 5 * s), "freundlich": lambda s: 1.5 * s**0.5}


def column(flow, cells=40, **options):
    return jaxdd.Space(jaxdd.rectangle(cells, 1, upper=(1, 1 / cells)), flow=flow, **options)


def flushed(sorbed, level=1.0):
    velocity = {"left": (1.0, 0.0), "right": Open(0.0), "top": Slip(), "bottom": Slip()}
    return plain(
        velocity=velocity,
        porosity=POROSITY,
        diffusivity=(1.0, DIFFUSION),
        concentration={"left": Inlet(level)},
        sorbed=sorbed,
    )


def travelling_wave(isotherm, time):
    """Where it has the `LEVELS`, from D s' = s − v (ε s + f(s)) and all that has entered."""

    def stored(s):
        return POROSITY * s + isotherm(s)

    def distance(s):
        return scipy.integrate.quad(lambda s: DIFFUSION / (s - stored(s) / stored(1.0)), 0.5, s)[0]

    # By parts, ∫ x dθ is the amount in the column.
    slope = jax.jit(jax.grad(stored))
    moment = scipy.integrate.quad(lambda s: distance(s) * float(slope(s)), 0, 1, epsabs=1e-6)[0]
    return (time - moment) / stored(1.0) + np.array([distance(s) for s in LEVELS])


@pytest.mark.slow(minutes=2)
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
@pytest.mark.parametrize("name", ISOTHERMS)
@pytest.mark.parametrize(("flow", "scheme"), [("nodal", "split"), ("darcy", "bdf2")])
def test_a_front_becomes_the_travelling_wave(name, flow, scheme):
    space = column(flow, 200 if flow == "nodal" else 60)
    run = jaxdd.simulate(space, flushed(ISOTHERMS[name]), {}, dt=1.3 / 130, steps=130, scheme=scheme)
    places = travelling_wave(ISOTHERMS[name], 1.3)
    behind, ahead = (run.final.concentration(np.c_[places + gap, 0 * places]) for gap in (-1e-3, 1e-3))
    assert ((behind > LEVELS) & (ahead < LEVELS)).all()


@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
@pytest.mark.slow
@pytest.mark.parametrize("name", ISOTHERMS)
@pytest.mark.parametrize(
    ("flow", "scheme", "transport"),
    [
        *((flow, "bdf2", "galerkin") for flow in (*FLOWS, "nodal")),
        ("darcy", "split", "bounded"),
        ("nodal", "euler", "bounded"),
    ],
)
def test_all_that_enters_is_stored_at_any_step(flow, scheme, transport, name):
    """The amount is summed here from the final state alone."""
    space, isotherm = column(flow, 16, transport=transport), ISOTHERMS[name]
    run = jaxdd.simulate(
        space, flushed(isotherm), {}, dt=np.array([1e-3, 8e-3, 0.05, 0.4, 0.1]), scheme=scheme
    )
    basis, budget = space.tables.basis(), run.budget()["concentration"]
    s = np.asarray(basis.evaluate(run.final.values.state, "scalars"))[1]
    stored = basis.integrate(POROSITY * s + np.sign(s) * isotherm(abs(s))).sum()
    assert_allclose(budget["left"], 0.559 / 16, rtol=1e-9)
    assert_allclose([stored, -budget["storage"]], budget["left"] + budget["right"], rtol=2e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_the_units_of_the_scalar_do_not_matter():
    runs = [
        jaxdd.simulate(column("nodal"), flushed(lambda s, u=u: u * (s / u) ** 0.4, u), {}, dt=0.1, steps=4)
        for u in (1.0, 1e-9)
    ]
    points = np.c_[np.linspace(0, 0.5, 7), np.zeros(7)]
    assert_allclose(1e9 * runs[1].final.concentration(points), runs[0].final.concentration(points), atol=1e-8)


@pytest.mark.slow
def test_a_linear_isotherm_by_region_is_a_capacity_for_either_sign():
    mesh = wobbled(jaxdd.rectangle(4, 4)).mark_regions(clay=lambda x: x[0] < 0.5, sand=lambda x: x[0] >= 0.5)
    walls = {"left": -1.0, "right": Flux(2.0)}
    scalars = {
        "a": Scalar(1.0, walls=walls, sorbed={"clay": lambda s: 1e3 * s, "sand": 0}),
        "b": Scalar(1.0, walls=walls, capacity={"clay": 1001.0, "sand": 1.0}),
    }
    final = jaxdd.simulate(
        jaxdd.Space(mesh, flow="darcy"), jaxdd.Model(1.0, scalars=scalars), {}, dt=9.0, steps=3
    ).final
    assert final["a"].error(final["b"]) < 1e-8 * final["b"].norm()


@pytest.mark.slow
def test_warming_releases_what_was_sorbed():
    """In a closed cell that is heated evenly, s + K(T) s / (1 + s) keeps its value."""
    isotherm = Law(lambda at: 2 * jnp.exp(300 - at.temperature) * at.concentration / (1 + at.concentration))
    model, start = plain(source=(1.0, 0.0), sorbed=isotherm), {"temperature": 300.0, "concentration": 1.0}
    final = jaxdd.simulate(column("darcy", 3), model, start, dt=0.5, steps=2).final
    s = final.concentration.mean()
    assert_allclose(s + 2 / np.e * s / (1 + s), 2.0, rtol=1e-9)


@pytest.mark.slow
def test_it_slows_the_decay_of_a_disturbance_by_its_slope():
    model = plain(concentration={"left": 4.0, "right": 4.0}, sorbed=lambda s: 6 * s**0.5)
    found = jaxdd.stability(jaxdd.solve(column("darcy", 12), model), model, count=1)
    assert_allclose(found.eigenvalues, -(np.pi**2) / 2.5, rtol=1e-4)


@pytest.mark.slow(minutes=3)
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
@pytest.mark.parametrize("name", ISOTHERMS)
@pytest.mark.parametrize(("flow", "scheme"), [("nodal", "split"), ("darcy", "bdf2")])
def test_it_has_the_derivatives_of_its_differences(name, flow, scheme):
    def dissolved(theta):
        laws = {"langmuir": lambda s: 8 * s / (1 + 5 * theta * s), "freundlich": lambda s: s ** (0.6 * theta)}
        run = jaxdd.simulate(column(flow, 12), flushed(laws[name], theta), {}, dt=0.1, steps=3, scheme=scheme)
        return run.final.concentration.mean()

    slope = (dissolved(1.0001) - dissolved(0.9999)) / 2e-4
    assert_allclose([jax.grad(dissolved)(1.0), jax.jit(jax.jacfwd(dissolved))(1.0)], slope, rtol=1e-4)
    if flow == "nodal":
        bend = (jax.grad(dissolved)(1.0001) - jax.grad(dissolved)(0.9999)) / 2e-4
        assert_allclose(jax.hessian(dissolved)(1.0), bend, rtol=1e-3)


@pytest.mark.parametrize(
    ("sorbed", "message"),
    [
        (0.5, "sorbed must be a function"),
        (lambda s: jnp.stack([s, s]), r"sorbed has shape \(2,\)"),
        (Law(lambda at: at.velocity[0]), "sorbed reads at.velocity, but what is sorbed"),
        pytest.param(jnp.log, "sorbed, at zero", marks=pytest.mark.slow),
        pytest.param(lambda s: -s, "more solute stores less", marks=pytest.mark.slow),
    ],
)
def test_a_bad_isotherm_is_named(sorbed, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxdd.simulate(column("nodal", 4), flushed(sorbed), {}, dt=0.1, steps=1)


@pytest.mark.slow
def test_an_eigenvalue_is_differentiated_by_a_number_that_the_isotherm_closes_over():
    def rate(strength):
        model = plain(mean={"concentration": 4.0}, sorbed=lambda s: strength * s**0.5)
        return jaxdd.stability(jaxdd.solve(column("darcy", 12), model), model, count=1).eigenvalues[0].real

    assert_allclose([jax.grad(rate)(6.0), jax.jacfwd(rate)(6.0)], np.pi**2 / 25, rtol=1e-4)
