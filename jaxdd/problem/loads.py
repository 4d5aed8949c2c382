"""Pressure-robust quadrature of a body force: its gradient part must not move a divergence-free velocity."""

from typing import Any

from jaxdd.fem.basis import Basis
from jaxdd.fem.elements import Element
from jaxdd.fem.quadrature import cell_rule
from jaxdd.model.evaluation import Site, sample
from jaxdd.model.preparation import depends_on_solution
from jaxdd.problem.space import Tables
from jaxdd.schemes.scheme import VELOCITY

_FINER = 6  # degrees beyond the forms' rule, whose error in a large gradient would act as a real force
_KEPT = 2  # degrees beyond the velocity's, by which an error estimate sees what the mesh misses


def sample_force(prepared: Any, tables: Tables, basis: Basis, site: Site) -> Any:
    """At the `site` of the forms: a polynomial that they integrate exactly, with the force's own moments."""
    if not tables.flow.conserves or tables.flow.lumped or depends_on_solution(prepared):
        return sample(prepared, site)
    rule = cell_rule(tables.dim, basis.degree + _FINER)
    values = sample(prepared, Site.in_cells(basis.geometry, tables.vertices, rule.points))
    if values.shape[-2] == 1:
        return values
    tested = basis[VELOCITY].element.degree + tables.measure.degree
    element = Element("discontinuous", min(tested + _KEPT, basis.degree - tested), tables.dim)
    return element.tabulate("value", basis.rule.points)[0] @ (element.projection(rule) @ values)
