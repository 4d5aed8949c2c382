"""Derivatives of the eigenvalues of `stability`, against closed forms and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from common import WALLS
from layers import DARCY, FROM_BELOW, SIDES, layer, salted
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.problem import linearization

pytestmark = pytest.mark.filterwarnings("error:(?s).*(is multiple|Rayleigh quotient)")
slow = pytest.mark.slow

PERIODIC = jaxdd.Space(jaxdd.rectangle(8, 4, upper=(2, 1)).periodic("left", "right"), 2, flow="darcy")
MIRRORED = jaxdd.Space(jaxdd.rectangle(4, 4, diagonal="alternating"), 2, flow="darcy")


def analyse(space, model, count=1, **options):
    return jaxdd.stability(jaxdd.solve(space, model, **options), model, count=count)


def parts(values):
    return jnp.stack([values.real, values.imag])


def leading(space, model, count=1, **options):
    return parts(analyse(space, model, count, **options).eigenvalues)


def differences(function, point, step=1e-4):
    """Central ones, by each entry along the last axis."""
    changes = [function(point + step * e) - function(point - step * e) for e in np.eye(len(point))]
    return np.stack(changes, -1) / (2 * step)


def assert_near(found, expected, share):
    assert_allclose(found, expected, rtol=share, atol=share * np.abs(expected).max() / 10)


def stretched(space, width):
    return space.moved(space.mesh.points * jnp.array([width, 1.0]))


def oscillation(rayleigh, solutal, lewis, width=1.0):
    """The upper eigenvalue of one roll in a salted Darcy layer, from its 2 × 2 matrix."""
    square, share = np.pi**2 * (1 + width**-2), 1 / (1 + width**2)
    half_trace = (share * (rayleigh - solutal) - square * (1 + 1 / lewis)) / 2
    determinant = square**2 / lewis + square * share * (solutal - rayleigh / lewis)
    return jnp.stack([half_trace, jnp.sqrt(determinant - half_trace**2)])[:, None]


def roll(rayleigh):
    """Its growth rate is Ra/2 − 2π²."""
    return analyse(DARCY, layer(rayleigh)).eigenvalues[0].real


def test_the_growth_rate_of_a_roll_has_the_exact_slope():
    value, slope = jax.value_and_grad(roll)(60.0)
    assert value == pytest.approx(30 - 2 * np.pi**2, abs=1e-3) and slope == pytest.approx(0.5, rel=1e-6)


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_the_slope_holds_at_the_onset_itself_where_the_jacobian_is_singular(mode):
    critical = float(jaxdd.onset(DARCY, layer(1.0)))
    assert abs(roll(critical)) < 1e-8 and mode(roll)(critical) == pytest.approx(0.5, rel=1e-5)


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_oscillation_has_the_exact_derivatives_by_the_model_and_the_width(mode):
    point = np.array([150.0, 100.0, 10.0, 0.95])
    found = mode(lambda p: leading(stretched(DARCY, p[3]), salted(*p[:3])))(point)
    assert_allclose(found, jax.jacfwd(lambda p: oscillation(*p))(point), rtol=2e-3)


@slow
@pytest.mark.parametrize("flow", ["darcy", "nodal"])
def test_a_capacity_slows_diffusion_in_proportion(flow):
    space = jaxdd.Space(jaxdd.rectangle(8, 8), flow=flow)

    def rate(p):
        dye = jaxdd.Scalar(p[0], walls=FROM_BELOW, capacity=p[1])
        return analyse(space, jaxdd.Model(1.0, scalars={"dye": dye})).eigenvalues[0].real

    value, gradient = jax.value_and_grad(rate)(np.array([2.0, 5.0]))
    assert value == pytest.approx(-0.4 * np.pi**2, rel=0.02)
    assert_allclose(gradient, [value / 2, -value / 5], rtol=1e-6)


def convecting(flow, axisymmetric=False):
    """A cavity heated from the side, as a function of relative changes to all kinds of its numbers."""
    mesh = jaxdd.rectangle(4, 4, lower=(0.5, 0), upper=(1.7, 1))
    space = jaxdd.Space(mesh.axisymmetric() if axisymmetric else mesh, int(flow != "nodal"), flow=flow)
    pattern, viscous = np.random.default_rng(0).random(len(mesh.cells)), flow not in ("darcy", "nodal")

    def problem(p):
        model = jaxdd.Model(
            gamma=jaxdd.CellValues(1 + 0.2 * p[0] * pattern),
            alpha=(-12.0 * p[1], 2.0),
            diffusivity=(jaxdd.Law(lambda at: 1 + 0.3 * p[2] * at.temperature), 0.8),
            temperature={"left": 0.5 * p[3], "right": -0.5},
            concentration=WALLS,
            heat_capacity=1.3 * p[4],
            scalars={"sugar": jaxdd.Scalar(0.6, walls=WALLS, alpha=-p[5], capacity=0.7)},
            **({"viscosity": 0.05, "inertia": 0.1 * p[7]} if viscous else {"forchheimer": 0.02 * p[7]}),
        )
        x, y = mesh.points.T
        return space.moved(jnp.stack([x, y * (1 + 0.2 * (p[6] - 1) * x)], 1)), model

    return problem


@slow(minutes=2)
@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
@pytest.mark.parametrize(
    ("flow", "axisymmetric"),
    [*((flow, False) for flow in ("pseudostress", "conservative", "darcy", "nodal")), ("darcy", True)],
)
def test_a_convecting_state_has_the_derivatives_of_finite_differences(flow, axisymmetric):
    problem, point = convecting(flow, axisymmetric), np.ones(8)

    def values(p):
        return leading(*problem(p), count=3)

    assert_near(jax.jacrev(values)(point), differences(values, point, 1e-5), 1e-5)


@slow(minutes=2)
def test_a_solute_with_a_prescribed_mean_and_a_law_of_the_pressure():
    space = jaxdd.Space(jaxdd.rectangle(4, 4), flow="darcy")

    def values(p):
        model = layer(
            20.0,
            alpha=(-20.0, 5.0),
            gamma=jaxdd.Law(lambda at: jnp.exp(0.02 * p[0] * at.pressure + 0.2 * at.concentration)),
            diffusivity=((1.0, 0.0), (0.2, 0.5)),
            porosity=lambda x: 0.3 + 0.4 * p[1] * x[0],
            temperature=WALLS,
            mean={"concentration": p[2]},
        )
        return leading(space, model, 2)

    point = np.ones(3)
    assert_near(jax.jacrev(values)(point), differences(values, point), 1e-5)


@slow
def test_a_disturbance_keeps_the_amount_of_a_scalar_and_not_its_mean():
    """Its rates are those of the capacity 1 + 3x between insulated walls, here by a series of cosines."""
    x = (np.arange(2000) + 0.5) / 2000
    waves = np.pi * np.arange(20)
    cosines = np.cos(waves[:, None] * x)
    exact = -scipy.linalg.eigvalsh(np.diag(waves**2 / 2), (1 + 3 * x) * cosines @ cosines.T / len(x))[1]
    space = jaxdd.Space(jaxdd.rectangle(8, 2, upper=(1, 0.25)), 2, flow="darcy")
    dye = jaxdd.Scalar(1.0, capacity=lambda x: 1 + 3 * x[0])
    found = analyse(space, jaxdd.Model(1.0, scalars={"dye": dye}, mean={"dye": 1.0})).eigenvalues[0]
    assert found == pytest.approx(exact, rel=1e-5)


def heated(rayleigh):
    return layer(rayleigh, temperature=WALLS)


@slow
def test_the_state_moves_with_the_model_once_wherever_it_was_solved():
    solution = jaxdd.solve(DARCY, heated(30.0))

    def inside(p):
        return leading(DARCY, heated(p[0]))

    def outside(p):
        return parts(jaxdd.stability(solution, heated(p[0]), count=1).eigenvalues)

    point = np.array([30.0])
    for function in (inside, outside):
        assert_near(jax.jacfwd(function)(point), differences(inside, point, 1e-2), 1e-6)


@slow(minutes=2)
def test_a_convecting_aquifer_in_si_units_and_kelvin():
    space = jaxdd.Space(jaxdd.rectangle(4, 4, upper=(100.0, 100.0)), 2, flow="darcy")

    def model(p):
        return jaxdd.Model.from_properties(
            permeability=1e-11 * p[0],
            porosity=0.3,
            density=1e3,
            dynamic_viscosity=jaxdd.Law(lambda at: 1e-3 * jnp.exp(-0.01 * p[1] * (at.temperature - 300))),
            diffusivity=(1e-6 * p[2], 1e-9),
            thermal_expansion=3e-4,
            reference=(300.0, 0.0),
            temperature={"bottom": 290 + 20 * p[3], "top": 290.0},
        )

    point = np.ones(4)
    rolling = jaxdd.solve(space, model(point), stable=True)
    assert abs(rolling.velocity([10.0, 50.0])[1]) > 1e-8

    def values(p):
        return 1e10 * leading(space, model(p), count=2, guess=rolling)

    assert_near(jax.jacrev(values)(point), differences(values, point), 1e-5)


@slow
def test_gradient_steps_delay_a_hopf_point():
    def growth(width):
        return analyse(stretched(DARCY, width), salted(145.0, 100.0, 10.0)).eigenvalues[0].real

    def hopf_point(width):
        space = jaxdd.Space(jaxdd.rectangle(4, 4, upper=(width, 1)), 2, flow="darcy")
        branch = jaxdd.follow(space, lambda ra: salted(ra, 100.0, 10.0), 140, 155, step=0.5, progress=False)
        assert branch.frequencies[0] > 10
        return branch.bifurcations[0]

    widths = [0.9]
    for _ in range(3):
        widths.append(widths[-1] - 0.01 * float(jax.grad(growth)(widths[-1])))
    before, after = (hopf_point(width) for width in (widths[0], widths[-1]))
    assert before < 145 < after
    assert after == pytest.approx(100 + 1.1 * np.pi**2 * (widths[-1] + 1 / widths[-1]) ** 2, rel=1e-3)


@slow
@pytest.mark.parametrize("traced", [jax.jit, lambda function: function])
def test_jit_and_vmap_give_what_plain_calls_give(traced):
    rayleighs = np.array([30.0, 60.0])
    results = traced(jax.vmap(lambda ra: analyse(DARCY, layer(ra), 2)))(rayleighs)
    plain = analyse(DARCY, layer(60.0), 2)
    assert type(plain.eigenvalues) is np.ndarray and type(plain.stable) is bool
    assert results.stable.tolist() == [True, False]
    member = jax.tree.map(lambda leaf: leaf[1], results)
    assert_allclose(member.eigenvalues, plain.eigenvalues, rtol=1e-9)
    assert_allclose(*(each.mode().temperature([0.2, 0.4]) for each in (member, plain)), rtol=1e-6)
    with pytest.raises(ValueError, match="not a batch"):
        results.mode()
    assert_allclose(traced(jax.vmap(jax.grad(roll)))(rayleighs + 15), 0.5, rtol=1e-6)


@slow
def test_a_sweep_takes_gradients_and_goes_on_after_a_failure():
    def growth(conductivity):
        return analyse(DARCY, layer(60.0, diffusivity=(conductivity, 1.0))).eigenvalues[0].real

    slopes = jaxdd.sweep(jax.grad(growth), np.array([1.0, -1.0, 1.1]), progress=False).values
    assert_allclose(slopes, [-2 * np.pi**2, np.nan, -2 * np.pi**2], rtol=1e-3)


@slow
def test_a_mass_matrix_that_disagrees_with_the_residual_is_warned_of(monkeypatch):
    mass = linearization.mass

    def doubled(*arguments):
        operator = mass(*arguments)
        return dataclasses.replace(operator, matrices=2 * operator.matrices)

    monkeypatch.setattr(linearization, "mass", doubled)
    with pytest.warns(jaxdd.AccuracyWarning, match="Rayleigh quotient"):
        jax.grad(roll)(60.0)


@slow
@pytest.mark.parametrize("result", ["stable", "eigenvalues"])
def test_a_program_refuses_the_solution_of_another_model(result):
    solution = jaxdd.solve(DARCY, heated(30.0))
    with pytest.raises(jax.errors.JaxRuntimeError, match="not a steady state of this model"):
        jax.block_until_ready(
            jax.jit(lambda ra: getattr(jaxdd.stability(solution, heated(ra)), result))(40.0)
        )


@slow(minutes=2)
def test_without_calls_of_the_host_grad_works_and_jit_is_refused(one_program):
    assert jax.grad(roll)(60.0) == pytest.approx(0.5, rel=1e-6)
    solution = jaxdd.solve(DARCY, layer(60.0))
    with pytest.raises(TypeError, match="plain loop"):
        jax.jit(lambda ra: jaxdd.stability(solution, layer(ra)).stable)(60.0)


@slow(minutes=2)
def test_an_oscillation_has_the_exact_second_derivatives():
    point = np.array([150.0, 100.0, 10.0])
    found = jax.hessian(lambda p: leading(DARCY, salted(*p)))(point)
    assert_near(found, jax.hessian(lambda p: oscillation(*p))(point), 2e-3)


@slow(minutes=2)
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev, lambda function: jax.jit(jax.jacrev(function))])
def test_a_convecting_state_has_the_second_derivatives_of_finite_differences(outer):
    def value(p):
        found = analyse(DARCY, layer(30 * p[0], temperature=WALLS, heat_capacity=p[1]), 2).eigenvalues
        return found[0].real + found[1].imag

    point = np.ones(2)
    assert analyse(DARCY, heated(30.0), 2).eigenvalues[1].imag > 1
    assert_near(outer(jax.grad(value))(point), differences(jax.grad(value), point), 1e-5)


@slow(minutes=2)
def test_third_derivatives_are_refused():
    with pytest.raises(TypeError, match="no higher ones"):
        jax.jacfwd(jax.jacfwd(jax.jacfwd(roll)))(60.0)


@slow
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda function: jax.grad(jax.jit(function))])
def test_derivatives_of_modes_are_refused_unless_they_are_stopped(transform):
    def probe(rayleigh, read):
        return read(analyse(DARCY, layer(rayleigh))).temperature([0.2, 0.4])

    for read in (lambda result: result.mode(), lambda result: result.perturbed(0.1)):
        with pytest.raises(TypeError, match="modes of stability have no derivatives"):
            transform(lambda ra, read=read: probe(ra, read))(60.0)
    stopped = transform(lambda ra: ra * probe(ra, lambda result: jax.lax.stop_gradient(result).mode()))(60.0)
    assert stopped == pytest.approx(float(probe(60.0, lambda result: result.mode())))


@slow
def test_a_disturbed_state_serves_as_a_guess_under_grad():
    def nusselt(p):
        guess = analyse(DARCY, layer(p[0])).perturbed(0.3)
        return jaxdd.solve(DARCY, layer(p[0]), guess=guess).flux("bottom")[0]

    point = np.array([60.0])
    assert nusselt(point) > 1.5
    assert_allclose(jax.grad(nusselt)(point), differences(nusselt, point, 1e-2), rtol=1e-5)


@slow
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev, lambda function: jax.jit(jax.jacrev(function))])
def test_the_double_eigenvalue_of_a_periodic_layer_has_the_exact_slope(mode, count):
    slopes = mode(lambda ra: analyse(PERIODIC, layer(ra), count).eigenvalues.real)(60.0)
    assert_allclose(slopes, 0.5, rtol=1e-4)


def two_scalars(ratio):
    """Heat and solute decay at the rates 2π² and 2π² `ratio`, which cross at 1."""
    cold = dict.fromkeys(SIDES, 1.0)
    return layer(0.0, diffusivity=(1.0, ratio), temperature=cold, concentration=cold)


@slow
@pytest.mark.parametrize("ratio", [1.0, 1 + 1e-4])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_two_modes_that_cross_are_warned_of_although_count_cuts_them(mode, ratio):
    with pytest.warns(jaxdd.AccuracyWarning, match="number 1, counted from 1, is multiple"):
        jax.block_until_ready(mode(lambda r: analyse(DARCY, two_scalars(r)).eigenvalues[0].real)(ratio))


@slow
def test_the_sum_over_a_double_eigenvalue_is_right_in_a_direction_that_splits_it():
    with pytest.warns(jaxdd.AccuracyWarning, match="is multiple"):
        slope = jax.grad(lambda r: analyse(DARCY, two_scalars(r), 2).eigenvalues.real.sum())(1.0)
    assert slope == pytest.approx(-2 * np.pi**2, rel=1e-3)


@slow(minutes=2)
def test_a_square_that_is_stretched_splits_its_second_mode_and_not_its_first():
    model = layer(0.0, temperature=dict.fromkeys(SIDES, 1.0))

    def rates(width):
        return analyse(stretched(MIRRORED, width), model, 3).eigenvalues.real

    assert jax.grad(lambda width: rates(width)[0])(1.0) == pytest.approx(2 * np.pi**2, rel=1e-3)
    with pytest.warns(jaxdd.AccuracyWarning, match="number 2,"):
        jax.block_until_ready(jax.grad(lambda width: rates(width)[1])(1.0))


@slow(minutes=2)
def test_second_derivatives_of_a_multiple_eigenvalue_are_refused():
    with pytest.raises(jax.errors.JaxRuntimeError, match="need simple eigenvalues"):
        jax.block_until_ready(jax.hessian(lambda ra: analyse(PERIODIC, layer(ra)).eigenvalues[0].real)(60.0))
