"""No eigenvalue, onset or refusal may depend on the units, or on the offset of a scalar."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdd


@dataclasses.dataclass
class Units:
    """What one unit of the plain problem measures in the new units."""

    length: float = 1.0
    time: float = 1.0
    scalars: tuple = (1.0, 1.0)
    offsets: tuple = (0.0, 0.0)

    @staticmethod
    def random(seed):
        rng = np.random.default_rng(seed)
        scalars = 10 ** rng.uniform(-11, 11, 2)
        return Units(*10 ** rng.uniform(-4, 6, 2), tuple(scalars), tuple(scalars * rng.uniform(-300, 300, 2)))

    def space(self, flow):
        """It is its own mirror image, since the roll may turn either way."""
        mesh = jaxdd.rectangle(4, 4, upper=(self.length, self.length), diagonal="alternating")
        return jaxdd.Space(mesh, 2, flow=flow)

    def model(self, rayleigh, conductivity=1.0):
        diffusion = self.length**2 / self.time
        walls = [
            {"bottom": zero + unit, "top": zero}
            for unit, zero in zip(self.scalars, self.offsets, strict=True)
        ]
        return jaxdd.Model(
            gamma=1 / self.time,
            viscosity=0.2 * diffusion,
            alpha=(-rayleigh / self.scalars[0], 0.1 * rayleigh / self.scalars[1]),
            diffusivity=(conductivity * diffusion, 0.5 * diffusion),
            gravity=lambda x: self.length / self.time**2 * jnp.array([0.0, -1 - x[1] / self.length]),
            temperature=walls[0],
            concentration=walls[1],
        )

    def results(self, flow):
        space = self.space(flow)
        onset = float(jaxdd.onset(space, self.model(1.0)))
        model = self.model(1.3 * onset)
        solution = jaxdd.solve(space, model, stable=True)
        with pytest.raises(ValueError, match="not a steady state"):
            jaxdd.stability(solution, self.model(1.3 * onset, conductivity=1.05))
        return onset, *(self.time * jaxdd.stability(solution, model, count=2).eigenvalues)


@functools.cache
def plain(flow):
    return Units().results(flow)


@pytest.mark.parametrize(
    ("flow", "seed"),
    [
        ("darcy", 0),
        *(pytest.param("darcy", seed, marks=pytest.mark.slow) for seed in (1, 2)),
        *(
            pytest.param(flow, seed, marks=pytest.mark.slow)
            for flow in ("pseudostress", "conservative")
            for seed in (3, 4)
        ),
    ],
)
def test_the_results_are_the_same_in_any_units(flow, seed):
    np.testing.assert_allclose(Units.random(seed).results(flow), plain(flow), rtol=1e-5)
