"""A surrogate for a changed grid: the same hidden layers, read out anew by least squares."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, require_count
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.vectors import control_position
from rpf_opt.learning.changed_grid import draw_conditions
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.defaults import training_range
from rpf_opt.learning.evaluation import evaluate
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.learning.memory_needs import require_memory_to_adapt
from rpf_opt.learning.schedules.aiming import table_like
from rpf_opt.learning.schedules.readout import read_out
from rpf_opt.learning.schedules.training import Options, train_for_schedule
from rpf_opt.nlp.matrices import dense
from rpf_opt.surrogate.identity import alike
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.tables.periods import read_periods

_FEWEST, _USUAL = 40, 3000  # conditions
_FOR_EACH_WEIGHT = 6  # conditions, for each weight of one voltage
_HELD_OUT = 0.04  # each for the ridge and for the test
_FAR_WORSE, _NEGLIGIBLE = 5.0, 1e-5  # times the original's median error, and p.u. or rad
_GUIDES = 32  # mixes of the voltages, whose errors stand for all


def adapt(start: Surrogate, case: Case, periods: Any, samples: int | None, seed: int) -> Surrogate:
    require_case(case)
    require_count("seed", seed, least=0)
    if samples is not None:
        require_count("samples", samples, least=_FEWEST)
    case = alike(case, start.case)
    if "schedule" in start.recipe:
        adapted = _for_schedule(start, case, periods, samples, int(seed))
    elif periods is not None:
        raise InputError(
            "periods= is for a surrogate that was trained for a schedule, and this one serves "
            "every task; leave it out, or use train(case, periods=..., start=surrogate)"
        )
    else:
        _require_followed(start, case)
        adapted = _for_every_task(start, case, samples, int(seed))
    _warn_if_worse(adapted, start)
    return adapted


def _require_followed(start: Surrogate, case: Case) -> None:
    old, cause = start.case, ""
    known = set(old.control_names)
    if lost := np.setdiff1d(old.buses.number, case.buses.number).tolist():
        cause = f"bus {listing(lost)} is cut off, or it is another grid"
    elif len(case.islands) > len(old.islands):
        cause = f"the grid is split into {len(case.islands)} islands"
    elif new := [name for name in case.control_names if name not in known]:
        cause = f"the network has no input for the new control {listing(new)}"
    if cause:
        raise InputError(
            f"the surrogate of {old.name} cannot be adapted to {case.name}: {cause}; train anew"
        )


def _for_schedule(
    start: Surrogate, case: Case, table: Any, samples: int | None, seed: int
) -> Surrogate:
    periods = None if table is None else read_periods(case, table)
    _require_followed(start, case if periods is None else periods.case)
    if periods is None:
        periods = table_like(start, case, np.random.default_rng(seed))
    names = set(periods.case.control_names)
    decide = [name for name in start.recipe["schedule"]["decide"] if name in names]
    options = Options(start.recipe["features"], None, "soap", 0, seed, None, False, samples)
    return train_for_schedule(case, periods, decide, replace(options, start=start))


def _for_every_task(start: Surrogate, case: Case, samples: int | None, seed: int) -> Surrogate:
    begun = _carried_over(start, case)
    weights = sum(begun.widths[signal] for signal in begun.connections[-1])
    count = int(samples or max(_USUAL, _FOR_EACH_WEIGHT * weights))
    require_memory_to_adapt(case, count, sum(begun.widths[1:-1]), weights)
    drawn = start.recipe["data"]
    rows = draw_conditions(start, case, count, seed)
    data = generate_dataset(case, controls=rows, feasible=drawn.get("feasible", False), seed=seed)
    if len(data) < max(count // 2, _FEWEST // 2):
        raise InputError(
            f"only {len(data)} of {count} conditions in the surrogate's range have a solution on "
            f"{case.name}, so the changed grid cannot carry them; train anew on a lower load_range"
        )
    held = max(int(_HELD_OUT * len(data)), 2)
    fitted, test = (_part(data, rows) for rows in (slice(-held), slice(-held, None)))
    drawn = drawn | {"samples": len(data), "failed": data.failed, "seed": seed}
    recipe = {"features": start.recipe.get("features"), "seed": seed, "data": drawn}
    network = _read_anew(begun, fitted, held)
    adapted = Surrogate(case, network, *training_range(data), {}, recipe | {"start": start.recipe})
    return replace(adapted, errors=evaluate(adapted, test).errors)


def _part(data: Dataset, rows: slice) -> Dataset:
    return replace(
        data, controls=data.controls[rows], voltages=data.voltages[rows], rho=data.rho[rows]
    )


def _carried_over(start: Surrogate, case: Case) -> Network:
    """The same function in the layout of `case`. A new voltage is 0, and a lost control rests."""
    old, network = start.case, start.network
    rest = old.controls.copy()
    rest[: len(old.generators)] = 0.0  # a lost generator's power
    kept = [control_position(old, name) for name in case.control_names]
    rest[kept] = 0.0
    place = {name: k for k, name in enumerate(old.voltage_names)}
    columns = np.array([place.get(name, -1) for name in case.voltage_names])

    def to_outputs(matrix: np.ndarray) -> np.ndarray:
        return matrix[..., columns] * (columns >= 0)

    connections, biases = [dict(each) for each in network.connections], network.biases
    for k, matrices in enumerate(connections):
        if 0 in matrices:
            biases[k], matrices[0] = biases[k] + rest @ matrices[0], matrices[0][kept]
    last = {0: np.zeros((len(kept), len(place)))} | connections[-1]
    connections[-1] = {signal: to_outputs(dense(matrix)) for signal, matrix in last.items()}
    biases[-1] = to_outputs(biases[-1])
    return Network.from_connections(connections, biases, network.kinds)


def _read_anew(begun: Network, data: Dataset, held: int) -> Network:
    """Fit the last layer again, on all that it reads.

    What it gets wrong is fitted, so the ridge holds it to the weights that it had.
    """
    mean, spread = data.controls.mean(axis=0), data.controls.std(axis=0)
    gain = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 1e-12)
    signals = [(data.controls - mean) * gain]
    signals += [after for _, after in begun.activations(data.controls)]
    last, error = begun.connections[-1], data.voltages - signals[-1]
    guides = error @ np.random.default_rng(0).standard_normal((error.shape[1], _GUIDES))
    features = [signals[signal] for signal in sorted(last)]
    change = read_out(np.hstack(features), guides, error, held)
    *by_signal, (shift,) = np.split(change, np.cumsum([each.shape[1] for each in features]))
    changes = dict(zip(sorted(last), by_signal, strict=True))
    changes[0] = gain[:, None] * changes[0]
    last = {signal: matrix + changes[signal] for signal, matrix in last.items()}
    biases = [*begun.biases[:-1], begun.biases[-1] + shift - mean @ changes[0]]
    return Network.from_connections([*begun.connections[:-1], last], biases, begun.kinds)


def _warn_if_worse(adapted: Surrogate, start: Surrogate) -> None:
    for name in ("vm_median_pu", "phi_median_rad"):
        now, before = adapted.errors.get(name, 0.0), start.errors.get(name, np.inf)
        if now > max(_FAR_WORSE * before, _NEGLIGIBLE):
            table = "periods=..., " if "schedule" in start.recipe else ""
            if not start.network.kinds:
                advice = f"train(case, {table}...) gives it layers"
            elif start.network.is_dense_chain:
                advice = f"train(case, {table}start=adapted) also tunes its hidden layers"
            else:
                advice = "train your own module further on the changed grid, and import it again"
            warnings.warn(
                f"the adapted surrogate is far less accurate than the original: {name} is "
                f"{now:.1e}, and was {before:.1e}; {advice}",
                stacklevel=4,
            )
            return
