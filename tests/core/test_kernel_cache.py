"""Kernels are kept between processes, and nothing that happens to their folder changes a result."""

import concurrent.futures
import errno
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import run_python

from jaxdd._jax import description
from jaxdd._jax.tracing import trace
from jaxdd._runtime import cache, kernels
from jaxdd.model.evaluation import pointwise

POINTS = np.linspace(0, 1, 6).reshape(2, 3)
SCRIPT = """
import jax, jaxdd
from jaxdd._jax import executables
compiled, compile_for = [], executables.compile_for
executables.compile_for = lambda *given, **named: compiled.append(0) or compile_for(*given, **named)
space = jaxdd.Space(jaxdd.rectangle(3, 3), 0, flow="darcy")
def flux(gamma):
    model = jaxdd.Model(gamma, None, (-20.0, 0.0), (1.0, 1.0), temperature={"left": 1.0, "right": 0.0})
    return jaxdd.solve(space, model).flux("left")[0]
print(len([jax.block_until_ready(found := jax.jit(jax.value_and_grad(flux))(1.0)), *compiled]) - 1)
print(*(float(number).hex() for number in found))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDD_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def compilations(monkeypatch):
    count, compile_for = [], kernels.executables.compile_for
    monkeypatch.setattr(
        kernels.executables, "compile_for", lambda *a, **k: count.append(None) or compile_for(*a, **k)
    )
    # As a new process would, this asks the folder each time.
    monkeypatch.setattr(kernels, "_executable", kernels._executable.__wrapped__)
    return count


def check(function=jnp.sin, expected=np.sin):
    found = kernels.compiled(pointwise, trace(function, np.zeros(())), POINTS)
    np.testing.assert_allclose(found, expected(POINTS), rtol=1e-14)


@pytest.mark.slow
def test_a_second_process_compiles_no_kernel_and_two_may_share_the_folder(folder):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        runs = [*pool.map(run_python, [SCRIPT] * 2), run_python(SCRIPT)]
    counts, results = zip(*(run.splitlines() for run in runs), strict=True)
    assert int(counts[0]) + int(counts[1]) > 0 and counts[2] == "0" and len(set(results)) == 1


@pytest.mark.slow
def test_jaxs_own_cache_spoils_no_kernel(tmp_path):
    """What that cache has loaded turns into bytes without its code."""
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    runs = [run_python(SCRIPT, **own, JAXDD_CACHE=name) for name in ("off", *[str(tmp_path / "kernels")] * 2)]
    assert len({run.splitlines()[1] for run in runs}) == 1 and runs[2].startswith("0\n")


def test_a_function_is_known_by_what_it_does(folder, compilations):
    check()
    check(lambda x: jnp.sin(x))
    assert len(compilations) == 1
    check(jnp.cos, np.cos)
    assert len(compilations) == len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "folder", "shared"])
def test_a_file_that_cannot_be_trusted_is_not_run(folder, compilations, damage):
    check()
    (file,) = folder.iterdir()
    check(jnp.cos, np.cos)
    (other,), content = set(folder.iterdir()) - {file}, file.read_bytes()
    if damage == "folder":
        file.unlink()
        file.mkdir()
    elif damage == "shared":
        if not hasattr(os, "getuid"):
            pytest.skip("has no such permissions")
        file.chmod(0o666)
    else:
        flipped = content[:-200] + bytes([content[-200] ^ 1]) + content[-199:]
        file.write_bytes(
            {"empty": b"", "cut": content[:-1], "flipped": flipped}.get(damage, other.read_bytes())
        )
    check()
    assert len(compilations) == 3
    check()
    assert len(compilations) == 3 + (damage == "folder")


@pytest.mark.parametrize("changed", ["source", "flags", "library"])
def test_a_stale_kernel_is_not_found(folder, compilations, monkeypatch, changed):
    check()
    if changed == "source":
        monkeypatch.setattr(description, "_SOURCE", "edited")
    elif changed == "flags":
        monkeypatch.setenv("XLA_FLAGS", f"{os.environ.get('XLA_FLAGS', '')} ")
    else:
        monkeypatch.setattr("basix.__version__", "0.0")
    check()
    assert len(compilations) == 2


def test_a_law_with_inner_calls_and_rules_is_kept(folder, compilations):
    for _ in range(2):
        check(lambda x: jnp.where(x > -1, jax.nn.relu(x), 1.0), lambda x: x)
    assert len(compilations) == 1


def test_code_that_is_not_jaxdds_is_never_kept(folder, compilations):
    assert kernels.compiled(lambda x: 2 * x, np.ones(())) == 2 and not folder.exists()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_folder_still_serves(folder, compilations, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    check()
    monkeypatch.setattr(Path, "write_bytes" if code == errno.ENOSPC else "touch", refuse)
    check()
    check(jnp.cos, np.cos)
    assert len(compilations) == 2 and len(list(folder.iterdir())) == 1


def test_the_oldest_kernels_make_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    folder.mkdir()
    (folder / "notes.kernel").write_bytes(bytes(9000))
    keys = [digit * 64 for digit in "abc"]
    for age, key in enumerate(keys[:2]):
        cache.write(folder, key, bytes(1000))
        os.utime(folder / f"{key}.kernel", (age, age))
    assert cache.read(folder, keys[0]) == bytes(1000)
    cache.write(folder, keys[2], bytes(1000))
    assert {file.stem for file in folder.iterdir()} == {"notes", keys[0], keys[2]}


def test_where_it_is_and_how_it_is_turned_off(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXDD_CACHE", "off")
    check()
    assert not any(tmp_path.iterdir())
    monkeypatch.delenv("JAXDD_CACHE")
    check()
    assert len(list((tmp_path / "jaxdd").iterdir())) == 1
