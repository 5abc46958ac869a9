"""Voltages that also answer to the number of a bus behind a closed switch."""

from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.var import IndexedVar

from rpf_opt.grid.case import Case, joined_buses
from rpf_opt.nlp.pyomo_private import LazyVar


class _Joined:
    """The bus is the last index. A joined one has no entry of its own."""

    stands_for: dict[Any, int]

    def __getitem__(self, index: Any) -> Any:
        *period, bus = index if isinstance(index, tuple) and index else (index,)
        if isinstance(bus, Real) and (other := self.stands_for.get(bus)) is not None:
            index = (*period, other) if period else other
        return super().__getitem__(index)  # type: ignore[misc]


class JoinedVar(_Joined, IndexedVar):
    pass


class JoinedLazyVar(_Joined, LazyVar):
    pass


def grid_variable(case: Case, name: str, *arguments: Any, **options: Any) -> Any:
    """A `Var`, or with `dense=False` a `LazyVar`. If it is `vm`, it knows the joined buses."""
    is_lazy = not options.get("dense", True)
    if name == "closed":
        options["within"] = pyo.Binary
    if name != "vm" or not (joined := joined_buses(case)):
        return (LazyVar if is_lazy else pyo.Var)(*arguments, **options)
    variable = (JoinedLazyVar if is_lazy else JoinedVar)(*arguments, **options)
    variable.stands_for = joined
    return variable
