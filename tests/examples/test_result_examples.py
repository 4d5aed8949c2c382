"""The cavity, the paper's Example 3 and Elder's problem, run as users run them."""

import re

import cavity
import elder
import example3
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from PIL import Image

import jaxdd


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def printed_numbers(text):
    return [float(re.search(rf"^{name} = (\S+)", text, re.MULTILINE)[1]) for name in ("Nu", "Sh")]


@pytest.mark.slow
def test_cavity_on_a_users_mesh(tmp_path, capsys):
    mesh = jaxdd.box(2, 2, 2).mark(heater=lambda x: x[0] < 1e-9)
    mesh.to_meshio().write("room.vtu")
    cavity.main(["--mesh", "room.vtu", "--hot", "heater", "--cold", "right", "--output", "out"])
    text = capsys.readouterr().out
    rows = [next(line for line in text.splitlines() if line.startswith(name)) for name in cavity.PARAMETERS]
    values, *slopes = np.array([row.split()[-3:] for row in rows], float).T
    assert 1 < printed_numbers(text)[0] < printed_numbers(text)[1] < 4
    # The flow feels α₁ and the wall's temperature only through their product, and likewise for the solute.
    for slope in slopes:
        np.testing.assert_allclose(values[:2] * slope[:2], slope[5:], rtol=1e-5)
        assert slope[4] < 0 < slope[5]
    assert meshio.read("out/cavity.vtu").point_data["temperature"].max() == pytest.approx(0.5, abs=0.05)
    assert Image.open(tmp_path / "out" / "cavity.png").width > 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--hot", "lid"], "no boundary named 'lid'.*'left', 'right'"),
        (["--cold", "left"], "both hot and cold"),
        (["--mesh", "absent.msh"], "no mesh file"),
        (["--n", "0"], "positive integer"),
    ],
)
def test_cavity_explains_bad_arguments(arguments, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        cavity.main(arguments)


@pytest.mark.slow
def test_cavity_prints_the_reference_values(capsys):
    cavity.main([])
    assert printed_numbers(capsys.readouterr().out) == pytest.approx([1.84277, 2.76289], abs=1e-5)


@pytest.mark.slow
def test_example3_draws_its_figures(tmp_path, capsys):
    example3.main(["--n", "12"])
    values = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:6]]
    assert [values[0], *values[2:4]] == pytest.approx([1.1361, 0.48273, 1.9138], rel=0.1)
    assert {file.name for file in tmp_path.iterdir()} == {"example3-velocity.png", "example3-scalars.png"}


@pytest.mark.slow
def test_example3_matches_an_independent_implementation():
    """The same scheme in NGSolve, on 32 × 32 at order 1."""
    found = [float(value) for value in example3.quantities(example3.run(32, 1).final).values()]
    assert found == pytest.approx([1.1361, 0.02323, 0.48273, 1.9138, 0.07069], rel=5e-3)


@pytest.mark.slow
def test_example3_prints_its_convergence_table(capsys):
    """Only the scalars converge steadily on these grids: the flow is under-resolved at order 0."""
    example3.main(["--convergence", "20", "30", "45"])
    coarse, fine = (line.split() for line in capsys.readouterr().out.splitlines()[-2:])
    assert (coarse[1], fine[1]) == ("5845", "12965")
    assert float(fine[9]) > 1


@pytest.mark.slow
def test_elder_sinks_symmetrically_and_is_animated(monkeypatch):
    frames, animate = [], elder.animate
    monkeypatch.setattr(elder, "animate", lambda shown, path: (frames.extend(shown), animate(shown, path)))
    elder.main(["--n", "4", "--steps", "2", "--years", "0.1"])
    assert Image.open("elder.gif").n_frames == 2
    left, right = np.asarray(frames[-1].velocity([[1.2, 0.8], [2.8, 0.8]]))
    np.testing.assert_allclose(left, right * [-1, 1], rtol=1e-5)
    assert left[1] < -1
