"""What makes two cases the same grid. Loads, costs, limits and set points do not count."""

import hashlib
import inspect
import json
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import CONSTANT_POWER, Case
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.topology import cycle_entries

_BRANCH_COLUMNS = {"from bus": c.F_BUS, "to bus": c.T_BUS, "r": c.BR_R, "x": c.BR_X, "b": c.BR_B}
_ROUNDING = 1e-8  # the relative error that a value may gain by being saved as text


def describe(case: Case) -> dict[str, dict[Any, dict[str, Any]]]:
    """Everything that the exact equations depend on, by kind of element and then by number."""
    buses = case.buses
    gens = case.generators
    rows = case.branches.number - 1
    branch = case.data.branch[rows]

    def table(numbers: np.ndarray, columns: dict[str, np.ndarray]) -> dict[Any, dict[str, Any]]:
        values = zip(numbers.tolist(), *(a.tolist() for a in columns.values()), strict=True)
        return {number: dict(zip(columns, row, strict=True)) for number, *row in values}

    def unless_a_control(kind: str, values: np.ndarray) -> np.ndarray:
        return case.equipment.applied(kind, values, np.zeros(len(case.equipment)))

    branches = {name: branch[:, column] for name, column in _BRANCH_COLUMNS.items()}
    stored_factor = case.equipment.applied("impedance", np.ones(len(rows)), case.controls)
    branches |= {name: branches[name] / stored_factor for name in ("r", "x")}
    branches["tap"] = unless_a_control("tap", case.branches.tap)
    branches |= {"shift": unless_a_control("shift", branch[:, c.SHIFT])}
    branches["g"] = case.data.branch_g[rows]
    shunt_b = unless_a_control("shunt_b", buses.shunt_b)
    if "branch_shunts" in case.data.extras:
        branches["shunts at its ends"] = case.data.extras["branch_shunts"][rows]
    controls: dict[Any, Any] = {each.name: {} for each in case.equipment.controls}
    lines = case.dc_lines
    ends = {"from bus": buses.number[lines.from_bus], "to bus": buses.number[lines.to_bus]}
    equipment = {
        "control": controls,
        "DC line": table(lines.number, ends | {"losses": lines.losses}),
    }
    grid: dict[str, dict[Any, dict[str, Any]]] = {
        "case": {"": {"baseMVA": case.base_mva}},
        "bus": table(buses.number, {"shunt G": buses.shunt_g, "shunt B": shunt_b}),
        "branch": table(case.branches.number, branches),
        "generator": table(gens.number, {"bus": buses.number[gens.bus], "K_V": gens.k_v}),
        "load at bus": table(case.loads.number, {"ZIP shares": case.loads.zip_shares}),
        "injector": {
            each.name: {
                "bus": each.bus,
                "controls and states": ", ".join([*each.controls, *each.states]),
                "parameters": list(each.law.constants),
                "equations": _digest([each.law.steps, each.law.outputs]),
            }
            for each in case.injectors
        },
    }
    # Saved fingerprints of grids without such controls have no entries for equipment.
    return equipment | grid if controls else grid


def fingerprint(case: Case) -> str:
    """A digest of the grid, which a surrogate's file keeps."""
    return _digest(describe(case))


def adopt(case: Case, trained_on: Case) -> Case:
    """Return `case` with the surrogate's cycle basis, its load buses and, where none is set, its
    K_V.

    The default K_V follows the generators' limits, and the load buses follow the loads, so neither
    makes another grid. Any real difference is refused. `warn_of_adoption` tells the user where
    these replacements change an answer.
    """
    adopted = _with_loads_and_k_v(case, trained_on)
    found = _differences(adopted, trained_on)
    if found:
        raise InputError(
            f"the surrogate was trained on another grid ({trained_on.name}) than {case.name}: "
            + "; ".join(found[:3])
            + ". After a change of the grid, surrogate.adapt(case) or `rpf-opt adapt` adapts it"
        )
    cycles = cycle_entries(trained_on.cycles)
    if describe(case) == describe(adopted) and np.array_equal(cycle_entries(case.cycles), cycles):
        return case
    return replace(adopted, stored_cycles=cycles)


def alike(case: Case, trained_on: Case) -> Case:
    """Return `case` with the surrogate's load buses and K_V, if it has all the surrogate's buses.

    Unlike `adopt`, this refuses nothing, since it serves adapting and fine-tuning.
    """
    adopted = _with_loads_and_k_v(case, trained_on)
    warn_of_adoption(case, adopted)
    return adopted


def warn_of_adoption(case: Case, adopted: Case, task: str | None = None) -> None:
    """Warn wherever the adopted case has another answer than the user's own, even when polished.

    K_V counts for every task. The load buses count only for a state estimate.
    """
    if adopted is case:
        return
    own = case.generators.k_v
    theirs = adopted.generators.k_v
    changes = [
        f"generator {case.generators.number[k]} has {theirs[k]:.6g} in place of {own[k]:.6g}"
        for k in np.flatnonzero(~np.isclose(own, theirs, rtol=_ROUNDING, atol=0.0))
    ]
    if changes:
        _warn(
            f"{case.name}: the surrogate's K_V replaces the case's default one, which follows the "
            f"generators' limits: {listing(changes, 3)}. Voltages and reactive powers are those "
            "of the surrogate's K_V, also after polishing. To accept it, set these values with "
            "case.with_k_v or mpc.k_v. To keep the case's own, set those, and then use "
            "surrogate.adapt(case) or `rpf-opt adapt`"
        )
    if task != "estimation":
        return
    buses = np.setxor1d(case.loads.number, adopted.loads.number)
    if len(buses):
        _warn(
            f"{case.name}: the surrogate's load buses replace the case's, and differ at bus "
            f"{listing(buses)}. A state estimate takes the power of a load bus as unknown, and "
            "that of a bus without a load as 0. To keep the case's own, train a surrogate on it"
        )


def _warn(message: str) -> None:
    """Python shows a warning once for each line that it blames, so blame the user's line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rpf_opt."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, CaseWarning, stacklevel=level)


def _with_loads_and_k_v(case: Case, trained_on: Case) -> Case:
    place = dict(zip(case.buses.number.tolist(), live_bus_rows(case.data).tolist(), strict=True))
    if not place.keys() >= set(trained_on.buses.number.tolist()):
        return case
    rows = np.array([place[bus] for bus in trained_on.loads.number.tolist()], dtype=np.int64)
    loaded = (case.data.bus[:, [c.PD, c.QD]] != 0).any(axis=1)
    loaded[rows] = True
    model = case.load_model.copy()
    absent = ~case.loaded[rows] & (model[rows] == CONSTANT_POWER).all(axis=1)
    model[rows[absent], :6] = trained_on.loads.zip_shares[absent]
    k_v = case.data.k_v.copy()
    for number, value in zip(trained_on.generators.number, trained_on.generators.k_v, strict=True):
        if number <= len(k_v) and np.isnan(k_v[number - 1]):
            k_v[number - 1] = value
    return replace(case, loaded=loaded, load_model=model, data=replace(case.data, k_v=k_v))


def _differences(case: Case, trained_on: Case) -> list[str]:
    """Phrases that say how the surrogate's grid ("it") differs from `case`."""
    if len(case.buses) != len(trained_on.buses):
        return [f"it has {len(trained_on.buses)} buses, not {len(case.buses)}"]
    found = []
    theirs = describe(trained_on)
    ours = describe(case)
    needed = list(theirs.get("control", ()))
    given = list(ours.get("control", ()))
    if needed != given:
        had = listing(needed) or "none"
        has = listing(given) or "none"
        return [f"its equipment's controls are {had}, not {has}"]
    for kind, here in ours.items():
        there = theirs[kind]
        extra = [key for key in here if key not in there]
        missing = [key for key in there if key not in here]
        if extra:
            found.append(f"it has no {kind} {listing(extra)}")
        if missing:
            found.append(f"it needs {kind} {listing(missing)} in service")
        if not extra and not missing and list(here) != list(there):
            return [*found, f"it has each {kind} in another order"]
        for key in here:
            if key not in there:
                continue
            found += [
                f"{kind} {key} has {name} {there[key].get(name)} there "
                f"and {here[key].get(name)} here"
                for name in here[key] | there[key]
                if not _same(here[key].get(name), there[key].get(name))
            ]
    return found


def _same(a: Any, b: Any) -> bool:
    if a == b or isinstance(a, str) or a is None or b is None:
        return a == b
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=_ROUNDING, atol=1e-12)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]
