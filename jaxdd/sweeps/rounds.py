"""Running a sweep from Python, a chunk for each device at a time, with a progress bar and a folder."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxdd._jax.arrays import to_numpy
from jaxdd._jax.host import memory_errors
from jaxdd._runtime.processes import progress_bar
from jaxdd.sweeps.chunks import Layout, run_chunks
from jaxdd.sweeps.devices import DevicePool
from jaxdd.sweeps.folder import Chunk, Folder
from jaxdd.sweeps.member import Outputs, Task


class Job(NamedTuple):
    """A chunk to run, and the guesses that its rows start from."""

    band: int
    stage: int
    guesses: list[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Runner:
    pool: DevicePool
    layout: Layout
    task: Task
    batch: list[Array]

    def cold(self) -> list[Any]:
        return jax.tree.map(np.asarray, self.task.no_guesses(self.layout.rows))

    def finish(self, stored: Iterable[tuple[Job, Chunk]], folder: Folder | None, progress: bool) -> Outputs:
        """Run all but the `stored` chunks, which are the first of their bands."""
        outputs, layout = self.task.blank(self.layout.members), self.layout
        cold = self.cold()
        waiting = collections.OrderedDict((band, Job(band, 0, cold)) for band in range(layout.bands))

        def keep(job: Job, chunk: Chunk) -> int:
            for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(chunk.outputs), strict=True):
                whole[chunk.members] = part
            waiting[job.band] = Job(job.band, job.stage + 1, chunk.guesses)
            if job.stage + 1 == layout.stages(job.band):
                del waiting[job.band]
            return len(chunk.members)

        done, hidden = sum(keep(*entry) for entry in stored), not (progress and self.pool.leads)
        with progress_bar(
            desc="sweep", total=layout.members, initial=done, unit="member", hidden=hidden
        ) as bar:
            while running := list(itertools.islice(waiting.values(), len(self.pool))):
                for job, chunk in zip(running, self.run(running), strict=True):
                    if folder is not None:
                        folder.write(job.band, job.stage, chunk)
                    count = keep(job, chunk)
                    bar.set_postfix(failed=np.count_nonzero(outputs.verdict.status), refresh=False)
                    bar.update(count)
        return outputs

    def run(self, jobs: list[Job], only: int | None = None) -> list[Chunk]:
        """One chunk on each device, or `only` one of their members."""
        idle = [jobs[0]._replace(band=self.layout.bands)] * (len(self.pool) - len(jobs))
        blocks = np.stack([self.layout.block(band, stage) for band, stage, _ in jobs + idle])
        real = blocks >= 0 if only is None else blocks == only
        guesses = jax.tree.map(lambda *leaves: np.stack(leaves), *(job.guesses for job in jobs + idle))
        members = [leaf[blocks] for leaf in self.batch]
        with memory_errors():
            found, outputs = to_numpy(run_chunks(self.pool, self.task, guesses, members, real))

        def chunk(device: int, job: Job) -> Chunk:
            goes_on = job.stage + 1 < self.layout.stages(job.band)
            onward = [(state[device], usable[device]) for state, usable in found if goes_on]
            own = jax.tree.map(lambda leaf: leaf[device][real[device]], outputs)
            return Chunk(blocks[device][real[device]], own, self.task.places, onward)

        return [chunk(device, job) for device, job in enumerate(jobs)]
