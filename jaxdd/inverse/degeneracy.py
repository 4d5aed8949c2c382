"""Identifiability: the combinations of unknowns that the data do and do not determine, as formulas."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from jaxdd.inverse.uncertainty import WEAK, Uncertainty, digits, spectrum


class Combination(NamedTuple):
    formula: str
    value: float
    standard_error: float


@dataclasses.dataclass(frozen=True, eq=False)
class Degeneracy:
    """Unknowns that can change together, by half their size or more, without the data noticing.

    Attributes:
        labels: The unknowns concerned.
        directions: Each row is a change of those unknowns that the data do not see.
        seen: The combinations of them that are determined, each with `formula`, `value` and `standard_error`.
    """

    labels: tuple[str, ...]
    directions: Float[np.ndarray, "direction label"]
    seen: tuple[Combination, ...]

    def __str__(self) -> str:
        if not self.seen:
            return f"The data do not determine {_listed(self.labels)}."
        seen = [
            f"{c.formula} = {digits(c.value, c.standard_error)} ± {c.standard_error:.2g}" for c in self.seen
        ]
        return f"The data do not determine {_listed(self.labels)} separately, only {_listed(seen)}."


def degeneracies(uncertainty: Uncertainty) -> list[Degeneracy]:
    """The groups of unknowns in the Jacobian's near null space. Fields and networks are left out.

    An unknown's own prior does not count as determining it.
    """
    entries = np.flatnonzero(uncertainty.parameters.few)
    if not len(entries):
        return []
    singular, directions = spectrum(uncertainty.seen_of_few())
    weak = directions[singular < WEAK]
    share = np.linalg.norm(weak, axis=0)
    spread = np.linalg.norm(weak / np.maximum(singular[singular < WEAK, None], 1e-4), axis=0)
    involved = np.flatnonzero((share > 0.1) | (spread > 0.25))
    projector = (weak.T @ weak)[np.ix_(involved, involved)]
    count, groups = connected_components(abs(projector) > 0.05 * np.outer(share[involved], share[involved]))
    found = []
    for group in range(count):
        members = entries[involved[groups == group]]
        weights, vectors = np.linalg.eigh(projector[np.ix_(groups == group, groups == group)])
        hidden, sizes = weights > 0.5, uncertainty.sizes[members]
        if hidden.any():
            labels = tuple(uncertainty.parameters.labels[member] for member in members)
            seen = (_combination(uncertainty, members, row / sizes) for row in _sparse(vectors.T[~hidden]))
            found.append(Degeneracy(labels, _sparse(vectors.T[hidden]) * sizes, tuple(seen)))
    return found


def _sparse(rows: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, by a pivoted QR that prefers early columns."""
    if not len(rows):
        return rows
    pivots = scipy.linalg.qr(rows * 0.9 ** np.arange(rows.shape[1]), pivoting=True)[2][: len(rows)]
    reduced = np.linalg.solve(rows[:, np.sort(pivots)], rows)
    return np.where(abs(reduced) < 1e-6, 0.0, reduced)


def _combination(uncertainty: Uncertainty, members: np.ndarray, gradient: np.ndarray) -> Combination:
    """A sum or a product of powers with this gradient. They agree near the estimate; the simpler one wins."""
    values, labels = uncertainty.values[members], [uncertainty.parameters.labels[m] for m in members]

    def error(slopes: np.ndarray) -> float:
        full = np.zeros((1, len(uncertainty.values)))
        full[0, members] = slopes
        return float(uncertainty.errors_of(full)[0])

    def as_sum(factors: np.ndarray) -> Combination:
        terms = [
            f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):.4g} '}{label}"
            for c, label in zip(factors, labels, strict=True)
            if c
        ]
        return Combination(" ".join(terms).removeprefix("+ "), float(factors @ values), error(factors))

    def as_product(powers: np.ndarray) -> Combination:
        bases = np.where(powers % 1 == 0, values, abs(values))
        names = np.where(bases == values, labels, [f"|{label}|" for label in labels])
        terms = [
            f"{'/' if p < 0 else '*'} {name}{'' if abs(p) == 1 else f'^{abs(p):g}'}"
            for p, name in zip(powers, names, strict=True)
            if p
        ]
        value = float(np.prod(bases**powers))
        return Combination(" ".join(terms).removeprefix("* "), value, error(value * powers / values))

    # A product of temperatures would depend on the zero of their scale.
    has_product = values.all() and not uncertainty.parameters.is_level[members].any()
    forms = [(as_sum, gradient), *([(as_product, gradient * values)] if has_product else [])]
    candidates = []
    for form, numbers in forms:
        numbers = numbers / numbers[np.flatnonzero(numbers)[0]]
        simple = np.round(2 * numbers) / 2
        distance = np.max(abs(numbers - simple) / np.maximum(abs(numbers), 1e-300))
        if (
            distance < 0.05
            and abs(simple).max() <= 4
            and np.isfinite((written := form(simple)).standard_error)
        ):
            candidates.append((distance, written))
    return min(candidates)[1] if candidates else as_sum(gradient / gradient[np.flatnonzero(gradient)[0]])


def _listed(items: tuple[str, ...] | list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
