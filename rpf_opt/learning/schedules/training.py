"""From a schedule's table to its surrogate.

voltages = the exact tangent at the centre + a network of the decisions and the table's scores
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, require_count
from rpf_opt.files.access import PathLike
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case
from rpf_opt.grid.packing import pack_case
from rpf_opt.grid.vectors import decided_controls
from rpf_opt.learning.evaluation import against_power_flow
from rpf_opt.learning.generation import random_stream
from rpf_opt.learning.memory_needs import require_memory_for_schedule
from rpf_opt.learning.schedules.aiming import SPARE_UNITS, aimed_layers, with_spare_units
from rpf_opt.learning.schedules.readout import compressed_targets, read_out
from rpf_opt.learning.schedules.sampler import ScheduleSampler, plan_sampler
from rpf_opt.learning.schedules.samples import Job, Samples, make_job, solve_samples
from rpf_opt.learning.schedules.tangent import Tangent, principal_rows
from rpf_opt.surrogate.network import Factored, Layer, Network, hidden_output
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.tables.periods import Periods, read_periods

_FEWEST = 10  # conditions
_HELD_OUT, _MOST_HELD_OUT = 0.05, 1000  # for validation; as many more are drawn for the test
_FOR_EACH_INPUT, _TO_KEEP_LAYERS = 300, 2500  # samples
_OPFS = 48  # at most, whose dispatches the samples lie round
_MOST_VALUES = 3e7  # of samples times voltages: 120 MB
_MOST_WEIGHTS = 2e7  # of a whole bypass: 160 MB
_TABLE_ROWS, _MOST_RANK = 200, 128  # that give the directions of one that is factored
_ANY_VOLTAGE = [[0.5], [1.5]]
_PADDING = 2e-6  # p.u.: so that samples on a range's end, or a tiny load, are not at its edge
_PLAN_STREAM, _TEST_STREAM = 0, 2


@dataclass(frozen=True)
class Options:
    """Those of `train`. What is None follows the number of inputs."""

    features: str
    hidden: Sequence[int] | None
    optimizer: str
    steps: int | None
    seed: int
    checkpoint: PathLike | None
    progress: bool
    samples: int | None = None
    executor: Any = None
    activation: str = "tanh"
    start: Surrogate | None = None  # whose hidden layers to begin with; 0 steps keep them


def train_for_schedule(case: Case, table: Any, decide: Any, options: Options) -> Surrogate:
    if options.samples is not None:
        require_count("samples", options.samples)
    periods, seed = read_periods(case, table), options.seed
    case = periods.case
    decided, names = decided_controls(case, decide), case.control_names
    # Planning may solve OPFs, so refuse first what is too large for even a single input.
    hidden = _hidden_widths(1, options)
    count = options.samples or _usual_samples(1, len(case.voltage_names), options)
    require_memory_for_schedule(case, count, 1, hidden, options.optimizer, options.steps)
    header, arrays = pack_case(case)
    store = Checkpoints(
        options.checkpoint,
        [header, decided, seed, options.samples, options.optimizer],
        *(periods.controls, periods.price, periods.available, *arrays.values()),
    )
    rng = random_stream(seed, _PLAN_STREAM)
    opfs = _OPFS if options.steps != 0 else _OPFS // 4
    sampler, tangent, to_scores = plan_sampler(periods, decided, rng, store, opfs)
    job = make_job(sampler, tangent, to_scores, seed)
    inputs, voltages = job.jacobian.shape
    count = int(options.samples or _usual_samples(inputs, voltages, options))
    hidden = _hidden_widths(inputs, options)
    require_memory_for_schedule(case, count, inputs, hidden, options.optimizer, options.steps)
    samples = solve_samples(job, count, options.executor, store, options.progress)
    if len(samples) < _FEWEST:
        raise InputError(f"training needs at least {_FEWEST} solved conditions, not {len(samples)}")

    data = {"sampler": "schedule", "periods": len(periods), "directions": to_scores.shape[1]}
    data |= {"samples": len(samples), "failed": count - len(samples), "seed": seed}
    slacks = case.generators.number[case.islands.slack_generator].tolist()
    schedule = {"decide": [names[k] for k in decided], "slack": slacks}
    held = int(np.clip(_HELD_OUT * len(samples), 1, _MOST_HELD_OUT))
    linear = _tangent_matrix(tangent, periods, sampler, decided)
    network, fitted = _fit(samples, job, tangent, linear, held, options)
    recipe = {"features": options.features, "seed": seed, "data": data, "schedule": schedule}

    given = ~np.isin(np.arange(len(names)), [*decided, *case.islands.slack_generator])
    ends = np.where(given, sampler.variation.range(periods.controls, samples.range), samples.range)
    ends[:, len(case.generators) + sampler.without_q] = _ANY_VOLTAGE
    padding = np.where(ends[1] > ends[0], _PADDING, 0.0)
    low, high = ends[0] - padding, ends[1] + padding
    surrogate = Surrogate(case, network, low, high, {}, recipe | fitted, sampler.pack())
    test = sampler.conditions(random_stream(seed, _TEST_STREAM), max(held, 2 * _FEWEST))
    return replace(surrogate, errors=against_power_flow(surrogate, test).errors)


def _usual_samples(inputs: int, voltages: int, options: Options) -> int:
    most = _TO_KEEP_LAYERS if options.steps == 0 else 20_000
    most = min(most, 4000) if options.optimizer == "lbfgs" else most
    return int(np.clip(min(_FOR_EACH_INPUT * inputs, _MOST_VALUES / voltages), 2000, most))


def _default_width(inputs: int) -> int:
    return int(np.clip(16 * np.ceil(inputs / 8), 32 if inputs <= 6 else 64, 192))


def _hidden_widths(inputs: int, options: Options) -> Sequence[int]:
    """The widths of the hidden layers, for the estimate of memory."""
    if options.start is not None:
        return options.start.network.widths[1:-1]
    if options.features == "linear":
        return ()
    return [_default_width(inputs)] * 2 if options.hidden is None else options.hidden


def _tangent_matrix(
    tangent: Tangent, periods: Periods, sampler: ScheduleSampler, decided: list[int]
) -> np.ndarray | Factored:
    """On a large grid, only along the decisions and the directions in which the table varies."""
    case, table = periods.case, periods.controls
    if table.shape[1] * len(tangent.voltages) <= _MOST_WEIGHTS:
        return tangent.jacobian.whole()
    rows = table[np.unique(np.linspace(0, len(table) - 1, _TABLE_ROWS).astype(np.int64))]
    rows = np.vstack([rows, sampler.variation.directions])
    rows[:, [*decided, *case.islands.slack_generator]] = 0.0
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    sizes, vectors = principal_rows(rows, _MOST_RANK, 1e-6)
    single = np.equal.outer(np.flatnonzero(sampler.decisions.moving), range(table.shape[1]))
    basis = np.vstack([single, (vectors / sizes).T @ rows])
    return Factored(np.ascontiguousarray(basis.T), basis @ tangent.jacobian)


def _fit(
    samples: Samples, job: Job, tangent: Tangent, linear: Any, held: int, options: Options
) -> tuple[Network, dict[str, Any]]:
    """The network, and what its recipe gains."""
    mean, spread = samples.inputs.mean(axis=0), samples.inputs.std(axis=0)
    x, inputs = (samples.inputs - mean) / spread, len(mean)
    width = _default_width(inputs)
    y = compressed_targets(x, samples.bends, tangent, 16 if options.steps == 0 else width)
    hidden = (width, width) if options.hidden is None else tuple(map(int, options.hidden))
    layers: list[Layer] = []
    kinds, fitted = (options.activation,) * len(hidden), dict[str, Any]()
    if options.start is not None:
        layers, kinds = aimed_layers(options.start, job, x, spread), options.start.network.kinds
        hidden, fitted = tuple(len(b) for _, b in layers), {"start": options.start.recipe}
        if layers and inputs and options.steps == 0:
            layers, fitted["spare"] = with_spare_units(layers, kinds, x, options.seed), SPARE_UNITS
    if options.features == "tanh" and inputs and options.steps != 0:
        from rpf_opt.learning.fitting import Recipe
        from rpf_opt.learning.schedules.features import learn_features

        steps = int(options.steps or 0)
        plan = Recipe(hidden, options.optimizer, steps, 0.0, options.seed, options.activation)
        layers, steps = learn_features(
            x, y, held, plan, options.checkpoint, options.progress, layers, kinds
        )
        fitted |= asdict(plan) | {"hidden": list(hidden), "steps": steps}
    signal = hidden_output(layers, kinds, x)
    last = read_out(np.c_[x, signal] if layers else x, y, samples.bends, held)
    network = _fold(job.projection / spread, -mean / spread, layers, last, tangent, linear)
    return replace(network, kinds=kinds[: len(layers)]), fitted


def _fold(
    gain: np.ndarray,
    shift: np.ndarray,
    layers: list[Layer],
    last: np.ndarray,
    tangent: Tangent,
    slopes: np.ndarray | Factored,
) -> Network:
    """In plain units, where the layers and `last` take x = controls @ gain + shift."""
    linear, weights, biases = last[: len(shift)], last[len(shift) : -1], last[-1]
    biases = biases + shift @ linear + tangent.voltages - tangent.controls @ slopes
    if isinstance(slopes, Factored):
        bypass: Any = Factored(np.c_[slopes.inward, gain], np.r_[slopes.outward, linear])
        if not layers:  # a lone layer would have to be the whole matrix
            layers, weights = [(np.zeros((len(shift), 1)), np.zeros(1))], np.zeros((1, len(biases)))
    else:
        bypass = slopes + gain @ linear
    if not layers:
        return Network(((bypass, biases),), None)
    first = gain @ layers[0][0], layers[0][1] + shift @ layers[0][0]
    return Network((first, *layers[1:], (weights.copy(), biases)), bypass)
