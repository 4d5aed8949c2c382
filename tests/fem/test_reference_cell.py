"""Quadrature, elements and Bernstein's coefficients on the reference simplex, against closed forms."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdd.fem import bernstein
from jaxdd.fem.elements import Element, FacetElement
from jaxdd.fem.quadrature import barycentric, cell_rule, facet_rule, linear_extension


def exponents(count, total):
    return [e for e in itertools.product(range(total + 1), repeat=count - 1) if sum(e) <= total]


def homogeneous(count, total):
    return np.array([(*e, total - sum(e)) for e in exponents(count, total)])


def dirichlet_means(powers):
    """Of products of powers of the barycentric coordinates, over a simplex."""
    dim = powers.shape[1] - 1
    return [
        math.factorial(dim) * math.prod(map(math.factorial, row)) / math.factorial(dim + sum(row))
        for row in powers.tolist()
    ]


def inside(dim, count=7):
    return np.random.default_rng(0).dirichlet(np.ones(dim + 1), count)[:, 1:]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cell_rules_are_exact_to_their_degree_with_positive_weights_inside(dim):
    for degree in range(19):
        points, weights = cell_rule(dim, degree)
        powers, coordinates = homogeneous(dim + 1, degree), barycentric(points)
        assert weights.min() > 0 and coordinates.min() > 0
        assert_allclose(
            weights @ (coordinates[:, None] ** powers).prod(-1), dirichlet_means(powers), rtol=1e-11
        )


@pytest.mark.parametrize("dim", [2, 3])
def test_side_i_of_a_facet_rule_lies_opposite_vertex_i(dim):
    (points, weights), powers = facet_rule(dim, 5), homogeneous(dim, 5)
    for side, coordinates in enumerate(barycentric(points)):
        assert_allclose(coordinates[:, side], 0, atol=1e-15)
        monomials = (np.delete(coordinates, side, 1)[:, None] ** powers).prod(-1)
        assert_allclose(weights @ monomials, dirichlet_means(powers))
    slope = np.arange(1.0, dim + 1)
    extended = linear_extension(dim, 5) @ (2 + cell_rule(dim, 5).points @ slope)
    assert_allclose(extended, 2 + points.reshape(-1, dim) @ slope)


@pytest.mark.parametrize("degree", range(1, 6))
@pytest.mark.parametrize("dim", [2, 3])
def test_lagrange_elements_hold_their_polynomials(dim, degree):
    element, x, slope = Element("lagrange", degree, dim), inside(dim), np.array([1.0, -2.0, 0.5])[:dim]
    assert element.size == math.comb(degree + dim, dim)
    assert element.size - element.shared == math.comb(degree - 1, dim)
    assert (element.on_side == (barycentric(element.points).T < 1e-12)).all()
    nodes = element.interpolation @ (0.3 + element.points @ slope) ** degree
    expected = {
        "value": (0.3 + x @ slope)[None] ** degree,
        "gradient": degree * slope[:, None] * (0.3 + x @ slope) ** (degree - 1),
    }
    for kind, values in expected.items():
        assert_allclose(element.tabulate(kind, x) @ nodes, values, atol=1e-11)
        for points in (x.T[..., None], np.repeat(x.T[..., None], 2, -1)):  # shared by the cells, or their own
            rows = element.rows(kind, np.repeat(nodes[None, :, None], 2, -1), points)
            assert_allclose(rows[0, ..., 1], values, atol=1e-10)
    higher = Element("lagrange", degree + 1, dim)
    assert_allclose(higher.embed(element) @ nodes, (0.3 + higher.points @ slope) ** degree, atol=1e-11)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_raviart_thomas_elements_hold_x_times_a_polynomial(dim, degree):
    element, x = Element("raviart_thomas", degree, dim), inside(dim)
    nodes = element.interpolation @ (1 + element.points.T * element.points[:, 0] ** (degree - 1)).ravel()
    assert_allclose(element.tabulate("value", x) @ nodes, 1 + x.T * x[:, 0] ** (degree - 1))
    assert_allclose(
        element.tabulate("divergence", x)[0] @ nodes, (dim + degree - 1) * x[:, 0] ** (degree - 1)
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_a_facet_element_holds_another_polynomial_on_each_side(dim):
    element, points, levels = (
        FacetElement("discontinuous", 2, dim),
        facet_rule(dim, 4).points,
        np.arange(dim + 1),
    )

    def function(x):
        return levels[:, None] + (x @ np.arange(1, dim + 1)) ** 2

    nodes = function(element.points.reshape(dim + 1, -1, dim)).ravel()
    assert_allclose(element.tabulate("value", points)[0] @ nodes, function(points))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_bernstein_coefficients_of_a_power_are_products(dim):
    element, corners = Element("lagrange", 3, dim), np.array([2.0, -1.0, 3.0, 0.5])[: dim + 1]
    coordinates = barycentric(element.points)
    expected = (corners ** np.rint(3 * coordinates).astype(int)).prod(1)
    assert_allclose(bernstein.to_bernstein(element) @ (coordinates @ corners) ** 3, expected)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 4), (3, 2)])
def test_control_values_enclose_a_polynomial_more_tightly_than_its_coefficients(dim, degree):
    element = Element("lagrange", degree, dim)
    nodes = np.random.default_rng(1).normal(size=(element.size, 50))
    values = element.tabulate("value", np.vstack([element.points, inside(dim, 2000)]))[0] @ nodes
    controls, coefficients = bernstein.controls(element) @ nodes, bernstein.to_bernstein(element) @ nodes
    for sign in (1, -1):
        excess, loose = ((sign * each).max(0) - (sign * values).max(0) for each in (controls, coefficients))
        assert excess.min() > -1e-12 and excess.sum() <= loose.sum() / 4 + 1e-12
    for on_side, own in zip(bernstein.controls_on_side(element), element.on_side, strict=True):
        assert (on_side == (abs(bernstein.controls(element)[:, ~own]).max(1) < 1e-12)).all()
