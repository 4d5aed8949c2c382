"""Oscillatory onset in a square that is heated and salted from below.

python examples/oscillatory_onset.py

Salt holds the fluid down and diffuses ten times more slowly than heat, so a displaced parcel returns too
fast and overshoots. The eigenvalues find where this grows, and a simulation confirms rate and frequency.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxdd

SOLUTAL_RAYLEIGH, LEWIS = 1e4, 10.0
PROBE = [[0.2, 0.5]]


def layer(rayleigh):
    walls = {"bottom": 0.5, "top": -0.5}
    return jaxdd.Model.from_numbers(
        rayleigh=rayleigh,
        lewis=LEWIS,
        buoyancy_ratio=-SOLUTAL_RAYLEIGH / rayleigh,
        temperature=walls,
        concentration=walls,
    )


def fitted_eigenvalue(signal, dt):
    """The λ of a signal Re(c exp(λt)), from the linear recurrence that its samples obey."""
    a, b = np.linalg.lstsq(np.stack([signal[1:-1], signal[:-2]], axis=1), signal[2:])[0]
    return max(np.log(np.roots([1, -a, -b]).astype(complex)) / dt, key=np.imag)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=8, help="cells along each side")
    parser.add_argument("--steps", type=int, default=150, help="time steps for each period")
    options = parser.parse_args(arguments)
    space = jaxdd.Space(jaxdd.rectangle(options.n, options.n, grading=0.3, diagonal="alternating"), order=2)

    conduction = jaxdd.follow(space, layer, 1e4, 1.5e4, step=0.5)
    critical, frequency = conduction.bifurcations[0], conduction.frequencies[0]
    print(f"Oscillations set in at Ra = {critical:.0f}, with the angular frequency {frequency:.2f}")

    rayleigh = conduction.parameters[-1]
    result = jaxdd.stability(conduction.solutions[-1], layer(rayleigh))
    leading = result.eigenvalues[0]
    dt = 2 * np.pi / leading.imag / options.steps
    run = jaxdd.simulate(
        space,
        layer(rayleigh),
        result.perturbed(1e-5),
        dt=dt,
        steps=3 * options.steps,
        scheme="bdf2",
        observe=lambda solution: solution.velocity(PROBE)[0, 1],
    )
    signal = np.asarray(run.observed)
    simulated = fitted_eigenvalue(signal[options.steps :], dt)
    print(f"At Ra = {rayleigh:.0f}, the eigenvalue is {leading:.3f} and the simulation gives {simulated:.3f}")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    axes[0].axvline(0, color="k", linewidth=0.6)
    axes[0].plot(result.eigenvalues.real, result.eigenvalues.imag, "o")
    axes[0].set(xlabel="growth rate", ylabel="angular frequency", title="Leading eigenvalues")
    result.mode().plot("streamlines", ax=axes[1])
    amplitude = sum(
        result.mode(phase=phase).velocity(PROBE)[0, 1] * np.exp(-1j * phase) for phase in (0, np.pi / 2)
    )
    times = np.asarray(run.times)
    axes[2].plot(times, signal, label="simulate")
    axes[2].plot(times, 1e-5 * (amplitude * np.exp(leading * times)).real, "k:", label="leading mode")
    axes[2].set(xlabel="$t$", title="$u_y$ at a probe")
    axes[2].legend()
    figure.savefig("oscillatory_onset.png", dpi=100)
    plt.close(figure)
    return critical, leading, simulated


if __name__ == "__main__":
    main()
