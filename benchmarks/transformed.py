"""What `jit`, `vmap` and derivatives cost. One case runs in one process and prints one JSON object.

python benchmarks/transformed.py first '{"how": "jit grad"}'
"""

import json
import statistics
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cases import WALLS, porous, seconds

import jaxdd

WAYS = {
    "jit": jax.jit,
    "grad": jax.value_and_grad,
    "vmap": lambda function: lambda x: jax.vmap(function)(jnp.array([x])),
}


def nusselt(n, how="", **run):
    """The cavity's Nu as a function of γ, transformed `how`, outermost first. `run` asks for a simulation."""
    space = jaxdd.Space(jaxdd.rectangle(n, n, grading=0.6))

    def function(gamma):
        model = porous(gamma)
        solution = jaxdd.simulate(space, model, {}, **run).final if run else jaxdd.solve(space, model)
        return solution.flux("left")[0]

    for way in reversed(how.split()):
        function = WAYS[way](function)
    return lambda: jax.block_until_ready(function(100.0))


def first(n=28, **options):
    """The first call of a process, and then that on another size of mesh."""
    return {"seconds": seconds(nusselt(n, **options)), "other": seconds(nusselt(n + 1, **options))}


def warm(ways, n=28, turns=15, **run):
    """Over a plain call. They take turns, so that a drift in the machine's speed cancels."""
    calls = [nusselt(n, how, **run) for how in ("", *ways)]
    times = np.array([[seconds(call) for call in calls] for _ in range(turns + 1)])[1:]
    return {"seconds": np.median(times[:, 0])} | dict(
        zip(ways, np.median(times / times[:, :1], 0)[1:], strict=True)
    )


def sweep(members=1000, batched=False):
    """Tiny solves, by `jaxdd.sweep` or in batches of `jit(vmap)`: in all, and for each of the last."""
    space = jaxdd.Space(jaxdd.rectangle(10, 10, grading=0.6))

    def member(rayleigh):
        return jaxdd.solve(space, porous(rayleigh=rayleigh)).flux("left")[0]

    rayleighs, batch = np.linspace(5e3, 1.5e4, members), jax.jit(jax.vmap(member))
    if not batched:
        return {"seconds": seconds(lambda: jaxdd.sweep(member, rayleighs, progress=False))}
    times = [seconds(lambda part=part: batch(part).block_until_ready()) for part in rayleighs.reshape(-1, 20)]
    return {"seconds": sum(times), "each": statistics.median(times[-10:]) / 20}


def adam(steps=200):
    """Train a neural law for the viscosity on 200 cells: in all, and for each of the last steps."""
    import optax

    space, optimizer = jaxdd.Space(jaxdd.rectangle(10, 10, grading=0.6)), optax.adam(1e-2)
    network = eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, key=jax.random.key(0))

    def loss(network):
        viscosity = jaxdd.Law(lambda at: jnp.exp(network(at.temperature)))
        model = jaxdd.Model(
            100.0, viscosity, (-1e4, -3e3), (1.0, 0.5), temperature=WALLS, concentration=WALLS
        )
        return (jaxdd.solve(space, model).flux("left")[0] - 2.0) ** 2

    @eqx.filter_jit
    def step(network, state):
        value, gradient = eqx.filter_value_and_grad(loss)(network)
        change, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    latest = [network, optimizer.init(eqx.filter(network, eqx.is_array)), None]

    def advance():
        latest[:] = jax.block_until_ready(step(*latest[:2]))

    times = [seconds(advance) for _ in range(steps)]
    return {"seconds": sum(times), "each": statistics.median(times[-20:]), "loss": float(latest[2])}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads([*sys.argv, "{}"][2]))))
