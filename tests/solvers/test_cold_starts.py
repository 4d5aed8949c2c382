"""How often a solve without a guess converges, on seeded random side-heated cavities."""

import numpy as np
import pytest
from common import FLOWS, WALLS

import jaxdd

pytestmark = [pytest.mark.validation, pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")]
MESH = jaxdd.rectangle(20, 20, grading=0.9)


def numbers(seed, highest):
    rng = np.random.default_rng(seed)
    ranges = np.log([(10, 1e-7, 1, 1), (highest, 1e-2, 20, 100)])
    porous, darcy, lewis, prandtl = np.exp(rng.uniform(*ranges))
    ratio = rng.uniform(-3, 3)
    return {
        "rayleigh": porous / darcy,
        "darcy": darcy,
        "lewis": lewis,
        "prandtl": prandtl,
        "buoyancy_ratio": ratio,
    }


def failures(seeds, highest):
    spaces = [jaxdd.Space(MESH, flow=flow) for flow in FLOWS]
    for seed in seeds:
        model = jaxdd.Model.from_numbers(**numbers(seed, highest), temperature=WALLS, concentration=WALLS)
        if not jaxdd.solve(spaces[seed % 3], model, throw=False).converged:
            print(seed, FLOWS[seed % 3], numbers(seed, highest))
            yield seed


def test_all_converge_up_to_a_rayleigh_number_of_500():
    assert list(failures(range(30), 500)) == []


def test_ninety_nine_in_a_hundred_converge_up_to_5000():
    assert len(list(failures(range(1000), 5000))) <= 10
