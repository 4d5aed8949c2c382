import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from common import shuffled

import jaxdd
from jaxdd.inverse import H1, FieldSpace, LogNormal, Normal, TotalVariation, Unknown
from jaxdd.inverse.unknowns import Parameters

SQUARES = {
    "uniform": jaxdd.rectangle(24, 24),
    "other diagonal": jaxdd.rectangle(48, 48, diagonal="right"),
    "graded, stretched and shuffled": shuffled(jaxdd.rectangle(20, 50, grading=0.6, diagonal="alternating")),
}


@pytest.mark.parametrize("mesh", SQUARES)
def test_regularisation_does_not_depend_on_the_mesh(mesh):
    field = FieldSpace(SQUARES[mesh])
    x, y = field.points.T
    assert H1(field, 2.0)(np.sin(np.pi * x) * y) == pytest.approx(np.pi**2 / 6 + 1 / 2, rel=0.005)
    # The total variation of a cone is the area of its base times its slope.
    cone = np.minimum(np.hypot(x - 0.5, y - 0.5), 0.45)
    assert TotalVariation(field, 1.0, smoothing=1e-9)(cone) == pytest.approx(np.pi * 0.45**2, rel=0.01)


@pytest.mark.parametrize(
    ("field", "size", "slope"),
    [
        (FieldSpace(jaxdd.box(2, 3, 2, upper=(1, 2, 3))), 6, [1, 2, 2]),
        (FieldSpace(jaxdd.box(2, 3, 2, upper=(1, 2, 3)), boundary="top"), 2, [3, 4, 0]),
        (FieldSpace(shuffled(jaxdd.rectangle(9, 7, grading=0.8))), 1, [3, 4]),
        (FieldSpace(jaxdd.rectangle(3, 5, upper=(1, 2)), boundary="right"), 2, [0, 3]),
        (FieldSpace([0, 0.1, 1, 4]), 4, 3),
    ],
    ids=["volume", "face", "area", "edge", "time"],
)
def test_fields_interpolate_and_integrate_exactly(field, size, slope):
    linear, length = np.dot(field.points, slope), np.linalg.norm(slope)
    assert H1(field, 2.0)(linear) == pytest.approx(size * length**2)
    assert TotalVariation(field, 1.0, smoothing=1e-9)(linear) == pytest.approx(size * length)
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=len(field)), rng.dirichlet(np.ones(field.simplices.cells.shape[1]))
    inside = np.tensordot(weights, field.points[field.simplices.cells.T], 1)
    found = jax.jit(jax.vmap(field.function(values)))(np.concatenate([inside, field.points, inside[:1] + 50]))
    np.testing.assert_allclose(found, [*values[field.simplices.cells] @ weights, *values, np.nan], atol=1e-10)


def test_a_field_on_a_curved_wall_serves_another_mesh_of_it():
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    fan = [(24, i, (i + 1) % 24) for i in range(24)]
    disc = jaxdd.Mesh([*np.stack([np.cos(angles), np.sin(angles)], 1), (0, 0)], fan).mark(rim=lambda x: True)
    field, between = FieldSpace(disc, boundary="rim"), np.linspace(0, 6, 50)
    found = jax.jit(jax.vmap(field.function(field.points[:, 0])))(
        np.stack([np.cos(between), np.sin(between)], 1)
    )
    np.testing.assert_allclose(found, np.cos(between), atol=0.01)


FIELD = FieldSpace(jaxdd.rectangle(2, 2, grading=0.3))


@pytest.mark.parametrize(
    "prior", [Normal([1.0, 2.0], 0.5), LogNormal(2.0, 3.0), H1(FIELD, 3.0), TotalVariation(FIELD, 3.0)]
)
def test_gradients_of_priors_match_differences(prior):
    rng = np.random.default_rng(0)
    values, direction = rng.uniform(1, 2, (2, len(FIELD), 2))
    difference = (prior(values + 1e-6 * direction) - prior(values - 1e-6 * direction)) / 2e-6
    assert prior.penalty(values).gradient @ direction.ravel() == pytest.approx(difference, rel=1e-6)


def test_free_variables_respect_every_kind_of_bound():
    lower, upper = [-np.inf, 1, -np.inf, -1], [np.inf, np.inf, -2, 5]
    parameters = Parameters({"a": Unknown([3, 2, -4, 0.5], lower=lower, upper=upper)})
    free, h = parameters.free(parameters.start), 1e-5
    np.testing.assert_allclose(parameters.values(free), [3, 2, -4, 0.5])
    slopes = parameters.slopes(free)
    np.testing.assert_allclose((parameters.values(free + h) - parameters.values(free - h)) / (2 * h), slopes)
    second = (parameters.slopes(free + h) - parameters.slopes(free - h)) / (2 * h)
    np.testing.assert_allclose(second, slopes * parameters.bends(free), atol=1e-8)
    for far in (-50.0, 50.0):
        assert (parameters.distances(parameters.values(np.full(4, far))) >= 0).all()


def test_unknowns_keep_their_structure():
    network = eqx.nn.MLP(2, "scalar", 2, 1, key=jax.random.key(0))
    parameters = Parameters(
        {"z": Unknown(2), "regions": Unknown({"sand": 1, "clay": 5.0}), "law": Unknown(network)}
    )
    values = parameters.unflatten(parameters.start)
    assert values["z"] == 2 and values["regions"] == {"sand": 1, "clay": 5}
    assert values["law"](np.ones(2)) == pytest.approx(network(np.ones(2)))
    assert parameters.labels[:4] == ["z", "regions['clay']", "regions['sand']", "law.layers[0].weight[0, 0]"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Unknown(0.0, lower=0), "strictly between"),
        (lambda: Unknown(np.nan), "must be finite"),
        (lambda: Unknown(np.sin), "starts from a number"),
        (lambda: Unknown([1, 2], lower=[0, 0, 0]), "lower has shape"),
        (lambda: Unknown(1.0, scale=0), "scale must be positive"),
        (lambda: Unknown(1.0, prior=(1.0, 0.1)), "prior must be"),
        (lambda: Unknown(1.0, prior=Normal([1, 2], 1)), "The prior has shape"),
        (lambda: Unknown(1.0, prior=LogNormal(1, 2)), "needs lower=0"),
        (lambda: Unknown(np.ones(8), prior=H1(FIELD, 1)), "each of the 9 nodes"),
        (lambda: LogNormal(1, 0.5), "factor must be"),
        (lambda: H1(FIELD, -1), "weight must be"),
        (lambda: H1(SQUARES["uniform"], 1), "Expected a FieldSpace"),
        (lambda: FieldSpace([0, 2, 1]), "increasing"),
        (lambda: FieldSpace(SQUARES["uniform"], boundary="west"), "no boundary named"),
        (lambda: FIELD.function(np.ones(8)), "9 nodes"),
    ],
)
def test_faulty_unknowns_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_the_package_is_loaded_on_first_use():
    script = (
        "import sys, jaxdd; assert not {'jaxdd.inverse', 'optax'} & set(sys.modules); "
        "assert 'inverse' in dir(jaxdd) and jaxdd.inverse.Unknown and not hasattr(jaxdd, 'inverses')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
