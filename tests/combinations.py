"""Small random models in which features meet. A new feature belongs in one of the choices here.

One number θ, near 1, changes the walls, the coefficients, the sources, the start and the mesh together.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from common import wobbled

import jaxdd
from jaxdd import (
    Anisotropic,
    Dispersion,
    Flux,
    Inlet,
    Law,
    Open,
    PointSource,
    Robin,
    Scalar,
    Series,
    Slip,
    WaterTable,
    Well,
)

CHOICES = {  # an entry that is repeated is drawn more often
    "flow": ["pseudostress", "conservative", "darcy", "darcy"],
    "transport": ["galerkin", "galerkin", "bounded"],
    "grid": [(2, 1)] * 8 + [(2, 0), (3, 0)],  # the dimension and the order
    "units": [(1.0, 1.0), (50.0, 1e-6)],  # a length and a speed
    "offset": [0.0, 283.0],
    "ends": ["closed", "periodic", "pumped", "sucked", "heads"],
    "top": ["wall", "slip", "lid", "open"],
    "moved": [False, True],
    "heat": ["values", "robin", "flux", "inlet", "uniform"],
    "solute": ["absent", "zero", "values", "inlet"],
    "drag": ["number", "layers", "matrix", "law", "forchheimer"],
    "diffusion": ["numbers", "numbers", "anisotropic", "dispersion", "law", "soret"],
    "source": ["none", "none", "uniform", "point", "decay", "monod", "logistic", "coupled"],
    "fluid": ["plain", "plain", "viscosity", "buoyancy", "capacity"],
    "wells": ["none", "none", "points", "regions"],
    "time": ["steady", "steady", "steady", "euler", "bdf2", "chosen"],
    "start": ["zero", "zero", "pattern"],
    "further": ["none", "none", "none", "tracers", "active"],
    "body": ["plane", "plane", "plane", "revolved"],
    "nodal": [False, False, False, True],
    "split": [False, True],
    "storage": [False, False, True],
    "aquifer": ["none", "none", "river", "seepage", "table"],
    "screen": [False, True],
    "series": [False, True],
    "ring": [False, False, True],  # of regions
    "reading": ["none", "none", "none", "gradients", "pressure"],
    "wall": ["none", "none", "none", "radiation", "reaction"],
    "sorption": ["none", "none", "none", "langmuir", "freundlich"],
    "sieved": [False, False, False, True],  # a further scalar that no wall lets pass, with its mean
    "derived": [False, False, True],
}
STEPS, DT = 3, 0.05


def choices(seed):
    rng = np.random.default_rng(seed)
    return {key: options[rng.integers(len(options))] for key, options in CHOICES.items()}


@functools.cache
def _space(dim, order, length, periodic, flow, transport, bore, ring):
    mesh = wobbled(jaxdd.rectangle(4, 4), 0.15) if dim == 2 else jaxdd.box(3, 2, 2)
    mesh = mesh.mark_regions(low=lambda x: x[-1] < 0.5, high=lambda x: x[-1] >= 0.5)
    if ring:
        mesh = mesh.mark_regions(west=lambda x: x[0] < 0.4)
    points = mesh.points + (bore or 0) * np.eye(dim)[0]
    mesh = jaxdd.Mesh(
        length * points, mesh.cells, mesh.boundaries, mesh.regions, is_axisymmetric=bore is not None
    )
    return jaxdd.Space(
        mesh.periodic("left", "right") if periodic else mesh, order, flow=flow, transport=transport
    )


class Draw:
    """Has each key of `CHOICES` as an attribute. Its numbers are of order one in its own units."""

    def __init__(self, seed):
        vars(self).update(choices(seed))
        if self.nodal:
            self.flow, self.grid = "nodal", (self.grid[0], 0)
        self.viscous = self.flow not in ("darcy", "nodal")
        self.storage &= not self.viscous and self.time != "steady"
        if self.viscous:
            self.aquifer = "none"
        if self.aquifer in ("seepage", "table") and self.ends in ("closed", "periodic"):
            self.aquifer = "river"
        self.screen &= not self.viscous and not self.moved
        self.series &= self.time != "steady"
        if self.screen and self.wells == "none":
            self.wells = "points"
        if self.split and self.time == "euler":
            self.time = "bdf2"
        if self.flow == "pseudostress":  # which takes no wells
            self.wells = "none"
        if self.solute == "absent" and (
            self.source != "none" or self.diffusion == "soret" or self.wells != "none"
        ):
            self.solute = "zero"
        if self.diffusion == "soret" and self.source in ("monod", "logistic"):  # which need a positive solute
            self.source = "decay"
        self.sieved &= self.wells == "none"
        (self.dim, order), (self.length, self.speed) = self.grid, self.units
        if self.dim == 3 or self.ends == "periodic":
            self.body = "plane"
        # A body of revolution is a tube if its left wall has a condition, and else reaches the axis.
        revolved, tube = self.body == "revolved", self.ends != "closed" or "inlet" in (self.heat, self.solute)
        self.bore, self.volume = float(revolved and tube), self.length ** (self.dim + revolved)
        self.unmoved = _space(
            self.dim,
            order,
            self.length,
            self.ends == "periodic",
            self.flow,
            self.transport,
            self.bore if revolved else None,
            self.ring,
        )
        self.rate, self.along, self.up = self.speed / self.length, *np.eye(self.dim)[[0, -1]]

    def __repr__(self):
        return ", ".join(f"{key}={getattr(self, key)}" for key in CHOICES)

    def points(self, theta):
        """Stretched, sheared, and with a wave in the top that repeats along x."""
        x = self.unmoved.mesh.points / self.length
        wave = x[:, -1] * (0.1 + 0.04 * np.sin(2 * np.pi * x[:, 0]) * (self.top != "lid"))
        return self.length * (x + theta * (np.outer(0.2 * x[:, 0], self.along) + np.outer(wave, self.up)))

    def space(self, theta):
        return self.unmoved.moved(self.points(theta)) if self.moved else self.unmoved

    def fresh(self, theta):
        old = self.unmoved.mesh
        mesh = jaxdd.Mesh(
            self.points(theta),
            old.cells,
            old.boundaries,
            old.regions,
            old.interfaces,
            joined=old.joined,
            is_axisymmetric=old.is_axisymmetric,
        )
        return jaxdd.Space(mesh, self.unmoved.order, flow=self.flow, transport=self.transport)

    def model(self, theta, time=None):
        pulse = theta if time is None else theta * (1 + time * self.rate)
        lift = self.speed * self.rate
        return jaxdd.Model(
            viscosity=self.speed * self.length * 0.2,
            alpha=(-20 * lift * theta, 5 * lift),
            diffusivity=self._diffusivity(theta),
            velocity=self._velocity(theta),
            temperature=self._temperature(pulse) | self._radiation(theta),
            concentration=self._concentration(pulse) | self._surface_reaction(theta),
            force=5 * lift * self.along if self.ends == "periodic" else None,
            source=self._source(theta),
            wells=self.pumps(theta),
            scalars=self._further(theta, pulse) | self._ink(theta),
            mean={"ink": theta} if self.sieved else {},
            sorbed=self._isotherm(theta),
            # The pressure starts at zero, and must rise by the offset's weight.
            storage=1e-3 * theta / self.speed**2 / (1 + self.offset) if self.storage else None,
            **self._drag(theta),
        ).replace(**self._fluid(theta))

    def solved(self, space, theta):
        """The last solution, and in time the run, which observes the scalars' integrals."""
        if self.time == "steady":
            return jaxdd.solve(space, self.model(theta)), None
        start = {"temperature": self.offset}
        if self.start == "pattern":
            start = {"temperature": lambda x: self.offset + theta * (x[-1] / self.length) ** 2}
        if self.sieved:
            start["ink"] = theta
        options = {"tolerance": 0.05} if self.time == "chosen" else {"scheme": self.time}
        if self.split:
            options["scheme"] = "split"
        run = jaxdd.simulate(
            space,
            functools.partial(self.model, theta),
            start,
            dt=DT / self.rate,
            steps=STEPS,
            observe=lambda now: jnp.stack([now.temperature.integral(), now.concentration.integral()]),
            **options,
        )
        return run.final, run

    def results(self, solution):
        flux = solution.flux("bottom") / (self.rate * self.volume)
        further = sum(solution[name].mean() for name in self._further(1.0, 1.0))
        if self.sieved:
            further += solution["ink"].mean("top")
        if self.derived:
            slopes = solution.field(lambda at: jnp.sum((self.length * at.gradient("temperature")) ** 2))
            further += slopes.mean("low")
        means = solution.temperature.mean() - self.offset, solution.concentration.mean() + further
        return jnp.stack([*means, *flux, (solution.velocity.norm() / self.speed) ** 2 / self.volume])

    def pumps(self, theta):
        if self.wells == "none":
            return []
        places = [tuple(self.length * (x + self.bore * self.along)) for x in (0.3, 0.7)]
        into, out_of = places if self.wells == "points" else ("low", "high")
        rate = 0.2 * theta * self.rate * self.volume
        rates = [sign * rate for sign in (1, -1)]
        if self.series:
            times = np.array([0.0, 1.4, STEPS]) * DT / self.rate
            rates = [Series(times, each * jnp.array([1.0, 0.5, 0.8]), steps=self.split) for each in rates]
        bore = {}
        if self.screen:
            into, out_of = (
                (np.array(x) - x[-1] * self.up, np.array(x) + 0.2 * self.length * self.up) for x in places
            )
            bore = {"radius": 0.01 * theta * self.length} if self.dim == 3 else {}
        dye = {} if self.further == "none" else {"dye": theta / 2}
        return [
            Well(into, rates[0], self.offset + 0.5, theta, scalars=dye, **bore),
            Well(out_of, rates[1], name="out"),
        ]

    def _further(self, theta, pulse):
        k, rate = 0.2 * self.speed * self.length, self.rate * theta

        def uptake(at):
            return rate * (at["dye"] * (1 + 0.2 * jnp.tanh(self._warmth(at))) - at["mineral"])

        dye = Scalar(k * theta, walls={"bottom": Robin(self.speed, 0.0), "top": pulse})
        daughter = Law(lambda at: rate * (at["mineral"] - at["daughter"] / 2))
        return {
            "none": {},
            "tracers": {
                "dye": dye,
                "mineral": Scalar(0.0, source=Law(uptake), capacity=0.5, carried=False),
                "daughter": Scalar(Dispersion(k, 0.1 * self.length, 0.0), source=daughter),
            },
            "active": {
                "dye": dataclasses.replace(
                    dye, alpha=-4 * self.speed * rate, source=Law(lambda at: -uptake(at))
                ),
                "mineral": Scalar(k / 4, source=Law(uptake), carried=False),
            },
        }[self.further]

    def _ink(self, theta):
        walls = dict.fromkeys(self.unmoved.mesh.boundaries, Flux(0.0, total=True))
        ink = Scalar(self.speed * self.length * theta, walls=walls, alpha=self.speed * self.rate)
        return {"ink": ink} if self.sieved else {}

    def _isotherm(self, theta):
        return {
            "none": None,
            "langmuir": lambda s: 2 * s / (1 + theta * s),
            "freundlich": lambda s: 0.5 * theta * s**0.7,
        }[self.sorption]

    def _radiation(self, theta):
        def coefficient(at):
            return theta * self.speed * (1 + self._warmth(at) ** 2)

        return {"bottom": Robin(Law(coefficient), self.offset)} if self.wall == "radiation" else {}

    def _surface_reaction(self, theta):
        def uptake(at):
            return theta * self.speed * (0.2 - at.concentration * (1 + at.concentration**2))

        return {"bottom": Flux(Law(uptake))} if self.wall == "reaction" else {}

    def _felt(self, at):
        """A factor near one."""
        if self.reading == "pressure":
            return 1 + 0.2 * jnp.tanh(at.pressure / self.speed**2 / (10 + 20 * self.offset))
        shear = 0.0 if self.nodal else jnp.sum((at.strain / self.rate) ** 2)
        return 1 + 0.2 / (1 + shear / 10 + (self.length * at.gradient("temperature")[-1]) ** 2)

    def _warmth(self, at):
        return at.temperature - self.offset

    def _velocity(self, theta):
        def stream(x):
            return self.speed * theta * self.along * jnp.sin(np.pi * x[-1] / (1.2 * self.length)) ** 2

        def water(head):
            """At rest outside, with the weight that the offset gives it."""
            weight = 0.0 if self.fluid == "buoyancy" else 20 * theta * self.offset * self.speed * self.rate
            return Open(lambda x: head * self.speed**2 + weight * x[-1])

        ends = {
            "pumped": {"left": stream, "right": water(0.0)},
            "sucked": {"left": water(0.0), "right": stream},
            "heads": {"left": water(5 * theta), "right": water(0.0)},
        }
        tops = {"slip": Slip(), "lid": self.speed * theta * self.along, "open": water(0.0)}
        walls = ends.get(self.ends, {}) | ({"top": tops[self.top]} if self.top in tops else {})
        if self.aquifer == "river":
            bed = water(-0.5 * theta).pressure
            walls["top"] = Open(water(0.2).pressure, conductance=0.3 * theta / self.speed, floor=bed)
        elif self.aquifer == "seepage":
            name, still = "left" if self.ends == "sucked" else "right", water(0.0).pressure
            walls[name] = Open(
                still, air=lambda x: still(x) + 4 * self.speed**2 * (x[-1] / self.length - 0.6)
            )
        elif self.aquifer == "table":
            walls["top"] = WaterTable(0.1 * theta / (1 + self.offset), 0.2 * theta * self.speed)
        return walls

    def _temperature(self, pulse):
        cold, warm = self.offset, self.offset + pulse
        return {
            "values": {"bottom": lambda x: cold + 0.3 * pulse * jnp.sin(x[0] / self.length), "top": warm},
            "robin": {"bottom": Robin(2 * self.speed, cold), "top": warm},
            "flux": {"bottom": cold, "top": Flux(0.3 * pulse * self.speed)},
            "inlet": {"bottom": cold, "top" if self.ends == "periodic" else "left": Inlet(warm)},
            "uniform": {"bottom": cold},
        }[self.heat]

    def _concentration(self, pulse):
        return {
            "absent": {},
            "zero": {"bottom": 0.0},
            "values": {"bottom": pulse, "top": 0.0},
            "inlet": {"bottom": 0.0, "top" if self.ends == "periodic" else "left": Inlet(pulse)},
        }[self.solute]

    def _drag(self, theta):
        gamma = 10 * self.rate * theta
        return {
            "number": {"gamma": gamma if self.reading == "none" else Law(lambda at: gamma * self._felt(at))},
            "layers": {"gamma": {"low": gamma * (10 if self.flow == "pseudostress" else 1e6), "high": gamma}},
            "matrix": {"gamma": gamma * (np.eye(self.dim) + 0.3 * np.ones((self.dim, self.dim)))},
            "law": {"gamma": Law(lambda at: gamma * jnp.exp(-0.5 * self._warmth(at)))},
            "forchheimer": {"gamma": gamma, "forchheimer": 3 * theta / self.length},
        }[self.drag]

    def _diffusivity(self, theta):
        k = 0.3 * self.speed * self.length
        return {
            "numbers": (k if self.reading == "none" else Law(lambda at: k * self._felt(at)), k * theta / 2),
            "anisotropic": (Anisotropic(k * (1 + theta * self.along)), k),
            "dispersion": (k, Dispersion(k / 3, 0.2 * theta * self.length, 0.05 * self.length)),
            "law": (Law(lambda at: k * (1 + theta * jnp.linalg.norm(at.velocity / self.speed) ** 3)), k),
            "soret": ((k, 0.1 * k), (0.2 * k * theta, k)),
        }[self.diffusion]

    def _source(self, theta):
        rate = self.rate * theta
        strength = 0.2 * rate * self.volume
        # Galerkin's undershoot beside a well must not reach the pole of Monod's law.
        saturation = 3.0 if (self.transport, self.wells) == ("galerkin", "points") else 0.3
        return {
            "none": None,
            "uniform": (rate / 2, rate / 4),
            "point": PointSource(
                self.length * np.array([0.41 + self.bore, 0.63, 0.37])[: self.dim], (strength, strength)
            ),
            "decay": Law(lambda at: (0.0, -rate * at.concentration)),
            "monod": Law(lambda at: (0.0, -rate * at.concentration / (saturation + at.concentration))),
            "logistic": Law(lambda at: (0.0, rate * at.concentration * (0.3 - at.concentration) / 2)),
            "coupled": Law(lambda at: (-0.3 * rate * at.concentration, rate * self._warmth(at))),
        }[self.source]

    def _fluid(self, theta):
        nu = 0.2 * self.speed * self.length
        return {
            "plain": {},
            "viscosity": {}
            if not self.viscous
            else {"viscosity": lambda phi: nu * theta * jnp.exp(self.offset / 2 - phi[0] / 2)},
            "buoyancy": {"buoyancy": lambda phi: (jnp.tanh(theta * (phi[0] - self.offset)), phi[1])},
            "capacity": {
                "porosity": Law(lambda at: 0.5 + 0.1 * theta * jnp.tanh(at.concentration)),
                "heat_capacity": 0.7,
            },
        }[self.fluid]
