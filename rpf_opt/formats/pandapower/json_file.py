"""A net from pandapower's `.json`. Its own reader would make any class that the file names."""

import json
import re
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate

from rpf_opt.errors import InputError

_FIRST_COSTS = ("polynomial_cost", "piecewise_linear_cost")  # the tables of version 1


def is_net(text: str) -> bool:
    """Version 1 wrote the bare tables, without the name of their class."""
    return bool(re.search(r'"_class"\s*:\s*"pandapowerNet"|"ext_grid"\s*:\s*[{"]', text))


def read_net(name: str, text: str) -> Any:
    """Only tables and plain values are taken."""
    try:
        import pandapower
    except ImportError:
        raise InputError(f"{name}: a pandapower net needs `pip install pandapower`") from None
    try:
        net, saved = pandapower.create_empty_network(add_stdtypes=False), json.loads(text)
        no_controllers = net.controller
        saved = _content(saved) if "_object" in saved else saved
        saved |= saved.pop("parameters", {}).get("parameter", {})
        for key, value in saved.items():
            is_table = isinstance(net.get(key), pd.DataFrame) or key in _FIRST_COSTS
            if isinstance(value, dict) and (is_table or value.get("_class") == "DataFrame"):
                net[key] = _table(value if "_object" in value else _as_columns(value))
            elif key in ("profiles", "user_pf_options", "std_types") or not isinstance(value, list):
                net[key] = _plain(value)
        net["format_version"] = saved.get("format_version", net["version"])
        objects = {key: net.pop(key) for key in ("controller", "characteristic") if key in net}
        net["controller"] = no_controllers
        with warnings.catch_warnings(action="ignore"):
            pandapower.convert_format(net, drop_invalid_geodata=True)
        for key, make in (("controller", _plain), ("characteristic", _curve)):
            if "object" in (rows := objects.get(key, ())):
                net[key] = rows.assign(object=rows["object"].map(make))
    except RecursionError:
        raise InputError(f"{name}: nested deeper than any pandapower net") from None
    except Exception as error:
        raise InputError(f"{name}: not a readable pandapower file ({error})") from None
    return net


def _content(saved: dict[str, Any]) -> Any:
    content = saved["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _as_columns(table: dict[str, Any]) -> dict[str, Any]:
    return {"_object": table, "orient": "columns"}


def _curve(saved: Any) -> Any:
    """A characteristic of version 2, such as a transformer's impedance by its tap."""
    own = _plain(saved)
    x, y = (np.array(own[key], dtype=float) for key in ("x_vals", "y_vals"))
    if own.get("interpolator_kind") == "Pchip":
        return interpolate.PchipInterpolator(x, y)
    if "Spline" not in saved.get("_class", ""):
        return partial(np.interp, xp=x, fp=y)
    kind = own.get("kind") or own.get("kwargs", {}).get("kind", "quadratic")
    return interpolate.interp1d(x, y, kind, fill_value="extrapolate")


def _plain(saved: Any) -> Any:
    """An object becomes the dict of its attributes."""
    if not isinstance(saved, dict):
        return saved
    if saved.get("_class") == "DataFrame":
        return _table(saved)
    if "_object" not in saved:
        return {key: _plain(value) for key, value in saved.items()}
    is_text = isinstance(saved["_object"], str) and saved["_object"].startswith(("{", "["))
    return _plain(_content(saved) if is_text else saved["_object"])


def _table(saved: dict[str, Any]) -> pd.DataFrame:
    content = _content(saved)
    if saved.get("orient", "split") == "split":
        table = pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
    else:
        table = pd.DataFrame(content, dtype=object)
    if all(str(label).isdecimal() for label in table.index):
        table.index = table.index.astype("int64")
    if saved.get("orient") == "columns":
        table = table.sort_index()  # JSON's keys are text, in which 10 comes before 2
    kinds = saved.get("dtype") or {}
    for column in table:
        if re.fullmatch(r"bool|(u?int|float)\d+", str(kinds.get(column))):
            table[column] = table[column].astype(kinds[column])
        elif not kinds:
            table[column] = _guessed(table[column])
    return table


def _guessed(cells: pd.Series) -> pd.Series:
    """Version 1 has its costs as arrays, and null for a missing number."""
    if any(isinstance(cell, list) for cell in cells):
        return cells.map(np.array)
    is_number = all(cell is None or type(cell) in (int, float) for cell in cells)
    is_text = cells.name in ("name", "type", "std_type", "zone", "tp_side")
    return pd.to_numeric(cells) if is_number and not is_text else cells.infer_objects()
