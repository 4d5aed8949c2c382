"""A model of the coupled Jacobian: four linear fields on a square, of which two stand for the flow."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxdd.linear.interface import Matrix, Pattern
from jaxdd.mesh import rectangle


class Coupled:
    def __init__(self, n):
        mesh = rectangle(n, n, grading=0.4)
        points, cells = np.asarray(mesh.points), np.asarray(mesh.cells, np.int64)
        unknowns = np.hstack([cells + k * len(points) for k in range(4)])
        components = np.repeat(np.arange(4), 3)
        self.pattern = Pattern(unknowns, points[cells].mean(1), components, components // 2)
        self.size, self.family = 4 * len(points), np.repeat([0, 0, 1, 2], len(points))
        self.on_wall = np.tile(points[:, 0] == 0, 4)
        corners = np.concatenate([np.ones((len(cells), 3, 1)), points[cells]], axis=2)
        gradients, area = np.linalg.inv(corners)[:, 1:], abs(np.linalg.det(corners))[:, None, None] / 2
        self.laplace = area * gradients.mT @ gradients
        self.mass, self.drift = area * (1 + np.eye(3)) / 12, area / 3 * gradients[:, [0, 0, 0]]

    def matrix(self, coupling=1.0, wind=5.0, stiffness=1.0, contrast=1.0, leak=None, units=(1, 1)):
        """With `leak`, nothing else fixes the level of the flow. `units` are those of the scalars."""
        varying = contrast ** np.random.default_rng(0).random((len(self.mass), 1, 1))
        flow = stiffness * varying * self.laplace + (leak or 0.0) * self.mass
        scalar, zero, pull = self.laplace + wind * self.drift, 0 * flow, 3 * coupling * self.mass
        push = 2 * coupling * self.drift
        cells = np.block(
            [
                [flow, 0.3 * flow, push.mT, -push.mT / 2],
                [0.3 * flow, flow, zero, push.mT],
                [-push, zero, scalar + pull, zero],
                [push, -push, zero, 0.1 * scalar + pull],
            ]
        )
        unknowns, unit = self.pattern.unknowns, np.array([1, 1, *units])[self.pattern.components]
        fixed = self.on_wall & ((self.family > 0) | (leak is None))
        scaling = abs(np.bincount(unknowns.ravel(), np.einsum("cii->ci", cells).ravel())) ** -0.5
        cells = (unit * scaling[unknowns])[:, :, None] * cells * (scaling[unknowns] / unit)[:, None]
        identity = np.eye(12) / np.bincount(unknowns.ravel())[unknowns][:, None]
        return Matrix(np.where(fixed[unknowns, None], identity, cells), scaling, fixed)

    def sparse(self, matrix):
        rows, columns = np.broadcast_arrays(self.pattern.unknowns[:, :, None], self.pattern.unknowns[:, None])
        return scipy.sparse.coo_array((matrix.cells.ravel(), (rows.ravel(), columns.ravel()))).tocsc()

    def case(self, transpose=False, units=(1, 1), **changes):
        """Two right-hand sides, the second for one scalar alone, and their solutions by pivoted LU."""
        rhs = np.random.default_rng(1).random((2, self.size))
        rhs[1] *= self.family == 1
        factor = scipy.sparse.linalg.splu(self.sparse(self.matrix(**changes)))
        unit = np.array([1.0, *units])[self.family] ** (-1 if transpose else 1)
        return unit * rhs, unit * factor.solve(rhs.T, "T" if transpose else "N").T

    def error(self, actual, expected):
        """The largest error of any family, relative to that family's size."""
        masks = self.family == np.arange(3)[:, None, None]
        return (
            np.linalg.norm(masks * (actual - expected), axis=2) / np.linalg.norm(masks * expected, axis=2)
        ).max()
