"""Sea water enters a coastal aquifer, and a well draws it further in.

python examples/intrusion.py

This is Henry's problem with dispersion, in metres and seconds, for one metre of coast. Writes intrusion.png.
"""

import argparse

import matplotlib.pyplot as plt

import jaxdd

INFLOW, WELL = 6.6e-5, (0.9, 0.4)


def aquifer(pumped):
    """With a well that takes this share of the fresh inflow."""
    return jaxdd.Model.from_properties(
        permeability=1.02e-9,
        porosity=0.35,
        density=1000.0,
        dynamic_viscosity=1e-3,
        solutal_contraction=0.025,  # the sea has the concentration 1
        diffusivity=(1.0, jaxdd.Dispersion(3.3e-6, longitudinal=0.1, transverse=0.01)),
        velocity={"left": (INFLOW, 0.0), "right": jaxdd.Open.from_head(1.0, relative_density=1.025)},
        concentration={"left": 0.0, "right": jaxdd.Inlet(1.0)},
        wells=[jaxdd.Well(WELL, -pumped * INFLOW)],
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=24, help="cells over the depth")
    n = parser.parse_args(argv).n
    space = jaxdd.Space(jaxdd.rectangle(2 * n, n, upper=(2, 1), grading=0.4), flow="darcy")

    figure, axes = plt.subplots(2, 2, figsize=(9, 4.4), sharex=True, sharey=True, layout="compressed")
    solutions = [jaxdd.solve(space, aquifer(pumped)) for pumped in (0.0, 0.5)]
    for solution, row, title in zip(
        solutions, axes, ("No pumping", "Half of the inflow pumped"), strict=True
    ):
        salinity, to_sea = solution.concentration(WELL), -solution.discharge("right")
        print(f"{title}: {salinity:.1%} sea water at the well, and {to_sea:.3g} m²/s of discharge to the sea")
        solution.plot("concentration", ax=row[0], limits=(0, 1), levels=10)
        solution.plot("streamlines", ax=row[1], limits=(0, 3e-4))
        row[0].plot(*WELL, "o", color="crimson")
        row[0].set(title=f"{title}: salinity")
    figure.savefig("intrusion.png", dpi=100)
    return solutions


if __name__ == "__main__":
    main()
