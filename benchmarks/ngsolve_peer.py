"""The semi-augmented mixed-primal scheme in NGSolve: an independent oracle and the speed peer.

Written the way a practised NGSolve user would: explicit Jacobian, static condensation, one
pinned stress unknown in place of the dense multiplier, PARDISO where MKL is installed.

    python ngsolve_peer.py example1 N K        # errors of table 1 on an N x N grid
    python ngsolve_peer.py example2 N K        # table 2, N cells per unit length
    python ngsolve_peer.py cube N K            # a manufactured 3D solution
    python ngsolve_peer.py cavity N K RA DA LE BUOYANCY_RATIO [PR [GRADING [DIM]]]
    python ngsolve_peer.py example3 N K        # 25 backward Euler steps of the paper's Example 3
    python ngsolve_peer.py sweep N K MEMBERS   # warm-started porous cavities from Ra = 1e4 to 1e5
"""

import functools
import json
import sys
import time

import netgen.meshing
import ngsolve as ng
import numpy as np
from chord import LARGE, SOLVER, Chord, start_from
from ngsolve import CF, InnerProduct, OuterProduct, Trace, cos, exp, pi, sin, x, y, z


def to_ngsolve(points, cells, name_of):
    """Mesh from arrays; `name_of(midpoint)` names each boundary facet."""
    dim = points.shape[1]
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.c_[points, np.zeros((len(points), 3 - dim))])
    mesh.AddElements(dim=dim, index=mesh.AddRegion("all", dim=dim), data=cells.astype("i4"), base=0)
    facets = np.concatenate([np.delete(cells, i, 1) for i in range(dim + 1)])
    opposite = np.concatenate([cells[:, i] for i in range(dim + 1)])
    _, first, count = np.unique(np.sort(facets, 1), axis=0, return_index=True, return_counts=True)
    facets, opposite = facets[first[count == 1]], opposite[first[count == 1]]
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    outward = points[facets[:, :1]] - points[opposite][:, None]
    flip = np.linalg.det(np.concatenate([outward, edges], 1)) < 0
    facets[flip, :2] = facets[flip, 1::-1]
    names = np.array([name_of(m) for m in points[facets].mean(1)])
    for name in sorted(set(names)):
        index = mesh.AddRegion(str(name), dim=dim - 1)
        mesh.AddElements(dim=dim - 1, index=index, data=facets[names == name].astype("i4"), base=0)
    return ng.Mesh(mesh)


def square_grid(ticks, keep=None):
    """Squares cut from upper left to lower right, as in the published tables."""
    points = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), -1).reshape(-1, 2)
    index = np.arange(len(points)).reshape(len(ticks), -1)
    a, b, c, d = (i.ravel() for i in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]))
    cells = np.r_[np.c_[a, b, d], np.c_[b, c, d]]
    if keep:
        cells = cells[keep(*points[cells].mean(1).T)]
        used, renumbered = np.unique(cells, return_inverse=True)
        points, cells = points[used], renumbered.reshape(cells.shape)
    return points, cells


def cube_grid(ticks):
    """Cubes cut into the six tetrahedra around their main diagonal."""
    n = len(ticks)
    points = np.stack(np.meshgrid(ticks, ticks, ticks, indexing="ij"), -1).reshape(-1, 3)
    corner = np.arange(n**3).reshape(n, n, n)[:-1, :-1, :-1].ravel()
    steps = [(a, b) for a in (n * n, n, 1) for b in (n * n, n, 1) if a != b]
    return points, np.concatenate([corner[:, None] + [0, a, a + b, n * n + n + 1] for a, b in steps])


def div(m):
    return ng.div(m).Reshape((m.dims[0],))


def sym(m):
    return (m + m.trans) / 2


def skew(m):
    return (m - m.trans) / 2


def dev(m):
    return m - Trace(m) / m.dims[0] * ng.Id(m.dims[0])


def exact_grad(v, dim):
    return CF(tuple(v[i].Diff(c) for i in range(v.dim) for c in (x, y, z)[:dim]), dims=(v.dim, dim))


def exact_div(m):
    rows, dim = m.dims
    return CF(tuple(sum(m[i, j].Diff((x, y, z)[j]) for j in range(dim)) for i in range(rows)))


class Scheme:
    """Newton's method on the coupled system. Scalars are prescribed on boundaries named D*."""

    def __init__(
        self,
        mesh,
        k,
        *,
        nu,
        gamma,
        alpha,
        diffusivity,
        kappa,
        force=None,
        source=None,
        wall_velocity=None,
        flux=None,
        dt=None,
        bonus=0,
    ):
        dim = mesh.dim
        self.mesh, self.k = mesh, k
        self.space = space = ng.FESpace(
            [
                ng.MatrixValued(ng.L2(mesh, order=k, lowest_order_wb=False), symmetric=True, deviatoric=True),
                ng.VectorValued(ng.HDiv(mesh, order=k, RT=True), dim),
                ng.VectorH1(mesh, order=k + 1, dirichlet=".*"),
                ng.VectorValued(ng.H1(mesh, order=k + 1, dirichlet="D.*"), 2),
            ]
        )
        self.state, self.previous = ng.GridFunction(space), ng.GridFunction(space)
        identity = ng.GridFunction(space)
        identity.components[1].Set(ng.Id(dim))
        self.identity = identity.vec
        self.free = ng.BitArray(space.FreeDofs(True))
        self.free[int(np.argmax(np.abs(identity.vec.FV().NumPy()) * np.array(list(self.free))))] = False
        self.newton = None

        k1, k2, k3 = kappa
        rate = 0 if dt is None else 1 / dt
        self.K = K = CF((diffusivity[0], 0, 0, diffusivity[1]), dims=(2, 2))
        g = CF((0,) * (dim - 1) + (-1,))
        (dt_, ds_, du, dphi), (r, tau, v, psi) = space.TnT()
        t, s, u, phi = self.state.components
        grad, dx = ng.Grad, ng.dx(bonus_intorder=bonus)
        pair = [phi[i].MakeVariable() for i in range(2)]
        dnu = CF(tuple(nu(pair).Diff(component) for component in pair))

        def weak(t, s, u, phi, law, advection):
            """Everything that is linear in the four fields; `law` and `advection` hold the rest."""
            return (
                InnerProduct(law - dev(s), r - k3 * dev(tau))
                + InnerProduct(t + skew(grad(u)), tau)
                + u * div(tau)
                + ((gamma + rate) * u - div(s) - (alpha * phi) * g) * (v - k2 * div(tau))
                - InnerProduct(s, skew(grad(v)))
                + k1 * InnerProduct(sym(grad(u)) - t, sym(grad(v)))
                + InnerProduct(K * grad(phi), grad(psi))
                + (rate * phi + advection) * psi
            )

        law = 2 * nu(phi) * dt_ + 2 * (dnu * dphi) * t - dev(OuterProduct(du, u) + OuterProduct(u, du))
        self.jacobian = ng.BilinearForm(space, condense=True)
        self.jacobian += weak(dt_, ds_, du, dphi, law, grad(dphi) * u + grad(phi) * du).Compile() * dx
        self.residual = ng.LinearForm(space)
        law = 2 * nu(phi) * t - dev(OuterProduct(u, u))
        self.residual += weak(t, s, u, phi, law, grad(phi) * u).Compile() * dx

        self.load = ng.LinearForm(space)
        normal, fine = ng.specialcf.normal(dim), {"bonus_intorder": 4}
        if force is not None:
            self.load += (force * (v - k2 * div(tau)) + source * psi).Compile() * ng.dx(**fine)
            self.load += ((tau * normal) * wall_velocity) * ng.ds(skeleton=True, **fine)
            self.load += ((flux * normal) * psi) * ng.ds("N.*", **fine)
        if rate:
            _, _, old_u, old_phi = self.previous.components
            self.load += rate * (old_u * (v - k2 * div(tau)) + old_phi * psi) * dx

    def solve(self, tolerance=1e-8, max_steps=25):
        """Returns the number of Newton steps, or None where the iteration fails."""
        self.load.Assemble()
        self.newton = self.newton or Chord(
            self.jacobian,
            self.free,
            self.state.vec,
            self.jacobian.Assemble,
            lambda: self.residual.Assemble().vec - self.load.vec,
        )
        if count := self.newton.solve(tolerance, max_steps):
            mean = ng.Integrate(Trace(self.state.components[1]), self.mesh, order=self.k + 1)
            self.state.vec.data -= mean / (self.mesh.dim * ng.Integrate(1, self.mesh)) * self.identity
        return count

    def wall_flux(self, boundary):
        """Diffusive inflow of both scalars through a Dirichlet boundary, from the residual."""
        residual, fluxes = self.residual.Assemble().vec - self.load.vec, []
        for unit in ((1, 0), (0, 1)):
            test = ng.GridFunction(self.space)
            test.components[3].Set(CF(unit), definedon=self.mesh.Boundaries(boundary))
            fluxes.append(InnerProduct(residual.Evaluate(), test.vec))
        return fluxes


def with_walls(scheme, u, phi):
    _, _, uh, phih = scheme.state.components
    uh.Set(u, definedon=scheme.mesh.Boundaries(".*"), dual=True)
    phih.Set(phi, definedon=scheme.mesh.Boundaries("D.*"), dual=True)
    return scheme


def conduct(scheme):
    """Extend the scalars from their walls."""
    phi = scheme.state.components[3]
    trial, test = map(ng.Grad, phi.space.TnT())
    diffusion = ng.BilinearForm(InnerProduct(trial, test) * ng.dx).Assemble().mat
    phi.vec.data -= diffusion.Inverse(phi.space.FreeDofs(), inverse="sparsecholesky") * (diffusion * phi.vec)


def manufactured(mesh, k, nu, gamma, alpha, diffusivity, u, p, phi, bounds=(1, 2), coarser=None):
    dim, mean = mesh.dim, lambda f: ng.Integrate(f, mesh, order=12) / ng.Integrate(1, mesh)
    p = p - mean(p)
    grad_u, grad_phi = exact_grad(u, dim), exact_grad(phi, dim)
    t = sym(grad_u)
    s = 2 * nu(phi) * t - OuterProduct(u, u) - (p - mean(u * u) / dim) * ng.Id(dim)
    flux = CF((diffusivity[0], 0, 0, diffusivity[1]), dims=(2, 2)) * grad_phi
    start = time.perf_counter()
    on = functools.partial(
        Scheme,
        k=k,
        nu=nu,
        gamma=gamma,
        alpha=CF(alpha),
        diffusivity=diffusivity,
        kappa=(bounds[0] / 2, 1 / gamma, bounds[0] / (2 * bounds[1] ** 2)),
        force=gamma * u - exact_div(s) - (CF(alpha) * phi) * CF((0,) * (dim - 1) + (-1,)),
        source=grad_phi * u - exact_div(flux),
        wall_velocity=u,
        flux=flux,
        bonus=2,
    )
    scheme = with_walls(on(mesh), u, phi)
    if coarser is None:
        conduct(scheme)
    else:
        coarse = with_walls(on(coarser), u, phi)
        conduct(coarse)
        coarse.solve(1e-2)
        start_from(scheme.state, coarse.state)
    th, sh, uh, phih = scheme.state.components
    steps = scheme.solve()
    seconds = time.perf_counter() - start

    def norm(*errors):
        return float(
            np.sqrt(sum(ng.Integrate(InnerProduct(e, e).Compile(), mesh, order=2 * k + 8) for e in errors))
        )

    ph = (mean(uh * uh) - Trace(sh) - uh * uh) / dim
    return {
        "unknowns": scheme.space.ndof + 1,
        "newton_steps": steps,
        "seconds": seconds,
        "solver": SOLVER,
        "strain": norm(th - t),
        "stress": norm(sh - s, div(sh) - exact_div(s)),
        "velocity": norm(uh - u, ng.Grad(uh) - grad_u),
        "scalars": norm(phih - phi, ng.Grad(phih) - grad_phi),
        "pressure": norm(ph - p),
    }


def example1(n, k):
    def grid(n):
        return to_ngsolve(
            *square_grid(np.linspace(0, 1, n + 1)), lambda m: "D" if min(m[1], 1 - m[1]) < 1e-9 else "N"
        )

    mesh = grid(n)
    u = CF((-(sin(2 * pi * x) ** 2) * sin(4 * pi * y), sin(4 * pi * x) * sin(2 * pi * y) ** 2))
    return manufactured(
        mesh,
        k,
        lambda f: 1 / (1 + f[0] * f[0] + f[1] * f[1]),
        0.1,
        (0.5, 1.5),
        (2, 2),
        u,
        cos(x) * cos(y),
        CF((x * y, exp(x + y))),
        coarser=grid(n // 4) if mesh.ne >= LARGE else None,
    )


def example2(n, k):
    grid = square_grid(np.linspace(-1, 1, 2 * n + 1), keep=lambda a, b: (a < 0) | (b < 0))
    mesh = to_ngsolve(*grid, lambda m: "N" if m.min() > -1e-9 else "D")
    phi = CF((exp(-x * x - y * y), exp(-x * y)))
    return manufactured(
        mesh,
        k,
        lambda f: 1 + exp(-f[0] * f[0]),
        1e-3,
        (1, 0.5),
        (1, 2),
        CF((y * y, -x * x)),
        (x * x + y * y) ** (1 / 3),
        phi,
    )


def cube(n, k):
    mesh = to_ngsolve(
        *cube_grid(np.linspace(0, 1, n + 1)), lambda m: "D" if min(m[2], 1 - m[2]) < 1e-9 else "N"
    )
    (sx, sy, sz), (cx, cy, cz) = ([f(pi * c) for c in (x, y, z)] for f in (sin, cos))
    u, phi = CF((sx * cy * cz, -2 * cx * sy * cz, cx * cy * sz)), CF((x * y * z, exp(x - y + z / 2)))
    return manufactured(
        mesh, k, lambda f: 1 + exp(-f[0] * f[0]), 1.0, (1, 0.5), (1, 2), u, sin(x + y + z), phi
    )


def side_heated_box(n, grading=0.0, dim=2):
    ticks = np.linspace(0, 1, n + 1)
    ticks = ticks - grading * np.sin(2 * np.pi * ticks) / (2 * np.pi)
    grid = square_grid(ticks) if int(dim) == 2 else cube_grid(ticks)
    return to_ngsolve(*grid, side_name)


def side_name(midpoint):
    return "Dhot" if midpoint[0] < 1e-9 else "Dcold" if midpoint[0] > 1 - 1e-9 else "N"


def cavity_scheme(mesh, k, darcy, lewis, ratio, prandtl):
    """Velocity in units of diffusivity / length. Returns the scheme, at conduction, and its Ra."""
    gamma, ra = prandtl / darcy, ng.Parameter(0)
    scheme = Scheme(
        mesh,
        k,
        nu=lambda f: prandtl + 0 * f[0],
        gamma=gamma,
        alpha=-ra * prandtl * CF((1, ratio)),
        diffusivity=(1, 1 / lewis),
        bonus=k + 1,
        kappa=(prandtl / 2, 1 / (gamma + prandtl), 1 / (2 * prandtl)),
    )
    scheme.state.components[3].Set(CF((0.5 - x, 0.5 - x)))
    return scheme, ra


def raise_rayleigh(scheme, ra, rayleigh, trial, tolerance):
    """Continuation from conduction, beginning with `trial`. Returns the number of Newton steps."""
    saved, reached, steps = scheme.state.vec.CreateVector(), 0.0, 0
    while reached < rayleigh:
        saved.data = scheme.state.vec
        ra.Set(trial)
        count = scheme.solve(tolerance, max_steps=10)
        steps += count or 10
        if count:
            reached, trial = trial, min(rayleigh, trial * (5 if count < 12 else 2.5))
        elif steps > 400:
            raise RuntimeError(f"Newton's method failed beyond Ra = {reached}")
        else:
            scheme.state.vec.data, trial = saved, reached + (trial - reached) / 3
    return steps


def cavity(n, k, rayleigh, darcy, lewis, ratio, prandtl=0.71, grading=0.0, dim=2):
    """Side-heated unit box, with continuation in Ra. DA = inf is a clear fluid."""
    mesh, start = side_heated_box(n, grading, dim), time.perf_counter()
    scheme, ra = cavity_scheme(mesh, k, darcy, lewis, ratio, prandtl)
    first = min(rayleigh, 1e4 + 20 / darcy)
    if mesh.ne >= LARGE:
        coarse, its_ra = cavity_scheme(
            side_heated_box(max(n // 4, 3), grading, dim), k, darcy, lewis, ratio, prandtl
        )
        raise_rayleigh(coarse, its_ra, rayleigh, first, 1e-2)
        start_from(scheme.state, coarse.state)
        first = rayleigh
    steps = raise_rayleigh(scheme, ra, rayleigh, first, 1e-8)
    (heat, mass), cold = scheme.wall_flux("Dhot"), scheme.wall_flux("Dcold")
    return {
        "unknowns": scheme.space.ndof + 1,
        "newton_steps": steps,
        "seconds": time.perf_counter() - start,
        "nusselt": heat,
        "sherwood": mass * lewis,
        "nusselt_cold": -cold[0],
        "sherwood_cold": -cold[1] * lewis,
    }


def sweep(n, k, members):
    mesh, start, steps = side_heated_box(n, 0.6), time.perf_counter(), 0
    scheme, ra = cavity_scheme(mesh, k, darcy=1e-2, lewis=2, ratio=0.3, prandtl=1)
    for rayleigh in np.logspace(4, 5, int(members)):
        ra.Set(rayleigh)
        steps += scheme.solve()
        heat, _ = scheme.wall_flux("Dhot")
    return {"newton_steps": steps, "seconds": time.perf_counter() - start, "nusselt": heat}


def example3(n, k):
    mesh, start, steps = side_heated_box(n), time.perf_counter(), 0
    nu, gamma, dt = 1e-2, 1e-3, 1 / 50
    scheme = Scheme(
        mesh,
        k,
        nu=lambda f: nu + 0 * f[0],
        gamma=gamma,
        alpha=CF((1, 10)),
        diffusivity=(1, 0.1),
        dt=dt,
        kappa=(nu / 2, 1 / (gamma + 1 / dt + nu), 1 / (2 * nu)),
        bonus=k + 1,
    )
    (_, _, u, phi), (_, _, old_u, old_phi) = scheme.state.components, scheme.previous.components
    old_u.Set(CF((sin(pi * x) ** 2 * sin(2 * pi * y), -sin(2 * pi * x) * sin(pi * y) ** 2)), dual=True)
    old_phi.Set(CF((exp(x + y), exp(x - y))), dual=True)
    u.vec.data = old_u.vec
    phi.Set(CF((1 - 2 * x, 1 - 2 * x)))
    for _ in range(25):
        steps += scheme.solve()
        heat, _ = scheme.wall_flux("Dhot")
        scheme.previous.vec.data = scheme.state.vec
    return {"newton_steps": steps, "seconds": time.perf_counter() - start, "nusselt": heat}


if __name__ == "__main__":
    case, n, k, *numbers = sys.argv[1:]
    with ng.TaskManager():
        print(json.dumps(globals()[case](int(n), int(k), *map(float, numbers))))
