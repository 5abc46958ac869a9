"""Collect a net's time series from SimBench's profiles, its ConstControls, or plain frames."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.time_rows import as_index

Key = tuple[str, str]  # a table of the net, and one of its columns
# The columns for which a profile is used, by table.
PROFILE_COLUMNS = {
    **dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling")),
    "gen": ("p_mw", "scaling"),
}
# The frames of `net.profiles` that may hold an element's profile, and its name's suffix there.
_SIMBENCH_FRAMES = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("powerplants", "renewables"), ""),
    ("gen", "p_mw"): (("powerplants", "renewables"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}


@dataclass(eq=False)
class Profiles:
    """A net's time series, which are read only for the rows that are asked for.

    A source is a key, the elements that it covers, and a function that returns their values for a
    slice of rows. If two sources cover one element, the later wins. `remarks` names what is
    ignored.
    """

    index: pd.Index | None = None
    sources: list[tuple[Key, pd.Index, Callable[[slice], np.ndarray]]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def add(self, what: str, key: Key, index: pd.Index, elements: Any, values: Any) -> None:
        """Add a source, which messages call `what`. Its rows must match those of the others."""
        table, column = key
        if column not in PROFILE_COLUMNS.get(table, ()):
            self.remarks.append(f"the profile of {column} for {table} {listing(elements)}")
            return
        if self.index is None:
            self.index = index
        if len(index) != len(self.index):
            raise InputError(f"{what} has {len(index)} rows, but another has {len(self.index)}")
        if not index.equals(self.index):
            # Rows that are merely numbered from 0 match any labels.
            if _is_default_index(self.index):
                self.index = index
            elif not _is_default_index(index):
                k = int(np.argmax(index.astype(str) != self.index.astype(str)))
                raise InputError(f"{what} has the row {index[k]} where another has {self.index[k]}")
        self.sources.append((key, pd.Index(elements), values))

    def frames(self, rows: slice) -> dict[Key, pd.DataFrame]:
        """Return these rows of the profiles, with one column for each element that has one."""
        parts: dict[Key, list[pd.DataFrame]] = {}
        for key, elements, read in self.sources:
            values = read(rows)
            if not np.isfinite(values).all():
                row, k = np.argwhere(~np.isfinite(values))[0]
                raise InputError(
                    f"the profile of {key[1]} for {key[0]} {elements[k]} has no number at "
                    f"{pd.Index(self.index)[rows][row]}"
                )
            parts.setdefault(key, []).append(pd.DataFrame(values, columns=elements))
        return {key: _side_by_side(frames) for key, frames in parts.items()}


def _side_by_side(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the frames' columns. A year's values are large, so copy them only where necessary."""
    joined = pd.concat(frames, axis=1) if len(frames) > 1 else frames[0]
    return joined if joined.columns.is_unique else joined.loc[:, ~joined.columns.duplicated("last")]


def _is_default_index(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def find_profiles(net: Any, given: Any) -> Profiles:
    """Take the user's frames if they are given, or else SimBench's, or else the controllers'."""
    found = Profiles()
    simbench_profiles = net.get("profiles")
    ignored_controllers = [index for index, _ in _controllers(net)]
    if given is not None:
        _from_frames(found, net, given)
    elif isinstance(simbench_profiles, Mapping) and any(map(len, simbench_profiles.values())):
        _from_simbench(found, net, simbench_profiles)
    else:
        _from_controllers(found, net)
        ignored_controllers = []
    if ignored_controllers:
        found.remarks.append(f"controller {listing(ignored_controllers)}")
    if found.index is None:
        message = "the net has no profile of a load, static generator, generator or storage unit"
        if found.remarks:
            message += f", and we cannot follow {listing(found.remarks)}"
        raise InputError(f'{message}. Give profiles={{("load", "p_mw"): frame}}')
    found.index = as_index(found.index)
    return found


def _from_frames(found: Profiles, net: Any, given: Any) -> None:
    if not isinstance(given, Mapping):
        raise InputError('profiles must be a dict, such as {("load", "p_mw"): frame}')
    for name, frame in given.items():
        key = tuple(name.split(".")) if isinstance(name, str) else name
        what = f"profiles[{name!r}]"
        if np.shape(key) != (2,) or not isinstance(net.get(key[0]), pd.DataFrame):
            raise InputError(f'{what}: a key is a table and a column, such as ("load", "p_mw")')
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{what} must be a DataFrame, with a column for each {key[0]}")
        if "time" in frame:
            frame = frame.set_index("time")
        if frame.shape[1]:
            elements = [_element_index(what, net, key[0], column) for column in frame.columns]
            if len(set(elements)) < len(elements):
                raise InputError(f"{what} has two columns for one {key[0]}; keep one of them")
            found.add(what, (key[0], key[1]), frame.index, elements, partial(_numbers, frame, 1.0))


def _element_index(what: str, net: Any, table: str, column: Any) -> int:
    """Find the element that a heading means: by its name, or by its index, which may be text."""
    rows = net[table]
    index = column
    if isinstance(column, str):
        named = rows.index[rows["name"] == column]
        if named.size == 1:
            return int(named[0])
        if column.strip().isdecimal():
            index = int(column)
    if index not in rows.index:
        raise InputError(f"{what}: the net has no {table} {column!r}; it has {listing(rows.index)}")
    return int(index)


def _numbers(frame: pd.DataFrame, factor: Any, rows: slice, columns: Any = slice(None)) -> Any:
    """Return part of a frame times `factor`. A cell that is not a number becomes NaN."""
    part = frame.iloc[rows]
    if not all(kind.kind in "fiu" for kind in part.dtypes):
        part = part.apply(pd.to_numeric, errors="coerce")
    return part.to_numpy(float, na_value=np.nan)[:, columns] * factor


def _from_simbench(found: Profiles, net: Any, profiles: Mapping[str, pd.DataFrame]) -> None:
    """SimBench's profiles are factors on an element's value in the net, and many share one."""
    for (table, column), (kinds, suffix) in _SIMBENCH_FRAMES.items():
        # For each element, the name of the profile that is still to be found.
        wanted = net[table].get("profile", pd.Series(dtype=str)).dropna().astype(str) + suffix
        for kind in kinds:
            if kind not in profiles:
                continue
            frame = profiles[kind].set_index("time") if "time" in profiles[kind] else profiles[kind]
            matched = wanted[wanted.isin(frame.columns)]
            if not len(matched):
                continue
            wanted = wanted.drop(matched.index)
            net_values = net[table][column][matched.index].to_numpy(float)
            read = partial(_numbers, frame, net_values, columns=frame.columns.get_indexer(matched))
            found.add(f"net.profiles[{kind!r}]", (table, column), frame.index, matched.index, read)
        if len(wanted):
            names = listing(wanted.unique(), 3)
            found.remarks.append(f"the missing profile {names} of {table} {listing(wanted.index)}")


def _controllers(net: Any) -> list[tuple[int, Mapping[str, Any]]]:
    """Return the index and the attributes of each controller in service.

    Those that `read_net` took from a file are dicts already.
    """
    rows = net.controller[net.controller.in_service.astype(bool)]
    return [
        (k, each if isinstance(each, Mapping) else vars(each)) for k, each in rows["object"].items()
    ]


def _from_controllers(found: Profiles, net: Any) -> None:
    for k, control in _controllers(net):
        what = f"controller {k}"
        source = control.get("data_source")
        frame = source.get("df") if isinstance(source, Mapping) else getattr(source, "df", None)
        if not isinstance(frame, pd.DataFrame) or "profile_name" not in control:
            found.remarks.append(what)
            continue
        key = str(control["element"]), str(control["variable"])
        elements = [
            _element_index(what, net, key[0], e) for e in np.ravel(control["element_index"])
        ]
        names = control["profile_name"]
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        columns = frame.columns.astype(str).get_indexer(list(map(str, names)))
        if (columns < 0).any() or len(names) not in (1, len(elements)):
            raise InputError(f"{what}: its data has no column {listing(names)} for each element")
        factor = np.asarray(control.get("scale_factor", 1.0), dtype=float)
        values = partial(_numbers, frame, factor, columns=np.resize(columns, len(elements)))
        found.add(what, key, frame.index, elements, values)
