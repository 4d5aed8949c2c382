"""Side-heated cavities from a cold start with default settings, against NGSolve and the literature."""

import numpy as np
import pytest
from common import VISCOUS, WALLS

import jaxdd

pytestmark = pytest.mark.filterwarnings("error::jaxdd.AccuracyWarning")

# Ra, Da, Pr, Le, N; dimension, n, order, grading; NGSolve's Nu and Sh on that mesh; the published Nu
ROWS = [
    ((1e4, np.inf, 0.71, 1, 0), (2, 16, 1, 0.6), (2.2451, 2.2451), 2.24475),
    ((1e6, np.inf, 0.71, 1, 0), (2, 16, 1, 0.6), (8.8242, 8.8242), 8.8252),
    ((1e4, 1e-2, 100, 1, 0), (2, 16, 1, 0.6), (1.7089, 1.7089), 1.70),
    ((1e6, 1e-4, 1, 1, 0), (2, 16, 1, 0.6), (2.8539, 2.8539), 2.84),
    ((1e4, 1e-2, 1, 2, 0.3), (2, 32, 1, 0.6), (1.84277, 2.76289), None),
    ((1e7, np.inf, 0.71, 1, 0), (2, 32, 1, 0.8), (16.503, 16.503), 16.523),
    ((1e5, 1e-3, 10, 10, 0), (2, 32, 2, 0.9), (2.4241, 7.947), 2.41),
    ((1e5, 1e-3, 10, 10, 2), (2, 32, 2, 0.9), (2.628, 11.23), None),
    ((1e5, 1e-3, 10, 2, -0.5), (2, 32, 2, 0.9), (1.8903, 2.878), None),
    ((1e9, 1e-7, 10, 10, 0), (2, 32, 2, 0.9), (3.103, 13.36), 3.10),
    ((1e4, np.inf, 0.71, 1, 0), (3, 6, 1, 0.5), (2.0492, 2.0492), 2.0542),
]


@pytest.mark.parametrize(
    ("numbers", "grid", "oracle", "published"),
    [pytest.param(*row, marks=[] if row[1][1] == 16 else pytest.mark.slow, id=str(row[:2])) for row in ROWS],
)
@pytest.mark.parametrize("flow", VISCOUS)
def test_cavity(numbers, grid, oracle, published, flow):
    dim, n, order, grading = grid
    mesh = (jaxdd.rectangle if dim == 2 else jaxdd.box)(*[n] * dim, grading=grading)
    named = dict(zip(("rayleigh", "darcy", "prandtl", "lewis", "buoyancy_ratio"), numbers, strict=True))
    model = jaxdd.Model.from_numbers(**named, temperature=WALLS, concentration=WALLS)
    solution = jaxdd.solve(jaxdd.Space(mesh, order, flow=flow), model)
    found = solution.flux("left") * np.array([1, named["lewis"]])
    print(f"\n{flow} {numbers} {grid}: Nu, Sh = {found}, {solution.factorizations} factorisations")
    np.testing.assert_allclose(found, oracle, rtol=5e-4 if flow == "pseudostress" else 5e-3)
    assert published is None or found[0] == pytest.approx(published, rel=1e-2)
