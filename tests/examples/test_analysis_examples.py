import adaptive
import numpy as np
import oscillatory_onset
import porous_layer
import pytest


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_a_simulation_confirms_the_oscillatory_eigenvalue():
    critical, leading, simulated = oscillatory_onset.main(["--n", "4", "--steps", "80"])
    assert critical == pytest.approx(12533, rel=0.02) and leading.real > 0
    assert simulated.real == pytest.approx(leading.real, rel=0.03)
    assert simulated.imag == pytest.approx(leading.imag, rel=0.005)


@pytest.mark.slow
def test_the_flow_beside_a_porous_layer_is_the_exact_parallel_flow():
    errors, _ = porous_layer.main([])
    assert max(errors.values()) < 0.003


@pytest.mark.slow
def test_the_adaptive_example_runs(tmp_path):
    with pytest.warns(UserWarning, match="Raise max_unknowns"):
        (row,) = adaptive.main(["cavity", "--n", "4", "--max-unknowns", "900"])
    assert 0.3 < row["Nu error"] / (3.103 - row["Nu"]) < 1.5
    assert (tmp_path / "adaptive_cavity.png").exists()


@pytest.mark.slow
def test_adaptivity_restores_the_optimal_rate_at_a_singular_corner():
    rows = adaptive.main(["corner"])
    unknowns, errors, ratios = np.array([[row[key] for row in rows] for key in ("unknowns", "e(σ)", "ratio")])
    assert np.polyfit(np.log(unknowns[-4:]), np.log(errors[-4:]), 1)[0] < -0.9
    assert ratios.max() < 2 * ratios.min()


@pytest.mark.slow
def test_adaptivity_settles_the_darcy_cavity():
    *_, before, last = adaptive.main(["cavity"])
    assert last["Nu"] == pytest.approx(3.103, rel=0.005)
    assert last["Sh"] == pytest.approx(float(before["Sh"]), rel=0.005)
    assert last["Sh"] == pytest.approx(13.36, rel=0.01)


@pytest.mark.slow
def test_the_porous_layer_matches_taylor_hood_elements():
    solution = porous_layer.solve_cavity(24, 2, height=1.0, rayleigh=1e6)
    np.testing.assert_allclose(solution.flux("left"), taylor_hood_inflow(24, rayleigh=1e6), rtol=2e-3)


def taylor_hood_inflow(n, rayleigh):
    """The same cavity in velocity and pressure, with NGSolve's cubic elements on quadrilaterals."""
    ng = pytest.importorskip("ngsolve")
    from ngsolve.meshes import MakeStructured2DMesh

    mesh = MakeStructured2DMesh(
        nx=n,
        ny=n,
        mapping=lambda x, y: (porous_layer.crowded(x), y - 0.7 * np.sin(2 * np.pi * y) / (2 * np.pi)),
    )
    scalar = ng.H1(mesh, order=3, dirichlet="left|right")
    space = ng.VectorH1(mesh, order=3, dirichlet=".*") * ng.H1(mesh, order=2) * scalar * scalar
    (u, p, heat, salt), (v, q, a, b) = space.TnT()
    gamma, lift, grad = ng.IfPos(ng.x - 0.5, 0, porous_layer.GAMMA), ng.Parameter(0), ng.Grad
    form = ng.BilinearForm(space, condense=True)
    form += (
        (gamma * u + grad(u) * u) * v
        + ng.InnerProduct(grad(u) + grad(u).trans, grad(v))
        - (p * ng.div(v) + q * ng.div(u) + 1e-12 * p * q)
        - lift * (heat + porous_layer.RATIO * salt) * v[1]
        + grad(heat) * (grad(a) + a * u)
        + grad(salt) * (grad(b) / porous_layer.LEWIS + b * u)
    ).Compile() * ng.dx(bonus_intorder=2)
    state, wall = ng.GridFunction(space), ng.GridFunction(scalar)
    for field in state.components[2:]:
        field.Set(0.5 - ng.x)
    for value in (rayleigh / 25, rayleigh / 5, rayleigh):
        lift.Set(value)
        failed, _ = ng.solvers.Newton(form, state, maxerr=1e-4, printing=False)
    assert not failed
    wall.Set(1, definedon=mesh.Boundaries("left"))
    u, _, heat, salt = state.components
    return [
        ng.Integrate(grad(field) * (k * grad(wall) + wall * u), mesh, order=10)
        for field, k in ((heat, 1), (salt, 1 / porous_layer.LEWIS))
    ]
