"""Further scalars, against exact solutions and against the pair."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from common import SPACE, SPACES, WALLS, cavity, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import (
    Anisotropic,
    Dispersion,
    Flux,
    Inlet,
    Law,
    Model,
    Open,
    PointSource,
    Robin,
    Scalar,
    Well,
    inverse,
)

quiet = pytest.mark.filterwarnings("error::jaxdd.AccuracyWarning")
coarse = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")

DARCY = SPACES["darcy"]
POINTS = np.random.default_rng(0).random((9, 2))
COLUMN = jaxdd.Space(jaxdd.rectangle(30, 1, upper=(60.0, 1.0)), 2, flow="darcy")


def through(speed):
    return {"left": (speed, 0.0), "right": Open()}


def twins(**solute):
    """A cavity, and the same with its solute as a further scalar."""
    solute = {"diffusivity": 0.5, "walls": WALLS, "alpha": -3e2} | solute
    source = solute.get("source")
    if isinstance(source, PointSource):
        source = PointSource(source.point, (0.0, source.strength))
    elif source is not None:
        source = (0.0, source)
    pair = cavity(diffusivity=(1.0, solute["diffusivity"]), concentration=solute["walls"], source=source)
    return pair, cavity(concentration={}, scalars={"salt": Scalar(**solute)})


def assert_twins(pair, further, **tolerances):
    close = {"rtol": 1e-7, "atol": 1e-8} | tolerances
    assert_allclose(further["salt"](POINTS), pair.concentration(POINTS), **close)
    assert_allclose(further.velocity(POINTS), pair.velocity(POINTS), **close)
    assert_allclose(further.pressure(POINTS), pair.pressure(POINTS), **close)
    for total in (False, True):
        assert_allclose(further.flux("left", total, of="salt"), pair.flux("left", total)[1], **close)
    assert_allclose(further.local_flux("left", of="salt")[1], pair.local_flux("left")[1][:, 1], **close)
    assert_allclose(further.flux("left"), [pair.flux("left")[0], 0.0], **close)
    assert_allclose(further.imbalance[2], pair.imbalance[1], atol=1e-8)


@coarse
def test_a_further_scalar_is_the_concentration_under_another_name(flow):
    assert_twins(*(jaxdd.solve(SPACES[flow], model) for model in twins()))


@coarse
@pytest.mark.parametrize(
    "solute",
    [
        {"diffusivity": Dispersion(0.3, 0.1, 0.02), "walls": {"left": Robin(2.0, 1.0), "top": Flux(0.3)}},
        pytest.param({"diffusivity": Anisotropic((0.5, 2.0))}, marks=pytest.mark.slow),
        pytest.param({"source": PointSource((0.3, 0.6), 0.4)}, marks=pytest.mark.slow),
        pytest.param({"source": lambda x: x[0] ** 2}, marks=pytest.mark.slow),
    ],
)
def test_with_every_kind_of_data(solute):
    assert_twins(*(jaxdd.solve(DARCY, model) for model in twins(**solute)))


@coarse
@pytest.mark.slow
@pytest.mark.parametrize("options", [{"scheme": "bdf2"}, {"tolerance": 1e-2}])
def test_in_time_within_bounds_and_from_wells(options):
    space = jaxdd.Space(wobbled(jaxdd.rectangle(5, 5)), flow="darcy", transport="bounded")
    runs = []
    for model, name in zip(twins(diffusivity=1e-3), ("concentration", "salt"), strict=True):
        wells = [Well((0.3, 0.3), 2.0, 0.0, scalars={name: 0.5}), Well((0.8, 0.7), -2.0)]
        start = {name: lambda x: 0.5 - x[0]}
        runs.append(
            jaxdd.simulate(
                space, model.replace(wells=wells, porosity=0.4), start, dt=2e-3, steps=3, **options
            )
        )
    assert_twins(*(run.final for run in runs), rtol=1e-6, atol=1e-6)
    assert runs[0].time_steps == runs[1].time_steps


@coarse
def test_estimates_and_eigenvalues():
    pair, further = ((jaxdd.solve(DARCY, model), model) for model in twins())
    fields = jaxdd.estimate(*pair).fields
    expected = {**fields, "salt": fields["concentration"], "concentration": 0.0}
    found = jaxdd.estimate(*further).fields
    assert {name: float(found[name]) for name in found} == pytest.approx(jax.tree.map(float, expected))
    assert_allclose(*(jaxdd.stability(*each, count=3).eigenvalues for each in (further, pair)), rtol=1e-6)


@coarse
@pytest.mark.slow
def test_the_error_in_a_goal_and_adaptivity():
    pair, further = twins()
    expected = jaxdd.adapt(DARCY, pair, lambda s: s.flux("left")[1], max_unknowns=2500)
    found = jaxdd.adapt(DARCY, further, lambda s: s.flux("left", of="salt"), max_unknowns=2700)
    assert found.estimates[0].error == pytest.approx(float(expected.estimates[0].error), rel=1e-6)
    assert abs(found.estimate.error) < abs(found.estimates[0].error) / 3


def test_warnings_name_the_scalar_whatever_its_name():
    model = Model(
        1.0, velocity=through(1.0), scalars={"dye {1}": Scalar(1e-3, walls={"left": 0, "right": 1})}
    )
    with pytest.warns(jaxdd.AccuracyWarning, match=r"The dye \{1\} leaves the range"):
        jaxdd.solve(DARCY, model)


@quiet
def test_triple_diffusion_sets_in_when_the_rayleigh_numbers_sum_to_that_of_one():
    """Steady onset in a porous layer: Σ Ra_i = 4π², each with its own diffusivity."""
    heated = {"bottom": 1.0, "top": 0.0}
    third = Scalar(0.1, walls=heated, alpha=-0.05)
    model = Model(1.0, None, (-1.0, 0.1), (1.0, 0.5), temperature=heated, concentration=heated)
    space = jaxdd.Space(jaxdd.rectangle(6, 6), 2, flow="darcy")
    factor = jaxdd.onset(space, model.replace(scalars={"sugar": third}))
    assert float(factor) * (1.0 - 0.1 / 0.5 + 0.05 / 0.1) == pytest.approx(4 * np.pi**2, rel=1e-4)


@pytest.mark.slow
def test_triple_diffusion_has_the_eigenvalues_of_its_dispersion_relation():
    heated, alphas, ks = {"bottom": 1.0, "top": 0.0}, np.array([-120.0, 60.0, 30.0]), np.array([1, 0.3, 0.1])
    third = {"sugar": Scalar(ks[2], walls=heated, alpha=alphas[2])}
    model = Model(1.0, None, alphas[:2], ks[:2], temperature=heated, concentration=heated, scalars=third)
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(8, 8), 2, flow="darcy"), model)
    exact = np.concatenate(
        [
            np.linalg.eigvals(-np.diag(ks) * np.pi**2 * (m**2 + n**2) - alphas * m**2 / (m**2 + n**2))
            for m in range(6)
            for n in range(1, 4)
        ]
    )
    found = jaxdd.stability(solution, model, count=3).eigenvalues
    assert found[0].real == pytest.approx(exact.real.max(), rel=2e-3)
    assert abs(found[:, None] - exact).min(1).max() < 2e-2


def chain(rates, diffusivity=0.4, speed=0.4):
    def member(index):
        def source(at):
            return (rates[index - 1] * at[f"n{index - 1}"] if index else 0.0) - rates[index] * at[f"n{index}"]

        return Scalar(diffusivity, walls={"left": float(index == 0)}, source=Law(source))

    return Model(1.0, velocity=through(speed), scalars={f"n{i}": member(i) for i in range(len(rates))})


@quiet
def test_a_chain_of_decays():
    """Bateman's sums of exponentials, with the decay lengths of advection and dispersion."""
    rates, x = np.array([0.2, 0.1, 0.05]), np.array([2.0, 5.0, 10.0, 20.0])
    solution = jaxdd.solve(COLUMN, chain(rates))
    modes = np.exp(np.outer((0.4 - np.sqrt(0.4**2 + 4 * 0.4 * rates)) / 0.8, x))
    for count in (1, 2, 3):
        own = rates[:count]
        weights = [own[:-1].prod() / np.delete(own - rate, i).prod() for i, rate in enumerate(own)]
        found = solution[f"n{count - 1}"](np.c_[x, 0 * x + 0.5])
        assert_allclose(found, weights @ modes[:count], atol=5e-5)
    assert solution.factorizations <= 4


@quiet
@pytest.mark.slow
def test_a_decaying_front_follows_ogata_and_banks():
    run = jaxdd.simulate(COLUMN, chain([0.01]), {}, dt=0.5, steps=100, scheme="bdf2")
    assert_allclose(
        run.final["n0"]([[10, 0.5], [20, 0.5], [30, 0.5]]), [0.76470, 0.38106, 0.04542], atol=3e-4
    )


@quiet
def test_the_mean_age_of_groundwater_is_its_volume_over_its_recharge():
    """In SI units: 20 m of aquifer under 0.3 m of recharge a year, and ages of some 6e8 s."""
    porosity, depth, length, recharge = 0.3, 20.0, 500.0, 1e-8
    age = Scalar(Dispersion(1e-9, 20.0, 2.0), source=porosity, walls={"top": Inlet(0.0)})
    model = Model.from_properties(
        permeability=1e-11,
        porosity=porosity,
        density=1e3,
        dynamic_viscosity=1e-3,
        velocity={"top": (0.0, -recharge), "right": Open.from_head(depth)},
        scalars={"age": age},
    )
    mesh = jaxdd.rectangle(12, 6, upper=(length, depth), grading=0.6)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh does not resolve", jaxdd.AccuracyWarning)
        solution = jaxdd.solve(jaxdd.Space(mesh, flow="darcy"), model)
    mean = solution.flux("right", total=True, of="age") / solution.discharge("right")
    assert float(mean) == pytest.approx(porosity * depth / recharge, rel=1e-8)


def two_temperatures(exchange):
    heated = {"bottom": 1.0, "top": 0.0}
    solid = Scalar(
        1.0, walls=heated, source=Law(lambda at: exchange * (at.temperature - at["solid"])), carried=False
    )
    source = Law(lambda at: (exchange * (at["solid"] - at.temperature), 0.0))
    return Model.from_darcy_numbers(rayleigh=1.0, temperature=heated, source=source, scalars={"solid": solid})


@quiet
def test_a_solid_with_its_own_temperature_delays_the_onset_as_banu_and_rees_found():
    space = jaxdd.Space(jaxdd.rectangle(6, 6), 2, flow="darcy")
    assert float(jaxdd.onset(space, two_temperatures(100.0))) == pytest.approx(72.449, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["galerkin", "bounded"])
@quiet
def test_a_mineral_that_neither_moves_nor_diffuses(transport):
    def uptake(at):
        return 2.0 * (3.0 * at["dye"] - at["mineral"])

    scalars = {
        "dye": Scalar(0.4, walls={"left": Inlet(1.0)}, source=Law(lambda at: -uptake(at)), capacity=0.5),
        "mineral": Scalar(0.0, source=Law(uptake), capacity=1.0, carried=False),
    }
    model = Model(1.0, velocity=through(0.4), scalars=scalars)
    space = jaxdd.Space(jaxdd.rectangle(16, 1, upper=(16.0, 1.0)), flow="darcy", transport=transport)
    end = jaxdd.simulate(space, model, {}, dt=0.25, steps=20, scheme="euler").final
    assert float(0.5 * end["dye"].integral() + end["mineral"].integral()) == pytest.approx(0.4 * 5, rel=1e-6)
    assert end.flux("left", total=True, of="mineral") == pytest.approx(0, abs=1e-20)
    steady = jaxdd.solve(space, model)
    assert_allclose(steady["mineral"](POINTS), 3.0, rtol=1e-8)
    assert jaxdd.estimate(steady, model).error < 1e-3


@quiet
def test_a_flow_alone_needs_no_dummy_coefficients_in_any_units(flow):
    for length, nu, drop in ((1.0, 1.0, 1.0), (1e-3, 1e-6, 1e-9)):
        mesh = jaxdd.rectangle(2, 6, upper=(length, length))
        model = Model(4 * nu / length**2, nu, velocity={"left": Open(drop), "right": Open()})
        solution = jaxdd.solve(jaxdd.Space(mesh, 2, flow=flow), model)
        share = 1.0 if flow == "darcy" else 1 - np.tanh(1.0)
        assert float(solution.discharge("left")) == pytest.approx(share * drop / model.gamma, rel=1e-4)


def test_a_run_gains_and_loses_scalars():
    flow = Model(1.0, velocity=through(1.0))
    dyed = flow.replace(scalars={"dye": Scalar(0.3, walls={"left": Inlet(1.0)})})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxdd.AccuracyWarning)
        runs = [
            jaxdd.simulate(DARCY, dyed, start, dt=0.1, steps=2) for start in ({}, jaxdd.solve(DARCY, flow))
        ]
    assert_allclose(*(run.final["dye"](POINTS) for run in runs), rtol=1e-8)
    with pytest.warns(UserWarning, match=r"has the scalars \['dye'\].*drops them"):
        jaxdd.simulate(DARCY, flow, runs[0].final, dt=0.1, steps=1)
    guessed = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(3, 3), flow="darcy"), dyed, guess=runs[0].final)
    assert_allclose(guessed["dye"](POINTS), 1.0, rtol=1e-8)
    with pytest.raises(ValueError, match="no diffusivity for them"):
        jaxdd.simulate(DARCY, dyed, {"temperature": 1.0}, dt=0.1, steps=1)


@coarse
@pytest.mark.slow(minutes=2)
def test_derivatives_by_a_scalars_data():
    def uptake(scalar):
        model = cavity(scalars={"dye": scalar})
        return jaxdd.solve(DARCY, model).flux("left", of="dye")

    def dye(theta):
        law = Law(lambda at: -theta * at["dye"] ** 2 * (1 + at.temperature))
        return Scalar(0.5 * theta, walls={"left": theta}, alpha=40 * theta, source=law)

    low, middle, high = (uptake(dye(1 + step)) for step in (-1e-3, 0.0, 1e-3))
    slope, bend = jax.jit(lambda t: jax.jvp(jax.grad(lambda t: uptake(dye(t))), (t,), (1.0,)))(1.0)
    assert_allclose([slope, bend], [(high - low) / 2e-3, (high - 2 * middle + low) / 1e-6], rtol=1e-4)
    batch = jax.vmap(lambda k: uptake(Scalar(k, walls=WALLS)))(jnp.array([0.5, 1.0]))
    assert_allclose(batch, jaxdd.solve(DARCY, cavity()).flux("left")[::-1], rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"scalars": [Scalar(1.0)]}, TypeError, "dict from names"),
        ({"scalars": {"dye": 1.0}}, TypeError, r"scalars\['dye'\] must be a jaxdd.Scalar"),
        ({"scalars": {"pressure": Scalar(1.0)}}, ValueError, "'pressure' is taken"),
        ({"scalars": {"": Scalar(1.0)}}, TypeError, "printable text"),
        ({"scalars": {"dye": Scalar(1.0)}}, ValueError, "No condition fixes the level of dye"),
        ({"scalars": {"dye": Scalar(None, walls=WALLS)}}, TypeError, r"\['dye'\].diffusivity must be made"),
        ({"scalars": {"dye": Scalar(0.0, walls=WALLS)}}, ValueError, "diffusivity is zero or negative"),
        ({"scalars": {"dye": Scalar(-1.0, walls=WALLS, carried=False)}}, ValueError, "or negative"),
        ({"scalars": {"dye": Scalar(1.0, walls=WALLS, capacity=0)}}, ValueError, "capacity of a Scalar"),
        ({"scalars": {"dye": Scalar(1.0, walls={"left": np.nan})}}, ValueError, "value for a Scalar is NaN"),
        ({"scalars": {"dye": Scalar(1.0, walls={"west": 1})}}, ValueError, "no boundary named 'west'"),
        ({"scalars": {"dye": Scalar(1.0, source=(0, 1))}}, ValueError, r"\['dye'\].source has shape \(2,\)"),
        ({"scalars": {"dye": Scalar(1, walls={"left": Inlet(1)}, carried=False)}}, ValueError, "no Inlet"),
        ({"gamma": Law(lambda at: at["dey"])}, ValueError, "no scalar named 'dey'"),
        ({"wells": [Well((0.5, 0.5), 0.0, scalars={"dye": 1})]}, ValueError, "no scalar named 'dye'"),
        ({"alpha": None}, TypeError, "alpha .* is missing. The temperature or the concentration has data"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        jaxdd.solve(DARCY, cavity(**changes))


@coarse
def test_fields_by_name():
    solution = jaxdd.solve(SPACE, cavity())
    assert solution["pressure"](POINTS[0]) == solution.pressure(POINTS[0])
    assert solution.flux("left", of="concentration") == solution.flux("left")[1]
    with pytest.raises(KeyError, match="no field named 'dye'"):
        solution["dye"]
    with pytest.raises(ValueError, match="no scalar named 'dye'"):
        solution.flux("left", of="dye")
    with pytest.raises(TypeError, match="Pick a member of a batch"):
        solution[0]


@coarse
def test_plots_files_and_text_show_a_scalar_by_its_name(tmp_path):
    name = '<$a_b_c$> & "{0}"'
    solution = jaxdd.solve(DARCY, cavity(scalars={name: Scalar(0.5, walls=WALLS)}))
    solution.write(tmp_path / "all.vtu")
    data = meshio.read(tmp_path / "all.vtu").point_data
    assert_allclose(data[name], data["concentration"], atol=1e-8)
    figure = solution.plot(colorbar=False)
    figure.savefig(tmp_path / "all.png", dpi=20)
    assert figure.axes[2].get_title().replace("\\", "") == name
    plt.close(figure)
    assert f"{name}=-0.5" in repr(solution)
    assert_allclose(pickle.loads(pickle.dumps(solution))[name](POINTS), solution[name](POINTS))


def _experiment(name):
    def model(p):
        return chain([p["rate"]])

    readings = inverse.sensors(name, [[2.0, 0.5], [8.0, 0.5]])
    return inverse.Experiment(COLUMN, model, readings)


def test_sensors_read_a_scalar_by_its_name():
    decay = (0.4 - np.sqrt(0.4**2 + 4 * 0.4 * 0.1)) / 0.8
    assert_allclose(_experiment("n0").predict({"rate": 0.1}), np.exp(decay * np.array([2, 8])), rtol=1e-4)
    with pytest.raises(ValueError, match=r"reading of n1 .* no field of this model.*'n0'"):
        _experiment("n1").predict({"rate": 0.1})


@pytest.mark.slow
def test_a_rate_of_decay_is_identified():
    experiment = _experiment("n0")
    measured = experiment.replace(observations=experiment.synthesize({"rate": 0.1}, noise=1e-6, seed=0))
    fit = inverse.identify({"rate": inverse.Unknown(0.3, lower=0.0)}, measured)
    assert float(fit.values["rate"]) == pytest.approx(0.1, rel=1e-4)


@pytest.mark.slow
def test_a_branch_and_a_sweep_keep_the_scalars():
    def model(rate):
        return chain([rate, 0.1])

    branch = jaxdd.follow(COLUMN, model, 0.1, 0.2, step=0.5)
    rates = np.array([0.1, 0.2])
    swept = jaxdd.sweep(lambda rate: jaxdd.solve(COLUMN, model(rate))["n1"].norm(), rates)
    assert_allclose(swept.values, np.asarray(branch.observed["n1"])[[0, -1]], rtol=1e-6)
