"""One of two processes that share a sweep: python worker.py PORT RANK FOLDER ROUNDS_BEFORE_IT_IS_KILLED"""

import functools
import os
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import SPACE, cavity
from jaxlib import _jax

import jaxdd
from jaxdd.sweeps import rounds

GAMMA = np.array([10.0, 11, -1, 12, 20, 21, 22, 23, 30, 31])


def run(folder, batch=GAMMA, viscosity=1.0):
    def experiment(gamma):
        solution = jaxdd.solve(SPACE, cavity(gamma=gamma, viscosity=viscosity))
        return jnp.sum((solution.flux("left") - 1) ** 2), solution.steps

    return jaxdd.sweep(experiment, batch, warm_start=4, chunk_size=2, folder=folder)


def loss(viscosity):
    result = run(None, viscosity=viscosity)
    return jnp.where(result.converged, result.values[0], 0).sum()


def main(port, rank, folder, allowed):
    # JAX has no setting for the address of its CPU collectives.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    real, taken = rounds.run_chunks, []

    def counted(*arguments):
        if rank == 1 and len(taken) == allowed:
            os.kill(os.getpid(), signal.SIGKILL)
        taken.append(None)
        return real(*arguments)

    rounds.run_chunks = counted
    # Only the first process needs to reach the folder.
    chunks = folder / ("chunks" if rank == 0 else "unreachable")
    result, refusals = run(chunks), []
    for batch in (GAMMA + rank, GAMMA + 1):
        try:
            run(chunks, batch)
        except (ValueError, RuntimeError) as error:
            refusals.append(str(error))
    report = {"rounds": len(taken), "refusals": refusals, "loss": jax.value_and_grad(loss)(1.0)}
    report["own"] = jaxdd.sweep(jnp.negative, GAMMA + rank, devices=jax.local_devices()).values
    np.savez(folder / f"{rank}.npz", *jax.tree.leaves(result), **report)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4]))
