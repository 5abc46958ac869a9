"""Solve the exact power flows for a schedule's surrogate, and keep only what training needs."""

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

_STREAM = 1  # the number of the chunks' random streams
_MAX_CHUNK_VALUES = 1_500_000  # rows times voltages in a chunk, which is 12 MB
_CANDIDATES = 3  # rows that are drawn for each one that is solved
_HALVING_VIOLATION = 0.03  # p.u. A row this far beyond a limit is half as likely to be chosen.


@dataclass(frozen=True, eq=False)
class Samples:
    """Solved conditions, with a row for each.

    `inputs` is `controls @ projection`. `remainders` is the voltages minus the linearised power
    flow.
    """

    inputs: np.ndarray
    remainders: np.ndarray  # float32, which is ample for so small a remainder
    range: np.ndarray  # the lowest and the highest value of each control

    def __len__(self) -> int:
        return len(self.inputs)


@dataclass(frozen=True, eq=False)
class Job:
    """Draws and solves one chunk of samples.

    For the sampler's rows without noise, the linearised power flow is `offset + inputs @ jacobian`.
    """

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
        remainders = batch.voltages[batch.converged] - self.offset - inputs @ self.jacobian
        ends = [controls.min(axis=0, initial=np.inf), controls.max(axis=0, initial=-np.inf)]
        # Existing checkpoints call the remainders "bends".
        return {"inputs": inputs, "bends": remainders.astype(np.float32), "range": np.array(ends)}

    def _near_limits(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw rows, preferring those that keep the limits of vm and gen_q, as a schedule does.

        The linearised power flow predicts which rows those are.
        """
        rows = self.sampler.draw(rng, _CANDIDATES * count, noisy=False)
        case = self.sampler.case
        buses = case.buses
        gens = case.generators
        vm = self.offset[: len(buses)] + rows @ self.projection @ self.jacobian[:, : len(buses)]
        droop = rows[:, control_slices(case).gen_vref] - vm[:, gens.bus]  # about gen_q / K_V
        below_q = gens.q_min / gens.k_v - droop
        above_q = droop - gens.q_max / gens.k_v
        below_q[:, self.sampler.without_q] = 0.0
        above_q[:, self.sampler.without_q] = 0.0
        violations = [buses.vm_min - vm, vm - buses.vm_max, below_q, above_q]
        worst = np.max([each.max(axis=1) for each in violations], axis=0).clip(0)
        chance = 1 / (1 + (worst / _HALVING_VIOLATION) ** 2)
        return rows[rng.permutation(rng.choice(len(rows), count, False, chance / chance.sum()))]


def make_job(sampler: ScheduleSampler, tangent: Tangent, to_scores: np.ndarray, seed: int) -> Job:
    """The network's inputs are the decisions that can move, and then the table's scores."""
    mean = sampler.variation.mean
    moving = np.flatnonzero(sampler.decisions.moving)
    single = np.zeros((len(moving), len(mean)))
    single[np.arange(len(moving)), moving] = 1.0
    projection = np.hstack([single.T, to_scores])
    basis = np.vstack([single, sampler.variation.directions])
    jacobian = basis @ tangent.jacobian
    at_mean = tangent.voltages + (mean - tangent.controls) @ tangent.jacobian
    return Job(sampler, projection, at_mean - mean @ projection @ jacobian, basis, jacobian, seed)


def solve_samples(
    job: Job, count: int, executor: Any, store: Checkpoints, progress: bool
) -> Samples:
    """Draw and solve `count` conditions. Those without a solution are left out."""
    inputs = np.empty((count, job.projection.shape[1]))
    remainders = np.empty((count, len(job.offset)), dtype=np.float32)
    step = int(np.clip(32 * (_MAX_CHUNK_VALUES // 32 // len(job.offset)), 32, CHUNK))
    sizes = [min(step, count - first) for first in range(0, count, step)]
    solved = [0] * len(sizes)
    ranges = []
    with progress_bar(progress, total=count, desc="solving", unit="conditions") as bar:

        def keep(number: int, chunk: Mapping[str, np.ndarray]) -> None:
            solved[number] = len(chunk["inputs"])
            rows = slice(number * step, number * step + solved[number])
            inputs[rows] = chunk["inputs"]
            remainders[rows] = chunk["bends"]
            ranges.append(chunk["range"])
            bar.update(sizes[number])

        chunks = {}
        for number, size in enumerate(sizes):
            saved = store.load(f"chunk{number}")
            if saved is not None:
                keep(number, saved)
            else:
                chunks[number] = (number, size)
        for number, chunk in run_chunks(job, chunks, executor):
            store.save(f"chunk{number}", chunk)
            keep(number, chunk)

    end = 0
    # Close the gaps that failed rows left. A copy would double the memory.
    for number, size in enumerate(solved):
        for table in (inputs, remainders):
            table[end : end + size] = table[number * step : number * step + size]
        end += size
    ends = [np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]]
    return Samples(inputs[:end], remainders[:end], np.array(ends))
