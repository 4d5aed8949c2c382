"""Films of a run: their frames against the fields of each step."""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import SPACE
from PIL import Image, ImageSequence

import jaxdd
from jaxdd.results.states import from_fields

pytestmark = pytest.mark.filterwarnings("ignore:Animation was deleted")


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr("jaxdd.io.section._FEWEST_TRIANGLES", 300)


def warming(observe=lambda solution: solution):
    """The temperature is uniform, and equals the time. The fourth step has failed."""
    steps = [
        from_fields(SPACE, {"temperature": t, "velocity": (1.0, 0.0)}, "step") for t in (1.0, 2, 3, np.nan)
    ]
    observed = jax.tree.map(lambda *leaves: np.stack(leaves), *map(observe, steps))
    return jaxdd.Trajectory(steps[-1], np.arange(1.0, 5), observed, np.int32(3), steps[2])


def test_a_gif_shows_each_good_step_on_one_colour_scale(tmp_path):
    warming().animate("temperature", cmap="gray", output=tmp_path / "run.gif", fps=5)
    assert ([file.name for file in tmp_path.iterdir()], plt.get_fignums()) == (["run.gif"], [])
    with Image.open(tmp_path / "run.gif") as gif:
        middle = gif.width // 2, gif.height // 2
        greys = [frame.convert("L").getpixel(middle) for frame in ImageSequence.Iterator(gif)]
        assert gif.info["duration"] == 200
    np.testing.assert_allclose(greys, [0, 128, 255], atol=10)


@pytest.mark.parametrize(
    ("observe", "titles"),
    [
        (lambda s: {"all": s, "count": s.steps}, ["Temperature, t = 3", "Streamlines and speed, t = 3"]),
        (lambda s: (s.stream_function, s.pressure), ["Streamlines and speed, t = 3", "Pressure, t = 3"]),
    ],
)
@pytest.mark.slow
def test_the_panels_follow_what_was_observed(observe, titles):
    film = warming(observe).animate(every=5)
    assert film._repr_html_().count("data:image/png") == 2
    assert [ax.get_title() for ax in film._fig.axes] == [*titles, "", ""]


def test_bad_requests_are_explained(tmp_path):
    run = warming()
    with pytest.raises(ValueError, match="observe=lambda solution: solution"):
        warming(lambda solution: solution.steps).animate()
    with pytest.raises(ValueError, match="no step to animate"):
        dataclasses.replace(run, completed=np.int32(0)).animate()
    with pytest.raises(ValueError, match="takes one trajectory"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), run).animate()
    for options, message in (
        ({"fps": 0}, "fps must be"),
        ({"every": 0}, "every"),
        ({"output": tmp_path / "a"}, "gif"),
    ):
        with pytest.raises(ValueError, match=message):
            run.animate(**options)
