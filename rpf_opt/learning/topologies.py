"""Train one surrogate on data of several topologies, and record which ones it has learned."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.grid.case import Case
from rpf_opt.learning.dataset import Dataset, select_rows
from rpf_opt.learning.defaults import training_range
from rpf_opt.learning.evaluation import Evaluation, evaluate
from rpf_opt.learning.scaling import Scaling
from rpf_opt.learning.topology_units import fit_units, with_units
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.surrogate.topologies import RECIPE_KEY, Topology, group_by_topology, switch_numbers

LEAST_SAMPLES = 20  # A topology with fewer does not count as learned.
# With a smaller share of the samples, the case's own topology cannot train the shared layers alone.
_LEAST_INTACT_SHARE = 0.1
_TEST_SHARE = 0.05  # of each topology's samples are held out, within these limits
_TEST_SAMPLES = (3, 60)
_ERRORS_BY_TOPOLOGY = ("conditions", "vm_median_pu", "vm_max_pu", "phi_median_rad", "phi_max_rad")

# It fits a surrogate without errors, and also returns its scaling and the conditions for its test.
Fit = Callable[[Dataset], tuple[Surrogate, Scaling, Dataset]]


def train_on_topologies(data: Dataset, fit: Fit, has_start: bool, progress: bool) -> Surrogate:
    """The shared layers learn the case's own topology, and each other one gets its own units.

    If the data have little of the case's own, or a network is being fine-tuned, its layers learn
    all the topologies together instead, which is less accurate.
    """
    groups = group_by_topology(data.case, data.controls)
    if has_start or len(groups.get((), ())) < _LEAST_INTACT_SHARE * len(data):
        surrogate, _, test = fit(data)
        return with_topologies(surrogate, data, test)
    _warn_of_rare(groups)
    rows = {key: each for key, each in groups.items() if len(each) >= LEAST_SAMPLES or not key}
    held = {key: int(np.clip(_TEST_SHARE * len(rows[key]), *_TEST_SAMPLES)) for key in rows}
    test = select_rows(data, np.concatenate([rows[key][: held[key]] for key in rows]))
    rows = {key: each[held[key] :] for key, each in rows.items()}

    plain, inputs = _without_closed_switches(data.case)
    own = rows[()]
    arrays = {"controls": data.controls[np.ix_(own, inputs)], "voltages": data.voltages[own]}
    intact, scaling, _ = fit(replace(data, case=plain, rho=data.rho[own], **arrays))
    del arrays
    shared = _with_more_inputs(intact.network, inputs, data.controls.shape[1])
    fitting = fit_units(shared, scaling, data, rows, intact.recipe["seed"])
    bar = progress_bar(progress, iterable=fitting, total=len(rows), unit="topologies")
    units = {topology: each for topology, each in bar if each is not None}

    data_recipe = intact.recipe["data"] | {"samples": len(data)}
    network, recipe = with_units(shared, data.case, units), intact.recipe | {"data": data_recipe}
    surrogate = Surrogate(data.case, network, *training_range(data), {}, recipe)
    sizes = {topology: len(each.biases) + 1 for topology, each in units.items()}
    return _with_errors(surrogate, {key: sizes.get(key, 0) for key in rows}, test)


def with_topologies(surrogate: Surrogate, data: Dataset, test: Dataset) -> Surrogate:
    """The surrogate with its errors on `test`, and the list of the topologies that `data` has."""
    groups = group_by_topology(data.case, data.controls)
    if list(groups) == [()]:
        return replace(surrogate, errors=evaluate(surrogate, test).errors)
    _warn_of_rare(groups)
    commonest = max(map(len, groups.values()))
    learned = [key for key, rows in groups.items() if len(rows) >= min(LEAST_SAMPLES, commonest)]
    return _with_errors(surrogate, dict.fromkeys(learned, 0), test)


def _with_errors(surrogate: Surrogate, units: Mapping[Topology, int], test: Dataset) -> Surrogate:
    entries: list[dict[str, Any]] = [
        {"branches": list(topology), "units": count} for topology, count in units.items()
    ]
    surrogate = replace(surrogate, recipe=surrogate.recipe | {RECIPE_KEY: entries})
    evaluation = evaluate(surrogate, test)
    entries = [entry | {"errors": _errors_in(evaluation, entry["branches"])} for entry in entries]
    recipe = surrogate.recipe | {RECIPE_KEY: entries}
    return replace(surrogate, errors=evaluation.errors, recipe=recipe)


def _errors_in(evaluation: Evaluation, branches: list[int]) -> dict[str, float]:
    errors = evaluation.errors_in(tuple(branches))
    return {name: errors[name] for name in _ERRORS_BY_TOPOLOGY if name in errors}


def _warn_of_rare(groups: Mapping[Topology, np.ndarray]) -> None:
    if rare := [key for key, rows in groups.items() if key and len(rows) < LEAST_SAMPLES]:
        examples = listing(("+".join(map(str, key)) for key in rare), 3)
        warnings.warn(
            f"{len(rare)} of the data's {len(groups)} topologies have fewer than {LEAST_SAMPLES} "
            f"samples, so the surrogate will refuse them: those of branch {examples}. To learn "
            "them, draw more samples, or give fewer branches a switch",
            stacklevel=5,
        )


def _without_closed_switches(case: Case) -> tuple[Case, np.ndarray]:
    """The same grid with fewer controls, and their positions. A tie line keeps its switch."""
    places = case.equipment.places("closed")[1]
    closed = switch_numbers(case)[case.controls[places] == 1]
    settings = tuple(s for s in case.settings if not (s.kind == "closed" and s.number in closed))
    plain = replace(case, settings=settings)
    return plain, np.flatnonzero(np.isin(case.control_names, plain.control_names))


def _with_more_inputs(network: Network, inputs: np.ndarray, count: int) -> Network:
    """Its own inputs move to these positions, among `count`. The others have no weights."""
    connections = [dict(each) for each in network.connections]
    for matrices in (each for each in connections if 0 in each):
        wide = np.zeros((count, matrices[0].shape[1]))
        wide[inputs] = matrices[0]
        matrices[0] = wide
    return Network.from_connections(connections, network.biases, network.kinds)
