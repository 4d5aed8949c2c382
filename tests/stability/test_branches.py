import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from layers import DARCY, layer, reacting, salted

import jaxdd

ONSET = 4 * np.pi**2
follow = functools.partial(jaxdd.follow, progress=False)
pytestmark = pytest.mark.filterwarnings(
    "ignore:The mesh does not resolve", "ignore:The mesh misses the source"
)


def nusselt(solution):
    return solution.flux("bottom")[0]


def centre(solution):
    return solution.temperature([0.5, 0.5])


def bratu(rate):
    return reacting(rate, jnp.exp)


@pytest.fixture(scope="module")
def conduction():
    return follow(DARCY, layer, 30, 50, observe=nusselt, step=0.3)


@pytest.fixture(scope="module")
def rolls(conduction):
    return conduction.switch()


def test_conduction_is_stable_up_to_its_onset(conduction):
    assert conduction.bifurcations == pytest.approx([float(jaxdd.onset(DARCY, layer(1.0)))], rel=1e-6)
    assert conduction.frequencies == [0] and not len(conduction.folds) and conduction.complete
    assert (conduction.parameters[0], conduction.parameters[-1]) == (30, 50)
    np.testing.assert_array_equal(conduction.stable, conduction.parameters < ONSET)
    np.testing.assert_allclose(conduction.observed, 1.0)
    assert "bifurcations=[39.47" in repr(conduction)


def test_the_crossing_branch_has_the_heat_flow_of_weakly_nonlinear_theory(rolls):
    assert rolls.stable.all() and rolls.parameters[-1] == 50 and not len(rolls.bifurcations)
    assert rolls.observed[0] - 1 == pytest.approx(
        2 * (rolls.parameters[0] / rolls.stations[0].parameter - 1), rel=0.02
    )
    again = jaxdd.solve(DARCY, layer(50.0), guess=rolls.solutions[-1])
    assert nusselt(again) == pytest.approx(rolls.observed[-1], rel=1e-8)


def test_the_diagram_changes_its_line_at_the_bifurcation(conduction, rolls):
    figure = conduction.plot(rolls, xlabel="Ra")
    solid, dashed, marker, branch, _ = figure.axes[0].lines
    assert [line.get_linestyle() for line in (solid, dashed, branch)] == ["-", "--", "-"]
    meeting = solid.get_xdata()[-1], dashed.get_xdata()[0], marker.get_xdata()[0], branch.get_xdata()[0]
    assert meeting == (conduction.bifurcations[0],) * 4
    plt.close(figure)


@pytest.mark.slow
def test_the_tip_of_a_pitchfork_is_no_fold(rolls):
    mirrored = follow(DARCY, layer, 50, 30, guess=rolls.solutions[-1], observe=nusselt, step=0.3)
    assert not len(mirrored.folds) and mirrored.bifurcations == pytest.approx([ONSET], rel=1e-3)
    assert mirrored.parameters[-1] == 50 and mirrored.observed[-1] == pytest.approx(
        mirrored.observed[0], rel=0.01
    )
    assert mirrored.switch(side=-1).observed[-1] == pytest.approx(1.0)


@pytest.mark.slow
def test_bratus_fold():
    branch = follow(DARCY, bratu, 6.5, 8, observe=centre, step=0.3)
    assert branch.folds == pytest.approx([6.808124], rel=1e-3) and not len(branch.bifurcations)
    assert branch.parameters[-1] == 6.5 and (np.diff(branch.observed) > 0).all()
    np.testing.assert_array_equal(branch.stable, branch.observed < 1.3917)


def stirred(heating, growth):
    """A tank whose states are uniform. A solute's excess over 1 grows at a rate that the temperature sets."""
    leaky = {"left": jaxdd.Robin(1e-12, 1.0)}  # a level must be set somewhere

    def model(p):
        def source(at):
            excess = at.concentration - 1
            return heating(p, at.temperature - 2), (growth(at.temperature - 2) - excess) * excess

        return layer(0.0, temperature=leaky, concentration=leaky, source=jaxdd.Law(source))

    return model


def followed(model, start, stop, warmth, step):
    guess = {"temperature": 2 + warmth, "concentration": 1.0}
    return follow(DARCY, model, start, stop, guess=guess, observe=centre, step=step)


@pytest.mark.slow
@pytest.mark.parametrize(("sense", "gap"), [(1, 1e-3), (1, 1e-5), (-1, 1e-5)])
def test_a_bifurcation_in_the_same_step_as_a_fold(sense, gap):
    """The eigenvalues are −2θ and ±(θ − gap), on the branch p = θ²."""
    branch = followed(stirred(lambda p, t: p - t**2, lambda t: sense * (t - gap)), 1, -1, 1.0, 0.3)
    assert branch.folds == pytest.approx([0], abs=1e-8) and len(branch.bifurcations) == 1
    (crossing,) = (each for each in branch.stations if each.event and each.event.crossing is not None)
    assert crossing.observed - 2 == pytest.approx(gap, abs=1e-6)
    assert abs(DARCY.tables.scalars.of(crossing.event.crossing)).max(1) == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.slow
def test_the_two_folds_of_a_narrow_hysteresis_in_one_step():
    width = 1e-5
    branch = followed(stirred(lambda p, t: p - t**3 + width * t, lambda t: -1.0), -1, 1, -1.0, 0.3)
    assert branch.stable.all() and not len(branch.bifurcations)  # no point lies between them
    assert branch.folds == pytest.approx(2 * (width / 3) ** 1.5 * np.array([1, -1]), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("second", [0.44, 0.46, 0.45])
def test_one_mode_starts_to_grow_in_the_step_in_which_another_stops(second):
    walls = dict.fromkeys(DARCY.mesh.boundaries, 1.0)

    def model(p):
        rates = 2 * np.pi**2 + np.array([0.45 - p, p - second])
        source = jaxdd.Law(lambda at: rates * (jnp.array([at.temperature, at.concentration]) - 1))
        return layer(0.0, temperature=walls, concentration=walls, source=source)

    branch = follow(DARCY, model, 0, 1, step=0.3)
    assert branch.bifurcations == pytest.approx(sorted([0.45, second]), abs=2e-3)


@pytest.mark.slow
def test_the_cavity_with_opposed_buoyancies_has_a_bifurcation_just_beyond_its_fold():
    walls = {"left": 0.5, "right": -0.5}
    space = jaxdd.Space(jaxdd.rectangle(8, 8, grading=0.5, diagonal="alternating"), 2, flow="darcy")

    def opposed(rayleigh):
        numbers = {"rayleigh": rayleigh, "lewis": 2.0, "buoyancy_ratio": -1.0}
        return jaxdd.Model.from_darcy_numbers(**numbers, temperature=walls, concentration=walls)

    branch = follow(space, opposed, 60, 220, step=0.3).switch(0, side=-1)
    (fold,), (bifurcation,) = branch.folds, branch.bifurcations
    assert branch.parameters.min() - 0.01 < fold < bifurcation < branch.parameters.min()
    with pytest.warns(jaxdd.AccuracyWarning, match="Raise max_points"):
        other = dataclasses.replace(
            branch, _continuation=branch._continuation._replace(max_points=2)
        ).switch()
    # The crossing branch breaks the symmetry about the centre, where the temperature is otherwise zero.
    assert abs(centre(other.solutions[0])) > 1e-4 > 1e4 * abs(centre(branch.solutions[-1]))


def test_ctrl_c_returns_the_points_so_far(capsys):
    def impatient(rayleigh):
        if rayleigh > 20:
            raise KeyboardInterrupt
        return layer(rayleigh)

    branch = jaxdd.follow(DARCY, impatient, 10, 30, step=0.2)
    np.testing.assert_allclose(branch.parameters, [10, 14, 18])
    assert not branch.complete and "Ctrl-C" in repr(branch)
    np.testing.assert_allclose(branch.observed["temperature"], 3**-0.5)
    assert "3 points" in capsys.readouterr().err


def test_a_branch_that_ends_early_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        branch = follow(DARCY, layer, 10, 30, max_points=2)
    assert [warning.category for warning in caught] == [jaxdd.AccuracyWarning]
    assert "Raise max_points" in str(caught[0].message) and not branch.complete


def test_bad_input_is_named(conduction):
    with pytest.raises(TypeError, match="function from the parameter to a Model"):
        follow(DARCY, layer(1.0), 0, 1)
    with pytest.raises(ValueError, match="both 1"):
        follow(DARCY, layer, 1, 1)
    with pytest.raises(ValueError, match="stop must be one finite number"):
        follow(DARCY, layer, 1, np.inf)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.grad(lambda k: follow(DARCY, lambda ra: layer(k * ra), 1, 2).observed)(1.0)
    with pytest.raises(IndexError, match="among the 1"):
        conduction.switch(1)


@pytest.mark.slow
def test_a_salted_layer_has_an_oscillatory_onset_and_a_subcritical_fold():
    rest = follow(DARCY, salted, 50, 85, observe=nusselt, step=0.2)
    oscillatory, decay = 1.25 * ONSET + 10, 2 * np.pi**2
    assert rest.bifurcations == pytest.approx([oscillatory, ONSET + 40], rel=1e-3)
    frequency = np.sqrt(decay * (decay / 4 - oscillatory / 8 + 5))
    assert rest.frequencies == pytest.approx([frequency, 0], rel=1e-3)
    with pytest.raises(ValueError, match="oscillatory"):
        rest.switch(0)

    branch = rest.switch(1)
    (fold,) = branch.folds
    assert fold == pytest.approx(61.0617, rel=1e-3)  # by Fourier series, alike with 8 and 14 modes each way
    assert not branch.stable[0] and branch.stable[-1]
    start = branch.solutions[np.argmax(branch.stable)]
    below, above = (
        jaxdd.simulate(DARCY, salted(f * fold), start, dt=0.05, steps=120, observe=nusselt).observed[-20:]
        for f in (0.99, 1.01)
    )
    # Below the fold the roll collapses, and leaves only the weak oscillation of a state near its onset.
    assert below == pytest.approx(1, abs=0.01) and above.min() > 1.3 and np.ptp(above) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "conservative"])
def test_the_viscous_schemes_find_and_leave_their_onset(flow):
    space = jaxdd.Space(jaxdd.rectangle(4, 4, grading=0.3), 2, flow=flow)
    model_of = functools.partial(layer, gamma=0.0, viscosity=1.0)
    branch = follow(space, model_of, 2000, 3000, observe=nusselt, step=0.3)
    assert branch.bifurcations == pytest.approx([float(jaxdd.onset(space, model_of(1.0)))], rel=1e-5)
    rolling = float(nusselt(jaxdd.solve(space, model_of(3000.0), stable=True)))
    assert branch.switch().observed[-1] == pytest.approx(rolling, rel=1e-3)


@pytest.mark.slow(minutes=1.5)
def test_the_published_values():
    space = jaxdd.Space(jaxdd.rectangle(8, 8, grading=0.3), 3, flow="darcy")
    assert follow(space, bratu, 6.5, 8, step=0.3).folds == pytest.approx([6.808124], abs=1e-5)
    branch = follow(space, layer, 10, 100, observe=nusselt, step=0.3)
    assert branch.bifurcations == pytest.approx(np.pi**2 * np.array([4, 6.25]), rel=1e-6)
    assert branch.switch().observed[-1] == pytest.approx(2.6459, abs=1e-4)
