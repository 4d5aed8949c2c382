"""The examples from the field, run small."""

import blankenbach
import doublet
import fingers_3d
import henry_ogs
import insulation
import intrusion
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reaction
import schemes
import soret_cell

import jaxdd

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def draws_one_picture(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    assert len(list(tmp_path.glob("*.png"))) == ("opengeosys" not in request.node.name)


def test_pumping_draws_the_sea_in():
    calm, pumped = intrusion.main(["--n", "8"])
    assert calm.concentration.integral() == pytest.approx(0.3145, rel=1e-2)
    assert pumped.concentration(intrusion.WELL) > 3 * calm.concentration(intrusion.WELL)
    assert pumped.discharge("right") == pytest.approx(-intrusion.INFLOW / 2, rel=1e-8)


def test_blankenbach_with_a_mild_contrast():
    found = blankenbach.main(["--n", "5", "--contrast", "10"])
    assert found["1a"] == pytest.approx(blankenbach.PUBLISHED["1a"], rel=2e-3)
    assert found["2a"][0] > 1.2 * found["1a"][0]


def test_the_doublet_loses_the_heat_that_its_wells_exchange():
    run = doublet.main(["--n", "4", "--steps", "4"])
    assert (np.diff(run.observed) < 0).all() and run.observed[-1] > doublet.COLD
    lost = 0.65 * (doublet.HOT * 6e6 - run.final.temperature.integral())
    assert lost == pytest.approx(
        doublet.RATE * 15 * doublet.YEAR * float((run.observed - doublet.COLD).sum()), rel=1e-6
    )


def test_the_soret_cells_conduction_generates_as_much_entropy_as_it_passes_heat():
    found = soret_cell.main(["--n", "10"])
    conducted = found["Bejan number"] * found["mean entropy generation"]
    assert conducted == pytest.approx(found["Nusselt number"], rel=1e-6)
    assert found["Nusselt number"] > 1.5 and found["separation"] > 0.01


def test_a_fast_reaction_suppresses_convection():
    slow, _, fast = reaction.main(["--n", "12"])
    assert slow == pytest.approx(1.35, abs=0.02)
    assert fast == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_below_the_onset_the_box_fills_by_diffusion():
    final = fingers_3d.main(["--n", "6", "--steps", "8", "--rayleigh", "10", "--duration", "2"])
    # One term of Fourier's series for a slab, from the layer exp(-z / 0.08) that the run starts with.
    wave, depth = np.pi / 2, 0.08
    amplitude = 2 / wave - 2 * wave * depth**2 / (1 + (wave * depth) ** 2)
    expected = 1 - amplitude / wave * np.exp(-0.2 * wave**2)
    assert final.concentration.integral() == pytest.approx(expected, rel=0.01)


def test_the_gain_of_an_optimised_packing_holds_on_a_refined_mesh():
    designed, refined = insulation.main(["--n", "8", "--steps", "15"])
    assert designed > 0.1
    assert refined == pytest.approx(designed, rel=0.2)


def test_only_the_papers_scheme_stirs_a_stable_layer():
    with pytest.warns(jaxdd.AccuracyWarning, match="conservative"):
        found = schemes.main([])
    assert found["pseudostress"] > 1.5
    assert found["conservative"] == pytest.approx(1, abs=1e-9)


def test_henrys_problem_agrees_with_opengeosys():
    pytest.importorskip("ogs")
    assert henry_ogs.with_ogs(8, 2)[0] == pytest.approx(henry_ogs.with_jaxdd(8), rel=1e-3)
