"""Indexed components whose entries are made when something asks for them.

To users and to solvers they are dense: walking one makes every entry, so no limit can be missed.
Only `rpf.solve` looks past that, inside `sparse_view`, since it takes the rest from arrays.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.var import IndexedVar

from rpf_opt.errors import InputError

_SPARSE = ContextVar("sparse_view", default=False)


@contextmanager
def sparse_view() -> Iterator[None]:
    """Shows only the variables made so far, and the constraints that a user has rewritten."""
    token = _SPARSE.set(True)
    try:
        yield
    finally:
        _SPARSE.reset(token)


class Source(Protocol):
    def fill(self, name: str, index: Any, entry: Any) -> None: ...

    def stamp(self, index: int) -> bytes: ...


class _Lazy:
    _data: dict[Any, Any]
    _index_set: Any
    name: str

    def __init__(self, source: Source, key: str, *sets: Any, **options: Any) -> None:
        super().__init__(*sets, **options)
        self._source, self._key = source, key
        self._as_made: dict[Any, Any] = {}

    def made(self) -> dict[Any, Any]:
        return self._data

    def _shown(self) -> list[Any]:
        return list(self._data)

    def __len__(self) -> int:
        return len(self._shown() if _SPARSE.get() else self._index_set)

    def __contains__(self, index: Any) -> bool:
        return index in self._index_set

    def keys(self, sort: Any = SortComponents.UNSORTED, ordered: Any = None) -> Iterator[Any]:
        if _SPARSE.get():
            return iter(self._shown())
        in_order = SortComponents.SORTED_INDICES in SortComponents(sort)
        return self._index_set.sorted_iter() if in_order else iter(self._index_set)

    def __setitem__(self, index: Any, value: Any) -> None:
        self[index]  # type: ignore[index]
        super().__setitem__(index, value)  # type: ignore[misc]

    def __delitem__(self, index: Any) -> None:
        raise InputError(f"an entry of {self.name} cannot be deleted; deactivate it instead")

    def _new_entry(self, index: Any) -> Any:
        entry = self._setitem_when_not_present(index)  # type: ignore[attr-defined]
        try:
            self._source.fill(self._key, index, entry)
        except BaseException:
            del self._data[index]
            raise
        return entry


class _Switched(_Lazy):
    """Switching the whole component makes no entry."""

    unmade_are_active = True

    def activate(self) -> None:
        self._switch(True)

    def deactivate(self) -> None:
        self._switch(False)

    def _switch(self, active: bool) -> None:
        self._active = self.unmade_are_active = active
        for entry in self._data.values():
            entry._active = active

    def _new_entry(self, index: Any) -> Any:
        entry = super()._new_entry(index)
        entry._active = self.unmade_are_active
        return entry


class LazyVar(_Lazy, IndexedVar):
    def _getitem_when_not_present(self, index: Any) -> Any:
        entry = super()._getitem_when_not_present(index)
        self._source.fill(self._key, index, entry)
        return entry


class LazyExpression(_Lazy, IndexedExpression):
    def construct(self, data: Any = None) -> None:
        self._constructed = True
        for each in self._anonymous_sets or ():
            each.construct()

    def _getitem_when_not_present(self, index: Any) -> Any:
        entry = self._new_entry(index)
        self._as_made[index] = entry.arg(0)
        return entry

    def rewritten(self) -> list[Any]:
        return [k for k, entry in self._data.items() if entry.arg(0) is not self._as_made[k]]


class LazyConstraint(_Switched, IndexedConstraint):
    def _getitem_when_not_present(self, index: Any) -> Any:
        entry = self._new_entry(index)
        self._as_made[index] = entry.expr
        return entry

    def rewritten(self) -> list[Any]:
        return [k for k, entry in self._data.items() if entry.expr is not self._as_made[k]]

    _shown = rewritten


class LazyBlocks(_Switched, IndexedBlock):
    """A block for each period or outage, made anew if the numbers folded into it change."""

    shown: tuple[Any, ...] = ()  # the indices that `rpf.solve` is to see

    def _shown(self) -> list[Any]:
        return list(self.shown)

    def _getitem_when_not_present(self, index: Any) -> Any:
        self._as_made[index] = self._source.stamp(index)
        return self._new_entry(index)

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        if isinstance(index, int) and self._as_made[index] != (now := self._source.stamp(index)):
            for name in list(found.component_map()):
                found.del_component(name)
            self._source.fill(self._key, index, found)
            self._as_made[index] = now
        return found

    def values(self, sort: Any = SortComponents.UNSORTED, ordered: Any = None) -> Iterator[Any]:
        return map(self.__getitem__, self.keys(sort))

    def items(self, sort: Any = SortComponents.UNSORTED, ordered: Any = None) -> Iterator[Any]:
        return ((index, self[index]) for index in self.keys(sort))
