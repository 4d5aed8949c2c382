"""The same schemes in NGSolve, on distorted meshes with shuffled numbering and mixed orientation."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from common import cavity, shuffled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.fem.quadrature import cell_rule

if "CI" not in os.environ:
    pytest.importorskip("ngsolve")

import conservative_peer
import ngsolve as ng
import ngsolve_peer


def distorted(dim, n, rng):
    grid = jaxdd.rectangle(n, n) if dim == 2 else jaxdd.box(n, n, n)
    movable = (grid.points > 0) & (grid.points < 1)
    points = grid.points + movable * rng.uniform(-0.15, 0.15, grid.points.shape) / n
    mesh = shuffled(jaxdd.Mesh(points, grid.cells, grid.boundaries))
    signs = np.linalg.det(mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]])
    assert signs.min() < 0 < signs.max()
    return mesh


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "order"), [(2, 0), (2, 1), (2, 2), (3, 0), (3, 1), (3, 2)])
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_fluxes_and_probes_equal_ngsolves(dim, order, monkeypatch):
    monkeypatch.setattr(ngsolve_peer, "SOLVER", "umfpack")
    rng, kappa = np.random.default_rng(dim), (0.4, 0.05, 0.3)
    mesh = distorted(dim, 6 if dim == 2 else 3 - order // 2, rng)
    model = cavity(viscosity=lambda phi: 1 + 0.5 * phi[0] - 0.2 * phi[1], stabilization=kappa)
    solution = jaxdd.solve(jaxdd.Space(mesh, order), model)

    peer_mesh = ngsolve_peer.to_ngsolve(np.array(mesh.points), np.array(mesh.cells), ngsolve_peer.side_name)
    peer = ngsolve_peer.Scheme(
        peer_mesh,
        order,
        nu=lambda phi: 1 + 0.5 * phi[0] - 0.2 * phi[1],
        gamma=10.0,
        alpha=ng.CF((-1e3, -3e2)),
        diffusivity=(1, 0.5),
        kappa=kappa,
        bonus=order + 3,
    )
    strain, stress, velocity, scalars = peer.state.components
    scalars.Set(ng.CF((0.5 - ng.x, 0.5 - ng.x)))
    assert peer.solve(tolerance=1e-14)
    kinetic = ng.Integrate(velocity * velocity, peer_mesh, order=2 * order + 2)
    pressure = (kinetic - ng.Trace(stress) - velocity * velocity) / dim

    assert_allclose(solution.flux("left"), peer.wall_flux("Dhot"), rtol=1e-8)
    assert_allclose(solution.flux("right"), peer.wall_flux("Dcold"), rtol=1e-8)
    probes = rng.uniform(0, 1, (20, dim))
    fields = {"strain": strain, "stress": stress, "velocity": velocity, "pressure": pressure}
    for name, field in (fields | {"temperature": scalars[0], "concentration": scalars[1]}).items():
        expected = np.array([field(peer_mesh(*point)) for point in probes]).ravel()
        assert_allclose(jnp.ravel(getattr(solution, name)(probes)), expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize(
    ("flow", "dim", "order"),
    [
        *(("conservative", 2, order) for order in range(5)),
        *(("conservative", 3, order) for order in (0, 1)),
        *(("darcy", 2, order) for order in (0, 1, 4)),
        ("darcy", 3, 1),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_the_conservative_schemes_equal_ngsolves(flow, dim, order):
    rng = np.random.default_rng(dim)
    mesh = distorted(dim, 6 - order if dim == 2 else 3 - order, rng)
    nu = None if flow == "darcy" else lambda phi: 1 + 0.5 * phi[0] - 0.2 * phi[1]
    model = cavity(viscosity=nu, gamma=40.0)
    solution = jaxdd.solve(jaxdd.Space(mesh, order, flow=flow), model)

    peer_mesh = ngsolve_peer.to_ngsolve(np.array(mesh.points), np.array(mesh.cells), ngsolve_peer.side_name)
    rule = cell_rule(dim - 1, 3 * (order + 1))
    peer = conservative_peer.Conservative(
        peer_mesh, order, nu=nu, gamma=40.0, alpha=model.alpha, diffusivity=model.diffusivity, facet_rule=rule
    )
    velocity, pressure, _, scalars, *_ = peer.state.components
    scalars.Set(ng.CF((0.5 - ng.x, 0.5 - ng.x)))
    assert peer.solve()

    assert_allclose(solution.flux("left"), peer.wall_flux("Dhot"), rtol=1e-7)
    assert_allclose(solution.flux("right"), peer.wall_flux("Dcold"), rtol=1e-7)
    probes = rng.uniform(0, 1, (20, dim))
    fields = {"velocity": velocity, "pressure": pressure - ng.Integrate(pressure, peer_mesh)}
    for name, field in (fields | {"temperature": scalars[0], "concentration": scalars[1]}).items():
        expected = np.array([field(peer_mesh(*point)) for point in probes]).ravel()
        assert_allclose(jnp.ravel(getattr(solution, name)(probes)), expected, atol=1e-7 * abs(expected).max())
