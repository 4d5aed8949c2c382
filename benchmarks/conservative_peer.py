"""The conservative and the Darcy scheme in NGSolve: an independent oracle, written to be read.

The walls are at rest. Both scalars are prescribed on the boundaries named D*, and insulated elsewhere.
"""

import ngsolve as ng
from ngsolve import Grad, InnerProduct, OuterProduct
from ngsolve_peer import sym


class Conservative:
    """`nu` is a function of the pair of scalars, or None for Darcy flow.

    Upwinding is no polynomial, so its integral depends on `facet_rule`, the points and weights on a facet.
    """

    def __init__(self, mesh, k, *, nu, gamma, alpha, diffusivity, facet_rule):
        dim = mesh.dim
        spaces = [
            ng.VectorL2(mesh, order=k + 1),
            ng.L2(mesh, order=k, lowest_order_wb=False),
            ng.FacetFESpace(mesh, order=k + 1),
            ng.H1(mesh, order=k + 1, dirichlet="D.*") ** 2,
            *([ng.TangentialFacetFESpace(mesh, order=k + 1, dirichlet=".*")] if nu else []),
        ]
        space = ng.FESpace(spaces)
        (u, p, p_facet, phi, *u_facet), (v, q, q_facet, psi, *v_facet) = space.TnT()
        n, h = ng.specialcf.normal(dim), ng.specialcf.mesh_size
        conductivity = ng.CF((diffusivity[0], 0, 0, diffusivity[1]), dims=(2, 2))

        inside = gamma * u * v - p * ng.div(v) - q * ng.div(u) + (ng.CF(alpha) * phi) * v[dim - 1]
        inside += (Grad(phi) * u) * psi + InnerProduct(conductivity * Grad(phi), Grad(psi))
        around = p_facet * (v * n) + q_facet * (u * n)
        if nu:
            slip, test_slip = (w - (w * n) * n for w in (u - u_facet[0], v - v_facet[0]))
            shear, test_shear, penalty = sym(Grad(u)) * n, sym(Grad(v)) * n, 2 * (k + 2) ** 2 / h
            inside += 2 * nu(phi) * InnerProduct(sym(Grad(u)), Grad(v))
            inside += InnerProduct(Grad(u), OuterProduct(v, u))
            around += 2 * nu(phi) * (penalty * slip * test_slip - shear * test_slip - test_shear * slip)
            around += ng.IfPos(u * n, -(u * n) * slip * v_facet[0], -(u * n) * slip * v)

        points, weights = facet_rule
        rule = ng.IntegrationRule([tuple(x) for x in points.tolist()], (weights / (dim - 1)).tolist())
        self.form = ng.BilinearForm(space, condense=True)
        self.form += inside.Compile() * ng.dx(bonus_intorder=k + 3)
        self.form += around.Compile() * ng.dx(
            element_boundary=True, intrules={ng.SEGM if dim == 2 else ng.TRIG: rule}
        )
        self.mesh, self.state = mesh, ng.GridFunction(space)
        self.free = ng.BitArray(space.FreeDofs(True))
        self.free[space.Range(2).start] = False  # the level of the pressure

    def solve(self, tolerance=1e-11, steps=25):
        """Newton's method from the present state. Returns whether it converged."""
        form, state = self.form, self.state.vec
        rhs, step = state.CreateVector(), state.CreateVector()
        for _ in range(steps):
            form.Apply(state, rhs)
            form.AssembleLinearization(state)
            rhs.data += form.harmonic_extension_trans * rhs
            step.data = form.mat.Inverse(self.free, inverse="umfpack") * rhs
            step.data += form.harmonic_extension * step
            step.data += form.inner_solve * rhs
            state.data -= step
            if ng.Norm(step) < tolerance * ng.Norm(state):
                return True
        return False

    def wall_flux(self, name):
        """The inflow of both scalars, from the residual."""
        residual, fluxes = self.state.vec.CreateVector(), []
        self.form.Apply(self.state.vec, residual)
        for unit in ((1, 0), (0, 1)):
            test = ng.GridFunction(self.state.space)
            test.components[3].Set(ng.CF(unit), definedon=self.mesh.Boundaries(name))
            fluxes.append(ng.InnerProduct(residual, test.vec))
        return fluxes
