"""The topologies that a surrogate has learned, and its form for a case with fewer switches.

A topology is named by the branches whose switches differ from the surrogate's own case. The empty
tuple is that case as it stands.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.nlp.matrices import dense
from rpf_opt.surrogate.network import Network

Topology = tuple[int, ...]
# The entry of a surrogate's recipe that lists its topologies, each with its `branches`, its
# `errors`, and the number of `units` that act in it alone.
RECIPE_KEY = "topologies"
_SWITCH_TOLERANCE = 1e-6


def switch_numbers(case: Case) -> np.ndarray:
    """The numbers of the branches with a switch, in the order of the controls."""
    return case.branches.number[case.equipment.places("closed")[0]]


def group_by_topology(case: Case, controls: np.ndarray) -> dict[Topology, np.ndarray]:
    """The positions of the rows of controls in each topology. Fewer changes come first."""
    places, numbers = case.equipment.places("closed")[1], switch_numbers(case)
    if not len(places):
        return {(): np.arange(len(controls))}
    is_changed = np.abs(controls[:, places] - case.controls[places]) > _SWITCH_TOLERANCE
    rows: dict[bytes, list[int]] = {}
    for k, packed in enumerate(np.packbits(is_changed, axis=1)):
        rows.setdefault(packed.tobytes(), []).append(k)
    found = {tuple(sorted(numbers[is_changed[each[0]]].tolist())): each for each in rows.values()}
    return {key: np.array(found[key]) for key in sorted(found, key=lambda key: (len(key), key))}


@lru_cache(maxsize=16)
def known_topologies(surrogate: Any) -> dict[Topology, dict[str, Any]]:
    """With the recipe's entry for each. A surrogate that lists none knows its own case's."""
    entries = surrogate.recipe.get(RECIPE_KEY, [{"branches": []}])
    return {tuple(entry["branches"]): entry for entry in entries}


def is_known(surrogate: Any, controls: np.ndarray) -> np.ndarray:
    """Mark the rows, which end in the surrogate's switches, whose topology it has learned."""
    marks = np.ones(len(controls), dtype=bool)
    if surrogate.case.equipment.of("closed"):
        for topology, rows in group_by_topology(surrogate.case, controls).items():
            marks[rows] = topology in known_topologies(surrogate)
    return marks


def require_known(surrogate: Any, controls: np.ndarray) -> None:
    if len(unknown := controls[~is_known(surrogate, controls)]):
        raise _unknown(surrogate, next(iter(group_by_topology(surrogate.case, unknown[:1]))))


def error_table(errors: Mapping[Topology, Mapping[str, float]]) -> pd.DataFrame:
    """A row for each topology, which is labelled "intact", or by its branches as in "3+5"."""
    labels = pd.Index(["+".join(map(str, key)) or "intact" for key in errors], name="topology")
    return pd.DataFrame(list(errors.values()), index=labels)


def in_words(case: Case, topology: Topology) -> str:
    """Such as "branch 3, 5 open"."""
    if not topology:
        return "no switch changed"
    was_closed = {k: bool(case.branches.closed[case.require("branch", k)]) for k in topology}
    states = (("open", True), ("closed", False))
    groups = {word: [k for k in topology if was_closed[k] == state] for word, state in states}
    return " and ".join(f"branch {listing(each)} {word}" for word, each in groups.items() if each)


def _unknown(surrogate: Any, topology: Topology) -> InputError:
    known = known_topologies(surrogate)
    learned = "only its own topology"
    if len(known) > 1:
        learned = f"{len(known)} topologies, with up to {max(map(len, known))} switches changed"
    return InputError(
        f"the surrogate was not trained on {surrogate.case.name} with "
        f"{in_words(surrogate.case, topology)}; it knows {learned}. For this one, use "
        "surrogate.adapt(case) on a case without those switches, or `rpf-opt adapt`"
    )


def for_case(surrogate: Any, case: Case, or_nearest: bool = False) -> Any:
    """The surrogate with each switch that `case` lacks held: closed if it has the branch, or open.

    With `or_nearest`, a topology that it has not learned gives the nearest one that it has.
    """
    own, theirs = switch_numbers(surrogate.case).tolist(), switch_numbers(case).tolist()
    is_same_grid = np.array_equal(surrogate.case.buses.number, case.buses.number)
    if own == theirs or not (is_same_grid and set(own) >= set(theirs)):
        return surrogate  # any difference is for `matching_case` to name
    held = set(own) - set(theirs)
    was_closed = surrogate.case.branches.closed[surrogate.case.equipment.places("closed")[0]]
    is_changed = (was_closed > 0) != np.isin(own, case.branches.number)
    changed = held.intersection(np.array(own)[is_changed].tolist())
    learned = [held.intersection(topology) for topology in known_topologies(surrogate)]
    if changed not in learned:
        if not or_nearest:
            raise _unknown(surrogate, tuple(sorted(changed)))
        changed = min(learned, key=lambda each: len(each ^ changed))
    return _restricted(surrogate, tuple(theirs), frozenset(changed))


@lru_cache(maxsize=16)
def _restricted(surrogate: Any, kept: tuple[int, ...], changed: frozenset[int]) -> Any:
    """`kept` are the switches that stay controls, and `changed` the others that are flipped."""
    old, known = surrogate.case, known_topologies(surrogate)
    case, controls = _with_switches_held(old, kept, changed)
    inputs = _positions(case.control_names, old.control_names)
    outputs = _positions(case.voltage_names, old.voltage_names)
    network = surrogate.network
    may_act = {key: set(key) <= changed.union(kept) for key in known}
    if any(entry.get("units") for entry in known.values()):
        sizes = [entry.get("units", 0) for entry in known.values()]
        network = _without_units(network, np.repeat(list(may_act.values()), sizes))
    network = _with_inputs_held(network, controls, inputs, outputs)

    recipe = {name: each for name, each in surrogate.recipe.items() if name != RECIPE_KEY}
    recipe["data"] = {name: each for name, each in recipe["data"].items() if name != "outages"}
    left = {key: entry for key, entry in known.items() if set(key).difference(kept) == changed}
    if kept:
        recipe[RECIPE_KEY] = [
            {"branches": [k for k in key if k in kept], "errors": entry.get("errors", {})}
            for key, entry in left.items()
        ]
    errors = left.get(tuple(sorted(changed)), {}).get("errors", surrogate.errors)
    low, high = surrogate.low[inputs], surrogate.high[inputs]
    return type(surrogate)(case, network, low, high, errors, recipe, surrogate.sampling)


def _with_switches_held(
    case: Case, kept: tuple[int, ...], changed: frozenset[int]
) -> tuple[Case, np.ndarray]:
    """The case with only the switches `kept`, and the old case's controls with the others set."""
    branch, controls = case.data.branch.copy(), case.controls
    place = dict(
        zip(switch_numbers(case).tolist(), case.equipment.places("closed")[1], strict=True)
    )
    for number in changed:
        branch[number - 1, c.BR_STATUS] = controls[place[number]] = 1 - controls[place[number]]
    switches = {each.number: each for each in case.settings if each.kind == "closed"}
    settings = [each for each in case.settings if each.kind != "closed"]
    settings += [switches[number] for number in kept]
    loses_a_branch = any(controls[place[k]] == 0 for k in place.keys() - set(kept))
    cycles = None if loses_a_branch else case.stored_cycles
    data = replace(case.data, branch=branch)
    return replace(case, data=data, settings=tuple(settings), stored_cycles=cycles), controls


def _positions(names: Iterable[str], among: Iterable[str]) -> np.ndarray:
    place: Mapping[str, int] = {name: k for k, name in enumerate(among)}
    return np.array([place[name] for name in names], dtype=np.int64)


def _without_units(network: Network, is_kept: np.ndarray) -> Network:
    """Drop units of the last hidden layer that belong to other topologies. They rest at -1."""
    connections, biases = [dict(each) for each in network.connections], network.biases
    layer = len(connections) - 2
    outward = connections[-1][layer + 1]
    biases[-1] = biases[-1] - outward[~is_kept].sum(axis=0)
    connections[-1][layer + 1] = outward[is_kept]
    connections[layer] = {signal: each[:, is_kept] for signal, each in connections[layer].items()}
    biases[layer] = biases[layer][is_kept]
    if is_kept.any():
        return Network.from_connections(connections, biases, network.kinds)
    del connections[-1][layer + 1], connections[layer], biases[layer]
    return Network.from_connections(connections, biases, network.kinds[:-1])


def _with_inputs_held(
    network: Network, controls: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> Network:
    """Keep these inputs and outputs. The other controls move into the biases, at these values."""
    held = controls.copy()
    held[inputs] = 0.0
    connections, biases = [dict(each) for each in network.connections], network.biases
    for k, matrices in enumerate(connections):
        if 0 in matrices:
            biases[k] = biases[k] + held @ matrices[0]
            matrices[0] = matrices[0][inputs]
    connections[-1] = {signal: dense(each)[:, outputs] for signal, each in connections[-1].items()}
    biases[-1] = biases[-1][outputs]
    return Network.from_connections(connections, biases, network.kinds)
