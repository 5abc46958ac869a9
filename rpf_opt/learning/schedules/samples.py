"""Exact power flows for a schedule's surrogate, kept as small as training can use them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.generation import CHUNK, random_stream
from rpf_opt.learning.schedules.sampler import ScheduleSampler
from rpf_opt.learning.schedules.tangent import Tangent
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.studies.batch import solve_batch
from rpf_opt.studies.parallel import run_chunks

_STREAM = 1
_VALUES = 1_500_000  # voltages in a chunk at most
_CHOICE = 3  # rows drawn for each that is solved
_NEAR = 0.03  # p.u. of voltage beyond a limit, where a row's chance is halved


@dataclass(frozen=True, eq=False)
class Samples:
    """`inputs` is `controls @ projection`, and `bends` is the voltages less their tangent."""

    inputs: np.ndarray
    bends: np.ndarray  # float32, which is ample for so small a remainder
    range: np.ndarray  # the least and the most of each control

    def __len__(self) -> int:
        return len(self.inputs)


@dataclass(frozen=True, eq=False)
class Job:
    """On the sampler's rows without noise, the tangent is `offset + inputs @ slopes`."""

    sampler: ScheduleSampler
    projection: np.ndarray
    offset: np.ndarray
    basis: np.ndarray  # the controls that one unit of each input moves
    jacobian: np.ndarray
    seed: int

    def __call__(self, chunk: tuple[int, int]) -> dict[str, np.ndarray]:
        number, count = chunk
        rows = self._near_limits(random_stream(self.seed, _STREAM, number), count)
        batch = solve_batch(self.sampler.case, rows, "default")
        controls = batch.controls[batch.converged]
        inputs = controls @ self.projection
        bends = batch.voltages[batch.converged] - self.offset - inputs @ self.jacobian
        ends = [controls.min(axis=0, initial=np.inf), controls.max(axis=0, initial=-np.inf)]
        return {"inputs": inputs, "bends": bends.astype(np.float32), "range": np.array(ends)}

    def _near_limits(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Prefer rows that, by the tangent, keep the limits of vm and gen_q, as schedules do."""
        rows, case = self.sampler.draw(rng, _CHOICE * count, noisy=False), self.sampler.case
        buses, gens = case.buses, case.generators
        vm = self.offset[: len(buses)] + rows @ self.projection @ self.jacobian[:, : len(buses)]
        droop = rows[:, control_slices(case).gen_vref] - vm[:, gens.bus]  # about gen_q / K_V
        beyond = [buses.vm_min - vm, vm - buses.vm_max]
        beyond += [gens.q_min / gens.k_v - droop, droop - gens.q_max / gens.k_v]
        for each in beyond[2:]:
            each[:, self.sampler.without_q] = 0.0
        worst = np.max([each.max(axis=1) for each in beyond], axis=0).clip(0)
        chance = 1 / (1 + (worst / _NEAR) ** 2)
        return rows[rng.permutation(rng.choice(len(rows), count, False, chance / chance.sum()))]


def make_job(sampler: ScheduleSampler, tangent: Tangent, to_scores: np.ndarray, seed: int) -> Job:
    """The inputs are the decisions that move, then the table's scores."""
    mean, moving = sampler.variation.mean, np.flatnonzero(sampler.decisions.moving)
    single = np.zeros((len(moving), len(mean)))
    single[np.arange(len(moving)), moving] = 1.0
    projection = np.hstack([single.T, to_scores])
    basis = np.vstack([single, sampler.variation.directions])
    slopes = basis @ tangent.jacobian
    at_mean = tangent.voltages + (mean - tangent.controls) @ tangent.jacobian
    return Job(sampler, projection, at_mean - mean @ projection @ slopes, basis, slopes, seed)


def solve_samples(
    job: Job, count: int, executor: Any, store: Checkpoints, progress: bool
) -> Samples:
    """Conditions without a solution are left out."""
    inputs = np.empty((count, job.projection.shape[1]))
    bends = np.empty((count, len(job.offset)), dtype=np.float32)
    step = int(np.clip(32 * (_VALUES // 32 // len(job.offset)), 32, CHUNK))
    sizes = [min(step, count - first) for first in range(0, count, step)]
    solved, ranges = [0] * len(sizes), []
    with progress_bar(progress, total=count, desc="solving", unit="conditions") as bar:

        def keep(number: int, chunk: Mapping[str, np.ndarray]) -> None:
            solved[number] = len(chunk["inputs"])
            rows = slice(number * step, number * step + solved[number])
            inputs[rows], bends[rows] = chunk["inputs"], chunk["bends"]
            ranges.append(chunk["range"])
            bar.update(sizes[number])

        chunks = {}
        for number, size in enumerate(sizes):
            if (saved := store.load(f"chunk{number}")) is not None:
                keep(number, saved)
            else:
                chunks[number] = (number, size)
        for number, chunk in run_chunks(job, chunks, executor):
            store.save(f"chunk{number}", chunk)
            keep(number, chunk)

    end = 0
    for number, size in enumerate(solved):  # in place, since a copy would double the memory
        for table in (inputs, bends):
            table[end : end + size] = table[number * step : number * step + size]
        end += size
    ends = [np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]]
    return Samples(inputs[:end], bends[:end], np.array(ends))
