"""Collect a net's time series from SimBench's profiles, its ConstControls, or plain frames."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.time_rows import same_rows
from rpf_opt.files.timeline import Timeline, timeline_of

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


class _Source(NamedTuple):
    name: str  # in messages
    key: Key
    timeline: Timeline
    elements: pd.Index
    read: Callable[[Any], np.ndarray]  # the elements' values, for a slice or an array of rows


@dataclass(eq=False)
class Profiles:
    """A net's time series, which are read only for the rows that are asked for.

    If two sources cover one element, the later wins. `remarks` names what is ignored.
    """

    zone: tzinfo | None
    sources: list[_Source] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    # A controller looks a step up by its label, even where the rows are only numbered from 0.
    numbers_are_labels: bool = False
    _timelines: list[tuple[pd.Index, Timeline]] = field(default_factory=list)

    def add(self, name: str, key: Key, index: pd.Index, elements: Any, read: Any) -> None:
        table, column = key
        if column not in PROFILE_COLUMNS.get(table, ()):
            self.remarks.append(f"the profile of {column} for {table} {listing(elements)}")
        elif not len(index):
            raise InputError(f"{name} has no rows")
        else:
            self.sources.append(_Source(name, key, self._timeline(index), pd.Index(elements), read))

    def _timeline(self, index: pd.Index) -> Timeline:
        """Most sources share their stamps, and a year of them takes a while to read."""
        for known, timeline in self._timelines:
            if known.name == index.name and known.dtype == index.dtype and known.equals(index):
                return timeline
        self._timelines.append((index, timeline_of(index).in_zone(self.zone)))
        return self._timelines[-1][1]

    @property
    def leading(self) -> _Source:
        """The source whose rows become the periods: the longest of those that have labels."""
        return max(self.sources, key=lambda s: (self._has_labels(s), len(s.timeline.labels)))

    def _has_labels(self, source: _Source) -> bool:
        return self.numbers_are_labels or not source.timeline.is_unlabelled

    def frames(self, rows: slice) -> dict[Key, pd.DataFrame]:
        """Return these of the leading rows, with one column for each element that has a profile."""
        leading = self.leading
        rows_by_timeline: dict[int, Any] = {id(leading.timeline): rows}
        parts: dict[Key, list[pd.DataFrame]] = {}
        for source in self.sources:
            if id(source.timeline) not in rows_by_timeline:
                rows_by_timeline[id(source.timeline)] = self._rows_in(source, leading, rows)
            values = source.read(rows_by_timeline[id(source.timeline)])
            if not np.isfinite(values).all():
                row, k = np.argwhere(~np.isfinite(values))[0]
                raise InputError(
                    f"the profile of {source.key[1]} for {source.key[0]} {source.elements[k]} has "
                    f"no number at {leading.timeline.labels[rows][row]}"
                )
            parts.setdefault(source.key, []).append(pd.DataFrame(values, columns=source.elements))
        return {key: _side_by_side(frames) for key, frames in parts.items()}

    def _rows_in(self, source: _Source, leading: _Source, rows: slice) -> Any:
        if self._has_labels(source):
            names = leading.name, source.name
            return same_rows(leading.timeline, rows, source.timeline, names, self.zone)
        count, labels = len(source.timeline.labels), leading.timeline.labels
        if count != len(labels):
            raise InputError(
                f"{source.name} has {count} rows, but {leading.name} has {len(labels)}"
            )
        if labels.dtype.kind in "iu" and labels.min() < count and (labels != range(count)).any():
            warnings.warn(
                f"{source.name} has no labels, so its first row goes with the row {labels[0]} of "
                f"{leading.name}; give both the same index if that is not meant",
                stacklevel=4,
            )
        return rows


def _side_by_side(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the frames' columns. A year's values are large, so copy them only where necessary."""
    joined = pd.concat(frames, axis=1) if len(frames) > 1 else frames[0]
    return joined if joined.columns.is_unique else joined.loc[:, ~joined.columns.duplicated("last")]


def find_profiles(net: Any, given: Any, zone: tzinfo | None) -> Profiles:
    """Take the user's frames if they are given, or else SimBench's, or else the controllers'."""
    found = Profiles(zone)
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
    if not found.sources:
        message = "the net has no profile of a load, static generator, generator or storage unit"
        if found.remarks:
            message += f", and we cannot follow {listing(found.remarks)}"
        raise InputError(f'{message}. Give profiles={{("load", "p_mw"): frame}}')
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


def _numbers(frame: pd.DataFrame, factor: Any, rows: Any, columns: Any = slice(None)) -> Any:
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
    """Return the index and the attributes of each controller in service, as they take turns.

    Those that `read_net` took from a file are dicts already.
    """
    rows = net.controller[net.controller.in_service.astype(bool)]
    turns = rows.reindex(columns=["level", "order"]).map(_last_turn)
    objects = rows["object"][turns.sort_values(["level", "order"], kind="stable").index]
    return [(k, each if isinstance(each, Mapping) else vars(each)) for k, each in objects.items()]


def _last_turn(turn: Any) -> float:
    """A controller may stand on several levels, and its last writing counts."""
    return float(
        np.nan_to_num(np.asarray(0 if turn is None else turn, dtype=float)).max(initial=-np.inf)
    )


def _from_controllers(found: Profiles, net: Any) -> None:
    found.numbers_are_labels = True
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
