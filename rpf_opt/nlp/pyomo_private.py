"""Everything that leans on Pyomo's private attributes. Read it again for each new Pyomo.

Most of it is components whose entries are made when something asks for them. To users and to
solvers they are dense: walking one makes every entry, so no limit can be missed. Only `rpf.solve`
looks past that, inside `sparse_view`, since it takes the rest from arrays.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

from pyomo.core.base.block import IndexedBlock, ScalarBlock
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.opt import OptSolver

from rpf_opt.errors import InputError

_IN_SPARSE_VIEW = ContextVar("sparse", default=False)
_LEAVING_UNBUILT = ContextVar("deferred", default=False)


@contextmanager
def _flag_set(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def sparse_view() -> AbstractContextManager[None]:
    """In this block, lazy components show only the entries that have been made.

    A lazy constraint shows only those that a user has rewritten.
    """
    return _flag_set(_IN_SPARSE_VIEW)


def leaving_networks_unbuilt() -> Any:
    """In this block, walking the model builds no network, so call `build` for another solver."""
    return _flag_set(_LEAVING_UNBUILT)


class Source(Protocol):
    def fill(self, name: str, index: Any, entry: Any) -> None:
        """Give a new entry of the component `name` its content."""


def _on_every_entry(name: str) -> Callable[..., Any]:
    """Wrap a method of Pyomo's that reads the dictionary of entries, so that all are made first."""

    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        list(self.values())
        return getattr(super(_Lazy, self), name)(*arguments, **keywords)

    return method


class _Lazy:
    """An indexed component whose entries its `Source` fills when they are first asked for."""

    _data: dict[Any, Any]
    _index_set: Any
    name: str
    is_dense = True  # It is false once entries have been removed, and no more are then made.

    def __init__(self, source: Source, key: str, *sets: Any, **options: Any) -> None:
        super().__init__(*sets, **options)
        self._source = source
        self._key = key
        self.as_made: dict[Any, Any] = {}  # each entry's first expression

    def made(self) -> dict[Any, Any]:
        return self._data

    def _shown(self) -> Any:
        return list(self._data) if _IN_SPARSE_VIEW.get() or not self.is_dense else self._index_set

    def __len__(self) -> int:
        return len(self._shown())

    def __contains__(self, index: Any) -> bool:
        return index in (self._index_set if self.is_dense else self._data)

    def keys(self, sort: Any = SortComponents.UNSORTED, ordered: Any = None) -> Iterator[Any]:
        shown = self._shown()
        if shown is self._index_set and SortComponents.SORTED_INDICES in SortComponents(sort):
            return shown.sorted_iter()
        return iter(shown)

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.is_dense:
            self[index]  # type: ignore[index]
        super().__setitem__(index, value)  # type: ignore[misc]

    def __delitem__(self, index: Any) -> None:
        message = f"an entry of {self.name} cannot be deleted"
        if hasattr(self, "deactivate"):
            message += "; deactivate it instead"
        raise InputError(message)

    def clear(self) -> None:
        self.__delitem__(None)

    def _getitem_when_not_present(self, index: Any) -> Any:
        if not self.is_dense:
            raise KeyError(index)
        entry = self._setitem_when_not_present(index)  # type: ignore[attr-defined]
        try:
            self._source.fill(self._key, index, entry)
        except BaseException:
            del self._data[index]
            raise
        return entry


class _Switched(_Lazy):
    """A lazy component that can be activated or deactivated as a whole, without making entries."""

    unmade_are_active = True

    def activate(self) -> None:
        self._switch(True)

    def deactivate(self) -> None:
        self._switch(False)

    def _switch(self, active: bool) -> None:
        self._active = self.unmade_are_active = active
        for entry in self._data.values():
            entry._active = active

    def _getitem_when_not_present(self, index: Any) -> Any:
        entry = super()._getitem_when_not_present(index)
        entry._active = self.unmade_are_active
        return entry


class LazyVar(_Lazy, IndexedVar):
    get_values = extract_values = _on_every_entry("get_values")

    def _getitem_when_not_present(self, index: Any) -> Any:
        entry = IndexedVar._getitem_when_not_present(self, index)
        self._source.fill(self._key, index, entry)
        return entry

    def make_entries(self, indices: Iterable[Any]) -> None:
        """For indices that are known to be valid. Pyomo's check is half the cost of a new entry."""
        for index in indices:
            if index not in self._data:
                self._getitem_when_not_present(index)


class _WatchedEntry(VarData):
    __slots__ = ()

    def _set_fixed(self, fixed: bool) -> None:
        VarData.fixed.fset(self, fixed)
        if not fixed:
            self.parent_component().on_change(self.index())

    fixed = property(VarData.fixed.fget, _set_fixed)

    def set_value(self, val: Any, skip_validation: bool = False) -> None:
        before = self._value
        super().set_value(val, skip_validation)
        if before is not None and self._value != before:
            self.parent_component().on_change(self.index())


class WatchedVar(IndexedVar):
    """Calls `on_change` when an entry is unfixed, or given another value."""

    _ComponentDataClass = _WatchedEntry

    def on_change(self, index: Any) -> None:
        raise NotImplementedError


class LazyExpression(_Lazy, IndexedExpression):
    display, store_values = map(_on_every_entry, ("display", "store_values"))

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        for each in self._anonymous_sets or ():
            each.construct()

    def _getitem_when_not_present(self, index: Any) -> Any:
        entry = super()._getitem_when_not_present(index)
        self.as_made[index] = entry.arg(0)
        return entry

    def rewritten(self) -> list[Any]:
        return [k for k, entry in self._data.items() if entry.arg(0) is not self.as_made[k]]


class LazyConstraint(_Switched, IndexedConstraint):
    display = _on_every_entry("display")
    is_short = False  # If so, it costs little to make every entry, and one may be deleted.

    def _getitem_when_not_present(self, index: Any) -> Any:
        entry = super()._getitem_when_not_present(index)
        self.as_made[index] = entry.expr
        return entry

    def rewritten(self) -> list[Any]:
        return [k for k, entry in self._data.items() if entry.expr is not self.as_made.get(k)]

    def _shown(self) -> Any:
        return self.rewritten() if _IN_SPARSE_VIEW.get() else super()._shown()

    def __delitem__(self, index: Any) -> None:
        if self.is_dense and not self.is_short:
            super().__delitem__(index)
        list(self.values())
        self.is_dense = False
        IndexedConstraint.__delitem__(self, index)

    def clear(self) -> None:
        self._data, self.is_dense = {}, False


class LazyBlocks(_Switched, IndexedBlock):
    pass


class RefilledBlocks(LazyBlocks):
    """Its source may renew a block whenever that is asked for. `rpf.solve` sees none of them."""

    def _shown(self) -> Any:
        return [] if _IN_SPARSE_VIEW.get() else self._index_set

    def __getitem__(self, index: Any) -> Any:
        was_made = isinstance(index, int) and index in self._data
        found = super().__getitem__(index)
        if was_made:
            self._source.fill(self._key, index, found)
        return found

    def values(self, sort: Any = SortComponents.UNSORTED, ordered: Any = None) -> Iterator[Any]:
        return map(self.__getitem__, self.keys(sort))

    def items(self, sort: Any = SortComponents.UNSORTED, ordered: Any = None) -> Iterator[Any]:
        return ((index, self[index]) for index in self.keys(sort))


def _built_when_read(name: str) -> property:
    def get(block: "DeferredBlock") -> Any:
        if not _LEAVING_UNBUILT.get():
            block.build()
        return block.__dict__[name]

    return property(get, lambda block, value: block.__dict__.__setitem__(name, value))


class DeferredBlock(ScalarBlock):
    """Calls `build` before anything lists its components, which reads one of these attributes."""

    _ctypes, _decl, _decl_order = map(_built_when_read, ("_ctypes", "_decl", "_decl_order"))

    def build(self) -> None:
        raise NotImplementedError

    def _create_objects_for_deepcopy(self, memo: Any, component_list: Any) -> Any:
        with leaving_networks_unbuilt():
            return super()._create_objects_for_deepcopy(memo, component_list)


class SmoothSolver(OptSolver):
    """A Pyomo solver that declares the capabilities of IPOPT's own interface, without integers."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        for ability in ("linear", "quadratic_objective", "quadratic_constraint"):
            setattr(self._capabilities, ability, True)

    def parse_options(self, text: str) -> dict[str, Any]:
        return self._options_string_to_dict(text)


def insert_solution(results: Any, solution: Any, symbols: Any) -> None:
    """Add a solution, whose components `model.solutions.load_from` then finds by `symbols`."""
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols


def forget_rule(component: Any) -> None:
    """Drop a constructed component's rule, whose attribute differs between Pyomo's versions."""
    for name in {"_rule", "rule"} & vars(component).keys():
        setattr(component, name, None)
