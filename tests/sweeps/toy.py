"""A stand-in for `solve` that leaves the same marks, and compiles in no time."""

import jax
import jax.numpy as jnp

from jaxdd._jax import marks
from jaxdd._jax.host import HostFunction

NEGATIVE_GAMMA = 10


def root(square, on_host=True):
    """The square root, and the start that it was given: zero if cold. A negative number is invalid."""
    site, code = marks.Site(), jnp.where(square < 0, NEGATIVE_GAMMA, 0).astype(jnp.int32)
    start, _ = marks.recall(site, jnp.zeros(1), jnp.array(False), square)
    value = jnp.sqrt(square)
    result = marks.remember(site, (value, start[0]), value[None], code == 0)
    if marks.sweeping.value:
        return marks.report(result, code, on_host)
    return marks.tied(result, _require_zero(value, code))


@HostFunction
def _require_zero(code):
    if code:
        raise ValueError("gamma is negative")
    return 1.0


def compilations():
    """A list that grows by one with each compilation from now on."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if event.endswith("backend_compile_duration") else None
    )
    return events
