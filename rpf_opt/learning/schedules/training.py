"""Train a surrogate for a schedule's table.

The voltages are the power flow linearised at the samples' centre, plus a small network for the
remainder. The network's inputs are the decisions, and the table's scores: the coordinates of a row
along the few directions in which the table varies.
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
from rpf_opt.grid.vectors import decided_controls, without_switches
from rpf_opt.learning.evaluation import against_power_flow
from rpf_opt.learning.generation import random_stream
from rpf_opt.learning.memory_needs import require_memory_for_schedule
from rpf_opt.learning.schedules.output_layer import compressed_targets, fit_output_layer
from rpf_opt.learning.schedules.sampler import ScheduleSampler, plan_sampler
from rpf_opt.learning.schedules.samples import Job, Samples, make_job, solve_samples
from rpf_opt.learning.schedules.tangent import Tangent, principal_rows
from rpf_opt.learning.schedules.transfer import EXTRA_UNITS, transferred_layers, with_extra_units
from rpf_opt.surrogate.network import Factored, Layer, Network, hidden_output
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.tables.periods import Periods, read_periods

_MIN_SAMPLES = 10  # so that some are left to train on after the split
_HELD_OUT_SHARE = 0.05  # of the samples are for validation, and as many more are drawn for the test
_MAX_HELD_OUT = 1000  # samples; more would slow down every validation
# The default number of samples trades accuracy against the time to train.
_SAMPLES_PER_INPUT = 300
_MIN_DEFAULT_SAMPLES = 2000
_MAX_DEFAULT_SAMPLES = 20_000
_MAX_LBFGS_SAMPLES = 4000  # fewer, since each of its steps takes all of them
_MAX_REFIT_SAMPLES = 2500  # if the hidden layers are kept, and only the output layer is fitted
_MAX_SAMPLE_VALUES = 3e7  # samples times voltages, which is 120 MB
_MAX_OPFS = 48  # whose dispatches the samples lie round; adapting solves a quarter as many
_REFIT_TARGETS = 16  # compressed targets, if they only choose the output layer's ridge penalty
_MAX_DENSE_BYPASS = 2e7  # weights, which is 160 MB. A larger bypass is kept as two factors.
_BYPASS_TABLE_ROWS = 200  # rows of the table that give the directions of such a bypass
_MAX_BYPASS_RANK = 128  # such directions; more would make the factors larger
_ANY_VOLTAGE = [[0.5], [1.5]]  # p.u., the range of a gen_vref that the network ignores
_PADDING = 2e-6  # p.u., so that samples on a range's end, or a tiny load, are not at its edge
_PLAN_STREAM = 0  # the random stream for planning the sampler
_TEST_STREAM = 2  # the random stream for the test conditions


@dataclass(frozen=True)
class Options:
    """The options of `train`. One that is None is chosen from the size of the problem."""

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
    start: Surrogate | None = None  # Its hidden layers are the start, and 0 steps keep them.


def train_for_schedule(case: Case, table: Any, decide: Any, options: Options) -> Surrogate:
    """Plan a sampler, solve its samples, fit the network, and measure its errors on fresh ones."""
    if options.samples is not None:
        require_count("samples", options.samples)
    periods = read_periods(case, table)
    seed = options.seed
    case = periods.case
    decided = without_switches(case, decided_controls(case, decide))  # it learns their given states
    names = case.control_names
    # Planning may solve OPFs, so refuse first what is too large for even a single input.
    hidden = _hidden_widths(1, options)
    count = options.samples or _default_samples(1, len(case.voltage_names), options)
    require_memory_for_schedule(case, count, 1, hidden, options.optimizer, options.steps)
    header, arrays = pack_case(case)
    opfs = _MAX_OPFS if options.steps != 0 else _MAX_OPFS // 4
    store = Checkpoints(
        options.checkpoint,
        [header, decided, seed, options.samples, options.optimizer, opfs],
        *(periods.controls, periods.price, periods.available, *arrays.values()),
    )
    rng = random_stream(seed, _PLAN_STREAM)
    sampler, tangent, to_scores = plan_sampler(periods, decided, rng, store, opfs)
    job = make_job(sampler, tangent, to_scores, seed)
    inputs, voltages = job.jacobian.shape
    count = int(options.samples or _default_samples(inputs, voltages, options))
    hidden = _hidden_widths(inputs, options)
    require_memory_for_schedule(case, count, inputs, hidden, options.optimizer, options.steps)
    samples = solve_samples(job, count, options.executor, store, options.progress)
    if len(samples) < _MIN_SAMPLES:
        raise InputError(
            f"training needs at least {_MIN_SAMPLES} solved conditions, not {len(samples)}"
        )

    data = {"sampler": "schedule", "periods": len(periods), "directions": to_scores.shape[1]}
    data |= {"samples": len(samples), "failed": count - len(samples), "seed": seed}
    slacks = case.generators.number[case.islands.slack_generator].tolist()
    schedule = {"decide": [names[k] for k in decided], "slack": slacks}
    held = int(np.clip(_HELD_OUT_SHARE * len(samples), 1, _MAX_HELD_OUT))
    linear = _bypass_jacobian(tangent, periods, sampler, decided)
    network, fitted = _fit(samples, job, tangent, linear, held, options)
    recipe = {"features": options.features, "seed": seed, "data": data, "schedule": schedule}

    low, high = _training_range(periods, sampler, samples, decided)
    surrogate = Surrogate(case, network, low, high, {}, recipe | fitted, sampler.pack())
    test = sampler.conditions(random_stream(seed, _TEST_STREAM), max(held, 2 * _MIN_SAMPLES))
    return replace(surrogate, errors=against_power_flow(surrogate, test).errors)


def _training_range(
    periods: Periods, sampler: ScheduleSampler, samples: Samples, decided: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The samples' range, widened for the controls that the table gives."""
    case = periods.case
    given = ~np.isin(np.arange(len(case.control_names)), [*decided, *case.islands.slack_generator])
    ends = np.where(given, sampler.variation.range(periods.controls, samples.range), samples.range)
    ends[:, len(case.generators) + sampler.without_q] = _ANY_VOLTAGE
    padding = np.where(ends[1] > ends[0], _PADDING, 0.0)
    return ends[0] - padding, ends[1] + padding


def _default_samples(inputs: int, voltages: int, options: Options) -> int:
    most = _MAX_REFIT_SAMPLES if options.steps == 0 else _MAX_DEFAULT_SAMPLES
    if options.optimizer == "lbfgs":
        most = min(most, _MAX_LBFGS_SAMPLES)
    wanted = min(_SAMPLES_PER_INPUT * inputs, _MAX_SAMPLE_VALUES / voltages)
    return int(np.clip(wanted, _MIN_DEFAULT_SAMPLES, most))


def _default_width(inputs: int) -> int:
    """About two units for each input, in multiples of 16, and from 32 to 192."""
    return int(np.clip(16 * np.ceil(inputs / 8), 32 if inputs <= 6 else 64, 192))


def _hidden_widths(inputs: int, options: Options) -> Sequence[int]:
    """The widths of the hidden layers, for the estimate of memory."""
    if options.start is not None:
        return options.start.network.widths[1:-1]
    if options.features == "linear":
        return ()
    return [_default_width(inputs)] * 2 if options.hidden is None else options.hidden


def _bypass_jacobian(
    tangent: Tangent, periods: Periods, sampler: ScheduleSampler, decided: list[int]
) -> np.ndarray | Factored:
    """The Jacobian of the voltages by the controls, for the network's bypass.

    On a large grid it is kept in two factors, and only along the decisions and the directions in
    which the table varies.
    """
    case = periods.case
    table = periods.controls
    if table.shape[1] * len(tangent.voltages) <= _MAX_DENSE_BYPASS:
        return tangent.jacobian.whole()
    rows = table[np.unique(np.linspace(0, len(table) - 1, _BYPASS_TABLE_ROWS).astype(np.int64))]
    rows = np.vstack([rows, sampler.variation.directions])
    rows[:, [*decided, *case.islands.slack_generator]] = 0.0
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    sizes, vectors = principal_rows(rows, _MAX_BYPASS_RANK, 1e-6)
    single = np.equal.outer(np.flatnonzero(sampler.decisions.moving), range(table.shape[1]))
    basis = np.vstack([single, (vectors / sizes).T @ rows])
    return Factored(np.ascontiguousarray(basis.T), basis @ tangent.jacobian)


def _fit(
    samples: Samples, job: Job, tangent: Tangent, linear: Any, held: int, options: Options
) -> tuple[Network, dict[str, Any]]:
    """Fit the hidden and output layers. Returns the network, and entries for its recipe."""
    mean = samples.inputs.mean(axis=0)
    spread = samples.inputs.std(axis=0)
    x = (samples.inputs - mean) / spread
    inputs = len(mean)
    width = _default_width(inputs)
    y = compressed_targets(
        x, samples.remainders, tangent, _REFIT_TARGETS if options.steps == 0 else width
    )
    hidden = (width, width) if options.hidden is None else tuple(map(int, options.hidden))
    layers: list[Layer] = []
    kinds = (options.activation,) * len(hidden)
    fitted: dict[str, Any] = {}
    if options.start is not None:
        layers = transferred_layers(options.start, job, x, spread)
        kinds = options.start.network.kinds
        hidden = tuple(len(b) for _, b in layers)
        fitted = {"start": options.start.recipe}
        if layers and inputs and options.steps == 0:
            layers = with_extra_units(layers, kinds, x, options.seed)
            fitted["spare"] = EXTRA_UNITS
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
    last = fit_output_layer(np.c_[x, signal] if layers else x, y, samples.remainders, held)
    network = _fold(job.projection / spread, -mean / spread, layers, last, tangent, linear)
    return replace(network, kinds=kinds[: len(layers)]), fitted


def _fold(
    gain: np.ndarray,
    shift: np.ndarray,
    layers: list[Layer],
    last: np.ndarray,
    tangent: Tangent,
    jacobian: np.ndarray | Factored,
) -> Network:
    """Assemble the network in p.u., from layers whose input is x = controls @ gain + shift."""
    linear = last[: len(shift)]
    weights = last[len(shift) : -1]
    biases = last[-1]
    biases = biases + shift @ linear + tangent.voltages - tangent.controls @ jacobian
    if isinstance(jacobian, Factored):
        bypass: Any = Factored(np.c_[jacobian.inward, gain], np.r_[jacobian.outward, linear])
        if not layers:  # Add a dummy hidden unit, since a single layer cannot be factored.
            layers = [(np.zeros((len(shift), 1)), np.zeros(1))]
            weights = np.zeros((1, len(biases)))
    else:
        bypass = jacobian + gain @ linear
    if not layers:
        return Network(((bypass, biases),), None)
    first = gain @ layers[0][0], layers[0][1] + shift @ layers[0][0]
    return Network((first, *layers[1:], (weights.copy(), biases)), bypass)
