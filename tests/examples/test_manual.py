"""The code in the README and the manual runs, and the installed package stands alone."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from common import SPACE, cavity

import jaxdd

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "inverse" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if code_of(page) and page.stem != "tutorial"],
    ids=lambda page: page.name,
)
def test_page_runs(page, tmp_path, monkeypatch):
    if "jax_fem" in code_of(page) and "CI" not in os.environ:
        pytest.importorskip("jax_fem")
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.slow
def test_the_tutorial_runs_as_a_notebook(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    nbclient = pytest.importorskip("nbclient")
    from pages import notebook

    folder = shutil.copytree(ROOT / "docs" / "tutorial", tmp_path / "tutorial")
    cells = nbclient.execute(notebook(), cwd=folder, timeout=900).cells
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert any("The search converged" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", ()) for output in outputs)


def test_the_gallery_has_every_script():
    pages = "".join(
        (ROOT / name).read_text(encoding="utf-8") for name in ("docs/gallery.md", "inverse/README.md")
    )
    scripts = [*ROOT.glob("examples/*.py"), *ROOT.glob("inverse/*.py")]
    assert [script.name for script in scripts if script.name not in pages] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [*jaxdd.__all__, *jaxdd.inverse.__all__]
    assert [name for name in names if not re.search(rf"`(jaxdd\.)?{name}\b", reference)] == []


def test_importing_is_silent_and_turns_on_double_precision():
    script = "import sys, jaxdd, jax; assert jax.config.jax_enable_x64 and 'matplotlib' not in sys.modules"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


@pytest.mark.slow
def test_the_readme_runs_from_a_wheel_outside_the_checkout(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", tmp_path / "site", ROOT]
    subprocess.run(install, check=True)

    def output_of(code):
        (tmp_path / "script.py").write_text(code, encoding="utf-8")
        options = {
            "cwd": tmp_path,
            "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")},
            "timeout": 300,
        }
        result = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, **options)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    output_of(code_of(PAGES[0]))  # exactly as written, so that it may end while JAX is still computing
    location, value = output_of(code_of(PAGES[0]) + "\nprint(jaxdd.__file__, heat_flux(100.0))").split()[-2:]
    assert Path(location).is_relative_to(tmp_path)
    assert float(value) == pytest.approx(1.84277, abs=1e-5)


def test_the_recipe_for_resuming_also_works_on_a_finished_run(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "time-stepping.md").read_text(encoding="utf-8")
    (recipe,) = re.findall(r"^```py\n(start = .*?)^```", page, re.S | re.M)
    monkeypatch.chdir(tmp_path)
    names = {"os": os, "jaxdd": jaxdd, "space": SPACE, "model": cavity(), "initial": {}, "dt": 1e-3}
    for last, expected in [("1", 1e-3), ("2", 2e-3), ("2", 2e-3)]:
        exec(recipe.replace("1000", last).replace("1e-3", "0.5"), names)
        assert float(jaxdd.load("run.npz").time) == pytest.approx(expected)
