"""Where should a given amount of packing go, so that a cavity lets the least heat through?

python examples/insulation.py

Optax moves the drag γ between the cells at a fixed mean. An optimiser exploits any leak of a scheme, so this
takes the conservative one, and checks the gain on a refined mesh. Writes insulation.png.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxdd

MEAN_DRAG, WALLS = 300.0, {"left": 0.5, "right": -0.5}


def cavity(mesh, gamma):
    model = jaxdd.Model.from_numbers(rayleigh=1e5, temperature=WALLS).replace(gamma=jaxdd.CellValues(gamma))
    return jaxdd.Space(mesh, flow="conservative"), model


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=12, help="cells along each side")
    parser.add_argument("--steps", type=int, default=40)
    arguments = parser.parse_args(argv)
    mesh = jaxdd.rectangle(arguments.n, arguments.n, grading=0.5)
    space, uniform = cavity(mesh, jnp.full(len(mesh.cells), MEAN_DRAG))

    def drag(logarithms):
        return MEAN_DRAG * jnp.exp(logarithms) / (jnp.exp(logarithms) @ mesh.volumes)

    @jax.jit
    @jax.value_and_grad
    def heat_flow(logarithms):
        return jaxdd.solve(space, uniform.replace(gamma=jaxdd.CellValues(drag(logarithms)))).flux("left")[0]

    design, adam = jnp.zeros(len(mesh.cells)), optax.adam(0.15)
    state = adam.init(design)
    for _ in range(arguments.steps):
        change, state = adam.update(heat_flow(design)[1], state)
        design = optax.apply_updates(design, change)

    gains, packed = (
        [],
        jaxdd.Mesh(mesh.points, mesh.cells, mesh.boundaries, cell_data={"gamma": drag(design)}),
    )
    for name, cells in ("design", packed), ("refined", packed.refine()):
        before, after = (
            jaxdd.solve(*cavity(cells, g)) for g in (0 * cells.volumes + MEAN_DRAG, cells.cell_data["gamma"])
        )
        plain, best = (float(solution.flux("left")[0]) for solution in (before, after))
        gains.append(1 - best / plain)
        print(f"On the {name} mesh Nu falls from {plain:.3f} to {best:.3f}, by {gains[-1]:.1%}")

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="compressed")
    figure.colorbar(
        axes[0].tripcolor(*mesh.points.T, mesh.cells, facecolors=drag(design), norm="log", cmap="bone_r")
    )
    axes[0].set(title="Drag γ", aspect="equal", xlim=(0, 1), xlabel="x", ylabel="y")
    after.plot("temperature", "streamlines", ax=axes[1:])
    figure.savefig("insulation.png", dpi=100)
    return gains


if __name__ == "__main__":
    main()
