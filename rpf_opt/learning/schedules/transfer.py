"""Reuse another surrogate's hidden layers for this schedule's conditions."""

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

_STATISTICS_ROWS = 300  # conditions from which a unit's old mean and deviation are estimated
EXTRA_UNITS = 64  # added to the last hidden layer; more would fit better, and predict more slowly
_EXTRA_DEVIATION = 0.15  # of such a unit's input: small, so that the unit is only mildly nonlinear


def transferred_layers(
    start: Surrogate, job: Job, x: np.ndarray, spread: np.ndarray
) -> list[Layer]:
    """The hidden layers of `start`, rescaled for the inputs `x`.

    Each unit of the first layer gets an input with the mean and the standard deviation that it was
    trained on. Another season's loads would otherwise saturate it.
    """
    if len(start.network.layers) == 1:
        return []
    (weights, biases), *others = start.network.layers[:-1]
    rng = np.random.default_rng(job.seed)
    if start.sampling:
        rows = ScheduleSampler.unpack(start.case, start.sampling).draw(
            rng, _STATISTICS_ROWS, noisy=False
        )
    else:
        rows = rng.uniform(start.low, start.high, (_STATISTICS_ROWS, len(start.low)))
    before = rows @ weights + biases
    kept = weights[[control_position(start.case, name) for name in job.sampler.case.control_names]]
    rescaled = spread[:, None] * (job.basis @ kept)
    rescaled *= before.std(axis=0) / np.maximum((x @ rescaled).std(axis=0), 1e-12)
    layers = [(rescaled, before.mean(axis=0)), *others]
    # Drop the units that an earlier adaptation added, so that the network does not keep growing.
    last_weights, last_biases = layers[-1]
    width = len(last_biases) - start.recipe.get("spare", 0)
    return [*layers[:-1], (last_weights[:, :width], last_biases[:width])]


def with_extra_units(
    layers: list[Layer], kinds: Sequence[str], x: np.ndarray, seed: int
) -> list[Layer]:
    """Widen the last hidden layer by units whose weights are random mixtures of its own.

    They let the output layer represent nonlinearities that the old grid did not have.
    """
    rng = np.random.default_rng(seed)
    signal = hidden_output(layers[:-1], kinds, x)
    weights, biases = layers[-1]
    mixes = weights @ rng.standard_normal((len(biases), EXTRA_UNITS))
    mixes *= _EXTRA_DEVIATION / np.maximum((signal @ mixes).std(axis=0), 1e-12)
    centres = rng.uniform(-1, 1, EXTRA_UNITS) - (signal @ mixes).mean(axis=0)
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
