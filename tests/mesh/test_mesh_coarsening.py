"""A coarsened mesh fills the same domain, under the same names, with far fewer cells."""

import numpy as np
import pytest
from common import shuffled, wobbled

import jaxdd
from jaxdd.mesh.coarsening import coarsen


def patched(mesh):
    return mesh.mark(patch=lambda x: x[-1] < 1e-12 and (x[:-1] < 0.4 * mesh.points.max(0)[:-1]).all())


def area(mesh, name):
    corners = mesh.points[mesh.boundaries[name]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum()


MESHES = {
    "graded": lambda: jaxdd.rectangle(30, 30, grading=0.9),
    "unstructured": lambda: shuffled(wobbled(jaxdd.rectangle(30, 30))),
    "an aquifer": lambda: jaxdd.rectangle(40, 20, upper=(2e4, 10.0)),
    "refined in part": lambda: jaxdd.rectangle(16, 16).refine(np.arange(100)).refine(),
    "periodic": lambda: jaxdd.rectangle(30, 30).periodic("left", "right"),
    "a box": lambda: shuffled(jaxdd.box(8, 8, 8, grading=0.5)),
}


@pytest.mark.parametrize("name", MESHES)
def test_the_volume_and_each_boundary_keep_their_size(name):
    mesh = patched(MESHES[name]())
    coarse = coarsen(mesh, 3.5)
    assert len(mesh.cells) / 25 < len(coarse.cells) < len(mesh.cells) / 6
    assert coarse.volumes.sum() == pytest.approx(mesh.volumes.sum(), rel=1e-12)
    assert coarse.joined == mesh.joined and list(coarse.boundaries) == list(mesh.boundaries)
    for wall in mesh.boundaries:
        assert area(coarse, wall) == pytest.approx(area(mesh, wall), rel=1e-2)


def test_no_cell_straddles_the_border_of_a_region():
    mesh = jaxdd.rectangle(30, 30).mark_regions(lens=lambda x: 0.3 < x[0] < 0.7 and 0.4 < x[1] < 0.5)
    coarse = coarsen(mesh, 3.5)
    inside = (abs(coarse.centroids - (0.5, 0.45)) < (0.2, 0.05)).all(1)
    assert coarse.volumes[inside].sum() == pytest.approx(0.04)


def test_the_cells_at_the_walls_stay_thin():
    mesh = jaxdd.rectangle(48, 48, grading=0.9)
    coarse, first = coarsen(mesh, 3.5), np.unique(mesh.points[:, 0])[1]
    behind = coarse.topology.boundary_cells[coarse.boundary_facets("left")]
    assert coarse.points[coarse.cells[behind], 0].max() < 8 * first


def test_a_curved_wall_keeps_its_shape():
    square = jaxdd.rectangle(40, 40)
    points = 2 * square.points - 1
    disc = jaxdd.Mesh(points * np.sqrt(1 - points[:, ::-1] ** 2 / 2), square.cells)
    coarse = coarsen(disc, 3.5)
    assert len(coarse.cells) < len(disc.cells) / 6
    assert coarse.volumes.sum() == pytest.approx(np.pi, rel=1e-2)


def test_a_mesh_of_corners_alone_stays_as_it_is():
    assert len(coarsen(jaxdd.rectangle(1, 1), 3.5).cells) == 2
