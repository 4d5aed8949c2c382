"""Batches, chains, statuses and derivatives, with a cheap stand-in for the solve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from toy import compilations, root

import jaxdd
from jaxdd.sweeps.chunks import Layout

NAN = np.nan
SQUARES = np.array([1.0, 4, -1, 16, 25, 36, 49])
ROOTS = np.array([1, 2, NAN, 4, 5, 6, 7])
STATUS = [0, 0, 10, 0, 0, 0, 0]


def test_every_member_lies_in_exactly_one_chunk_of_bounded_size():
    rng = np.random.default_rng(0)
    for _ in range(300):
        members, size, devices = (int(n) for n in rng.integers(1, [60, 20, 5]))
        layout = Layout.of(members, int(rng.integers(1, members + 1)), size, devices, rng.random() < 0.5)
        blocks = [layout.block(b, s) for b in range(layout.bands) for s in range(layout.stages(b))]
        assert all(block.size <= size and (block >= 0).any() for block in blocks)
        assert sorted(np.concatenate([block[block >= 0] for block in blocks])) == list(range(members))


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("chunk_size", [2, 16])
@pytest.mark.parametrize(
    ("warm_start", "starts"), [(False, [0] * 7), (True, [0, 1, 2, 2, 4, 5, 6]), (3, [0, 1, 2, 0, 4, 5, 0])]
)
def test_chains_skip_failures_and_do_not_depend_on_chunks(warm_start, starts, chunk_size, on_host):
    result = jaxdd.sweep(lambda x: root(x, on_host), SQUARES, warm_start=warm_start, chunk_size=chunk_size)
    assert_array_equal(result.values, [ROOTS, starts])
    assert_array_equal(result.status, STATUS)


@pytest.mark.parametrize("on_host", [True, False])
def test_members_take_turns_on_the_host_and_are_batched_on_the_device(on_host):
    shapes = []

    def function(x):
        seen = jax.pure_callback(lambda x: shapes.append(x.shape) or x, x, x, vmap_method="expand_dims")
        return root(seen, on_host)

    jaxdd.sweep(function, SQUARES, chunk_size=4)
    assert shapes == ([()] * 7 if on_host else [(4,)] * 2)


def in_a_while_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, root(x)), (0, (x, x)))[1]


def with_own_rule(x):
    function = jax.custom_vjp(lambda x: root(x))
    function.defvjp(lambda x: (root(x), None), lambda _, g: (g[0],))
    return function(x)


def first(tree):
    return jax.tree.map(lambda leaf: leaf[0], tree)


def slope(function):
    def rooted(x):
        derivative, start = jax.grad(function, has_aux=True)(x)
        return 0.5 / derivative, start

    return rooted


WRAPPED = {
    "jit": jax.jit(root),
    "grad": slope(root),
    "grad of jit": slope(jax.jit(root)),
    "grad of checkpoint": slope(jax.checkpoint(root)),
    "grad of scan": slope(lambda x: first(jax.lax.map(root, jnp.stack([x, 100 + x])))),
    "vmap": lambda x: first(jax.vmap(root)(jnp.stack([x, 100 + x]))),
    "scan of vmap": lambda x: first(first(jax.lax.map(jax.vmap(root), x + jnp.arange(6).reshape(2, 3)))),
    "cond": lambda x: jax.lax.cond(x < 100, root, lambda x: root(-x), x),
    "two solves": lambda x: (root(x), root(100 + x))[0],
}


@pytest.mark.parametrize("name", WRAPPED)
def test_statuses_and_warm_starts_pass_through_inner_transformations(name):
    result = jaxdd.sweep(WRAPPED[name], SQUARES, warm_start=True)
    assert_allclose(result.values, [ROOTS, [0, 1, 2, 2, 4, 5, 6]], rtol=1e-14)
    assert_array_equal(result.status, STATUS)


def counted(x):
    """Two loops side by side, of one turn and of two."""

    def loop(turns):
        return jax.lax.while_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, c[1] + root(x)[0]), (0, 0.0))

    return jax.vmap(loop)(jnp.array([1, 2]))[1]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: in_a_while_loop(x)[0],
        lambda x: counted(x).sum() / 3,
        lambda x: with_own_rule(x)[0],
        lambda x: jaxdd.sweep(root, x[None]).values[0][0],
    ],
)
def test_statuses_come_out_of_while_loops_custom_rules_and_inner_sweeps(function):
    result = jaxdd.sweep(function, SQUARES)
    assert_allclose(result.values, ROOTS, rtol=1e-14)
    assert_array_equal(result.status, STATUS)


def test_a_jitted_function_raises_outside_a_sweep_and_not_inside():
    function = jax.jit(lambda x: root(x)[0])
    for _ in range(2):
        with pytest.raises(jax.errors.JaxRuntimeError, match="gamma is negative"):
            function(SQUARES[2]).block_until_ready()
        assert "gamma is negative" in jaxdd.sweep(function, SQUARES).message[2]


def test_any_pytree_goes_in_and_comes_out():
    keys = jax.random.split(jax.random.key(0), 3)
    networks = eqx.filter_vmap(lambda key: eqx.nn.MLP(1, 1, 2, 1, key=key))(keys)
    batch = {"network": networks, "key": keys, "count": [1, 2, 3], "shared": 0.5, "name": "text"}

    def function(member):
        value = member["network"](jnp.ones(1)) * member["shared"] + jax.random.normal(member["key"])
        return {member["name"]: value, "more": (member["count"] > 1, None, 7)}

    result = jaxdd.sweep(function, batch, chunk_size=2)
    expected = eqx.filter_vmap(function)(batch | {"count": np.arange(1, 4)})
    assert_allclose(result.values["text"], expected["text"], rtol=1e-14)
    assert [leaf.tolist() for leaf in jax.tree.leaves(result.values["more"])] == [[0, 1, 1], [7, 7, 7]]
    assert result.converged.all()


def test_new_closures_and_batches_compile_nothing_and_give_their_own_values():
    def run(scale, batch):
        shift = np.full(2, scale)
        return jaxdd.sweep(lambda x: scale * root(x)[0] + shift, batch, chunk_size=2).values[:, 0]

    run(2.0, SQUARES)
    events = compilations()
    values = run(3.0, 4 * SQUARES)
    assert not events
    assert_array_equal(values, 6 * ROOTS + 3)


def test_callbacks_are_told_apart():
    for factor in (2, 3):
        result = jaxdd.sweep(lambda x, f=factor: jax.pure_callback(lambda x: f * x, x, x), SQUARES)
        assert_array_equal(result.values, factor * SQUARES)


def misfit(scale, squares, masked=True, on_host=True):
    """Squaring the NaN of the failed member would poison a plain gradient, even behind the mask."""
    result = jaxdd.sweep(lambda x: root(scale * x, on_host)[0] ** 6, squares, warm_start=4, chunk_size=4)
    return jnp.where(result.converged | (not masked), result.values, 0).sum()


CUBES = np.where(SQUARES > 0, SQUARES, 0) ** 3


@pytest.mark.parametrize("on_host", [True, False])
def test_a_failed_member_stays_out_of_the_gradient(on_host):
    by_scale, by_member = jax.grad(misfit, (0, 1))(2.0, SQUARES, on_host=on_host)
    assert_allclose(by_scale, 12 * CUBES.sum())
    assert_allclose(by_member, 24 * CUBES / SQUARES)


def test_a_failed_member_that_is_used_gives_no_silent_zero():
    assert np.isnan(jax.grad(misfit)(2.0, SQUARES, masked=False))
    assert np.isnan(jax.jacfwd(misfit)(2.0, SQUARES, masked=False))


@pytest.mark.parametrize(("outer", "squares"), [(jax.jacfwd, SQUARES), (jax.jacrev, SQUARES.clip(1e-9))])
def test_second_derivatives_under_jit_and_vmap(outer, squares):
    scales = np.array([1.0, 2.0])
    second = jax.jit(jax.vmap(outer(jax.grad(lambda scale: misfit(scale, squares)))))(scales)
    assert_allclose(second, 6 * scales * CUBES.sum())


def test_a_function_that_handles_its_failure_keeps_its_derivative():
    def total(scale):
        return jaxdd.sweep(lambda x: scale * jnp.nan_to_num(root(x)[0], nan=100), SQUARES).values.sum()

    assert jax.grad(total)(1.0) == 125


def test_a_sweep_of_constants_can_be_jitted():
    assert_array_equal(jax.jit(lambda: jaxdd.sweep(root, SQUARES))().status, STATUS)


def test_the_progress_bar_counts_members_and_failures(capsys):
    jaxdd.sweep(root, SQUARES)
    shown = capsys.readouterr().err
    assert "7/7" in shown and "failed=1" in shown
    jaxdd.sweep(root, SQUARES, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("function", "batch", "options", "message"),
    [
        (SQUARES, root, {}, "a function and then a batch"),
        (root, 1.0, {}, "no members"),
        (root, np.zeros(0), {}, "no members"),
        (root, [{"a": 1.0}, {"a": 2.0}], {}, "list of pytrees"),
        (root, {"a": np.ones(2), "b": np.ones(3)}, {}, r"differ in length.*'b'"),
        (root, SQUARES, {"chunk_size": 0}, "chunk_size must be at least 1"),
        (root, SQUARES, {"warm_start": 2.5}, "warm_start must be an integer"),
        (root, SQUARES, {"devices": 2}, "devices must be a list"),
        (root, SQUARES, {"devices": []}, "one must belong to this process"),
        (jnp.sin, SQUARES, {"warm_start": True}, "no call of jaxdd.solve"),
        (float, SQUARES, {}, "could not be traced"),
    ],
)
def test_bad_input_is_named(function, batch, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxdd.sweep(function, batch, **options)
