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
from rpf_opt.grid.periods import read_periods
from rpf_opt.grid.vectors import decided_controls
from rpf_opt.learning.evaluation import against_power_flow
from rpf_opt.learning.generation import random_stream
from rpf_opt.learning.schedules.readout import compressed_targets, read_out
from rpf_opt.learning.schedules.sampler import plan_sampler
from rpf_opt.learning.schedules.samples import Samples, make_job, solve_samples
from rpf_opt.learning.schedules.tangent import Tangent
from rpf_opt.surrogate.network import Layer, Network
from rpf_opt.surrogate.surrogate import Surrogate

_FEWEST = 10  # conditions
_HELD_OUT, _MOST_HELD_OUT = 0.05, 1000  # for validation; as many more are drawn for the test
_MOST_VALUES = 1e8  # of samples times voltages: 400 MB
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


def train_for_schedule(case: Case, table: Any, decide: Any, options: Options) -> Surrogate:
    if options.samples is not None:
        require_count("samples", options.samples)
    periods, seed = read_periods(case, table), options.seed
    case = periods.case
    decided, names = decided_controls(case, decide), case.control_names
    header, arrays = pack_case(case)
    store = Checkpoints(
        options.checkpoint,
        [header, decided, seed, options.samples, options.optimizer],
        *(periods.controls, periods.price, periods.available, *arrays.values()),
    )
    rng = random_stream(seed, _PLAN_STREAM)
    sampler, tangent, to_scores = plan_sampler(periods, decided, rng, store)
    job = make_job(sampler, tangent, to_scores, seed)
    inputs, voltages = job.slopes.shape
    count = int(options.samples or _usual_samples(inputs, voltages, options.optimizer))
    samples = solve_samples(job, count, options.executor, store, options.progress)
    if len(samples) < _FEWEST:
        raise InputError(f"training needs at least {_FEWEST} solved conditions, not {len(samples)}")

    data = {"sampler": "schedule", "periods": len(periods), "directions": to_scores.shape[1]}
    data |= {"samples": len(samples), "failed": count - len(samples), "seed": seed}
    slacks = case.generators.number[case.islands.slack_generator].tolist()
    schedule = {"decide": [names[k] for k in decided], "slack": slacks}
    held = int(np.clip(_HELD_OUT * len(samples), 1, _MOST_HELD_OUT))
    network, fitted = _fit(samples, job.projection, tangent, held, options)
    recipe = {"features": options.features, "seed": seed, "data": data, "schedule": schedule}

    given = ~np.isin(np.arange(len(names)), [*decided, *case.islands.slack_generator])
    ends = np.where(given, sampler.variation.range(periods.controls, samples.range), samples.range)
    padding = np.where(ends[1] > ends[0], _PADDING, 0.0)
    low, high = ends[0] - padding, ends[1] + padding
    surrogate = Surrogate(case, network, low, high, {}, recipe | fitted, sampler.pack())
    test = sampler.draw(random_stream(seed, _TEST_STREAM), max(held, 2 * _FEWEST))
    return replace(surrogate, errors=against_power_flow(surrogate, test).errors)


def _usual_samples(inputs: int, voltages: int, optimizer: str) -> int:
    if optimizer == "lbfgs":
        return 4000
    return int(np.clip(min(1200 * inputs, _MOST_VALUES / voltages), 5000, 60_000))


def _usual_steps(inputs: int, optimizer: str) -> int:
    """A step costs more with many inputs, so their number falls again, to keep within minutes."""
    if optimizer == "lbfgs":
        return 3000
    return int(min(np.clip(25 * inputs**2, 1500, 15_000), max(1.5e6 / inputs, 5000)))


def _fit(
    samples: Samples, projection: np.ndarray, tangent: Tangent, held: int, options: Options
) -> tuple[Network, dict[str, Any]]:
    """The network, and what its recipe gains."""
    mean, spread = samples.inputs.mean(axis=0), samples.inputs.std(axis=0)
    x, inputs = (samples.inputs - mean) / spread, len(mean)
    width = int(np.clip(16 * np.ceil(inputs / 8), 32 if inputs <= 6 else 64, 192))
    y = compressed_targets(x, samples.bends, tangent, width)
    layers: list[Layer] = []
    fitted: dict[str, Any] = {}
    if options.features == "tanh" and inputs:
        from rpf_opt.learning.fitting import Recipe
        from rpf_opt.learning.schedules.features import learn_features

        hidden = (width, width) if options.hidden is None else tuple(map(int, options.hidden))
        steps = int(options.steps or _usual_steps(inputs, options.optimizer))
        plan = Recipe(hidden, options.optimizer, steps, 0.0, options.seed, options.activation)
        fitted = asdict(plan) | {"hidden": list(hidden)}
        store = Checkpoints(options.checkpoint, fitted, x, y)
        layers = learn_features(x, y, held, plan, store, options.progress)
    last = read_out(x, layers, y, samples.bends, held, options.activation)
    network = _fold(projection / spread, -mean / spread, layers, last, tangent)
    return replace(network, kinds=(options.activation,) * len(layers)), fitted


def _fold(
    gain: np.ndarray, shift: np.ndarray, layers: list[Layer], last: np.ndarray, tangent: Tangent
) -> Network:
    """In plain units, where the layers and `last` take x = controls @ gain + shift."""
    linear, weights, biases = last[: len(shift)], last[len(shift) : -1], last[-1]
    bypass = tangent.slopes + gain @ linear
    biases = biases + shift @ linear + tangent.voltages - tangent.controls @ tangent.slopes
    if not layers:
        return Network(((bypass, biases),), None)
    first = gain @ layers[0][0], layers[0][1] + shift @ layers[0][0]
    return Network((first, *layers[1:], (weights.copy(), biases)), bypass)
