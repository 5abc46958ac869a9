"""A net from pandapower's `.json`. Its own reader would make any class that the file names."""

import json
import re
from typing import Any

import pandas as pd

from rpf_opt.errors import InputError


def is_net(text: str) -> bool:
    return bool(re.search(r'"_class"\s*:\s*"pandapowerNet"', text))


def read_net(name: str, text: str) -> Any:
    """Only tables and plain values are taken."""
    try:
        import pandapower
    except ImportError:
        raise InputError(f"{name}: a pandapower net needs `pip install pandapower`") from None
    try:
        net = pandapower.create_empty_network(add_stdtypes=False)
        for key, value in _content(json.loads(text)).items():
            if isinstance(value, dict) and value.get("_class") == "DataFrame":
                net[key] = _table(value)
            elif not isinstance(value, dict | list) or key in ("user_pf_options", "std_types"):
                net[key] = value
        if "format_version" not in text:
            net["format_version"] = net["version"]
        controllers, net["controller"] = net.controller, net.controller.iloc[:0]
        net["characteristic"] = pd.DataFrame(columns=["object"])
        pandapower.convert_format(net, drop_invalid_geodata=True)
        net["controller"] = controllers
    except RecursionError:
        raise InputError(f"{name}: nested deeper than any pandapower net") from None
    except Exception as error:
        raise InputError(f"{name}: not a readable pandapower file ({error})") from None
    return net


def _content(saved: dict[str, Any]) -> Any:
    content = saved["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _table(saved: dict[str, Any]) -> pd.DataFrame:
    content = _content(saved)
    if saved.get("orient", "split") == "split":
        table = pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
    else:
        table = pd.DataFrame(content, dtype=object)
    if all(str(label).isdecimal() for label in table.index):
        table.index = table.index.astype("int64")
    for column, kind in saved.get("dtype", {}).items():
        if column in table and re.fullmatch(r"bool|(u?int|float)\d+", str(kind)):
            table[column] = table[column].astype(kind)
    return table
