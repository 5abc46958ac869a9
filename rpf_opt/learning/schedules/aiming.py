"""Another surrogate's hidden layers, turned toward this schedule's conditions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import control_position
from rpf_opt.learning.schedules.sampler import ScheduleSampler
from rpf_opt.learning.schedules.samples import Job
from rpf_opt.surrogate.network import Layer, hidden_output
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.tables.periods import Periods, read_periods

_ROWS = 300
SPARE_UNITS, _SPARE_DEVIATION = 64, 0.15


def aimed_layers(start: Surrogate, job: Job, x: np.ndarray, spread: np.ndarray) -> list[Layer]:
    """On the inputs `x`. Each first unit gets the mean and the deviation that it was trained at.

    Another season's loads would otherwise drive it far onto its flat ends.
    """
    if len(start.network.layers) == 1:
        return []
    (weights, biases), *others = start.network.layers[:-1]
    rng = np.random.default_rng(job.seed)
    if start.sampling:
        rows = ScheduleSampler.unpack(start.case, start.sampling).draw(rng, _ROWS, noisy=False)
    else:
        rows = rng.uniform(start.low, start.high, (_ROWS, len(start.low)))
    before = rows @ weights + biases
    kept = weights[[control_position(start.case, name) for name in job.sampler.case.control_names]]
    aimed = spread[:, None] * (job.basis @ kept)
    aimed *= before.std(axis=0) / np.maximum((x @ aimed).std(axis=0), 1e-12)
    layers = [(aimed, before.mean(axis=0)), *others]
    own = len(layers[-1][1]) - start.recipe.get("spare", 0)
    return [*layers[:-1], (layers[-1][0][:, :own], layers[-1][1][:own])]


def with_spare_units(
    layers: list[Layer], kinds: Sequence[str], x: np.ndarray, seed: int
) -> list[Layer]:
    """The last hidden layer gains gentle units, each on a random mix of what its own units see.

    They hold the bends that a new grid has and the old one had not.
    """
    rng, signal = np.random.default_rng(seed), hidden_output(layers[:-1], kinds, x)
    weights, biases = layers[-1]
    mixes = weights @ rng.standard_normal((len(biases), SPARE_UNITS))
    mixes *= _SPARE_DEVIATION / np.maximum((signal @ mixes).std(axis=0), 1e-12)
    centres = rng.uniform(-1, 1, SPARE_UNITS) - (signal @ mixes).mean(axis=0)
    return [*layers[:-1], (np.c_[weights, mixes], np.r_[biases, centres])]


def table_like(start: Surrogate, case: Case, rng: np.random.Generator) -> Periods:
    """A stand-in for the table that `start` was trained on, which its file does not keep."""
    variation = ScheduleSampler.unpack(start.case, start.sampling).variation
    scores = np.mean(np.split(variation.scores, 2), axis=0)  # each row is there at two levels
    rows = variation.mean + scores @ variation.directions
    rows += variation.noise * rng.standard_normal(rows.shape)
    kept = [control_position(start.case, name) for name in case.control_names]
    periods = read_periods(case, pd.DataFrame({"load_scale": np.ones(len(rows))}))
    return periods.on(case, rows[:, kept])
