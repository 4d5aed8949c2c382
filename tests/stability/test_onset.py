import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, WALLS
from layers import DARCY, SLIP, layer

import jaxdd

FINE = jaxdd.Space(jaxdd.rectangle(8, 8, grading=0.3), order=2)
# The left wall is the hot one, so with this gravity the square is heated from below.
TO_THE_HOT_WALL = (-1.0, 0.0)


def square(gravity=TO_THE_HOT_WALL, **numbers):
    return jaxdd.Model.from_numbers(
        **({"rayleigh": 1.0} | numbers), temperature=WALLS, concentration=WALLS, gravity=gravity
    )


def test_heated_from_below():
    assert jaxdd.onset(FINE, square()) == pytest.approx(2585.02, rel=1e-4)


def test_heated_from_the_side_against_a_solute():
    model = square((0.0, -1.0), buoyancy_ratio=-1, lewis=2)
    assert jaxdd.onset(FINE, model) == pytest.approx(1.716e4, rel=1e-3)


def test_salt_fingers_set_in_by_the_sum_of_the_rayleigh_numbers():
    model = square(rayleigh=-1.0, buoyancy_ratio=-0.5, lewis=10)
    assert jaxdd.onset(FINE, model) == pytest.approx(2585.02 / (0.5 * 10 - 1), rel=1e-4)


@pytest.mark.parametrize("gravity", [(0.0, -1.0), (-1.0, 0.01)])
def test_a_density_gradient_across_gravity_is_not_at_rest(gravity):
    with pytest.raises(ValueError, match="not a state of rest"):
        jaxdd.onset(FINE, square(gravity))


@pytest.mark.parametrize(
    "model",
    [
        square(rayleigh=-1.0),
        square(rayleigh=0.0),
        square(buoyancy_ratio=-0.5, lewis=10),
        square((0.0, -1.0), buoyancy_ratio=-1, lewis=1),
    ],
    ids=["heated from above", "no buoyancy", "oscillatory only", "scalars that cancel"],
)
def test_a_state_without_steady_onset_is_an_error(model):
    with pytest.raises(ValueError, match="never loses stability"):
        jaxdd.onset(FINE, model)


def test_a_mode_on_the_scale_of_the_mesh_is_an_error():
    wide = jaxdd.Space(jaxdd.rectangle(8, 8, upper=(1, 40)), order=2)
    with pytest.raises(ValueError, match="that this mesh resolves"):
        jaxdd.onset(wide, square())


def test_the_darcy_square():
    assert jaxdd.onset(DARCY, layer(1.0)) == pytest.approx(4 * np.pi**2, rel=1e-4)


def test_a_solute_in_tiny_units_counts_in_full():
    salted = square().replace(alpha=(-1.0, -1e-11), diffusivity=(1.0, 0.1))
    salted = salted.replace(concentration={"left": 1e11, "right": 0.0})
    assert jaxdd.onset(FINE, salted) == pytest.approx(2585.02 / 11, rel=1e-4)


def test_order_zero_warns_that_it_locks():
    with pytest.warns(jaxdd.AccuracyWarning, match="Order 0 locks"):
        jaxdd.onset(jaxdd.Space(jaxdd.rectangle(8, 8), 0), square(darcy=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "conservative"])
def test_between_slip_plates(flow):
    space = jaxdd.Space(jaxdd.rectangle(8, 6, upper=(2**0.5, 1)), 2, flow=flow)
    model = layer(1.0, gamma=0.0, viscosity=1.0, velocity=SLIP, inertia=0.0)
    assert jaxdd.onset(space, model) == pytest.approx(27 * np.pi**4 / 4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "conservative"])
def test_a_periodic_layer_between_rigid_plates(flow):
    mesh = jaxdd.rectangle(12, 8, upper=(2 * np.pi / 3.117, 1)).periodic("left", "right")
    space, model = jaxdd.Space(mesh, 2, flow=flow), layer(1.0, gamma=0.0, viscosity=1.0)
    assert jaxdd.onset(space, model) == pytest.approx(1707.762, rel=3e-5)
    with pytest.raises(ValueError, match="not a state of rest"):
        jaxdd.onset(space, model.replace(force=(0.1, 0.0)))


@pytest.mark.slow
def test_open_walls_must_match_the_hydrostatic_pressure():
    """Nield and Bejan give 27.10 at the wavenumber 2.33 under an open top, and 12 with both walls open."""
    space = jaxdd.Space(jaxdd.rectangle(6, 6, upper=(np.pi / 2.326, 1)), 2, flow="darcy")

    def opened(**pressures):
        return jaxdd.onset(space, layer(1.0, velocity={name: jaxdd.Open(p) for name, p in pressures.items()}))

    assert opened(top=3.0) == pytest.approx(27.10, abs=0.005)
    assert opened(top=0.0, bottom=-0.5) == pytest.approx(12.0)
    with pytest.raises(ValueError, match="not a state of rest"):
        opened(top=0.0, bottom=0.0)


@pytest.mark.slow
def test_with_laws_an_eigenvalue_vanishes_at_the_onset():
    laws = {"gamma": jaxdd.Law(lambda at: jnp.exp(-at.temperature))}
    laws["diffusivity"] = jaxdd.Law(lambda at: 1 + at.temperature), 1.0
    space = jaxdd.Space(jaxdd.rectangle(6, 6, diagonal="alternating"), 2, flow="darcy")
    model = layer(float(jaxdd.onset(space, layer(1.0, **laws))), **laws)
    assert abs(jaxdd.stability(jaxdd.solve(space, model), model, count=1).eigenvalues[0]) < 1e-3


def critical(numbers, **options):
    gamma, alpha, diffusivity, hot = numbers
    model = square(buoyancy_ratio=0.3).replace(
        gamma=gamma, alpha=(alpha, -0.3), diffusivity=(1.0, diffusivity), temperature=WALLS | {"left": hot}
    )
    return jaxdd.onset(SPACE, model, **options)


NUMBERS = jnp.array([10.0, -1.0, 0.5, 0.5])


@pytest.mark.slow
def test_the_gradient_matches_finite_differences():
    evaluate = jax.jit(jax.value_and_grad(critical))
    differences = [(evaluate(NUMBERS + h)[0] - evaluate(NUMBERS - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(evaluate(NUMBERS)[1], differences, rtol=1e-6)


@pytest.mark.slow
def test_forward_mode_in_a_batch_with_a_failed_member():
    def with_slope(numbers):
        return jax.jvp(lambda x: critical(x, throw=False), (numbers,), (jnp.ones(4),))

    batch = jnp.stack([NUMBERS, NUMBERS + 1e-4, NUMBERS - 1e-4, NUMBERS.at[1].set(5.0)])
    values, slopes = jax.jit(jax.vmap(with_slope))(batch)
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-4, rel=1e-6)
    assert np.isnan(values[3])


@pytest.mark.slow
def test_the_second_derivative_with_a_viscosity_law():
    def value(b):
        return jaxdd.onset(SPACE, square().replace(viscosity=lambda phi: jnp.exp(b * phi[0])))

    evaluate = jax.jit(lambda b: jax.jvp(jax.value_and_grad(value), (b,), (1.0,)))
    (_, slope), (_, curvature) = evaluate(1.0)
    differences = (np.array(evaluate(1.001)[0]) - np.array(evaluate(0.999)[0])) / 0.002
    np.testing.assert_allclose([slope, curvature], differences, rtol=1e-4)


@pytest.mark.slow
def test_a_ring_with_radial_gravity_is_at_rest():
    walls, space = {"inner": 1.0, "outer": 0.0}, jaxdd.Space(jaxdd.annulus(4, 32))
    model = jaxdd.Model.from_numbers(
        rayleigh=1, temperature=walls, concentration=walls, gravity=lambda x: -x / jnp.linalg.norm(x)
    )
    # A plane layer as deep as the gap has 1707.76.
    assert jaxdd.onset(space, model) * 0.5**3 == pytest.approx(1707.76, rel=0.1)


@pytest.mark.slow
def test_the_cube_heated_from_below():
    """Puigjaner, Simó, Grau and Giralt give 3389, a double eigenvalue, for insulated sides."""
    space = jaxdd.Space(jaxdd.box(5, 5, 5, grading=0.3))
    assert jaxdd.onset(space, square((-1.0, 0.0, 0.0))) == pytest.approx(3389, rel=0.02)
