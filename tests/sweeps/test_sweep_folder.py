"""Stored chunks: resuming from them, and refusing those of another sweep."""

import json
import shutil
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from toy import root

import jaxdd
from jaxdd._jax import marks
from jaxdd.model.scalars import ScalarNames
from jaxdd.results.states import from_fields
from jaxdd.sweeps import resuming, rounds

FIXTURE = Path(__file__).parent / "fixtures/format_1"
SQUARES = np.array([1.0, 4, -1, 16, 25, 36, 49])
WHOLE = [[1, 2, np.nan, 4, 5, 6, 7], [0, 1, 2, 2, 0, 5, 6]]


def run(folder, function=root, batch=SQUARES, **options):
    return jaxdd.sweep(function, batch, **({"warm_start": 4, "chunk_size": 2} | options), folder=folder)


def allow_rounds(monkeypatch, count):
    real, left = rounds.run_chunks, [None] * count

    def limited(*arguments):
        if not left:
            raise KeyboardInterrupt
        left.pop()
        return real(*arguments)

    monkeypatch.setattr(rounds, "run_chunks", limited)


@pytest.mark.parametrize("finished", range(4))
def test_an_interrupted_sweep_resumes_with_its_warm_starts(tmp_path, monkeypatch, finished):
    allow_rounds(monkeypatch, finished)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    for remaining in (4 - finished, 0):
        monkeypatch.undo()
        allow_rounds(monkeypatch, remaining)
        result = run(tmp_path)
        assert_array_equal(result.values, WHOLE)
        assert_array_equal(result.status, [0, 0, 10, 0, 0, 0, 0])


def test_a_write_that_fails_leaves_no_chunk(tmp_path, monkeypatch):
    def half_written(path, **_):
        path.write_bytes(b"PK")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np, "savez", half_written)
        run(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["sweep.json"]
    assert_array_equal(run(tmp_path).values, WHOLE)


def variant(number=2.0, array=(1.0, 2.0), inner=(3.0, 4.0), law=jnp.sin, power=2):
    hidden = jax.jit(lambda x: x * np.array(inner) + inner[0])
    return lambda x: jax.nn.relu(hidden(law(number * root(x)[0]) ** power + np.array(array)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"batch": np.nextafter(SQUARES, 100)}, "another batch"),
        ({"batch": SQUARES[:-1]}, "another batch"),
        ({"function": variant(number=2.0000001)}, "other values captured"),
        ({"function": variant(array=(1.0, 2.5))}, "other values captured"),
        ({"function": variant(inner=(3.0, 4.5))}, "another function"),
        ({"function": variant(inner=(3.5, 4.0))}, "another function"),
        ({"function": variant(law=jnp.cos)}, "another function"),
        ({"function": variant(power=3)}, "another function"),
        ({"warm_start": True}, "another warm_start"),
        ({"chunk_size": 3}, "another chunk_size"),
    ],
)
def test_a_folder_is_refused_for_other_inputs_and_left_as_it_was(tmp_path, monkeypatch, change, message):
    first = run(tmp_path, variant())
    allow_rounds(monkeypatch, int(message == "another function"))
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **({"function": variant()} | change))
    assert_array_equal(run(tmp_path, variant()).values, first.values)


@pytest.mark.parametrize("kept", [0, 100, -30])
def test_a_damaged_chunk_is_named_and_can_be_deleted(tmp_path, kept):
    run(tmp_path)
    chunk = tmp_path / "chunk-00001-00000.npz"
    chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"chunk-00001-00000\.npz is damaged"):
        run(tmp_path)
    chunk.unlink()
    assert_array_equal(run(tmp_path).values, WHOLE)


def test_a_chunk_from_elsewhere_is_refused(tmp_path):
    run(tmp_path / "a"), run(tmp_path / "b", batch=2 * SQUARES)
    shutil.copy(tmp_path / "a/chunk-00000-00000.npz", tmp_path / "b")
    with pytest.raises(ValueError, match="belongs to another sweep"):
        run(tmp_path / "b", batch=2 * SQUARES)


def test_a_bad_index_is_refused(tmp_path):
    run(tmp_path)
    index = tmp_path / "sweep.json"
    newer = json.dumps(json.loads(index.read_text()) | {"version": 2})
    for text, message in [(newer, "Upgrade"), ("{", "damaged"), ("[]", "damaged"), ("{}", "damaged")]:
        index.write_text(text)
        with pytest.raises(ValueError, match=message):
            run(tmp_path)
    with pytest.raises(NotADirectoryError, match="is a file"):
        run(index)
    index.unlink()
    with pytest.raises(ValueError, match=r"no sweep\.json"):
        run(tmp_path)


def test_a_folder_is_refused_under_a_transformation(tmp_path):
    with pytest.raises(TypeError, match="under jit, grad or vmap"):
        jax.jit(lambda: run(tmp_path))()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_released_folder_resumes_and_keeps_its_files(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURE, tmp_path / "copy")
    allow_rounds(monkeypatch, 2)  # one member again, and the missing chunk
    result = run(folder, lambda x: root(x + 0.0))
    assert_array_equal(result.values, WHOLE)
    assert_array_equal(result.status, [0, 0, 10, 0, 0, 0, 0])
    assert contents(FIXTURE).items() < contents(folder).items()
    assert_array_equal(jaxdd.load(folder).values, WHOLE)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: root(1.0001 * x), r"values\[0\]\[4\] is 5.0002\d*, where 5.0 is stored"),
        (lambda x: root(-x), "Member 4 had status 0, and now has 10"),
        (lambda x: root(x)[:1], r"values\[1\], which this function does not return"),
        (lambda x: (*root(x), x), r"no values\[2\]"),
        (lambda x: (root(x)[0], x[None]), r"was float64\[\] and is now float64\[1\]"),
    ],
)
def test_a_released_folder_is_refused_with_the_difference(tmp_path, function, message):
    folder = shutil.copytree(FIXTURE, tmp_path / "copy")
    with pytest.raises(ValueError, match=f"{message}.*written by jaxdd"):
        run(folder, function)
    assert contents(folder) == contents(FIXTURE)


def test_agreement_does_not_depend_on_units(tmp_path):
    run(tmp_path, lambda x: (root(x)[0], 1e-15 * x))
    run(tmp_path, lambda x: (root(x)[0], 1e-15 * jnp.exp(jnp.log(jnp.abs(x))) * jnp.sign(x)))
    with pytest.raises(ValueError, match="Computed again"):
        run(tmp_path, lambda x: (root(x)[0], 1e-15 * (x + 1)))


def test_a_change_in_a_dilute_further_scalar_is_noticed(tmp_path):
    space = jaxdd.Space(jaxdd.rectangle(1, 1), 0, flow="darcy")
    space = space.carrying(ScalarNames.of({"dye": jaxdd.Scalar(1.0)}))

    def dyed(amount):
        return lambda x: from_fields(space, {"temperature": 290.0, "dye": 1e-9 * amount(x)}, "fields")

    run(tmp_path, dyed(lambda x: x + x), warm_start=False)
    run(tmp_path, dyed(lambda x: 2 * x), warm_start=False)
    with pytest.raises(ValueError, match=r"Computed again.*dye"):
        run(tmp_path, dyed(lambda x: x * x), warm_start=False)


def test_a_changed_callback_is_noticed(tmp_path):
    def scaled(factor):
        return lambda x: root(jax.pure_callback(lambda x: factor * x, x, x))

    for _ in range(2):
        assert_array_equal(run(tmp_path, scaled(1)).values, WHOLE)
    with pytest.raises(ValueError, match="Computed again"):
        run(tmp_path, scaled(2))


def test_a_folder_without_chunks_becomes_the_new_sweeps(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        allow_rounds(patch, 0)
        run(tmp_path)
    run(tmp_path, variant())
    with pytest.raises(ValueError, match="another function"):
        run(tmp_path)


def test_a_chain_whose_states_no_longer_fit_begins_again(tmp_path):
    def with_longer_state(x):
        site, value = marks.Site(), jnp.sqrt(x)
        start, _ = marks.recall(site, jnp.zeros(2), jnp.array(False), x)
        result = marks.remember(site, (value, start[0]), jnp.full(2, value), x > 0)
        return marks.report(result, jnp.where(x > 0, 0, 10), True)

    assert_array_equal(run(shutil.copytree(FIXTURE, tmp_path / "copy"), with_longer_state).values, WHOLE)


def test_solutions_may_gain_arrays_and_take_other_steps(tmp_path, monkeypatch):
    class Earlier(eqx.Module):
        steps: jax.Array
        _state: jax.Array

    class Later(eqx.Module):
        steps: jax.Array
        imbalance: jax.Array
        state: jax.Array

    monkeypatch.setattr(resuming, "Solution", Later)
    monkeypatch.setattr(resuming, "complete", lambda *_: None)
    monkeypatch.setattr(resuming, "_observables", lambda solution: {"state": solution.state})
    run(tmp_path, lambda x: Earlier(5, root(x)[0]))
    (tmp_path / "chunk-00001-00001.npz").unlink()
    with pytest.raises(ValueError, match="member 4 of values, state is 10"):
        run(tmp_path, lambda x: Later(5, x, 2 * root(x)[0]))
    with pytest.warns(UserWarning, match=r"did not hold values\.imbalance"):
        resumed = run(tmp_path, lambda x: Later(3, x, root(x)[0])).values
    for values in (resumed, jaxdd.load(tmp_path).values):
        assert_array_equal(values.state, WHOLE[0])
        assert_array_equal(values.steps, [5] * 6 + [3])
        assert_array_equal(values.imbalance, [np.nan] * 6 + [49])


def test_an_unfinished_released_folder_loads():
    result = jaxdd.load(FIXTURE)
    assert_array_equal(result.values, [[*row[:6], np.nan] for row in WHOLE])
    assert result.converged.tolist() == [True, True, False, True, True, True, False]
    assert "gamma is negative" in result.message[2] and "Resume" in result.message[6]


def test_loading_rebuilds_the_tree(tmp_path):
    def function(x):
        awkward = {"a'][\"._b": x > 4, "": x.astype(jnp.bfloat16), "_c": {(1, 2): x, (3, 4): x * np.ones(2)}}
        return awkward, {10: x, 20: root(x)}

    stored, loaded = run(tmp_path, function), jaxdd.load(tmp_path)
    assert eqx.tree_equal(jax.tree.map(jnp.nan_to_num, stored), jax.tree.map(jnp.nan_to_num, loaded))
    with pytest.raises(IsADirectoryError, match=r"no sweep\.json"):
        jaxdd.load(tmp_path.parent)
