"""Deciding whether the chunks in a folder are this sweep's, though another program may have written them."""

import contextlib
import dataclasses
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdd._jax.interpreter import Verdict
from jaxdd._runtime.faults import warn
from jaxdd.model.scalars import PAIR
from jaxdd.results.field import Field
from jaxdd.results.solution import Solution
from jaxdd.schemes.scheme import VELOCITY
from jaxdd.sweeps.earlier import complete, count_steps
from jaxdd.sweeps.folder import DIFFERENCES, Chunk, Folder, Index, plain
from jaxdd.sweeps.member import Outputs, Task
from jaxdd.sweeps.rounds import Job, Runner

# Two programs agree within this share of an array's largest entry: solves and adjoints are more accurate.
_AGREEMENT = 1e-6
# An array that is all but zero for this member is measured by this share of its size in the others.
_NOISE = 1e-9
_EFFORT = (".steps", ".factorizations")  # counts of work may change at will


def stored_chunks(folder: Folder, own: Index, runner: Runner) -> list[tuple[Job, Chunk]]:
    """The chunks that need not be run again, as the task would give them. Raises for another sweep's."""
    changed = [key for key in DIFFERENCES if folder.index.inputs[key] != own.inputs[key]]
    retuned = changed == ["captured"] and folder.index.software == own.software
    if retuned or set(changed) - {"function", "captured"}:
        _refuse(folder, own, changed)

    stored, unknown, cold = list[tuple[Job, Chunk]](), set[str](), runner.cold()
    stranded = set[int]()
    try:
        for band in range(runner.layout.bands):
            guesses = cold
            for stage in range(runner.layout.stages(band)):
                if (chunk := folder.read(band, stage)) is None:
                    if not _alike(guesses, cold):
                        stranded.add(band)
                    break
                stored.append((Job(band, stage, guesses), _converted(chunk, runner.task, unknown)))
                guesses = chunk.guesses
        if changed and not stored:
            raise _Disagreement("No chain is stored from its start, so no member can be compared.")
        if stored and (changed or runner.task.function.program.fingerprint.calls_python):
            _compare(stored, runner)
    except _Disagreement as difference:
        _refuse(folder, own, changed or ["function"], f" {difference}")
    if unknown:
        warn(
            f"{folder.path} was written by {folder.index.software}, whose solutions did not hold "
            f"{', '.join(sorted(unknown))}. What needs them is NaN for the stored members; to have it, "
            "use another folder."
        )
    # A chain whose stored warm start no longer fits is run again: a cold start midway could change branch.
    return [(job, chunk) for job, chunk in stored if job.band not in stranded]


class _Disagreement(Exception):
    pass


def _refuse(folder: Folder, own: Index, changed: list[str], difference: str = "") -> NoReturn:
    writer = folder.index.software
    hint = "" if writer == own.software else f" It was written by {writer}, and this is {own.software}."
    raise ValueError(
        f"{folder.path} holds a sweep with {', and '.join(DIFFERENCES[key] for key in changed)}.{difference}"
        f"{hint} Use another folder, or delete this one to start again; jaxdd.load reads it as it is."
    ) from None


def _alike(guesses: list[Any], others: list[Any]) -> bool:
    return [state.shape for state, _ in guesses] == [state.shape for state, _ in others]


def _parts(result: PyTree) -> dict[str, Any]:
    """The arrays and the whole solutions and fields in a result, by their places."""
    parts = jax.tree.leaves_with_path(result, is_leaf=lambda node: isinstance(node, Solution | Field))
    return {jax.tree_util.keystr(path): part for path, part in parts}


def _converted(chunk: Chunk, task: Task, unknown: set[str]) -> Chunk:
    """`chunk` with the task's arrays. Those that solutions have gained since are NaN, and join `unknown`."""
    blank, (status, sizes) = task.blank(len(chunk.members)), chunk.outputs.verdict
    stored = dict(zip(map(plain, chunk.places), chunk.outputs.values, strict=True))
    parts, values = _parts(task.function.shapes), []
    for place, part in parts.items():
        if isinstance(part, Solution | Field):
            complete(stored, plain(place), part)
    count_steps(stored, map(plain, task.places))
    for place, like in zip(task.places, blank.values, strict=True):
        value = stored.pop(plain(place), None)
        if value is None and place not in parts and like.dtype.kind == "f":
            unknown.add(f"values{place}")
            value = np.full_like(like, np.nan)
        if value is None:
            raise _Disagreement(f"It has no values{place}.")
        if value.dtype.kind == "V" and value.itemsize == like.itemsize:
            value = value.view(like.dtype)  # NumPy's files forget types such as bfloat16
        if value.shape != like.shape or value.dtype.kind != like.dtype.kind:
            kinds = [f"{array.dtype}{list(array.shape[1:])}" for array in (value, like)]
            raise _Disagreement(f"For each member, values{place} was {kinds[0]} and is now {kinds[1]}.")
        values.append(value)
    if stored:
        raise _Disagreement(f"It has values{next(iter(stored))}, which this function does not return.")
    verdict = Verdict(status, {fault: sizes.get(fault, zero) for fault, zero in blank.verdict.sizes.items()})
    return dataclasses.replace(chunk, outputs=Outputs(values, verdict), places=task.places)


def _compare(stored: list[tuple[Job, Chunk]], runner: Runner) -> None:
    """Compute one stored member again, from the start that it had."""
    cold = runner.cold()
    candidates = [
        (chunk.outputs.verdict.status[row] == 0, int(chunk.members[row]), job, chunk, row)
        for job, chunk in stored
        if _alike(job.guesses, cold)
        for row in _leading(chunk, runner.layout.chain)
    ]
    # The first members of a batch are often trivial, and a failed one says little.
    _, member, job, chunk, row = max(candidates, key=lambda candidate: candidate[:2])
    again = runner.run([job], only=member)[0].outputs
    if (new := again.verdict.status[0]) != (old := chunk.outputs.verdict.status[row]):
        raise _Disagreement(f"Member {member} had status {old}, and now has {new}.")
    tree = runner.task.function.program.structure.unflatten
    before = _parts(tree(value[row] for value in chunk.outputs.values))
    now = _parts(tree(value[0] for value in again.values))
    columns = zip(*(other.outputs.values for _, other in stored), strict=True)
    overall = _parts(tree(max(map(_largest, column)) for column in columns))
    for place, part in before.items():
        if isinstance(part, Solution | Field):
            recomputed = _observables(now[place])
            for what, old in _observables(part).items():
                _require_same(f"for member {member} of values{place}, {what}", old, recomputed[what], 0)
        elif not place.endswith(_EFFORT):
            _require_same(f"values{place}[{member}]", part, now[place], _NOISE * overall[place])


def _observables(batch: Solution | Field) -> dict[str, np.ndarray]:
    """The norms, fluxes and time of a solution, which do not depend on how it is stored.

    The flow and the pair are compared as one array, since a fluid at rest is all rounding error. A further
    scalar is compared by itself, since its size may be that of an age in seconds or of a trace.
    """
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf[(0,) * (batch.values.state.ndim - 1)]), batch)
    field = first if isinstance(first, Field) else first.velocity
    names = dict.fromkeys((VELOCITY, *first.space.names, *[field.name] * (not field.derived)))
    norms = {name: dataclasses.replace(field, name=name, derived=False).norm() for name in names}
    further = {f"the norm of {name}": norms.pop(name) for name in first.space.names if name not in PAIR}
    shown: dict[str, Any] = {"norms": list(norms.values()), **further}
    if field.derived and not field.needs_normal:
        shown["its own norm"] = field.norm()
    if isinstance(first, Solution):
        shown["time"] = first.time
        with contextlib.suppress(ValueError):  # a state that was not solved for has none
            shown["fluxes"] = [first.flux(name) for name in first.space.mesh.boundaries]
    return {what: np.atleast_1d(value) for what, value in shown.items()}


def _require_same(what: str, before: np.ndarray, now: np.ndarray, noise: float) -> None:
    wrong = before != now
    if jnp.issubdtype(now.dtype, np.inexact):
        allowed = max(_AGREEMENT, 4 * float(jnp.finfo(now.dtype).eps)) * _largest(before) + noise
        wrong = ~np.isclose(before.astype(complex), now.astype(complex), 0, allowed, equal_nan=True)
    if np.any(wrong):
        entry = np.unravel_index(np.argmax(wrong), np.shape(wrong))
        where = what + "".join(f"[{index}]" for index in entry)
        raise _Disagreement(f"Computed again, {where} is {now[entry]}, where {before[entry]} is stored.")


def _leading(chunk: Chunk, chain: int) -> list[int]:
    """The row of each chain's first converged member, or else of its first. It depends on no other there."""
    chains, failed = chunk.members // chain, chunk.outputs.verdict.status != 0
    order = np.lexsort((failed, chains))
    return order[np.unique(chains[order], return_index=True)[1]].tolist()


def _largest(values: np.ndarray) -> float:
    sizes = np.abs(np.asarray(values, complex))
    return float(sizes.max(initial=0, where=np.isfinite(sizes)))
