"""Derived fields and heatlines in figures, films and VTU files."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from common import SPACE, WALLS, plain
from matplotlib.patches import FancyArrowPatch
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.results.states import from_fields

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def coarse_and_closed(monkeypatch):
    monkeypatch.setattr("jaxdd.io.section._FEWEST_TRIANGLES", 2000)
    yield
    plt.close("all")


def ramp(space=SPACE):
    return from_fields(space, {"temperature": lambda x: x[0]}, "ramp")


def square(at):
    return 4 * at.temperature**2


def test_a_figure_has_a_fields_own_values_and_title():
    solution = ramp()
    figure = solution.plot("temperature", solution.field(square, name=r"$\bad$"), colorbar=False)
    figure.draw_without_rendering()
    assert [ax.get_title() for ax in figure.axes] == ["Temperature", r"\$\bad\$"]
    ax = solution.field(square).plot(limits=(0, 4), levels=4).axes[0]
    assert ax.get_title() == "square"
    assert_allclose(
        [lines[0][:, 0].mean() for lines in ax.collections[1].allsegs], np.sqrt([1, 2, 3]) / 2, 1e-3
    )
    assert solution.velocity.plot().axes[0].get_title() == "Velocity, at rest"
    cube = ramp(jaxdd.Space(jaxdd.box(1, 1, 1), 0)).field(lambda at: at.x, name="velocity")
    assert cube.plot(plane="z").axes[0].get_title() == "|velocity|, z = 0.5"


def test_nan_is_left_blank_and_said():
    solution = ramp()
    ax = solution.field(lambda at: jnp.sqrt(at.temperature - 0.5)).plot().axes[0]
    assert ax.get_title() == "field, not finite where blank"
    assert min(path.vertices[:, 0].min(initial=1) for path in ax.collections[0].get_paths()) > 0.499
    with pytest.raises(ValueError, match="NaN or infinite everywhere"):
        solution.field(lambda at: at.velocity / at.velocity).plot()


def test_heatlines_run_from_the_hot_wall_to_the_cold():
    ax = jaxdd.solve(SPACE, plain(temperature=WALLS)).plot("heat_function").axes[0]
    lines = [line for level in ax.collections[1].allsegs for line in level]
    assert_allclose([np.ptp(line, axis=0) for line in lines], [[1, 0]] * 12, atol=1e-9)
    assert_allclose([line[0, 1] for line in lines], (np.arange(12) + 0.5) / 12)
    ends = np.array([patch._posA_posB for patch in ax.patches if isinstance(patch, FancyArrowPatch)])
    assert len(ends) == 12 and (ends[:, 1, 0] > ends[:, 0, 0]).all()


@pytest.mark.parametrize("flow", ["darcy", "nodal"])
def test_files_hold_further_fields_under_any_name(flow, tmp_path):
    solution, name = ramp(jaxdd.Space(SPACE.mesh, flow=flow)), '<a b="&">'
    further = {name: solution.field(square), "place": lambda at: at.x, "four": lambda at: jnp.tile(at.x, 2)}
    solution.write(tmp_path / "all.vtu", **further)
    found = meshio.read(tmp_path / "all.vtu")
    assert_allclose(found.point_data[name], 4 * found.point_data["temperature"] ** 2, atol=1e-12)
    assert_allclose(found.point_data["place"], found.points, atol=1e-12)
    assert_allclose(found.point_data["four"], np.tile(found.points[:, :2], 2), atol=1e-12)
    solution.field(square).write(tmp_path / "one.vtu")
    found = meshio.read(tmp_path / "one.vtu")
    assert list(found.point_data) == ["square"] and found.cells[0].data.shape[1] >= 6
    assert_allclose(found.point_data["square"], 4 * found.points[:, 0] ** 2, atol=1e-12)


def test_what_cannot_be_shown_is_refused(tmp_path):
    solution, path = ramp(), tmp_path / "a.vtu"
    other = ramp(jaxdd.Space(jaxdd.rectangle(4, 4))).temperature
    for call in (lambda: solution.plot(other), lambda: solution.write(path, other=other)):
        with pytest.raises(ValueError, match="on another mesh"):
            call()
    with pytest.raises(ValueError, match="named 'pressure' already"):
        solution.write(path, pressure=solution.temperature)
    with pytest.raises(TypeError, match="further fields"):
        solution.write(path, number=1.0)
    with pytest.raises(ValueError, match=r"such as solution\.field"):
        solution.plot(square)
    with pytest.raises(ValueError, match="a solution that converged"):
        dataclasses.replace(solution, status=solution.status + 1).field(square).write(path)
    assert not path.exists()


def test_a_film_shows_each_observed_field():
    steps = [from_fields(SPACE, {"temperature": t}, "step") for t in (1.0, 2.0)]
    observed = [
        (s.temperature, s.field(square, name="temperature"), s.field(lambda at: at.x[0])) for s in steps
    ]
    observed = jax.tree.map(lambda *leaves: np.stack(leaves), *observed)
    film = jaxdd.Trajectory(steps[1], np.array([1.0, 2.0]), observed, np.int32(2), steps[1]).animate()
    film.to_jshtml()
    axes = film._fig.axes[:3]
    assert [ax.get_title() for ax in axes] == ["Temperature, t = 2", "temperature 2, t = 2", "field, t = 2"]
    assert_allclose(axes[1].collections[0].levels[[0, -1]], [4, 16], atol=0.5)
