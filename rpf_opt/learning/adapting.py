"""Adapt a surrogate to a changed grid: keep its hidden layers, and refit its output layer."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, require_count
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.vectors import control_position
from rpf_opt.learning.changed_grid import draw_conditions
from rpf_opt.learning.dataset import Dataset, select_rows
from rpf_opt.learning.defaults import training_range
from rpf_opt.learning.evaluation import evaluate
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.learning.memory_needs import require_memory_to_adapt
from rpf_opt.learning.schedules.output_layer import fit_output_layer
from rpf_opt.learning.schedules.training import Options, train_for_schedule
from rpf_opt.learning.schedules.transfer import table_like
from rpf_opt.nlp.matrices import dense
from rpf_opt.surrogate.identity import alike
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.surrogate.topologies import for_case, known_topologies
from rpf_opt.tables.periods import read_periods

# More samples give a better fit and take longer.
_MIN_SAMPLES = 40
_DEFAULT_SAMPLES = 3000
_SAMPLES_PER_WEIGHT = 6  # for each weight of one output, so that the fit is well overdetermined
_HELD_OUT_SHARE = 0.04  # of the samples choose the ridge penalty, and as many again are the test
_WARNING_RATIO = 5.0  # A median error this many times the original's gets a warning,
_NEGLIGIBLE_ERROR = 1e-5  # unless it is below this, in p.u. or radians.
# The ridge penalty is chosen on this many random projections of the voltages, which is cheaper
# than on all of them.
_PROJECTIONS = 32


def adapt(start: Surrogate, case: Case, periods: Any, samples: int | None, seed: int) -> Surrogate:
    require_case(case)
    require_count("seed", seed, least=0)
    if samples is not None:
        require_count("samples", samples, least=_MIN_SAMPLES)
    start = for_case(start, case, or_nearest=True)
    if len(known_topologies(start)) > 1:
        raise InputError(
            "adapt makes a surrogate of one topology, so give it a case without switches; for "
            "several topologies of a changed grid, use train(case.with_switch(), outages=1)"
        )
    case = alike(case, start.case)
    if "schedule" in start.recipe:
        adapted = _for_schedule(start, case, periods, samples, int(seed))
    elif periods is not None:
        raise InputError(
            "periods= is for a surrogate that was trained for a schedule, and this one serves "
            "every task; leave it out, or use train(case, periods=..., start=surrogate)"
        )
    else:
        _require_adaptable(start, case)
        adapted = _for_every_task(start, case, samples, int(seed))
    _warn_if_worse(adapted, start)
    return adapted


def _require_adaptable(start: Surrogate, case: Case) -> None:
    """Refuse a change of the grid that a new output layer cannot represent."""
    old = start.case
    old_controls = set(old.control_names)
    lost_buses = np.setdiff1d(old.buses.number, case.buses.number).tolist()
    new_controls = [name for name in case.control_names if name not in old_controls]
    if lost_buses:
        cause = f"bus {listing(lost_buses)} is cut off, or it is another grid"
    elif len(case.islands) > len(old.islands):
        cause = f"the grid is split into {len(case.islands)} islands"
    elif new_controls:
        cause = f"the network has no input for the new control {listing(new_controls)}"
    else:
        return
    raise InputError(
        f"the surrogate of {old.name} cannot be adapted to {case.name}: {cause}; "
        "train a new surrogate for this grid"
    )


def _for_schedule(
    start: Surrogate, case: Case, table: Any, samples: int | None, seed: int
) -> Surrogate:
    periods = None if table is None else read_periods(case, table)
    _require_adaptable(start, case if periods is None else periods.case)
    if periods is None:
        periods = table_like(start, case, np.random.default_rng(seed))
    names = set(periods.case.control_names)
    decide = [name for name in start.recipe["schedule"]["decide"] if name in names]
    options = Options(
        features=start.recipe["features"],
        hidden=None,
        optimizer="soap",
        steps=0,
        seed=seed,
        checkpoint=None,
        progress=False,
        samples=samples,
        start=start,
    )
    return train_for_schedule(case, periods, decide, options)


def _for_every_task(start: Surrogate, case: Case, samples: int | None, seed: int) -> Surrogate:
    initial = _in_layout_of(start, case)
    weights = sum(initial.widths[signal] for signal in initial.connections[-1])
    count = int(samples or max(_DEFAULT_SAMPLES, _SAMPLES_PER_WEIGHT * weights))
    require_memory_to_adapt(case, count, sum(initial.widths[1:-1]), weights)
    data_recipe = start.recipe["data"]
    rows = draw_conditions(start, case, count, seed)
    data = generate_dataset(
        case, controls=rows, feasible=data_recipe.get("feasible", False), seed=seed
    )
    if len(data) < max(count // 2, _MIN_SAMPLES // 2):
        raise InputError(
            f"only {len(data)} of {count} conditions in the surrogate's range have a solution on "
            f"{case.name}, so the changed grid cannot carry them; train a new surrogate with a "
            "lower load_range"
        )
    held = max(int(_HELD_OUT_SHARE * len(data)), 2)
    training = select_rows(data, slice(-held))
    test = select_rows(data, slice(-held, None))
    data_recipe = data_recipe | {"samples": len(data), "failed": data.failed, "seed": seed}
    recipe = {"features": start.recipe.get("features"), "seed": seed, "data": data_recipe}
    network = _refit_output_layer(initial, training, held)
    adapted = Surrogate(case, network, *training_range(data), {}, recipe | {"start": start.recipe})
    return replace(adapted, errors=evaluate(adapted, test).errors)


def _in_layout_of(start: Surrogate, case: Case) -> Network:
    """The same network, with the inputs and outputs of `case`.

    A new voltage is predicted as 0. A control that `case` lacks is held at its value in the old
    case.
    """
    old = start.case
    network = start.network
    constants = old.controls.copy()
    constants[: len(old.generators)] = 0.0  # A lost generator produces nothing.
    kept = [control_position(old, name) for name in case.control_names]
    constants[kept] = 0.0
    place = {name: k for k, name in enumerate(old.voltage_names)}
    columns = np.array([place.get(name, -1) for name in case.voltage_names])

    def to_outputs(matrix: np.ndarray) -> np.ndarray:
        return matrix[..., columns] * (columns >= 0)

    # Signal 0 is the controls. The constant ones move into the biases.
    connections = [dict(each) for each in network.connections]
    biases = network.biases
    for k, matrices in enumerate(connections):
        if 0 in matrices:
            biases[k] = biases[k] + constants @ matrices[0]
            matrices[0] = matrices[0][kept]
    last = {0: np.zeros((len(kept), len(place)))} | connections[-1]
    connections[-1] = {signal: to_outputs(dense(matrix)) for signal, matrix in last.items()}
    biases[-1] = to_outputs(biases[-1])
    return Network.from_connections(connections, biases, network.kinds)


def _refit_output_layer(initial: Network, data: Dataset, held: int) -> Network:
    """Fit the output layer again by ridge regression, on all the signals that it reads.

    The fit is of the old network's error, so the ridge penalty pulls towards the old weights.
    """
    mean, spread = data.controls.mean(axis=0), data.controls.std(axis=0)
    gain = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 1e-12)
    signals = [(data.controls - mean) * gain]
    signals += [after for _, after in initial.activations(data.controls)]
    last = initial.connections[-1]
    error = data.voltages - signals[-1]
    projected = error @ np.random.default_rng(0).standard_normal((error.shape[1], _PROJECTIONS))
    features = [signals[signal] for signal in sorted(last)]
    change = fit_output_layer(np.hstack(features), projected, error, held)
    *by_signal, (shift,) = np.split(change, np.cumsum([each.shape[1] for each in features]))
    changes = dict(zip(sorted(last), by_signal, strict=True))
    changes[0] = gain[:, None] * changes[0]
    last = {signal: matrix + changes[signal] for signal, matrix in last.items()}
    biases = [*initial.biases[:-1], initial.biases[-1] + shift - mean @ changes[0]]
    return Network.from_connections([*initial.connections[:-1], last], biases, initial.kinds)


def _warn_if_worse(adapted: Surrogate, start: Surrogate) -> None:
    for name in ("vm_median_pu", "phi_median_rad"):
        now, before = adapted.errors.get(name, 0.0), start.errors.get(name, np.inf)
        if now > max(_WARNING_RATIO * before, _NEGLIGIBLE_ERROR):
            warnings.warn(
                f"the adapted surrogate is far less accurate than the original: {name} is "
                f"{now:.1e}, and was {before:.1e}; {_advice_for_accuracy(start)}",
                stacklevel=4,
            )
            return


def _advice_for_accuracy(start: Surrogate) -> str:
    periods = "periods=..., " if "schedule" in start.recipe else ""
    if not start.network.kinds:
        return f"train(case, {periods}...) makes a surrogate with hidden layers"
    if start.network.is_dense_chain:
        return f"train(case, {periods}start=adapted) also tunes its hidden layers"
    return "train your own module further on the changed grid, and import it again"
