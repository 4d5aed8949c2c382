"""How many wrong and right solutions give an `AccuracyWarning`, on seeded random problems."""

import argparse
import functools
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdd

FAMILIES = ("side-heated", "bottom-heated", "layered", "jump in γ", "through-flow")
# The flow, the order, the most cells on a side, and how often it is drawn.
SCHEMES = (
    ("pseudostress", 1, 20, 0.55),
    ("pseudostress", 2, 12, 0.15),
    ("pseudostress", 0, 24, 0.1),
    ("conservative", 1, 12, 0.15),
    ("conservative", 0, 20, 0.05),
)
WRONG, RIGHT = 0.05, 0.005
PROBES = np.stack(np.meshgrid(*[(np.arange(20) + 0.45) / 20] * 2), -1).reshape(-1, 2)


class Case(NamedTuple):
    """A problem in the unit square. In the half beyond 0.5 on the `axis`, γ is `jump` times larger."""

    family: str
    model: jaxdd.Model
    jump: float
    axis: int

    def on(self, space):
        beyond = space.mesh.centroids[:, self.axis] > 0.5
        return self.model.replace(gamma=jaxdd.CellValues(self.model.gamma * np.where(beyond, self.jump, 1.0)))


def draw_case(seed):
    rng, family = np.random.default_rng([seed, 0]), FAMILIES[seed % len(FAMILIES)]

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    darcy, prandtl, lewis, ratio = between(1e-8, 1), between(0.7, 10), between(1, 5), rng.uniform(-0.2, 1)
    # Ra is in proportion to the drag and the friction together, so that Ra* means as much in a clear fluid.
    rayleigh, resistance = between(10, 500), 1 / darcy + 500
    walls, speed, tilt, jump = {"left": 1.0, "right": 0.0}, 0.0, 0.0, 1.0
    if family == "bottom-heated":
        walls, resistance = {"bottom": 1.0, "top": 0.0}, 1 / darcy + 4 / darcy**0.5 + 65
        ratio = abs(ratio) / 4
        rayleigh = between(60, 200) / (1 + ratio * lewis)
    elif family == "layered":
        walls, ratio, rayleigh = {"bottom": 0.0, "top": 1.0}, abs(ratio), between(30, 2000)
        tilt = rng.choice([0, between(0.02, 0.5)])
    elif family == "jump in γ":
        jump = between(10, 1e6)
        darcy = max(darcy, 1e-9 * jump)
        resistance = 1 / darcy + 500
    elif family == "through-flow":
        speed = between(1, 100) / lewis
        jump, rayleigh = rng.choice([1, between(2, 20)]), between(1, 200)
    model = jaxdd.Model(
        gamma=prandtl / darcy,
        viscosity=prandtl,
        alpha=tuple(-rayleigh * resistance * prandtl * np.array([1, ratio])),
        diffusivity=(1.0, 1 / lewis),
        gravity=(np.sin(tilt), -np.cos(tilt)),
        temperature=walls,
        concentration=walls,
        velocity=dict.fromkeys(("left", "right"), (speed, 0.0)),
    )
    return Case(family, model, float(jump), int(rng.integers(2)))


def draw_space(seed):
    rng = np.random.default_rng([seed, 1])
    flow, order, most, _ = SCHEMES[rng.choice(len(SCHEMES), p=[scheme[-1] for scheme in SCHEMES])]
    n, grading = 2 * int(rng.integers(2, most // 2 + 1)), rng.choice([0, rng.uniform(0.3, 0.9)], p=[0.4, 0.6])
    mesh = jaxdd.rectangle(n, n, grading=grading, diagonal=str(rng.choice(["left", "right", "alternating"])))
    return jaxdd.Space(mesh, order, flow=flow)


@functools.cache
def fine_space(order):
    return jaxdd.Space(jaxdd.rectangle(12, 12, grading=0.92), order, flow="conservative")


def one_roll(x):
    return 1 - x[1] + 0.3 * jnp.cos(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])


def resolved(case, order):
    guess = {"temperature": one_roll, "concentration": one_roll} if case.family == "bottom-heated" else None
    with warnings.catch_warnings(action="ignore", category=jaxdd.AccuracyWarning):
        return jaxdd.solve(fine_space(order), case.on(fine_space(order)), guess=guess)


def results(case, solution):
    """Both scalars' fluxes through the two walls, and their values at the probes."""
    fluxes = [solution.flux(wall) for wall in case.model.temperature]
    return np.array(fluxes), np.array([solution.temperature(PROBES), solution.concentration(PROBES)])


def error(found, right):
    """The worst error of a flux, against that scalar's larger flux, or of a scalar, in the mean square."""
    of_fluxes = abs(found[0] - right[0]) / abs(right[0]).max(0)
    return float(max(of_fluxes.max(), np.sqrt(((found[1] - right[1]) ** 2).mean(1)).max()))


class Trial(NamedTuple):
    family: str
    error: float
    warned: bool


def trials_of(seed, meshes, order):
    """Each solve starts from the reference, so that both are on one branch."""
    case = draw_case(seed)
    reference = resolved(case, order)
    right = results(case, reference)
    for space in map(draw_space, range(meshes * seed, meshes * (seed + 1))):
        with warnings.catch_warnings(record=True, action="always", category=jaxdd.AccuracyWarning) as caught:
            solution = jaxdd.solve(space, case.on(space), guess=reference, throw=False)
        warned = any(warning.category is jaxdd.AccuracyWarning for warning in caught)
        if solution.converged:
            yield Trial(case.family, error(results(case, solution), right), warned)
        else:
            print(f"Model {seed} on {space} did not converge, and so gave no number.")


def report(trials):
    print("| problems | over 5% off | 0.5% to 5% | within 0.5% |\n|---|---|---|---|")
    for family in (*FAMILIES, "all"):
        bands = [[], [], []]
        for trial in trials:
            if family in (trial.family, "all"):
                bands[(trial.error <= WRONG) + (trial.error <= RIGHT)].append(trial.warned)
        print(f"| {family} | " + " | ".join(f"{sum(band)} of {len(band)}" for band in bands) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--models", type=int, default=40)
    parser.add_argument("--meshes", type=int, default=5, help="for each model")
    parser.add_argument("--order", type=int, default=2, help="of the reference")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.models)
    report([trial for seed in seeds for trial in trials_of(seed, options.meshes, options.order)])


if __name__ == "__main__":
    main()
