"""The control and voltage vectors: their layout and their checks."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, listing, require_finite, require_positive, suggestion
from rpf_opt.grid.case import Case
from rpf_opt.grid.equipment import MADE_BY


class ControlSlices(NamedTuple):
    gen_p: slice
    gen_vref: slice
    load_p: slice
    load_q: slice
    injectors: slice
    equipment: slice


def control_slices(case: Case) -> ControlSlices:
    """Return where each kind of control lies in the control vector."""
    gens, loads = len(case.generators), len(case.loads)
    injectors = sum(len(injector.controls) for injector in case.injectors)
    edges = np.cumsum([0, gens, gens, loads, loads, injectors, len(case.equipment)]).tolist()
    return ControlSlices(*map(slice, edges[:-1], edges[1:]))


def control_buses(case: Case) -> np.ndarray:
    """Return the position of the bus at which each control acts."""
    others = [case.require("bus", each.bus) for each in case.injectors for _ in each.controls]
    others += [each.bus for each in case.equipment.controls]
    gens, loads = case.generators.bus, case.loads.bus
    return np.concatenate([gens, gens, loads, loads, np.array(others, dtype=np.int64)])


def as_rows(values: Any, names: Sequence[str], what: str) -> np.ndarray:
    """Check a vector, or a row for each condition, and return it as float64.

    It must be finite and have a column for each name. `what` names it in messages.
    """
    if hasattr(values, "columns") and set(map(str, values.columns)) & set(names):
        if missing := [name for name in names if name not in values.columns]:
            raise InputError(f"the table of {what} has no column {listing(missing)}")
        values = values[list(names)]
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers, in rows of equal length") from None
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise InputError(
            f"{what} must have length {len(names)} ({listing(names, 3)}), as one vector or one "
            f"row per condition, but the shape is {array.shape}"
        )
    # The sum is tried first, because it needs no temporary array as large as the input.
    if not np.isfinite(array.sum()) and not np.isfinite(array).all():
        *row, column = np.argwhere(~np.isfinite(array))[0]
        where = f" in row {row[0]}" if row else ""
        raise InputError(f"{what} must be finite, but {names[column]} is NaN or infinite{where}")
    return array


def unequal_rows(voltages: int, controls: int) -> InputError:
    return InputError(
        f"there are {voltages} rows of voltages but {controls} rows of controls; give equally "
        "many, or a single vector for one of them"
    )


def control_vector(case: Case, controls: Any) -> np.ndarray:
    """Return the controls of one condition.

    `controls` is a full vector, `{name: value}` for those that differ from the case's, or None.
    """
    names, vector = case.control_names, case.controls
    if controls is None:
        return vector
    if hasattr(controls, "to_dict") and set(controls.keys()) & set(names):
        controls = dict(controls)
    if isinstance(controls, Mapping):
        for name, value in controls.items():
            vector[control_position(case, name)] = control_value(name, value)
        return vector
    rows = np.atleast_2d(as_rows(controls, names, "controls"))
    if len(rows) != 1:
        raise InputError(f"a block takes one condition, not {len(rows)}; see solve_batch")
    for control, value in zip(case.equipment.controls[::-1], rows[0, ::-1].tolist(), strict=False):
        if control.kind in ("impedance", "closed"):
            control_value(control.name, value)
    return rows[0].copy()


def control_value(name: str, value: Any) -> float:
    if name.startswith(("tap[", "impedance[")):
        return require_positive(name, value)
    if name.startswith("closed[") and require_finite(name, value) not in (0, 1):
        raise InputError(
            f"{name} is a switch, so it must be 1 for closed or 0 for open, not {value}"
        )
    return require_finite(name, value)


def control_position(case: Case, name: str) -> int:
    positions = _control_positions(case)
    try:
        return positions[name]
    except (KeyError, TypeError):
        raise InputError(f"{case.name} has no control {name}.{_hint(case, name)}") from None


def _hint(case: Case, name: Any) -> str:
    """A control of the right kind at the wrong element is no misspelling."""
    kind, _, number = str(name).removesuffix("]").partition("[")
    if number.isdecimal() and kind in ("load_p", "load_q") and int(number) in case.buses.number:
        return f" Bus {number} has no load; to draw power there, pass injections={{{number}: -p}}."
    if number.isdecimal() and kind in MADE_BY:
        return f" To make it one, use case.{MADE_BY[kind]}."
    return suggestion(str(name), _control_positions(case))


def decided_controls(
    case: Case, decide: str | Iterable[str] | None, batteries: bool = True
) -> list[int]:
    """Return the positions of the controls that `decide` names.

    A name is that of one control ("gen_p[2]", "b.p") or of a kind ("gen_p", "b"). None stands for
    gen_p, gen_vref and the equipment, and with `batteries` for every battery too.
    """
    known: dict[str, list[int]] = {}
    for k, name in enumerate(case.control_names):
        known[name] = [k]
        known.setdefault(name.replace(".", "[").partition("[")[0], []).append(k)
    if decide is None:
        decide = [f"gen_p[{g}]" for g in case.generators.number[~case.generators.given_p]]
        decide += ["gen_vref", *(each.name for each in case.equipment.controls)]
        if batteries:
            stores = (each for each in case.injectors if each.store)
            decide += [f"{each.name}.{key}" for each in stores for key in each.controls]
    if not isinstance(decide, Iterable):
        raise InputError(f"decide must name controls, such as gen_p or gen_p[2], not {decide!r}")
    decided = set()
    if isinstance(decide, str):
        decide = [decide]
    for name in decide:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"decide: no control {name}.{suggestion(str(name), known)}")
        decided.update(known[name])
    return sorted(decided)


def without_switches(case: Case, controls: Iterable[int]) -> list[int]:
    """Return these positions of controls, less those of the switches, which come last."""
    first_switch = len(case.control_names) - len(case.equipment.places("closed")[0])
    return [k for k in controls if k < first_switch]


def element_positions(case: Case, element: str, numbers: Any) -> list[int]:
    """Return the positions of the branches or generators with these numbers, without repeats.

    `element` is "branch" or "generator". None stands for all that are in service.
    """
    if numbers is None:
        return list(range(len(case.branches if element == "branch" else case.generators)))
    if isinstance(numbers, str) or not isinstance(numbers, Iterable):
        numbers = [numbers]
    return list(dict.fromkeys(case.require(element, number) for number in numbers))


@lru_cache(maxsize=32)
def _control_positions(case: Case) -> dict[str, int]:
    return {name: k for k, name in enumerate(case.control_names)}


def bus_angles(case: Case, phi: np.ndarray) -> np.ndarray:
    """Sum branch angles outward from each reference bus, which keeps the file's angle."""
    va = np.add.outer(case.buses.va, np.zeros(phi.shape[:-1]))
    angles = phi.T.copy()
    for parent, bus, branch, sign in case.forest.steps:
        va[bus] = va[parent] + sign * angles[branch]
    return va.T
