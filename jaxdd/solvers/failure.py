"""Raising for a failed solve and warning of a doubtful one, in plain Python and in compiled code alike."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxdd._jax import marks
from jaxdd._jax.arrays import constant, program, to_numpy, xp
from jaxdd._jax.host import HostFunction
from jaxdd._jax.hosting import hosted
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import Fault, flagged
from jaxdd._runtime.status import Status
from jaxdd.diagnostics.audit import Audit
from jaxdd.problem.space import Tables

Sizes = dict[Fault, Array]


class ConvergenceError(RuntimeError):
    """A solve or a time step did not converge. `result` is what `throw=False` would have returned."""

    result: Any = None


def checked(result: PyTree, code: Array, time: ArrayLike = np.nan, *, throw: bool, on_host: bool) -> PyTree:
    """`result`, after raising for a failed `code` if asked to. `time` is that of a failed step."""
    if marks.sweeping.value:
        return marks.report(result, code, on_host)
    if not throw:
        return result
    values = constant((code, time))
    if is_traced(values):
        return marks.tied(
            result, _check(jax.ShapeDtypeStruct((), float), *values, vmap_method="broadcast_all")
        )
    try:
        _check.function(*map(np.asarray, to_numpy(values)))
    except (ConvergenceError, ValueError) as error:
        error.result = result  # type: ignore[union-attr]
        raise
    return result


def audited(
    result: PyTree,
    audit: Audit,
    tables: Tables,
    ok: Array,
    others: Sizes | None = None,
    *,
    throw: bool,
    on_host: bool,
) -> PyTree:
    """`result`, with a warning of the faults in `audit` and of `others`, unless the solve failed."""
    sizes = hosted(fault_sizes, *constant((audit, tables, ok, others or {})), on_host=on_host)
    return warned(result, sizes, throw=throw, on_host=on_host)


def warned(result: PyTree, sizes: Sizes, *, throw: bool, on_host: bool) -> PyTree:
    """A warning is not worth leaving the device for."""
    return result if is_traced(sizes) and not (throw or on_host) else flagged(result, sizes)


@program
def fault_sizes(audit: Audit, tables: Tables, ok: Array, others: Sizes) -> Sizes:
    return {fault: xp.where(ok, size, 0.0) for fault, size in (audit.faults(tables) | others).items()}


@HostFunction
def _check(code: np.ndarray, time: np.ndarray) -> np.ndarray:
    if code.any():
        index = tuple(int(i) for i in np.unravel_index(np.flatnonzero(code)[0], code.shape))
        status = Status(int(code[index]))
        message = status.advice
        if not np.isnan(time[index]):
            message = f"The time step to t = {time[index]:.9g} failed. {message}"
            if not status.blames_input and status not in (Status.STEP_TOO_SHORT, Status.TOO_MANY_STEPS):
                message += " In a simulation, use a smaller dt; the error's `result` holds the steps before."
        if index:
            message += f" This is member {list(index)} of a batch; throw=False returns the others."
        raise (ValueError if status.blames_input else ConvergenceError)(message)
    return np.ones(code.shape)
