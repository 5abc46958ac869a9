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
            elif key == "profiles" and isinstance(value, dict):
                net[key] = {kind: _plain(each) for kind, each in value.items()}
            elif not isinstance(value, dict | list) or key in ("user_pf_options", "std_types"):
                net[key] = value
        if "format_version" not in text:
            net["format_version"] = net["version"]
        controllers, net["controller"] = net.controller, net.controller.iloc[:0]
        net["characteristic"] = pd.DataFrame(columns=["object"])
        pandapower.convert_format(net, drop_invalid_geodata=True)
        net["controller"] = controllers.assign(object=controllers["object"].map(_plain))
    except RecursionError:
        raise InputError(f"{name}: nested deeper than any pandapower net") from None
    except Exception as error:
        raise InputError(f"{name}: not a readable pandapower file ({error})") from None
    return net


def _content(saved: dict[str, Any]) -> Any:
    content = saved["_object"]
    return json.loads(content) if isinstance(content, str) else content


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
    for column, kind in saved.get("dtype", {}).items():
        if column in table and re.fullmatch(r"bool|(u?int|float)\d+", str(kind)):
            table[column] = table[column].astype(kind)
    return table
