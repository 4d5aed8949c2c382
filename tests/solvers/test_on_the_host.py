"""Under a transformation a solve runs on the host as in plain Python, and is compiled only once it is hot."""

import concurrent.futures
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, cavity, run_python
from numpy.testing import assert_allclose

import jaxdd
from jaxdd._jax import executables, recordings
from jaxdd._jax.tape import Linear
from jaxdd._runtime import kernels

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")


def nusselt(gamma, space=SPACE):
    return jaxdd.solve(space, cavity(gamma=gamma)).flux("left")[0]


def difference(function, x, h=1e-3):
    return (function(x + h) - function(x - h)) / (2 * h)


@pytest.fixture
def launched(monkeypatch):
    """The names of the functions whose kernels run."""
    names, launch = set(), kernels.launch
    monkeypatch.setattr(kernels, "launch", lambda f, x: names.add(executables._name(f)) or launch(f, x))
    return names


@pytest.mark.parametrize(("cells", "alpha", "warns"), [(24, -1e4, False), (3, -3e4, True)])
def test_all_ways_take_the_same_steps_to_the_same_root_and_warn_alike(cells, alpha, warns):
    def run(way):
        space = jaxdd.Space(jaxdd.rectangle(cells, cells, grading=0.5))

        def solve(gamma):
            solution = jaxdd.solve(space, cavity(gamma=gamma, alpha=(alpha, 0.0)))
            return solution.flux("left")[0], (solution.steps, solution.factorizations, solution.values.state)

        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            found = jax.tree.map(np.squeeze, jax.device_get(way(solve)[1]))
        return found, [str(each.message) for each in seen]

    (steps, factorizations, state), said = run(lambda f: f(100.0))
    assert bool(said) == warns and (warns or factorizations == 1)  # one, after the coarser mesh
    for way in (
        lambda f: jax.jit(jax.vmap(f))(jnp.array([100.0])),
        lambda f: jax.jit(jax.grad(f, has_aux=True))(100.0),
    ):
        found, told = run(way)
        assert found[:2] == (steps, factorizations) and told == said
        assert_allclose(found[2], state, rtol=0, atol=1e-13 * abs(state).max())


def test_a_gradient_on_another_mesh_compiles_no_kernel_and_traces_no_solver():
    jax.grad(nusselt)(10.0)
    space, before = jaxdd.Space(jaxdd.rectangle(5, 3)), kernels._executable.cache_info().misses
    gradient = jax.jit(jax.grad(lambda gamma: nusselt(gamma, space)))
    assert_allclose(gradient(10.0), difference(lambda gamma: nusselt(gamma, space), 10.0), rtol=1e-6)
    assert kernels._executable.cache_info().misses == before
    assert "while" not in gradient.lower(10.0).as_text()


def test_a_derivative_needs_no_tape_that_may_have_been_dropped(monkeypatch):
    monkeypatch.setattr(recordings, "MOST_BYTES", 0)
    gammas = np.array([5.0, 10.0, 20.0])
    pullbacks = [jax.vjp(nusselt, gamma)[1] for gamma in gammas]
    assert len(recordings._waiting) == 1
    for gamma, pullback in zip(gammas, pullbacks, strict=True):
        assert_allclose([pullback(1.0)[0], pullback(2.0)[0] / 2], difference(nusselt, gamma), rtol=1e-6)
    assert not recordings._waiting and not recordings._used


def test_small_calls_after_a_long_run_do_not_displace_its_tape(monkeypatch):
    monkeypatch.setattr(recordings, "MOST_BYTES", 100)
    monkeypatch.setattr(recordings, "_waiting", {})
    run = Linear(None, None, 1000)
    ticket = recordings.keep("run", run)
    for _ in range(20):
        recordings.keep("mean", Linear(None, None, 30))
    assert len(recordings._waiting) == 5
    assert recordings.take("run", ticket, None) is run


def test_a_function_of_x_needs_only_the_rule_that_is_asked_for():
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (2 * x, None), lambda _, seed: (2 * seed,))

    def function(scale):
        return nusselt(lambda x: doubled(scale) * (1 + x[0]))

    assert_allclose(jax.grad(function)(5.0), difference(function, 5.0), rtol=1e-6)


@pytest.mark.slow
def test_what_an_observer_prints_is_not_dropped_with_the_results():
    seen = []

    @jax.jit
    def run(gamma):
        def observe(solution):
            jax.debug.callback(seen.append, solution.time)

        jaxdd.simulate(space, cavity(gamma=gamma), {}, dt=0.5, steps=2, observe=observe, throw=False)

    space = jaxdd.Space(jaxdd.rectangle(2, 2), 0, flow="darcy")
    run(1e3)
    jax.effects_barrier()
    assert sorted(map(float, seen)) == [0.5, 1.0]


def test_it_runs_while_jit_is_disabled():
    space = jaxdd.Space(jaxdd.rectangle(2, 2), 0, flow="darcy")
    with jax.disable_jit():
        slope = jax.grad(nusselt)(1e3, space)
    assert_allclose(slope, difference(lambda gamma: nusselt(gamma, space), 1e3, 0.1), rtol=1e-5)


def test_threads_share_one_compiled_gradient():
    gradient, gammas = jax.jit(jax.grad(nusselt)), np.linspace(5, 20, 8)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda gamma: float(gradient(gamma)), gammas))
    assert_allclose(found, [difference(nusselt, gamma) for gamma in gammas], rtol=1e-6)


@pytest.mark.slow
def test_a_small_solve_is_compiled_whole_once_it_has_run_often(launched, monkeypatch):
    monkeypatch.setattr(kernels, "MANY", 25)
    space = jaxdd.Space(jaxdd.rectangle(3, 2, grading=0.1))

    @jax.jit
    def both(gamma):
        def function(gamma):
            solution = jaxdd.solve(space, cavity(gamma=gamma), throw=False)
            return solution.flux("left")[0], solution.steps

        return jax.value_and_grad(function, has_aux=True)(gamma)

    cold = jax.device_get([both(10.0), both(-1.0)])
    assert "_search" not in launched
    hot = jax.device_get([both(10.0), both(-1.0)])
    assert {"_search", "_values"} <= launched and np.isnan(hot[1][1])
    assert_allclose(jax.tree.leaves(hot), jax.tree.leaves(cold), rtol=1e-9)


CROWDED = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, jax.numpy as jnp, numpy as np, jaxdd
space = jaxdd.Space(jaxdd.rectangle(3, 3), 0, flow="darcy")
def model(gamma):
    return jaxdd.Model(gamma, None, (-20.0, 0.0), (1.0, 1.0), temperature={"left": 1.0, "right": 0.0})
def flux(gamma):
    return jaxdd.solve(space, model(gamma)).flux("left")[0]
@jax.jit
def program(gamma):  # its solves do not wait for each other, and it has work for XLA's threads
    work = (jnp.full((300, 300), gamma) @ jnp.eye(300)).sum()
    return sum(jax.grad(flux)(gamma + k) for k in range(3)) + 0 * work
queued = [program(1.0) for _ in range(int(sys.argv[2]))]
assert np.allclose(queued, sum(jax.grad(flux)(1.0 + k) for k in range(3)), rtol=1e-8)
if len(sys.argv) > 3:
    def observed(gamma):
        run = jaxdd.simulate(space, model(1.0), {}, dt=1.0, steps=1, observe=lambda _: flux(gamma))
        return run.observed[0]
    assert np.allclose(jax.jit(jax.value_and_grad(observed))(2.0), jax.value_and_grad(flux)(2.0), rtol=1e-8)
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose its cores")
@pytest.mark.parametrize(
    "arguments",
    [(1, 4), *(pytest.param((cores, 50, "nested"), marks=pytest.mark.slow) for cores in (1, 2))],
)
def test_queued_programs_with_several_solves_do_not_deadlock(arguments):
    run_python(CROWDED, *arguments, timeout=240)


ENDLESS = """
import os, signal, sys, threading, time, jax, numpy as np, jaxdd
from jaxdd.time import loops
signal.signal(signal.SIGINT, signal.default_int_handler)
running, steps = threading.Event(), loops._some_steps
loops._some_steps = lambda *given: (steps(*given), running.set())[0]
space = jaxdd.Space(jaxdd.rectangle(*[int(sys.argv[2])] * 2), flow="darcy")
def run(gamma, steps):
    model = jaxdd.Model(gamma, None, (-20.0, 0.0), (1.0, 1.0), temperature={"left": 1.0, "right": 0.0})
    return jaxdd.simulate(space, model, {}, dt=1e-3, steps=steps).completed
run = jax.jit(run, static_argnums=1)
if sys.argv[1] == "exit":
    threading.Thread(target=run, args=(1.0, 10**6), daemon=True).start()
    running.wait()
else:
    threading.Thread(target=lambda: running.wait() and os.kill(os.getpid(), signal.SIGINT)).start()
    try:
        try:
            np.asarray(run(1.0, 10**6))
        finally:
            time.sleep(0.01)
    except KeyboardInterrupt:
        print(run(1.0, 2))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends signals")
@pytest.mark.parametrize("cells", [2, 48], ids=["compiled", "python"])
@pytest.mark.parametrize(("ending", "output"), [("exit", ""), ("interrupt", "2\n")])
def test_a_long_run_under_jit_heeds_ctrl_c_and_the_end_of_the_process(ending, output, cells):
    assert run_python(ENDLESS, ending, cells, timeout=100) == output
