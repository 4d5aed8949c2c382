"""A geothermal doublet: when does the injected cold water reach the producing well?

python examples/doublet.py

A closed reservoir is seen from above, in SI units, and no heat comes from the rock over and under it. The
bounded transport keeps the sharp front between the two temperatures. Writes doublet.png.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxdd

HOT, COLD, YEAR = 353.0, 303.0, 365.25 * 86400
INJECTOR, PRODUCER = (1000.0, 1000.0), (2000.0, 1000.0)
RATE = 0.04 / 50  # 40 l/s from a layer 50 m thick

MODEL = jaxdd.Model.from_properties(
    permeability=(4e-13, 2e-13),  # along the line of the wells, and across it
    porosity=0.2,
    density=1000.0,
    dynamic_viscosity=5e-4,
    heat_capacity=0.65,
    diffusivity=(jaxdd.Dispersion(6e-7, longitudinal=20.0, transverse=5.0), 1.0),
    wells=[jaxdd.Well(INJECTOR, RATE, temperature=COLD), jaxdd.Well("producer", -RATE)],
)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=10, help="cells between the wells")
    parser.add_argument("--steps", type=int, default=20)
    arguments = parser.parse_args(argv)
    mesh = jaxdd.rectangle(3 * arguments.n, 2 * arguments.n, upper=(3000, 2000), diagonal="alternating")
    # The well mixes cold water from one side with hot from the other, so a probe would not tell the mean.
    mesh = mesh.mark_regions(producer=lambda x: np.abs(x - PRODUCER).max() < 1000 / arguments.n)
    run = jaxdd.simulate(
        jaxdd.Space(mesh, flow="darcy", transport="bounded"),
        MODEL,
        {"temperature": HOT},
        dt=60 * YEAR / arguments.steps,
        steps=arguments.steps,
        observe=lambda now: now.temperature.mean("producer"),
        progress=True,
    )
    print(f"After 60 years the well produces water at {run.observed[-1] - 273.15:.1f} °C")

    figure, (plan, history) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", width_ratios=(3, 2))
    run.final.plot("temperature", ax=plan, limits=(COLD - 3, HOT + 2), levels=11)
    plan.plot(*zip(INJECTOR, PRODUCER, strict=True), "ko")
    plan.set(title="Temperature after 60 years (K)")
    history.plot(run.times / YEAR, run.observed - 273.15)
    history.set(xlabel="years", ylabel="°C", title="The water produced")
    figure.savefig("doublet.png", dpi=100)
    return run


if __name__ == "__main__":
    main()
