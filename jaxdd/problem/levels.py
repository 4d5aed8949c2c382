"""The values that a model's data give to the scalars."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd.mesh import Mesh
from jaxdd.model.evaluation import Site, sample
from jaxdd.problem.setup import Setup
from jaxdd.schemes.scheme import SCALAR_NAMES


def given_levels(setup: Setup, mesh: Mesh) -> dict[str, Float[Array, " place"]]:
    """By scalar, the values towards which it is drawn: on each facet of its walls, and by each well."""

    def of_scalar(index: int) -> Array:
        levels = [jnp.zeros(0)]
        for name, condition in setup.conditions.scalars[index].items():
            if condition.anchors:
                centres = mesh.points[mesh.boundaries[name]].mean(1)
                levels.append(sample(condition.imposed, Site(jnp.asarray(centres.T[:, None]))).ravel())
        if setup.wells is not None:
            levels.append(setup.wells.values[index, np.flatnonzero(setup.wells.given[index])])
        return jnp.concatenate(levels)

    return {name: of_scalar(index) for index, name in enumerate(SCALAR_NAMES)}
