"""Henry's problem in jaxdd and in OpenGeoSys: the error in the salt content, and the time, mesh by mesh.

python benchmarks/henry_ogs.py

OpenGeoSys lets the density vary in the balance of mass, and jaxdd does not. So its input has a thousandth of
the contrast in density and a thousand times the gravity, which gives the same buoyancy.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import jaxdd

SALT = 0.32675  # converged, with the sea held at C = 1
INFLOW, DIFFUSION, CONDUCTIVITY, CONTRAST, POROSITY = 6.6e-5, 6.6e-6, 0.01, 0.025, 0.35
STEP, STEPS = 1500.0, 25
BOUSSINESQ, DENSITY, VISCOSITY = 1e-3, 1e3, 1e-3


def mesh_of(n):
    return jaxdd.rectangle(2 * n, n, upper=(2, 1), grading=0.6)


MODEL = jaxdd.Model(
    gamma=9.81 / CONDUCTIVITY,
    alpha=(0.0, 9.81 * CONTRAST),
    diffusivity=(1.0, DIFFUSION),
    velocity={"left": (INFLOW, 0.0), "right": jaxdd.Open.from_head(1.0, relative_density=1 + CONTRAST)},
    concentration={"left": 0.0, "right": 1.0},
)


def with_jaxdd(n):
    return float(jaxdd.solve(jaxdd.Space(mesh_of(n), flow="darcy"), MODEL).concentration.integral())


def element(tag, content):
    """XML from nested dicts. A list repeats its tag, and keys that start with @ are attributes."""
    node = ElementTree.Element(tag)
    if not isinstance(content, dict):
        node.text = str(content)
        return node
    for key, value in content.items():
        if key.startswith("@"):
            node.set(key[1:], value)
        else:
            node.extend(element(key, entry) for entry in (value if isinstance(value, list) else [value]))
    return node


def project(order):
    g, contrast = 9.81 / BOUSSINESQ, CONTRAST * BOUSSINESQ

    def constants(**values):
        return [{"name": name, "type": "Constant", "value": value} for name, value in values.items()]

    def variable(name, start, *walls):
        walls = [{"mesh": wall, "type": kind, "parameter": datum} for wall, kind, datum in walls]
        fields = {"name": name, "components": 1, "order": order, "initial_condition": start}
        return fields | {"boundary_conditions": {"boundary_condition": walls}}

    slope = {"variable_name": "concentration", "reference_condition": 0, "slope": contrast}
    density = {"name": "density", "type": "Linear", "reference_value": DENSITY, "independent_variable": slope}
    salt = constants(pore_diffusion=DIFFUSION / POROSITY, retardation_factor=1, decay_rate=0)
    water = {
        "type": "AqueousLiquid",
        "components": {"component": {"name": "salt", "properties": {"property": salt}}},
        "properties": {"property": [density, *constants(viscosity=VISCOSITY)]},
    }
    permeability = CONDUCTIVITY * VISCOSITY / (DENSITY * 9.81)
    sand = constants(
        permeability=permeability,
        porosity=POROSITY,
        longitudinal_dispersivity=0,
        transversal_dispersivity=0,
        storage=0,
    )
    process = {
        "name": "henry",
        "type": "ComponentTransport",
        "integration_order": order + 1,
        "process_variables": {"concentration": "salt", "pressure": "pressure"},
        "specific_body_force": f"0 {-g}",
    }
    # Picard's iteration does not find the steady state at once, so step towards it. Only the end matters.
    steps = {
        "type": "FixedTimeStepping",
        "t_initial": 0,
        "t_end": STEP * STEPS,
        "timesteps": {"pair": {"repeat": STEPS, "delta_t": STEP}},
    }
    loop = {
        "@ref": "henry",
        "nonlinear_solver": "picard",
        "convergence_criterion": {
            "type": "PerComponentDeltaX",
            "norm_type": "INFINITY_N",
            "abstols": "1e9 1e9",
        },
        "time_discretization": {"type": "BackwardEuler"},
        "time_stepping": steps,
    }
    sea = {"name": "sea", "type": "Function", "expression": f"{DENSITY * (1 + contrast) * g!r} * (1 - y)"}
    variables = [
        variable("pressure", "sea", ("left", "Neumann", "inflow"), ("right", "Dirichlet", "sea")),
        variable("salt", "zero", ("left", "Dirichlet", "zero"), ("right", "Dirichlet", "one")),
    ]
    picard = {"name": "picard", "type": "Picard", "max_iter": 500, "linear_solver": "lu"}
    return {
        "meshes": {"mesh": ["domain.vtu", "left.vtu", "right.vtu"]},
        "processes": {"process": process},
        "media": {"medium": {"@id": "0", "phases": {"phase": water}, "properties": {"property": sand}}},
        "time_loop": {
            "processes": {"process": loop},
            "output": {
                "type": "VTK",
                "prefix": "result",
                "suffix": "_{:timestep}",
                "data_mode": "Ascii",
                "timesteps": {"pair": {"repeat": 1, "each_steps": STEPS}},
                "variables": {"variable": "salt"},
            },
        },
        "parameters": {"parameter": [sea, *constants(zero=0, one=1, inflow=DENSITY * INFLOW)]},
        "process_variables": {"process_variable": variables},
        "nonlinear_solvers": {"nonlinear_solver": picard},
        "linear_solvers": {
            "linear_solver": {"name": "lu", "eigen": {"solver_type": "SparseLU", "scaling": "true"}}
        },
    }


def with_ogs(n, order=1):
    """The salt content, and the seconds that the simulator's process took."""
    import meshio

    mesh = mesh_of(n)
    edges, of_cell = mesh.topology.entities(1)
    points, cells = mesh.points, mesh.topology.cells
    if order == 2:
        points, cells = (
            np.r_[points, points[edges].mean(1)],
            np.c_[cells, len(points) + of_cell[:, [2, 0, 1]]],
        )
    clockwise = np.linalg.det(points[cells[:, 1:3]] - points[cells[:, :1]]) < 0
    cells = np.where(clockwise[:, None], cells[:, [0, 2, 1, 5, 4, 3][: 3 * order]], cells)
    points = np.c_[points, np.zeros(len(points))]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        meshio.write(
            folder / "domain.vtu", meshio.Mesh(points, {("triangle", "triangle6")[order - 1]: cells})
        )
        for wall in ("left", "right"):
            lines = mesh.boundaries[wall]
            if order == 2:
                lines = np.c_[lines, len(mesh.points) + mesh.topology.find_facets(lines)]
            nodes, local = np.unique(lines, return_inverse=True)
            behind = mesh.topology.facet_cells[mesh.topology.find_facets(lines[:, :2]), 0]
            data = (
                {"bulk_node_ids": nodes.astype(np.uint64)},
                {"bulk_element_ids": [behind.astype(np.uint64)]},
            )
            meshio.write(
                folder / f"{wall}.vtu",
                meshio.Mesh(points[nodes], {("line", "line3")[order - 1]: local.reshape(lines.shape)}, *data),
            )
        ElementTree.ElementTree(element("OpenGeoSysProject", project(order))).write(folder / "henry.prj")
        program, start = shutil.which("ogs", path=Path(sys.executable).parent) or "ogs", time.perf_counter()
        run = subprocess.run(
            [program, "-l", "error", "henry.prj"], cwd=folder, capture_output=True, text=True
        )
        if run.returncode:
            raise RuntimeError(run.stdout + run.stderr)
        seconds, salt = (
            time.perf_counter() - start,
            meshio.read(folder / f"result_{STEPS}.vtu").point_data["salt"].ravel(),
        )
    # Three points integrate each exactly: the vertices for linear elements, the midpoints for quadratic ones.
    return float(salt[cells[:, -3:]].mean(1) @ mesh.volumes), seconds


def main():
    print("code, degree, cells over the depth, salt, error, seconds")
    for order, sizes in (1, (16, 32, 64)), (2, (4, 8, 16)):
        for n in sizes:
            salt, seconds = with_ogs(n, order)
            print(f"OpenGeoSys {order} {n:3} {salt:.6f} {salt / SALT - 1:9.1e} {seconds:6.2f}", flush=True)
    for n in (4, 4, 6, 8, 16):  # the first compiles
        start, salt = time.perf_counter(), with_jaxdd(n)
        print(
            f"jaxdd      2 {n:3} {salt:.6f} {salt / SALT - 1:9.1e} {time.perf_counter() - start:6.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
