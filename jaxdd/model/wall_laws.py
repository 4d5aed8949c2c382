"""Conditions for a scalar whose data depend on the solution, as radiation and surface reactions do."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxdd._jax.arrays import xp
from jaxdd.fem.jets import At
from jaxdd.fem.tensors import Scalar
from jaxdd.model.conditions import ScalarCondition, WallPoint
from jaxdd.model.evaluation import is_law, resolve


class WallLaw(ScalarCondition):
    """A condition with a `Law` among its data. It offers only what is known without the solution.

    Attributes:
        given: The condition on that `wall`, for the scalar in that `row`.
        guarded, rate: See `positivity`.
    """

    given: ScalarCondition
    wall: str = eqx.field(static=True)
    row: int = eqx.field(static=True)
    guarded: Any = eqx.field(default_factory=lambda: np.zeros((1, 1, 1), bool))
    rate: Any = eqx.field(default_factory=lambda: np.zeros((1, 1)))

    def with_data(self, function: Callable[[Any, bool], Any]) -> Self:
        return dataclasses.replace(self, given=self.given.with_data(function))

    @property
    def kind(self) -> Hashable:
        """Two laws cannot be joined into one array."""
        return WallLaw, self.wall, self.given.kind

    @property
    def anchors(self) -> bool:  # type: ignore[override]
        return self.given.anchors and not is_law(self.given.imposed)

    @property
    def imposed(self) -> Any:
        return self.given.imposed if self.anchors else None

    @property
    def counts_carried(self) -> bool:
        return self.given.counts_carried

    def at(self, at: At) -> ScalarCondition:
        """The given condition, with the values of its laws."""
        return self.given.with_data(lambda datum, _: resolve(datum, at))

    def diffusive_inflow(self, wall: WallPoint) -> Scalar:
        below = xp.where(self.guarded & (wall.at.phi < 0), wall.at.phi, 0.0)
        condition = self.at(wall.at.replace({"phi": wall.at.phi - below}))
        return condition.diffusive_inflow(wall) - self.rate * below[self.row]
