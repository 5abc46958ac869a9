"""The residual on a user's own Pyomo variables, as expressions."""

from collections.abc import Iterator, Sequence, ValuesView
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.pyomoobject import PyomoObject

from rpf_opt.errors import InputError, listing
from rpf_opt.grid.assembly import assemble
from rpf_opt.grid.case import Case
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import unequal_rows

_ITERATORS = (Iterator, ValuesView, IndexedComponent_slice)
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame)


def listed(values: Any) -> Any:
    """Turn an iterator, such as `m.v.values()`, or a slice of a component into a list."""
    if isinstance(values, _ITERATORS):
        return list(values)
    return values


def has_pyomo(values: Any) -> bool:
    """Say whether this value is a Pyomo object or holds one."""
    if isinstance(values, list | tuple):
        return any(has_pyomo(each) for each in values if not isinstance(each, float))
    if isinstance(values, _ARRAYS):
        array = np.asarray(values)
        return array.dtype == object and has_pyomo(array.ravel().tolist())
    return isinstance(values, PyomoObject | IndexedComponent_slice)


def pyomo_residual(case: Case, voltages: Any, controls: Any) -> np.ndarray:
    """Return an array of expressions, with a row for each condition if an argument has rows."""
    if dynamic := [each.name for each in case.injectors if each.states]:
        raise InputError(
            f"residual cannot make expressions for the dynamic injector {listing(dynamic)}, "
            "because its states are not among the arguments; use the kcl_real, kcl_imag and kvl "
            "of a block such as ResidualPowerFlow, which has the states as variables"
        )
    v = _as_objects(voltages, case.voltage_names, "voltages")
    u = _as_objects(controls, case.control_names, "controls")
    if v.ndim == u.ndim == 2 and len(v) != len(u):
        raise unequal_rows(len(v), len(u))
    if any(isinstance(vm, float) and vm <= 0 for vm in v[..., : len(case.buses)].flat):
        raise InputError("voltage magnitudes must be above 0")
    wires, conditions = wiring(case), np.broadcast_shapes(v.shape[:-1], u.shape[:-1])
    v, u = (np.broadcast_to(each, (*conditions, each.shape[-1])) for each in (v, u))
    result = np.empty((*conditions, wires.residuals), dtype=object)
    for row in np.ndindex(conditions):
        equations, _ = assemble(wires, [*v[row], *u[row]])
        for k, equation in enumerate(equations):
            result[(*row, k)] = equation
    return result


def _as_objects(values: Any, names: Sequence[str], what: str) -> np.ndarray:
    """Return a vector or rows of floats and Pyomo expressions, with a column for each name."""
    entries = _entries(values, names, what)
    if not isinstance(entries, list):
        entries = [entries]
    has_rows = bool(entries) and all(isinstance(each, list) for each in entries)
    rows = entries if has_rows else [entries]
    array = np.empty((len(rows), len(names)), dtype=object)
    for number, row in enumerate(rows):
        if len(row) != len(names):
            raise InputError(
                f"{what} must have length {len(names)} ({listing(names, 3)}), as one vector or "
                f"one row per condition, but the length is {len(row)}"
            )
        for k, entry in enumerate(row):
            array[number, k] = _checked(entry, names[k], what)
    return array if has_rows else array[0]


def _entries(values: Any, names: Sequence[str], what: str) -> Any:
    """Turn every kind of container into nested lists."""
    if isinstance(values, IndexedComponent) and values.is_indexed():
        return _component_entries(values, names, what)
    if isinstance(values, pd.DataFrame) and set(values.columns) & set(names):
        if missing := [name for name in names if name not in values.columns]:
            raise InputError(f"the table of {what} has no column {listing(missing)}")
        values = values[list(names)]
    if isinstance(values, _ARRAYS):
        values = np.asarray(values).tolist()
    if isinstance(values, (list, tuple, *_ITERATORS)):
        return [_entries(each, names, what) for each in values]
    return values


def _component_entries(component: Any, names: Sequence[str], what: str) -> list[Any]:
    """List an indexed component's entries, in the order of its index.

    If the names are its index, they give the order. With two indices, the first is the row.
    """
    if not component.is_constructed():
        raise InputError(f"the {what} are not constructed yet; add them to a concrete model first")
    index = component.index_set()
    rows: dict[tuple[Any, ...], dict[Any, Any]] = {}
    for key in index if index.isfinite() else component.keys():
        *row, column = key if isinstance(key, tuple) else (key,)
        try:
            rows.setdefault(tuple(row), {})[column] = component[key]
        except (KeyError, ValueError):
            raise InputError(f"the {what} {component.name} have no entry for {key}") from None
    ordered = []
    for entries in rows.values():
        columns = names if entries.keys() == set(names) else entries
        ordered.append([entries[column] for column in columns])
    return ordered[0] if () in rows else ordered


def _checked(entry: Any, name: str, what: str) -> Any:
    if isinstance(entry, PyomoObject) and entry.is_numeric_type():
        return entry
    if not isinstance(entry, Real):
        raise InputError(
            f"{what} must be real numbers or Pyomo expressions, but {name} is a "
            f"{type(entry).__name__}"
        )
    if not np.isfinite(float(entry)):
        raise InputError(f"{what} must be finite, but {name} is NaN or infinite")
    return float(entry)
