"""A net's time series, from SimBench's profiles, from its ConstControls, or from plain frames."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.time_rows import as_index

Key = tuple[str, str]  # a table of the net, and one of its columns
FOLLOWED = {
    **dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling")),
    "gen": ("p_mw", "scaling"),
}
_SIMBENCH = {  # the frames that may hold an element's profile, and what follows its name there
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("powerplants", "renewables"), ""),
    ("gen", "p_mw"): (("powerplants", "renewables"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}


@dataclass(eq=False)
class Profiles:
    """Each source gives some rows of one column's values, for its elements. A later one wins."""

    index: pd.Index | None = None
    sources: list[tuple[Key, pd.Index, Callable[[slice], np.ndarray]]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def add(self, what: str, key: Key, index: pd.Index, elements: Any, values: Any) -> None:
        if key[1] not in FOLLOWED.get(key[0], ()):
            self.remarks.append(f"the profile of {key[1]} for {key[0]} {listing(elements)}")
            return
        self.index = index if self.index is None else self.index
        if len(index) != len(self.index):
            raise InputError(f"{what} has {len(index)} rows, but another has {len(self.index)}")
        if not index.equals(self.index):
            if not (_counts(index) or _counts(self.index)):
                k = int(np.argmax(index.astype(str) != self.index.astype(str)))
                raise InputError(f"{what} has the row {index[k]} where another has {self.index[k]}")
            self.index = index if _counts(self.index) else self.index
        self.sources.append((key, pd.Index(elements), values))

    def expanded(self, rows: slice) -> dict[Key, pd.DataFrame]:
        """With a column for each element that has a profile."""
        parts: dict[Key, list[pd.DataFrame]] = {}
        for key, elements, values in self.sources:
            if not np.isfinite(own := values(rows)).all():
                row, k = np.argwhere(~np.isfinite(own))[0]
                raise InputError(
                    f"the profile of {key[1]} for {key[0]} {elements[k]} has no number at "
                    f"{pd.Index(self.index)[rows][row]}"
                )
            parts.setdefault(key, []).append(pd.DataFrame(own, columns=elements))
        return {key: _joined(each) for key, each in parts.items()}


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """A year's values are large, so they are copied only where they must be."""
    whole = pd.concat(frames, axis=1) if len(frames) > 1 else frames[0]
    return whole if whole.columns.is_unique else whole.loc[:, ~whole.columns.duplicated("last")]


def _counts(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def find_profiles(net: Any, given: Any) -> Profiles:
    found, relative = Profiles(), net.get("profiles")
    others = [k for k, _ in _controllers(net)]
    if given is not None:
        _from_frames(found, net, given)
    elif isinstance(relative, Mapping) and any(len(each) for each in relative.values()):
        _from_simbench(found, net, relative)
    else:
        _from_controllers(found, net)
        others = []
    found.remarks += [f"controller {listing(others)}"] * bool(others)
    if found.index is None:
        only = f", and we cannot follow {listing(found.remarks)}" * bool(found.remarks)
        raise InputError(
            "the net has no profile of a load, static generator, generator or storage unit"
            f'{only}. Give profiles={{("load", "p_mw"): frame}}'
        )
    found.index = as_index(found.index)
    return found


def _from_frames(found: Profiles, net: Any, given: Any) -> None:
    if not isinstance(given, Mapping):
        raise InputError('profiles must be a dict, such as {("load", "p_mw"): frame}')
    for name, frame in given.items():
        key, what = tuple(name.split(".")) if isinstance(name, str) else name, f"profiles[{name!r}]"
        if np.shape(key) != (2,) or not isinstance(net.get(key[0]), pd.DataFrame):
            raise InputError(f'{what}: a key is a table and a column, such as ("load", "p_mw")')
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{what} must be a DataFrame, with a column for each {key[0]}")
        if "time" in frame:
            frame = frame.set_index("time")
        if frame.shape[1]:
            elements = [_element(what, net, key[0], column) for column in frame.columns]
            if len(set(elements)) < len(elements):
                raise InputError(f"{what} has two columns for one {key[0]}")
            found.add(what, (key[0], key[1]), frame.index, elements, partial(_numbers, frame, 1.0))


def _element(what: str, net: Any, table: str, column: Any) -> int:
    """By its index, which a CSV file turns into text, or by its name."""
    rows = net[table]
    if isinstance(column, str) and (named := rows.index[rows["name"] == column]).size == 1:
        return int(named[0])
    index = int(column) if isinstance(column, str) and column.strip().isdecimal() else column
    if index not in rows.index:
        raise InputError(f"{what}: the net has no {table} {column!r}; it has {listing(rows.index)}")
    return int(index)


def _numbers(frame: pd.DataFrame, factor: Any, rows: slice, columns: Any = slice(None)) -> Any:
    part = frame.iloc[rows]
    if not all(kind.kind in "fiu" for kind in part.dtypes):
        part = part.apply(pd.to_numeric, errors="coerce")
    return part.to_numpy(float, na_value=np.nan)[:, columns] * factor


def _from_simbench(found: Profiles, net: Any, relative: Mapping[str, pd.DataFrame]) -> None:
    """An element's values are its profile's times its own, and many elements share a profile."""
    for (table, column), (kinds, ending) in _SIMBENCH.items():
        left = net[table].get("profile", pd.Series(dtype=str)).dropna().astype(str) + ending
        for kind in (kind for kind in kinds if kind in relative):
            frame = relative[kind].set_index("time") if "time" in relative[kind] else relative[kind]
            if len(own := left[left.isin(frame.columns)]):
                sizes, left = net[table][column][own.index].to_numpy(float), left.drop(own.index)
                values = partial(_numbers, frame, sizes, columns=frame.columns.get_indexer(own))
                found.add(
                    f"net.profiles[{kind!r}]", (table, column), frame.index, own.index, values
                )
        if len(left):
            names = listing(left.unique(), 3)
            found.remarks.append(f"the missing profile {names} of {table} {listing(left.index)}")


def _controllers(net: Any) -> list[tuple[int, Mapping[str, Any]]]:
    """The attributes of those in service. A file's are plain dicts already."""
    rows = net.controller[net.controller.in_service.astype(bool)]
    return [
        (k, each if isinstance(each, Mapping) else vars(each)) for k, each in rows["object"].items()
    ]


def _from_controllers(found: Profiles, net: Any) -> None:
    for k, control in _controllers(net):
        source, what = control.get("data_source"), f"controller {k}"
        frame = source.get("df") if isinstance(source, Mapping) else getattr(source, "df", None)
        if not isinstance(frame, pd.DataFrame) or "profile_name" not in control:
            found.remarks.append(what)
            continue
        key = str(control["element"]), str(control["variable"])
        elements = [_element(what, net, key[0], e) for e in np.ravel(control["element_index"])]
        names = control["profile_name"]
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        columns = frame.columns.astype(str).get_indexer(list(map(str, names)))
        if (columns < 0).any() or len(names) not in (1, len(elements)):
            raise InputError(f"{what}: its data has no column {listing(names)} for each element")
        factor = np.asarray(control.get("scale_factor", 1.0), dtype=float)
        values = partial(_numbers, frame, factor, columns=np.resize(columns, len(elements)))
        found.add(what, key, frame.index, elements, values)
