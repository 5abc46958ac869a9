"""Read a pandapower `.json` file safely.

pandapower's own reader would import and instantiate any class that the file names.
"""

import json
import re
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate

from rpf_opt.errors import InputError

_VERSION_1_COST_TABLES = ("polynomial_cost", "piecewise_linear_cost")
_MILLISECONDS_OF_STAMPS = (1e10, 1e13)  # from April 1970 on; no count of rows gets so far


def is_net(text: str) -> bool:
    """Whether JSON text is a pandapower net. Version 1 wrote its tables without a class name."""
    return bool(re.search(r'"_class"\s*:\s*"pandapowerNet"|"ext_grid"\s*:\s*[{"]', text))


def read_net(name: str, text: str) -> Any:
    """Build a net from the file's tables and plain values, and ignore the rest."""
    try:
        import pandapower
    except ImportError:
        raise InputError(f"{name}: a pandapower net needs `pip install pandapower`") from None
    try:
        net = pandapower.create_empty_network(add_stdtypes=False)
        no_controllers = net.controller
        _fill_net(net, json.loads(text))
        # Set aside the tables that should hold objects, while the others get today's format.
        objects = {key: net.pop(key) for key in ("controller", "characteristic") if key in net}
        net["controller"] = no_controllers
        with warnings.catch_warnings(action="ignore"):
            pandapower.convert_format(net, drop_invalid_geodata=True)
        for key, decode in (("controller", _plain), ("characteristic", _curve)):
            rows = objects.get(key, ())
            if "object" in rows:
                net[key] = rows.assign(object=rows["object"].map(decode))
    except RecursionError:
        raise InputError(f"{name}: it is nested deeper than any pandapower net") from None
    except Exception as error:
        raise InputError(f"{name}: it is not a readable pandapower file ({error})") from None
    return net


def _fill_net(net: Any, saved: dict[str, Any]) -> None:
    if "_object" in saved:
        saved = _content(saved)
    saved |= saved.pop("parameters", {}).get("parameter", {})
    for key, value in saved.items():
        is_table = isinstance(net.get(key), pd.DataFrame) or key in _VERSION_1_COST_TABLES
        if isinstance(value, dict) and (is_table or value.get("_class") == "DataFrame"):
            net[key] = _table(value if "_object" in value else _as_columns(value))
        elif key in ("profiles", "user_pf_options", "std_types") or not isinstance(value, list):
            net[key] = _plain(value)
    net["format_version"] = saved.get("format_version", net["version"])


def _content(saved: dict[str, Any]) -> Any:
    """Return a saved object's data, which may itself be JSON text."""
    content = saved["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _as_columns(table: dict[str, Any]) -> dict[str, Any]:
    return {"_object": table, "orient": "columns"}


def _curve(saved: Any) -> Any:
    """Return the function of a version 2 characteristic, such as an impedance by tap position."""
    attributes = _plain(saved)
    x, y = (np.array(attributes[key], dtype=float) for key in ("x_vals", "y_vals"))
    if attributes.get("interpolator_kind") == "Pchip":
        return interpolate.PchipInterpolator(x, y)
    if "Spline" not in saved.get("_class", ""):
        return partial(np.interp, xp=x, fp=y)
    kind = attributes.get("kind") or attributes.get("kwargs", {}).get("kind", "quadratic")
    return interpolate.interp1d(x, y, kind, fill_value="extrapolate")


def _plain(saved: Any) -> Any:
    """Decode a saved value. An object becomes the dict of its attributes."""
    if isinstance(saved, list):
        return [_plain(each) for each in saved]
    if not isinstance(saved, dict):
        return saved
    if saved.get("_class") == "DataFrame":
        return _with_times(_table(saved))
    if number := re.fullmatch(r"u?(int|float)\d*", str(saved.get("_class"))):
        return (int if number[1] == "int" else float)(saved["_object"])
    if "_object" not in saved:
        return {key: _plain(value) for key, value in saved.items()}
    is_text = isinstance(saved["_object"], str) and saved["_object"].startswith(("{", "["))
    return _plain(_content(saved) if is_text else saved["_object"])


def _with_times(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas writes time stamps as milliseconds since 1970, and does not say that it has."""
    low, high = _MILLISECONDS_OF_STAMPS
    if frame.index.dtype.kind == "i" and ((low < frame.index) & (frame.index < high)).all():
        frame.index = pd.to_datetime(frame.index, unit="ms")
    return frame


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
    dtypes = saved.get("dtype") or {}
    for column in table:
        if re.fullmatch(r"bool|(u?int|float)\d+", str(dtypes.get(column))):
            table[column] = table[column].astype(dtypes[column])
        elif not dtypes:
            table[column] = _with_inferred_type(table[column])
    return table


def _with_inferred_type(cells: pd.Series) -> pd.Series:
    """Type a column of version 1, which saves no types. Costs are arrays, and null is NaN."""
    if any(isinstance(cell, list) for cell in cells):
        return cells.map(np.array)
    is_number = all(cell is None or type(cell) in (int, float) for cell in cells)
    is_text = cells.name in ("name", "type", "std_type", "zone", "tp_side")
    return pd.to_numeric(cells) if is_number and not is_text else cells.infer_objects()
