"""Small problems of Darcy flow that the tests of stability share, so that they compile once."""

import jaxdd

DARCY = jaxdd.Space(jaxdd.rectangle(4, 4), 2, flow="darcy")
SIDES = ("left", "right", "bottom", "top")
SLIP = dict.fromkeys(SIDES, jaxdd.Slip())
FROM_BELOW = {"bottom": 1.0, "top": 0.0}


def layer(rayleigh, **changes):
    """Heated from below."""
    data = {"gamma": 1.0, "alpha": (-rayleigh, 0.0), "diffusivity": (1.0, 1.0), "temperature": FROM_BELOW}
    return jaxdd.Model(**data | changes)


def salted(rayleigh, solutal=10.0, lewis=4.0):
    """Salted from below as well. The solutal Rayleigh number is formed with the diffusivity of heat."""
    return layer(rayleigh, alpha=(-rayleigh, solutal), diffusivity=(1.0, 1 / lewis), concentration=FROM_BELOW)


def reacting(rate, law):
    """At rest between cold walls, with the source `rate * law(T)`."""
    source = jaxdd.Law(lambda at: (rate * law(at.temperature), 0.0))
    return layer(0.0, temperature=dict.fromkeys(SIDES, 0.0), source=source)
