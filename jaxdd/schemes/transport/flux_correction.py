"""Flux-corrected transport (FCT) on the edges of a graph, with Zalesak's limiter.

The limits are the range of the data. With that of the neighbours, derivatives grow without bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import opaque
from jaxdd.fem.graph import Graph

MARGIN = (
    2e-3  # of a scalar's range, by which the limits are widened, so that a saturated region is left alone
)
_PASSES = 2
_FLOOR = 1e-12  # of that range: a change that counts as none. With far less, derivatives overflow


class Inflows(NamedTuple):
    """Along each edge into its first vertex, and from outside into each vertex."""

    edges: Float[Array, "*scalar edge"]
    vertices: Float[Array, "*scalar vertex"]


def limited(
    graph: Graph,
    high: Float[Array, " vertex"],
    excess: Inflows,
    masses: Float[Array, " vertex"],
    free: Bool[Array, " vertex"],
    limits: Float[Array, " 2"],
    span: Float[Array, ""],
) -> tuple[Float[Array, " vertex"], Inflows]:
    """Values near the `high` ones within the limits, and the part of the `excess` that they do without.

    The excess is what the high values get beyond bounded ones of low order. `masses` turn changes into
    inflows. Vertices that are not `free` limit nothing.
    """
    (edges, vertices), floor = excess, _FLOOR * masses * jnp.where(span > 0, span, 1.0)
    ends = jnp.where(jnp.isfinite(limits), limits, 0.0)
    for _ in range(_PASSES):
        edges, vertices = opaque((edges, vertices))
        # Each edge has a positive inflow at one of its ends.
        forward, backward = _positive(edges), _positive(-edges)
        gains = graph.ends.total([forward, backward]) + _positive(vertices)
        losses = graph.ends.total([backward, forward]) + _positive(-vertices)
        low = high - (gains - losses) / masses
        rooms = masses * (low - ends[0]), masses * (ends[1] - low)
        down, up = (
            jnp.where(free & bounded & (room < wanted + floor), _positive(room) / (wanted + floor), 1.0)
            for room, wanted, bounded in zip(rooms, (losses, gains), jnp.isfinite(limits), strict=True)
        )
        (down_first, down_second), (up_first, up_second) = graph.ends.spread(down), graph.ends.spread(up)
        first, second = (
            jnp.where(edges > 0, up_first, down_first),
            jnp.where(edges > 0, down_second, up_second),
        )
        edges *= 1 - opaque(jnp.where(first < second, first, second))
        vertices *= 1 - jnp.where(vertices > 0, up, down)
    edges = opaque(edges)
    return high - (graph.gains(edges) + vertices) / masses, Inflows(edges, vertices)


def _positive(values: Array) -> Array:
    return jnp.where(values > 0, values, 0.0)
