"""Figures: the geometry behind them against exact values, and their colours against the fields."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import SPACE, cavity, shuffled
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch

import jaxdd
from jaxdd.io.section import Section
from jaxdd.results.states import from_fields

RING = jaxdd.Space(shuffled(jaxdd.annulus(3, 24)))
CUBE = jaxdd.Space(shuffled(jaxdd.box(2, 2, 2)), 0)


@pytest.fixture(autouse=True)
def coarse_and_closed(monkeypatch):
    monkeypatch.setattr("jaxdd.io.section._FEWEST_TRIANGLES", 2000)
    yield
    plt.close("all")


def area(section):
    corners = section.points[section.triangles]
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


def band_at(ax, point):
    """The range of values whose colour fills a point."""
    filled = ax.collections[0]
    for index, path in enumerate(filled.get_paths()):
        if sum(type(path)(ring).contains_point(point) for ring in path.to_polygons()) % 2:
            return filled.levels[index : index + 2]
    return None


def test_importing_jaxdd_imports_neither_matplotlib_nor_jax_fem():
    code = "import sys, jaxdd, jaxdd.jax_fem; sys.exit(bool({'matplotlib', 'jax_fem'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_default_figure_shows_each_field_in_its_colours(tmp_path):
    solution = jaxdd.solve(SPACE, cavity())
    figure = solution.plot()
    figure.savefig(tmp_path / "cavity.pdf")
    panels, point = figure.axes[:4], (0.27, 0.63)
    assert [ax.get_title().split()[0] for ax in panels] == [
        "Temperature",
        "Concentration",
        "Streamlines",
        "Pressure",
    ]
    speed = np.linalg.norm(solution.velocity(point))
    values = solution.temperature(point), solution.concentration(point), speed, solution.pressure(point)
    for ax, value in zip(panels, values, strict=True):
        low, high = band_at(ax, point)
        assert low <= value <= high
        assert ax.collections[0].colorbar is not None
    # Fluid rises at the hot left wall, so every arrow turns clockwise.
    tails, tips = np.array([arrow._posA_posB for arrow in panels[2].patches]).swapaxes(0, 1)
    assert len(tails) > 5
    assert (np.linalg.det(np.stack([tails - 0.5, tips - tails], 1)) < 0).all()


def test_given_axes_and_limits():
    solution = jaxdd.solve(SPACE, cavity())
    figure, axes = plt.subplots(2, 2)
    fields = "velocity", "velocity_y", "stress", "strain"
    assert solution.plot(*fields, ax=axes, limits=(0, 2), levels=4, cmap="gray", colorbar=False) is figure
    assert (len(figure.axes), plt.get_fignums()) == (4, [figure.number])
    filled = axes[0, 1].collections[0]
    assert (filled.levels.tolist(), filled.extend, filled.cmap.name) == ([0, 0.5, 1, 1.5, 2], "both", "gray")


def test_rest_and_uniform_scalars_show_no_noise():
    solution = jaxdd.solve(
        SPACE, cavity(temperature={"left": 300.0, "right": 300.0}, concentration={"left": 0.0, "right": 0.0})
    )
    temperature, concentration, flow, pressure = solution.plot().axes[:4]
    assert temperature.collections[0].colorbar.get_ticks() == pytest.approx([300])
    assert list(concentration.collections[0].colorbar.get_ticks()) == [0]
    assert flow.get_title().endswith("at rest")
    assert not flow.patches
    low, high = band_at(pressure, (0.5, 0.75))
    assert low <= 3e5 * 0.25 <= high


def test_a_section_covers_a_ring_once():
    assert area(Section.of(RING)) == pytest.approx(RING.mesh.volumes.sum())


@pytest.mark.parametrize(("flow", "order"), [("darcy", 0), ("conservative", 4)])
def test_a_periodic_and_moved_space_is_drawn_where_it_lies(flow, order):
    mesh = jaxdd.rectangle(3, 2).periodic("left", "right")
    space = jaxdd.Space(mesh, order, flow=flow).moved(mesh.points * [1, 2])
    solution = from_fields(space, {"temperature": lambda x: x[1], "velocity": (1.0, 0.5)}, "slanted")
    temperature, streamlines = solution.plot("temperature", "streamlines").axes[:2]
    low, high = band_at(temperature, (0.95, 1.73))
    assert low < 1.73 < high < low + 0.2
    lines = [line for level in streamlines.collections[1].allsegs for line in level]
    assert len(lines) >= 12
    assert max(np.ptp(line @ [0.5, -1]) for line in lines) < 1e-8


@pytest.mark.parametrize("head", [0.0, 1.0])
def test_the_slow_flow_through_clay_is_told_from_rest(head):
    clay = jaxdd.Model(
        gamma=1e11,
        alpha=(-2e-3, 0.0),
        diffusivity=(1e-6, 1e-9),
        velocity={"left": jaxdd.Open(lambda x: head + 0.6 * x[1]), "right": jaxdd.Open(lambda x: 0.6 * x[1])},
        temperature={"top": 300.0},
    )
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(3, 3, upper=(1e3, 1e3)), flow="darcy"), clay)
    assert solution.discharge("left") == pytest.approx(head * 1e-11, abs=1e-18)
    assert solution.plot("streamlines").axes[0].get_title().endswith("at rest") == (head == 0)


def test_a_hole_stays_empty_even_if_fluid_comes_out_of_it():
    fields = {"velocity": lambda x: x / (x @ x), "temperature": lambda x: 1e-20 * x[0]}
    flow, temperature = from_fields(RING, fields, "well").plot("streamlines", "temperature").axes[:2]
    assert band_at(temperature, (0.1, 0.1)) is None
    low, high = band_at(temperature, (0.73, 0.1))
    assert low < 0.73e-20 < high < low + 0.2e-20
    assert any(isinstance(patch, FancyArrowPatch) for patch in flow.patches)
    lines = np.concatenate(
        [s for c in flow.collections if isinstance(c, LineCollection) for s in c.get_segments()]
    )
    assert np.linalg.norm(lines, axis=1).min() > 0.48


@pytest.mark.parametrize("plane", ["x", None, ("z", 0.3), ("y", 0), ("x", 1.0), ("z", 0.5 + 1e-12)])
def test_slices_cover_the_cube_once(plane):
    section = Section.of(CUBE, plane)
    assert area(section) == pytest.approx(1)
    assert np.linalg.norm(np.diff(section.points[section.walls], axis=1), axis=2).sum() == pytest.approx(4)
    position = plane[1] if isinstance(plane, tuple) else 0.5
    np.testing.assert_allclose(np.delete(section.nodes, section.axes, axis=1), position, atol=1e-9)


def test_a_slice_shows_the_field_in_its_plane():
    fields = {"temperature": lambda x: x[0] + 2 * x[1] + 4 * x[2], "velocity": lambda x: (0, x[2], 1)}
    solution = from_fields(CUBE, fields, "linear")
    ax, flow = solution.plot("temperature", "streamlines", plane=("x", 0.3)).axes[:2]
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("Temperature, x = 0.3", "$y$", "$z$")
    low, high = band_at(ax, (0.1, 0.9))
    assert low < 4.1 < high <= low + 0.5
    for y, z in (line.T for line in flow.collections[1].get_segments()):
        assert np.ptp(y - z**2 / 2) < 5e-3
    for plane, message in {
        ("z", 2): "reaches from 0 to 1",
        "w": "plane must be",
        0.5: "plane must be",
    }.items():
        with pytest.raises(ValueError, match=message):
            solution.plot(plane=plane)


@pytest.mark.parametrize("mesh", [jaxdd.l_shape(2), CUBE.mesh])
def test_meshes_show_their_names(mesh):
    mesh = mesh.mark(**{r"_cost $\a$": lambda x: x[0] < 0.1}).mark_regions(clay=lambda x: x[0] < 0.4)
    figure = mesh.plot()
    figure.draw_without_rendering()
    labels = [text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()]
    assert labels == [*mesh.boundaries, *(["clay"] if mesh.dim == 2 else [])]
    if mesh.dim == 2:
        (notch,) = (lines for lines in figure.axes[0].collections if lines.get_label() == "notch")
        np.testing.assert_array_equal(notch.get_segments(), mesh.points[mesh.boundaries["notch"]])
    else:
        with pytest.raises(ValueError, match='projection="3d"'):
            mesh.plot(ax=plt.subplots()[1])


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        (["salt"], {}, "cannot draw 'salt'.*'concentration'"),
        (["velocity_z"], {}, "cannot draw 'velocity_z'"),
        ([], {"plane": "x"}, "this one is 2D"),
        ([], {"limits": (1, 0)}, "the lower first"),
        ([], {"levels": [0, 1]}, "positive integer"),
        ([], {"ax": [None]}, "for each of the 4 fields"),
    ],
)
def test_bad_requests_are_explained_and_leave_no_figure(fields, options, message):
    with pytest.raises(ValueError, match=message):
        jaxdd.solve(SPACE, cavity()).plot(*fields, **options)
    assert not plt.get_fignums()
