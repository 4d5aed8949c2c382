"""The conservative, bound-preserving L² projection of the scalars on to another mesh or order.

It corrects the interpolant by the moments of the interpolation error, so a field of the target's space is
reproduced exactly. It works in the Bernstein basis, whose lumped masses are positive and whose coefficients
bound the polynomial. A limiter clips them to the source's range, and redistributes the excess.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import constant, scan, scatter, take, xp
from jaxdd._jax.records import Record
from jaxdd.fem.bernstein import from_bernstein, polynomials, to_bernstein
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.probes import SLACK
from jaxdd.fem.quadrature import Rule, barycentric, cell_rule
from jaxdd.problem.space import Tables

Nodes = Float[Array, "scalar node"]

_SWEEPS = 8  # of Richardson's iteration with the lumped mass. More hardly bring the result nearer
_ROUNDING = 1e-12  # of a scalar's range, or of a volume
_TINY = 1e-60  # the least divisor, whose powers in a derivative stay finite
_UNSEEN = 4.0  # a bound on the interpolation error, in multiples of its mean at the quadrature points


class Overlay(Record):
    """Which cells of two meshes overlap.

    Attributes:
        nodes: The source's cell at each node of each cell of the target.
        in_source, in_target: That mesh's cell at each point of the other's `overlay_rule`.
        source_groups, target_groups: For each connected part, a number shared by all that overlap it.
    """

    nodes: Int[Array, " node*cell"]
    in_source: Int[Array, " point*cell"]
    in_target: Int[Array, " point*cell"]
    source_groups: Int[Array, " part"]
    target_groups: Int[Array, " part"]


def overlay_rule(source: Tables, target: Tables) -> Rule:
    """Exact for the product of a basis function of each, where one mesh is a refinement of the other."""
    return cell_rule(source.dim, source.order + target.order + 2 + source.measure.degree)


def positions(cells: Geometry, reference: Float[np.ndarray, "point dim"]) -> Float[Array, "dim point*cell"]:
    return cells.points(reference.T[..., None]).reshape(cells.dim, -1)


def project(source: Tables, target: Tables, overlay: Overlay, scalars: Nodes) -> Nodes:
    """From values at the source's nodes to values at the target's."""
    # On a range from 0 to 1, an offset costs no digits, and a uniform scalar stays exactly so.
    offset, span = constant((scalars.min(1, keepdims=True), xp.ptp(scalars, axis=1, keepdims=True)))
    span = xp.where(span > 0, span, 1.0)
    scalars, rule = (scalars - offset) / span, overlay_rule(source, target)
    count = source.part_count + target.part_count
    old = _Bernstein(source, overlay.source_groups, count)
    new = _Bernstein(target, overlay.target_groups, count)

    given = old.coefficients(scalars)
    nodes = old.coordinates(overlay.nodes, positions(new.geometry, new.block.element.points))
    at_nodes = old.sample(given, overlay.nodes, nodes).reshape(len(given), *new.block.nodes.shape)
    interpolant = new.coefficients(new.block.average(at_nodes))
    there = _Comparison(rule, old, given, new, interpolant, overlay.in_target)
    here = _Comparison(rule, new, interpolant, old, given, overlay.in_source)
    moments, errors = _interpolation_error(new, rule, there, here)

    # A smooth field's Bernstein coefficients may lie outside its range, so the bounds are widened there.
    known = xp.concatenate([scalars, there.values], 1)
    doubt = abs(to_bernstein(new.block.element)).sum(1).max() * errors
    low = xp.minimum(known.min(1, keepdims=True), interpolant + doubt)
    high = xp.maximum(known.max(1, keepdims=True), interpolant - doubt)

    def sweep(values: Nodes) -> tuple[Nodes, None]:
        values = values + (moments - new.moments(values - interpolant)) / new.masses
        return _limited(new, values, low, high), None

    # The quadrature misses a little of the integral, which cannot be more than the interpolant's error.
    projected, most = new.integrals(interpolant + moments / new.masses), new.integrals(errors + _ROUNDING)
    expected, leeway = _expected_integrals(old, new, scalars, there)
    missing = expected - projected
    missing = xp.where(abs(missing) < leeway, 0.0, missing - xp.sign(missing) * leeway)
    integrals, values = projected + _clip(missing, -most, most), scan(sweep, interpolant, _SWEEPS)[0]
    return offset + span * new.nodal(_with_integrals(new, values, integrals, low, high, errors))


class _Bernstein:
    """The scalars' elements on one mesh, in Bernstein's basis. Its coefficients are numbered as the nodes."""

    def __init__(self, tables: Tables, groups: Int[Array, " part"], group_count: int):
        self.tables, self.block, self.geometry = tables, tables.scalars, tables.basis().geometry
        self.volumes, self._group_count = self.geometry.volumes[0], group_count
        ones = xp.ones(self.block.nodes.shape)
        self._rule = cell_rule(tables.dim, 2 * self.block.element.degree + tables.measure.degree)
        self.masses = self.moments(xp.ones(self.block.count))
        self._groups = xp.rint(self.block.average(take(groups, tables.parts) * ones)).astype(int)

    def coefficients(self, nodal: Nodes) -> Nodes:
        return self.block.average(to_bernstein(self.block.element) @ take(nodal, self.block.nodes))

    def nodal(self, values: Nodes) -> Nodes:
        return self.block.average(from_bernstein(self.block.element) @ take(values, self.block.nodes))

    def table(self, rule: Rule) -> Float[Array, "basis point"]:
        return polynomials(self.block.element, barycentric(rule.points).T)

    def coordinates(self, cells: Int[Array, " n"], points: Float[Array, "dim n"]) -> Float[Array, "vertex n"]:
        geometry = jax.tree.map(lambda array: take(array, cells), self.geometry)
        return geometry.barycentric(points[:, None])[:, 0]

    def sample(self, values: Nodes, cells: Int[Array, " n"], coordinates: Array) -> Float[Array, "scalar n"]:
        local = take(values, take(self.block.nodes, cells))
        return xp.einsum("mbn,bn->mn", local, polynomials(self.block.element, coordinates))

    def moments(self, values: Nodes) -> Nodes:
        """The mass matrix times the coefficients."""
        table, weights = self.table(self._rule), self.geometry.weights(self._rule)
        return self.block.total(table @ (table.T @ take(values, self.block.nodes) * weights))

    def around(self, values: Float[Array, "*m cell"]) -> Float[Array, "*m node"]:
        """The sum over the cells at each node."""
        return self.block.total(values[..., None, :] * xp.ones(self.block.nodes.shape))

    def nearby(self, values: Nodes) -> Nodes:
        """The sum over the nodes of those cells."""
        return self.around(take(values, self.block.nodes).sum(-2))

    def integrals(self, values: Any) -> Float[Array, "... group"]:
        return scatter(self._group_count, self._groups, values * self.masses)

    def spread(self, values: Float[Array, "scalar group"]) -> Nodes:
        return take(values, self._groups)


class _Comparison:
    """A field at the quadrature points of its own mesh, beside another in the `cells` that hold those.

    Attributes:
        differences: From the other, times the weights. They are zero where the point is not `inside` it.
        shares: How far each point counts in an integral. Of two cells that overlap, the smaller integrates.
    """

    def __init__(
        self, rule: Rule, own: _Bernstein, field: Nodes, other: _Bernstein, beside: Nodes, cells: Array
    ):
        self.cells, self.coordinates = cells, other.coordinates(cells, positions(own.geometry, rule.points))
        self.values = (own.table(rule).T @ take(field, own.block.nodes)).reshape(len(field), -1)
        self.inside = self.coordinates.min(0) >= -SLACK
        gaps = self.values - other.sample(beside, cells, self.coordinates)
        # Rounding must not set off the limiter, which would bend the derivatives.
        gaps = xp.where(abs(gaps) < _ROUNDING, gaps - constant(gaps), gaps)
        sizes = xp.tile(own.geometry.sizes[0], len(rule.weights))
        self.differences = gaps * self.inside * own.geometry.weights(rule).ravel()
        self.shares = _clip(0.5 + xp.log2(take(other.geometry.sizes[0], cells) / sizes) / 2, 0.0, 1.0)


def _interpolation_error(
    new: _Bernstein, rule: Rule, there: _Comparison, here: _Comparison
) -> tuple[Nodes, Nodes]:
    """The error's moments against the target's basis, and a bound on its size round each node."""
    shape = -1, len(rule.weights), len(new.volumes)
    local = (there.differences * there.shares)[:, None] * polynomials(new.block.element, there.coordinates)
    moments = scatter(new.block.count, take(new.block.nodes, there.cells), local)
    moments = moments - new.block.total(new.table(rule) @ (here.differences * here.shares).reshape(shape))
    sizes = scatter(len(new.volumes), there.cells, abs(there.differences))
    sizes = (sizes + abs(here.differences).reshape(shape).sum(1)) / 2
    return moments, _UNSEEN * new.around(sizes) / new.around(new.volumes)


def _expected_integrals(
    old: _Bernstein, new: _Bernstein, scalars: Nodes, there: _Comparison
) -> tuple[Float[Array, "scalar group"], Float[Array, "scalar group"]]:
    """The integrals to conserve, and their uncertainty where the two meshes differ in volume.

    Volume that is gained or lost is taken to hold values like those at the walls, or beyond them.
    """
    tables, block = old.tables, old.block
    walls = take(scalars, take(block.nodes, tables.wall_cells).ravel())
    on_wall = take(block.element.on_side.T, tables.wall_sides).ravel()
    values, counted = xp.concatenate([walls, there.values], 1), xp.concatenate([on_wall, ~there.inside])
    least = xp.where(counted, values, values.max(1, keepdims=True)).min(1, keepdims=True)
    largest = xp.where(counted, values, least).max(1, keepdims=True)
    volumes = new.integrals(1.0)
    gained = volumes - old.integrals(1.0)
    gained = xp.where(abs(gained) < _ROUNDING * volumes, gained - constant(gained), gained)
    integrals = old.integrals(old.coefficients(scalars)) + gained * (least + largest) / 2
    return integrals, abs(gained) * (largest - least)


def _limited(mesh: _Bernstein, values: Nodes, low: Nodes, high: Nodes) -> Nodes:
    """Clip to the bounds, and redistribute the excess to neighbouring nodes as far as they have room."""
    kept = _clip(values, low, high)

    def moved(excess: Nodes, room: Nodes) -> Nodes:
        shares = _share(mesh.masses * xp.where(excess > 0, excess, 0.0), mesh.nearby(mesh.masses * room))
        return room * xp.minimum(mesh.nearby(shares), 1.0)

    return kept + moved(values - kept, high - kept) - moved(kept - values, kept - low)


def _with_integrals(
    mesh: _Bernstein, values: Nodes, integrals: Array, low: Nodes, high: Nodes, errors: Nodes
) -> Nodes:
    """Restore the integrals: first where the interpolant was wrong, then wherever the bounds leave room."""
    for most in (errors, np.inf):
        missing = integrals - mesh.integrals(values)
        signs = xp.where(missing < 0, -1.0, 1.0)
        room = xp.minimum(xp.where(mesh.spread(signs) < 0, values - low, high - values), most)
        values = values + room * mesh.spread(signs * _share(signs * missing, mesh.integrals(room)))
    # A uniform scalar has no room, but the derivative of its integral has to be kept too.
    missing = (integrals - mesh.integrals(values)) / xp.maximum(mesh.integrals(1.0), _TINY)
    return values + mesh.spread(missing - constant(missing))


def _clip(values: Array, low: Any, high: Any) -> Array:
    """Unlike with `xp.clip`, a value on a bound keeps its whole derivative."""
    return xp.where(values < low, low, xp.where(values > high, high, values))


def _share(part: Array, whole: Array) -> Array:
    """Their ratio, up to 1."""
    divisor = xp.where(part > whole, part, whole)
    return xp.where(divisor > _TINY, part / xp.where(divisor > _TINY, divisor, 1.0), 0.0)
