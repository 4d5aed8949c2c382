"""The derivatives of a run in plain Python: its discrete adjoint and its tangent, one step at a time.

The run leaves its states behind. If they outgrow their memory, only checkpoints stay, about √steps apart,
and the steps between two are solved again when they are needed.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdd._jax import tape
from jaxdd._jax.arrays import constant
from jaxdd._jax.flat import Flat, places_of, replaced
from jaxdd._jax.hosting import repeated
from jaxdd._runtime import kernels
from jaxdd.fem.basis import State
from jaxdd.solvers.system import System
from jaxdd.time.retracing import BLOCK, Taken, retake, retrace
from jaxdd.time.stepping import Instant, Moment, Run

MOST_BYTES = 2**26  # of the states, before only checkpoints are kept


class Trail:
    """The steps of a run from `start`. `run` and `start` may have derivatives."""

    def __init__(self, system: System, run: Run, start: Instant):
        self._inputs = run, start.moment
        self._system, (self._run, first) = system, constant(self._inputs)
        self._steps, self._moments, self._stride = list[Taken](), {0: first}, 1

    def add(self, taken: Taken, moment: Moment) -> None:
        self._steps.append(jax.tree.map(np.array, taken))
        if len(self._steps) % self._stride:
            return
        self._moments[len(self._steps)] = jax.tree.map(np.array, moment) if self._stride > 1 else moment
        if len(self._moments) > max(self._stride, BLOCK) + 1 and self._size > MOST_BYTES:
            self._stride = max(2 * self._stride, BLOCK)
            self._moments = {n: kept for n, kept in self._moments.items() if n % self._stride == 0}

    def attach(self, last: Instant, observed: PyTree) -> tuple[Instant, PyTree]:
        """The last instant and the stacked observations of these steps, with their derivatives."""
        leaves, (run, start) = jax.tree.leaves(self._inputs), self._inputs
        jumps = run.control and run.control.jumps
        # Times vary only where something moves them, since a model need have no derivative by time.
        timed = tape.on_tape((run.clock, jumps, start.time, start.history.dt))
        moving = Moment(
            timed,
            True,
            dataclasses.replace(jax.tree.map(lambda _: True, start.history), dt=timed, origin=False),
        )
        self._of_run = places_of(map(tape.is_taped, jax.tree.leaves(run)))
        self._of_moment, self._last = places_of(jax.tree.leaves(moving)), last.moment
        count = len(jax.tree.leaves(run))
        operands = [leaves[place] for place in (*self._of_run, *(count + place for place in self._of_moment))]
        anchor = next(filter(tape.is_taped, leaves))
        operands = [x if tape.is_taped(x) else tape.Taped(x, anchor.tape) for x in operands]
        self._shapes = [operand.shape for operand in operands]
        del self._inputs

        results, structure = jax.tree.flatten((last.moment, last.values, observed))
        real = places_of(tape.is_real(np.asarray(result)) for result in results)
        self._ends = np.cumsum([len(jax.tree.leaves(part)) for part in (last.moment, last.values)])
        self._result_shapes = [np.shape(results[place]) for place in real]
        linear = tape.Linear(self._push, self._pull, self._size)
        taped = tape.recorded([results[place] for place in real], operands, linear)
        moment, values, observed = structure.unflatten(replaced(results, real, taped))
        return Instant(moment.time, values, moment.history), observed

    @property
    def _size(self) -> int:
        return 2 * self._moments[0].state.nbytes * len(self._moments)

    def _push(self, tangents: tape.Vectors) -> tape.Vectors:
        (of_run, of_moment), end = _split(tangents, len(self._of_run)), len(self._steps)
        results = [np.zeros((len(tangents[0]), *shape)) for shape in self._result_shapes]
        for number, before, root in self._states(reverse=False):
            taken = self._steps[number]
            whole = number == end - 1 or bool(taken.ticked and self._run.observe)
            found = self._linearized(taken, before, root, whole).push([*of_run, *of_moment])
            of_moment = [found[place] for place in self._of_moment]
            if number == end - 1:
                results[: self._ends[1]] = found[: self._ends[1]]
            if whole and taken.ticked:
                for table, row in zip(results[self._ends[1] :], found[self._ends[1] :], strict=True):
                    table[:, taken.ticks] = row
        return results

    def _pull(self, seeds: tape.Vectors) -> tape.Vectors:
        of_moment, of_values, tables = _split(seeds, *self._ends)
        totals = [np.zeros((len(seeds[0]), *shape)) for shape in self._shapes]
        blank = [np.zeros_like(seed) for seed in of_moment]
        for number, before, root in self._states(reverse=True):
            taken = self._steps[number]
            rows = [
                table[:, taken.ticks] if taken.ticked else np.zeros((len(table), *table.shape[2:]))
                for table in tables
            ]
            whole = any(seed.any() for seed in (*of_values, *rows))
            if not whole and not any(seed.any() for seed in of_moment):
                continue
            linear = self._linearized(taken, before, root, whole)
            of_run, earlier = _split(
                linear.pull([*of_moment, *[*of_values, *rows] * whole]), len(self._of_run)
            )
            totals[: len(of_run)] = map(np.add, totals, of_run)
            of_moment, of_values = (
                replaced(blank, self._of_moment, earlier),
                list(map(np.zeros_like, of_values)),
            )
        return [*totals[: len(self._of_run)], *(of_moment[place] for place in self._of_moment)]

    def _linearized(self, taken: Taken, before: Moment, root: State, whole: bool) -> tape.Linear:
        """One step, to its moment. If `whole`, also to its values and its observation."""
        arguments = self._run, before, self._system, taken if whole else taken._replace(imbalance=None), root
        leaves, structure = jax.tree.flatten(arguments)
        count = len(jax.tree.leaves(self._run))
        varied = *self._of_run, *(count + place for place in self._of_moment)
        function, leaves = Flat(retake, structure), list(map(np.asarray, leaves))
        with repeated(len(self._steps) * (not whole or self._run.observe is not None)):
            if self._system.is_hot(retake, arguments, dict.fromkeys(varied)):
                return kernels.linearized(function, leaves, varied)
        return tape.linearize(function, leaves, varied)[1]

    def _states(self, reverse: bool) -> Iterator[tuple[int, Moment, State]]:
        """Each step's number, the moment before it, and its root."""
        end, order = len(self._steps), reversed if reverse else iter
        for first in order(range(0, end, self._stride)):
            stop = min(first + self._stride, end)
            moments = [self._moments[first], *self._between(first, stop), self._moments.get(stop, self._last)]
            for number in order(range(first, stop)):
                yield number, moments[number - first], moments[number - first + 1].state

    def _between(self, first: int, stop: int) -> Iterator[Moment]:
        moment, system = self._moments[first], self._system
        for start in range(first, stop - 1, BLOCK):
            steps = self._steps[start : min(start + BLOCK, stop - 1)]
            table = jax.tree.map(lambda *rows: np.stack(rows), *steps, *steps[-1:] * (BLOCK - len(steps)))
            with repeated(len(self._steps)):
                hot = system.is_hot(retrace, self._run, calls=len(steps))
            run = functools.partial(kernels.compiled, retrace) if hot else retrace
            moments = run(system, self._run, moment, table, np.int32(len(steps)))
            for index in range(len(steps)):
                yield (moment := jax.tree.map(lambda rows, index=index: rows[index], moments))


def _split(vectors: tape.Vectors, *ends: Any) -> list[tape.Vectors]:
    return [vectors[start:stop] for start, stop in zip((0, *ends), (*ends, None), strict=True)]
