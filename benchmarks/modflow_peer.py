"""The cases of field_cases.py in MODFLOW 6, with its buoyancy package.

It needs FloPy, and `mf6` on the PATH, as from `micromamba install -c conda-forge modflow6`.
"""

import subprocess
import tempfile
import time

import flopy.mf6 as mf
import numpy as np


def run(case, advection="tvd", closure=1e-4, relaxation=0.97):
    """The time is that of the `mf6` process alone. `closure` bounds the last change of C.

    With ten times that, `fingers` takes a third less time, but loses 0.5% of its salt.
    """
    flat, top = len(case.size) == 2, case.size[-1]
    axes = [
        (np.arange(count) + 0.5) * length / count for count, length in zip(case.cells, case.size, strict=True)
    ]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    x = (x[:, None] if flat else x).transpose(2, 1, 0, 3)[
        ::-1, ::-1
    ]  # layers from the top, rows from the back
    layers, rows, columns = x.shape[:3]
    dx, dy, dz = case.size[0] / columns, 1.0 if flat else case.size[1] / rows, top / layers
    grid = {"nlay": layers, "nrow": rows, "ncol": columns, "delr": dx, "delc": dy, "nogrb": True}
    grid |= {"top": top, "botm": top - dz * np.arange(1, layers + 1)}

    with tempfile.TemporaryDirectory() as folder:
        simulation = mf.MFSimulation(sim_ws=folder, verbosity_level=0)
        mf.ModflowTdis(simulation, perioddata=[(case.duration, case.steps, 1.0)])
        flow, salt = mf.ModflowGwf(simulation, modelname="flow"), mf.ModflowGwt(simulation, modelname="salt")
        for model, change in ((flow, 0.1 * closure * case.contrast * top), (salt, closure)):
            solver = mf.ModflowIms(
                simulation,
                filename=f"{model.name}.ims",
                outer_dvclose=10 * change,
                inner_dvclose=change,
                rcloserecord=1e9,
                outer_maximum=200,
                inner_maximum=500,
                linear_acceleration="bicgstab",
                relaxation_factor=relaxation,
            )
            simulation.register_ims_package(solver, [model.name])
        mf.ModflowGwfgwt(simulation, exgtype="GWF6-GWT6", exgmnamea="flow", exgmnameb="salt")
        mf.ModflowGwfdis(flow, **grid)
        _add_flow(flow, case, x, (dx, dy, dz))

        mf.ModflowGwtdis(salt, **grid)
        mf.ModflowGwtic(salt, strt=case.initial(x, np))
        mf.ModflowGwtmst(salt, porosity=case.porosity)
        mf.ModflowGwtadv(salt, scheme=advection)
        spreading = (
            {"alh": case.longitudinal, "ath1": case.transverse} if case.longitudinal else {"xt3d_off": True}
        )
        mf.ModflowGwtdsp(salt, diffc=case.diffusion / case.porosity, **spreading)
        mf.ModflowGwtssm(salt, sources=None if case.inflow is None else [("sea", "aux", "concentration")])
        mf.ModflowGwtoc(salt, concentration_filerecord="salt.ucn", saverecord=[("concentration", "last")])
        simulation.write_simulation(silent=True)

        start = time.perf_counter()
        subprocess.run(["mf6"], cwd=folder, capture_output=True, check=True)
        seconds, c = time.perf_counter() - start, salt.output.concentration().get_data()
    return {"seconds": seconds, "mean": c.mean(), "square": (c**2).mean()}


def _add_flow(flow, case, x, spacings):
    (dx, dy, dz), top, k = spacings, case.size[-1], case.conductivity(x, np)
    mf.ModflowGwfic(flow, strt=top)
    mf.ModflowGwfnpf(flow, k=k, k33=case.vertical * k, save_specific_discharge=case.longitudinal > 0)
    mf.ModflowGwfbuy(flow, packagedata=[(0, 1000 * case.contrast, 0.0, "salt", "concentration")])
    if case.storage:
        mf.ModflowGwfsto(flow, ss=case.storage, iconvert=0, transient={0: True})
    if case.inflow is None:
        mf.ModflowGwfchd(flow, stress_period_data=[((0, 0, 0), top)])
        return
    wall, last, density = list(np.ndindex(k.shape[:2])), k.shape[2] - 1, 1000 * (1 + case.contrast)
    sea = [((i, j, last), top, k[i, j, last] * dy * dz / (dx / 2), 1.0, density) for i, j in wall]
    mf.ModflowGwfghb(flow, pname="sea", auxiliary=["concentration", "density"], stress_period_data=sea)
    wells = [((i, j, 0), case.inflow * dy * dz) for i, j in wall]
    if case.well:
        inside = np.argwhere((np.clip(x, *case.well[:2]) == x).all(-1))
        wells += [(tuple(cell), case.well[2] / len(inside)) for cell in inside]
    mf.ModflowGwfwel(flow, stress_period_data=wells)
