"""What all solvers ask of iterative refinement, x ← x + M⁻¹(b − Ax), with an approximate inverse M⁻¹."""

import numpy as np

from jaxdd.linear.blocks import Block, Operator, Vector

ROUNDS = 4  # the most corrections of one solution
# Backward errors, which are residuals relative to the terms of their equations: no round can improve on the
# first, and a solution that leaves the second is rejected.
ROUNDING, UNUSABLE = 1e-14, 1e-9
# A matrix whose solutions have a larger relative error cannot be told from a singular one.
LEAST_ACCURACY = 1e-3


def contracts(rate: float, matrix: Block, inverse: Operator, steps: int = 2) -> bool:
    """Whether each step of refinement shrinks a random error to less than `rate` times its size."""
    error = random_vector(matrix.shape[0])
    for _ in range(steps):
        before, error = error, error - inverse(matrix @ error)
        left = np.sqrt(np.square(error).sum() / np.square(before).sum())
        if not 1e-4 * rate < left < rate:  # so small a remainder can hide no slow mode
            break
    return bool(left < rate)


def random_vector(size: int) -> Vector:
    """Always the same, so that runs can be repeated."""
    return np.random.default_rng(0).uniform(-1, 1, size)
