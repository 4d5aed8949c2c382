"""Darcy flow with one buoyant scalar in NGSolve: the peer for the scheme of Darcy flow.

Raviart-Thomas velocity, discontinuous pressure and a continuous scalar, coupled by Newton's method.

    python darcy_peer.py cavity N K RA GRADING        # heated from the side
    python darcy_peer.py henry N K [INFLOW [DIFFUSION [LONGITUDINAL TRANSVERSE]]]   # in metres and seconds
    python darcy_peer.py elder N K RA DT STEPS        # half of the box
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from chord import LARGE, Chord, start_from
from ngsolve import CF, x, y
from ngsolve_peer import to_ngsolve
from scipy.optimize import brentq


def graded(n, grading=0.0, length=1.0):
    ticks = np.linspace(0, 1, n + 1)
    return length * (ticks - grading * np.sin(2 * np.pi * ticks) / (2 * np.pi))


def grid(xs, ys, rename=lambda name, midpoint: name):
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), -1).reshape(-1, 2)
    index = np.arange(len(points)).reshape(len(xs), -1)
    a, b, c, d = (i.ravel() for i in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]))

    def side(m):
        near = np.isclose([m[0], m[0], m[1], m[1]], [xs[0], xs[-1], ys[0], ys[-1]], rtol=0, atol=1e-9)
        return rename(("left", "right", "bottom", "top")[np.argmax(near)], m)

    return to_ngsolve(points, np.r_[np.c_[a, b, d], np.c_[b, c, d]], side)


class Darcy:
    """γu + ∇p = −α c e_y, div u = 0, ε ∂c/∂t + u·∇c − div(D(u) ∇c) = s(c).

    `pressures` opens boundaries, `inlets` gives the value that entering fluid carries, and the scalar
    keeps its initial values on `fixed`, as the normal velocity does wherever no pressure is given.
    """

    def __init__(
        self,
        mesh,
        k,
        *,
        gamma,
        alpha,
        diffusion,
        fixed,
        pressures=None,
        inlets=None,
        source=None,
        storage=None,
    ):
        pressures, normal = pressures or {}, ng.specialcf.normal(2)
        closed = "|".join(set(mesh.GetBoundaries()) - set(pressures))
        space = ng.FESpace(
            [
                ng.HDiv(mesh, order=k, RT=True, dirichlet=closed),
                ng.L2(mesh, order=k, lowest_order_wb=True),
                ng.H1(mesh, order=k + 1, dirichlet=fixed),
            ]
        )
        self.mesh, self.state, self.earlier = (
            mesh,
            ng.GridFunction(space),
            ng.GridFunction(space.components[2]),
        )
        self.u, self.p, self.c = self.state.components
        (u, p, c), (v, q, psi) = space.TnT()
        transport = u * ng.grad(c) - (source(c) if source else 0)
        if storage is not None:
            transport += storage * (c - self.earlier)
        self.form = ng.BilinearForm(space, condense=True)
        self.form += (
            (gamma * u) * v
            - p * ng.div(v)
            - q * ng.div(u)
            + alpha * c * v[1]
            + transport * psi
            + (diffusion(u) * ng.grad(c)) * ng.grad(psi)
        ).Compile() * ng.dx(bonus_intorder=k + 1)
        for name, pressure in pressures.items():
            self.form += pressure * (v.Trace() * normal) * ng.ds(name, bonus_intorder=2)
        for name, value in (inlets or {}).items():
            outflow = u.Trace() * normal
            self.form += ng.IfPos(outflow, 0, -outflow) * (c - value) * psi * ng.ds(name, bonus_intorder=4)
        self.free, self.newton = ng.BitArray(space.FreeDofs(True)), None
        if not pressures:
            self.free[space.Range(1).start] = False

    def solve(self, tolerance=1e-8, max_steps=25):
        w = self.state.vec
        rhs = w.CreateVector()

        def residual():
            self.form.Apply(w, rhs)
            return rhs

        self.newton = self.newton or Chord(
            self.form, self.free, w, lambda: self.form.AssembleLinearization(w), residual
        )
        if not self.newton.solve(tolerance, max_steps, self.state.space.Range(2)):
            raise RuntimeError("Newton's method failed")

    def flux(self, name):
        """The diffusive inflow through a boundary in `fixed`, from the residual."""
        residual, test = self.state.vec.CreateVector(), ng.GridFunction(self.state.space)
        self.form.Apply(self.state.vec, residual)
        test.components[2].Set(1, definedon=self.mesh.Boundaries(name))
        return ng.InnerProduct(residual, test.vec)


def steady(flow_on, mesh, coarser, parameter, values):
    """Continuation in the parameter, on the coarser mesh if the mesh itself is large."""
    flow = flow_on(mesh)
    first = flow_on(coarser()) if mesh.ne >= LARGE else flow
    for value in values:
        parameter.Set(value)
        first.solve(1e-3)
    if first is not flow:
        start_from(flow.state, first.state)
    flow.solve()
    return flow


def cavity(n, k, rayleigh, grading):
    def square(n):
        return grid(graded(n, grading), graded(n, grading))

    def flow_on(mesh):
        flow = Darcy(mesh, k, gamma=1, alpha=-ra, diffusion=lambda u: 1, fixed="left|right")
        flow.c.Set(0.5 - x)
        return flow

    mesh, start, ra = square(n), time.perf_counter(), ng.Parameter(0)
    stages = max(0, int(np.ceil(np.log(rayleigh / 100) / np.log(3.5))))
    flow = steady(
        flow_on, mesh, lambda: square(n // 4), ra, np.geomspace(min(rayleigh, 100), rayleigh, 1 + stages)
    )
    return {
        "nusselt": flow.flux("left"),
        "unknowns": flow.state.space.ndof,
        "seconds": time.perf_counter() - start,
    }


def henry(
    n, k, inflow=6.6e-5, diffusion=6.6e-6, longitudinal=0.0, transverse=0.0, *, conductivity=0.01, inlet=False
):
    """2 m by 1 m. The sea is held at 1, or only what enters is (`inlet`)."""

    def aquifer(n):
        return grid(graded(2 * n, 0.6, 2.0), graded(n, 0.6))

    def spreading(u):
        speed = ng.sqrt(u * u + (1e-6 * inflow) ** 2)
        return (diffusion + transverse * speed) * ng.Id(2) + (longitudinal - transverse) * ng.OuterProduct(
            u, u
        ) / speed

    def flow_on(mesh):
        flow = Darcy(
            mesh,
            k,
            gamma=1 / conductivity,
            alpha=weight,
            diffusion=spreading,
            pressures={"right": weight * (1 - y)},
            fixed="left" if inlet else "left|right",
            inlets={"right": 1} if inlet else None,
        )
        flow.c.Set((x / 2) ** 8)
        flow.u.Set(CF((inflow, 0)))
        return flow

    mesh, start, weight = aquifer(n), time.perf_counter(), ng.Parameter(0)
    flow = steady(flow_on, mesh, lambda: aquifer(n // 4), weight, np.linspace(0, 0.025, 9))
    toes = [
        brentq(lambda s, c=level: flow.c(mesh(s, 1e-9)) - c, 1e-6, 2 - 1e-6) for level in (0.25, 0.5, 0.75)
    ]
    return {"toes": toes, "salt": ng.Integrate(flow.c, mesh), "seconds": time.perf_counter() - start}


def elder(n, k, rayleigh, dt, steps):
    """2 by 1, with c = 1 on the top for x < 1 and c = 0 on the bottom; backward Euler from c = 0."""
    mesh = grid(
        graded(2 * n, 0, 2.0), graded(n), lambda name, m: "source" if name == "top" and m[0] < 1 else name
    )
    start = time.perf_counter()
    flow = Darcy(
        mesh, k, gamma=1, alpha=rayleigh, diffusion=lambda u: 1, fixed="source|bottom", storage=1 / dt
    )
    flow.c.Set(1, definedon=mesh.Boundaries("source"))
    for _ in range(int(steps)):
        flow.solve()
        flow.earlier.vec.data = flow.c.vec
    return {
        "solute": ng.Integrate(flow.c, mesh),
        "inflow": flow.flux("source"),
        "seconds": time.perf_counter() - start,
    }


if __name__ == "__main__":
    case, n, k, *numbers = sys.argv[1:]
    with ng.TaskManager():
        print(json.dumps(globals()[case](int(n), int(k), *map(float, numbers))))
