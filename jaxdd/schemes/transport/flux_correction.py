"""Flux-corrected transport (FCT) on the edges of a graph, with Zalesak's limiter.

The limits are the range of the data. With that of the neighbours, derivatives grow without bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
        # Each edge has a positive inflow at one of its ends.
        gains = graph.ends.total([_positive(edges), _positive(-edges)]) + _positive(vertices)
        net = graph.gains(edges) + vertices
        low = high - net / masses
        rooms = masses * (low - ends[0]), masses * (ends[1] - low)
        down, up = (
            jnp.where(free & bounded & (room < wanted + floor), _positive(room) / (wanted + floor), 1.0)
            for room, wanted, bounded in zip(
                rooms, (_positive(gains - net), gains), jnp.isfinite(limits), strict=True
            )
        )
        (down_first, down_second), (up_first, up_second) = graph.ends.spread(down), graph.ends.spread(up)
        edges *= 1 - jnp.where(
            edges > 0, jnp.minimum(up_first, down_second), jnp.minimum(down_first, up_second)
        )
        vertices *= 1 - jnp.where(vertices > 0, up, down)
    return high - (graph.gains(edges) + vertices) / masses, Inflows(edges, vertices)


def _positive(values: Array) -> Array:
    return jnp.where(values > 0, values, 0.0)
