"""Refusing data that allow no steady state, with the net inflow that they have."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, program
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.problem.discretization import discretize
from jaxdd.problem.means import net_inflows
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables


def require_balance(result: Any, code: Array, setup: Setup, tables: Tables, state: State) -> None:
    """Where the numbers are known. Compiled code has to do with the status."""
    inputs = constant((setup, tables, state))
    if is_traced((inputs, code := constant(code))) or code != Status.NET_INFLOW:
        return
    inflows = np.asarray(_net_inflows(*inputs))
    row, part = np.argwhere(inflows)[0]
    where = f" on one of the {tables.part_count} disconnected parts of the mesh" * (tables.part_count > 1)
    error = ValueError(
        f"The net inflow of {setup.names[row]} is {inflows[row, part]:.6g}{where}. {Status.NET_INFLOW.advice}"
    )
    error.result = result  # type: ignore[attr-defined]
    raise error


@program
def _net_inflows(setup: Setup, tables: Tables, state: State) -> Float[Array, "scalar part"]:
    return net_inflows(discretize(setup, tables)[0], state)
