"""Convection warms a porous block, JAX-FEM finds how it bends, and one gradient passes through both.

python examples/thermoelastic.py

Needs `pip install 'jaxdd[jax-fem]'`. The block is in plane strain, clamped at its foot, and free of stress
at temperature zero. Displacements are in units of its height times the thermal strain of one degree.
"""

import argparse
import logging

import jax
import jax.numpy as jnp
import numpy as np
from jax_fem.problem import Problem

import jaxdd
from jaxdd.jax_fem import from_nodes, location, to_mesh

PARAMETERS = {"gamma": 100.0, "hot temperature": 1.0, "Poisson's ratio": 0.3}
ORDER = "quadrature_order" if hasattr(Problem, "quadrature_order") else "gauss_order"  # up to JAX-FEM 0.0.11


class Thermoelastic(Problem):
    def get_tensor_map(self):
        def stress(gradient, temperature, poisson):
            """Hooke's law, over twice the shear modulus."""
            strain = (gradient + gradient.T) / 2
            pressure = ((1 + poisson) * temperature - poisson * jnp.trace(strain)) / (1 - 2 * poisson)
            return strain - pressure * jnp.eye(2)

        return stress


def equilibrium(problem, internal_vars):
    """Solve the problem's linear residual, with zero on its Dirichlet nodes, by conjugate gradients.

    JAX differentiates them implicitly. JAX-FEM's own solver would need PETSc.
    """
    element = problem.fes[0]
    free = np.ones((element.num_total_nodes, element.vec), bool)
    free[np.concatenate(element.node_inds_list), np.concatenate(element.vec_inds_list)] = False

    def residual(displacement):
        (forces,) = problem.compute_residual_vars([free * displacement], internal_vars, [])
        return jnp.where(free, forces, displacement)

    load, stiffness = jax.linearize(residual, jnp.zeros(free.shape))
    displacement, _ = jax.scipy.sparse.linalg.cg(stiffness, -load, tol=1e-13)
    converged = jnp.linalg.norm(stiffness(displacement) + load) <= 1e-9 * jnp.linalg.norm(load)
    return displacement * jnp.where(converged, 1, jnp.nan)


def make_sway(n):
    """The function from the parameters to the sideways displacement of the middle of the block's top."""
    mesh = jaxdd.rectangle(n, n, grading=0.5)
    space, solid = jaxdd.Space(mesh), to_mesh(mesh, degree=2)
    clamp = [[location(mesh, "bottom")] * 2, [0, 1], [lambda point: 0.0] * 2]
    problem = Thermoelastic(
        solid, vec=2, dim=2, ele_type=solid.ele_type, dirichlet_bc_info=clamp, **{ORDER: 4}
    )

    def sway(parameters):
        gamma, hot, poisson = parameters
        model = jaxdd.Model(
            gamma=gamma,
            viscosity=1.0,
            alpha=(-1e4, 0.0),
            diffusivity=(1.0, 1.0),
            temperature={"left": hot, "right": 0.0},
            concentration={"left": 0.0},
        )
        temperature = jaxdd.solve(space, model).temperature(problem.physical_quad_points)
        displacement = equilibrium(problem, [temperature, jnp.full_like(temperature, poisson)])
        return from_nodes(displacement, solid)([0.5, 1.0])[0]

    return sway


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=12, help="cells along each side")
    logging.getLogger("jax_fem").setLevel(logging.WARNING)
    sway_and_gradient = jax.jit(jax.value_and_grad(make_sway(parser.parse_args(argv).n)))

    parameters = np.array(list(PARAMETERS.values()))
    value, gradient = sway_and_gradient(parameters)
    print(f"Sway of the top: {value:.6f}\n")
    print(f"{'derivative by':<16}{'jax.grad':>17}{'central difference':>20}{'relative gap':>14}")
    for name, slope, step in zip(PARAMETERS, gradient, np.diag(1e-4 * parameters), strict=True):
        above, below = (sway_and_gradient(parameters + sign * step)[0] for sign in (1, -1))
        difference = (above - below) / (2 * step.sum())
        print(f"{name:<16}{slope:17.8e}{difference:20.8e}{abs(difference / slope - 1):14.1e}")


if __name__ == "__main__":
    main()
