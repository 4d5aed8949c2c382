"""Three aquifers in time, at the sizes that hydrogeologists run, stated once for jaxdd and for MODFLOW 6.

In heads h of fresh water: S ∂h/∂t + div q = wells, q = −K (∇h + contrast C e_z), and
porosity ∂C/∂t + q·∇C = div(D ∇C), with Scheidegger's D.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

DAY = 86400.0


@dataclasses.dataclass(frozen=True)
class Case:
    """Functions take points along the last axis, and the array module to compute with.

    Attributes:
        size: Of the box, whose last axis points up.
        diffusion: It includes the porosity.
        vertical: The vertical conductivity over the horizontal.
        inflow: Of fresh water, for each unit of the left wall's area. The right wall is then a sea at rest.
        well: Two corners of a box, and the rate that is drawn evenly from it.
    """

    size: tuple[float, ...]
    cells: tuple[int, ...]
    duration: float
    steps: int
    conductivity: Callable
    porosity: float
    contrast: float
    diffusion: float
    initial: Callable = lambda x, xp: 0 * x[..., 0]
    vertical: float = 1.0
    longitudinal: float = 0.0
    transverse: float = 0.0
    storage: float = 0.0
    inflow: float | None = None
    well: tuple | None = None

    def refined(self, finer=1.0, more_steps=1.0):
        cells = tuple(round(count * finer) for count in self.cells)
        return dataclasses.replace(self, cells=cells, steps=round(self.steps * more_steps))


def _heavy_layer(x, xp):
    waves = 0.03 * xp.cos(4 * np.pi * x[..., 0]) + 0.02 * xp.cos(7 * np.pi * x[..., 0])
    return 0.5 + 0.5 * xp.tanh((x[..., 1] - 0.5 - waves) / 0.04)


def _lenses(x, xp):
    return 3e-4 * xp.exp(1.5 * xp.sin(x[..., 0] / 170) * xp.cos(x[..., 1] / 130) * xp.cos(x[..., 2] / 11))


CASES = {
    "henry": Case(
        (2.0, 1.0),
        (80, 40),
        3000.0,
        100,
        lambda x, xp: 0.01 + 0 * x[..., 0],
        0.35,
        0.025,
        6.6e-6,
        inflow=6.6e-5,
    ),
    # A heavy layer overturns in a closed box, at Ra* = 2000.
    "fingers": Case(
        (1.0, 1.0), (128, 128), 1.5, 150, lambda x, xp: 1 + 0 * x[..., 0], 1.0, 1.0, 5e-4, _heavy_layer
    ),
    "coast": Case(
        size=(2000.0, 1000.0, 50.0),
        cells=(80, 40, 20),
        duration=3000 * DAY,
        steps=100,
        conductivity=_lenses,
        porosity=0.25,
        contrast=0.025,
        diffusion=3e-10,
        vertical=0.1,
        longitudinal=10.0,
        transverse=1.0,
        storage=1e-5,
        inflow=2e-7,
        well=((1400.0, 400.0, 20.0), (1500.0, 500.0, 40.0), -6e-3),
    ),
}


def space_of(case, transport="bounded"):
    import jaxdd

    mesh = (jaxdd.rectangle if len(case.size) == 2 else jaxdd.box)(*case.cells, upper=case.size)
    if case.well:
        mesh = mesh.mark_regions(well=lambda x: (np.clip(x.T, *case.well[:2]) == x.T).all(-1))
    return jaxdd.Space(mesh, flow="nodal", transport=transport)


def simulated(case, space, conductivity=None, **options):
    """By jaxdd's split step, with the head over the top as the pressure. `conductivity` is for each cell."""
    import jax.numpy as jnp

    import jaxdd

    dim, top = len(case.size), case.size[-1]
    directions = 1.0 if case.vertical == 1 else np.diag([1.0] * (dim - 1) + [1 / case.vertical])

    def drag(x):
        return directions / case.conductivity(x, jnp)

    if conductivity is not None:
        drag = jaxdd.CellValues(directions / conductivity.reshape(-1, *[1] * np.ndim(directions)))
    spreading = jaxdd.Dispersion(case.diffusion, case.longitudinal, case.transverse)
    model = jaxdd.Model(
        gamma=drag,
        alpha=(0.0, case.contrast),
        diffusivity=(1.0, spreading if case.longitudinal else case.diffusion),
        porosity=case.porosity,
        storage=case.storage,
        wells=[jaxdd.Well("well", case.well[2])] if case.well else None,
    )
    if case.inflow is not None:
        model = model.replace(
            velocity={
                "left": case.inflow * np.eye(dim)[0],
                "right": jaxdd.Open(lambda x: case.contrast * (top - x[-1])),
            },
            concentration={"left": jaxdd.Inlet(0.0), "right": jaxdd.Inlet(1.0)},
        )
    start = {"concentration": lambda x: case.initial(x, jnp)}
    options = {"dt": case.duration / case.steps, "steps": case.steps, "scheme": "split"} | options
    return jaxdd.simulate(space, model, start, **options)
