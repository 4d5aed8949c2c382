"""Carrying a state to a finer mesh, with no search and nothing to compile."""

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import program
from jaxdd.fem.basis import State
from jaxdd.fem.elements import FacetElement
from jaxdd.problem.space import Tables

Parents = Int[np.ndarray, " cell"]


@program
def prolong(coarse: Tables, tables: Tables, parents: Parents, state: State) -> State:
    """Each cell takes the polynomials of its parent, even where it reaches beyond that."""
    old, new = coarse.basis(parents), tables.basis()

    def sampled(target: str, source: str) -> Float[Array, "component ... point cell"]:
        element, points = old[source].element, new.geometry.points(new[target].element.points.T[..., None])
        rows = element.rows("value", old[source].local(state), old.geometry.reference(points))
        return element.push("value", old.geometry, rows)

    def on_facets(name: str) -> Array:
        """New facets cross old cells, so the scheme takes the traces of the fields there."""

        def output(source: str) -> Array:
            values = sampled(name, source)
            return values[0] if len(values) == 1 else values

        return tables.flow.from_outputs(name, output, new)

    fields = {
        b.name: on_facets(b.name) if isinstance(b.element, FacetElement) else sampled(b.name, b.name)
        for b in new.blocks
    }
    return new.join({name: new.interpolate(name, values) for name, values in fields.items()})
