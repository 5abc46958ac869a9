"""Copies of a grid, which live in arrays, and the Pyomo entries that are made of them on demand.

Once a variable is made, it holds its own value and bounds, and the arrays no longer count.
"""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from rpf_opt.blocks.copies.joined import grid_variable
from rpf_opt.grid.template import FLOWS, KIRCHHOFF, Template
from rpf_opt.nlp.components import between, read, total
from rpf_opt.nlp.pyomo_private import LazyConstraint, LazyExpression
from rpf_opt.nlp.roles import Role

EXPRESSIONS = (*FLOWS, *KIRCHHOFF, "rho")
ROLES = {
    **dict.fromkeys(("reactive_law", "output_law", "at_rest", "power_factor"), Role.LAW),
    **dict.fromkeys(("capability", "angle_limit", "flow_limit"), Role.LIMIT),
    **{f"exact.{name}": Role.BALANCE for name in KIRCHHOFF},
}
SETS = {
    "buses": ("vm", "kcl_real", "kcl_imag"),
    "loads": ("load_p", "load_q"),
    "generators": ("gen_p", "gen_vref", "gen_q", "reactive_law", "move", "output", "output_law"),
    "branches": ("phi", *FLOWS),
    "cycles": ("kvl",),
    "islands": ("balance",),
}
PUBLIC_NAMES = {"output": "gen_p"}  # An outage's own gen_p is its intact grid's plus its move.
_PAIRS = ("injector_state", "injector_control", "at_rest", "capability", "flow_limit")


class Copies(ABC):
    """Each copy has a number. Its values, bounds and rows are laid out as the template says."""

    def __init__(self, template: Template) -> None:
        self.template = template
        self.made: list[Any] = []  # the variables made so far
        self.made_at = array("q"), array("q")  # their copies and their columns
        self.suffixes: dict[str, tuple[Any, pd.Index, np.ndarray]] = {}  # for entries made later

    @abstractmethod
    def defaults(self, copies: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values, the lower and upper bounds and what is fixed, apart from made variables."""

    @abstractmethod
    def variable(self, copy: int, column: int) -> Any:
        """It is made if need be. A column that is no variable gives its number."""

    def entries(self) -> Iterable["Entries"]:
        return ()

    def describe(self, copy: int, column: int, variable: Any) -> None:
        """Give a new variable its value and its bounds."""
        raise NotImplementedError

    def keep(self, copies: np.ndarray, values: np.ndarray) -> None:
        """For the variables that are made later."""
        return

    def name(self, copy: int, name: str, key: Any) -> str:
        """What Pyomo would call an entry."""
        raise NotImplementedError

    def made_in(self, copies: np.ndarray) -> tuple[list[Any], tuple[np.ndarray, np.ndarray]]:
        """Their variables, and for each its place among these copies, and its column."""
        owners, columns = (np.array(each, dtype=np.int64) for each in self.made_at)
        places = pd.Index(copies).get_indexer(owners)
        found = np.flatnonzero(places >= 0)
        return [self.made[k] for k in found.tolist()], (places[found], columns[found])

    def present(self, copy: int) -> tuple[np.ndarray, np.ndarray]:
        """One copy's values, and which of them are fixed."""
        values, *_, fixed = (each[0] for each in self.defaults(np.array([copy])))
        made, (_, columns) = self.made_in(np.array([copy]))
        values[columns], fixed[columns] = np.nan_to_num(read(made)), [v.fixed for v in made]
        return values, fixed

    def expression(self, copy: int, row: int) -> Any:
        return total(self.template.summands(row, lambda column: self.variable(copy, column)))

    def fill_suffix(self, name: str, copy: int, place: int, entry: Any) -> None:
        """Put an entry into one of the model's suffixes. A copy that was not in use has 0."""
        suffix, copies, values = self.suffixes[name]
        value = float(values[copies.get_loc(copy), place]) if copy in copies else 0.0
        if not np.isnan(value):
            suffix[entry] = value


class Entries:
    """The lazy components of a block: those of one `copy`, or of all with the copy as an index."""

    def __init__(self, copies: Copies, copy: int | None = None) -> None:
        self.copies, self.copy = copies, copy
        self.components: dict[str, Any] = {}

    @property
    def block(self) -> Any:
        return self.components["vm"].parent_block()

    def add_to(self, block: Any, variables: Iterable[str], owner: Any, *first: Any) -> None:
        """`owner` has the `SETS`, and `first` is the set of the copies."""
        template, block.exact = self.copies.template, pyo.Block()
        shared = {name: owner.component(each) for each, names in SETS.items() for name in names}
        for name in (*variables, *EXPRESSIONS, *ROLES):
            needs = {"angle_limit": "closed", "output_law": "output"}.get(name)
            if needs and needs not in template.columns:
                continue  # so that the name stays free for users
            own = name.removeprefix("exact.")
            sets = [*first, shared[own]] if own in shared else [*first]
            if own not in shared and own != "rho":
                sets.append(pyo.Set(initialize=template.keys[own], dimen=1 + (own in _PAIRS)))
            if name in ROLES:
                component = LazyConstraint(self, name, *sets)
                component.role, component.is_short = ROLES[name], not first
            elif name in EXPRESSIONS and sets:
                component = LazyExpression(self, name, *sets)
            elif name in template.columns:
                component = grid_variable(template.case, name, self, name, *sets, dense=False)
            else:
                continue
            self.components[name] = component
            (block if name == own else block.exact).add_component(
                PUBLIC_NAMES.get(own, own), component
            )

    def entry(self, name: str, copy: int, key: Any) -> Any:
        return self.components[name][key if self.copy is not None else (copy, key)]

    def place(self, name: str, index: Any) -> tuple[int, int]:
        """An entry's copy, and its column or row."""
        places = self.copies.template.places(name.removeprefix("exact."))
        if self.copy is not None:
            return self.copy, places[index]
        return index[0], places[index[1] if len(index) == 2 else index[1:]]

    def made(self, name: str) -> list[tuple[int, int, Any]]:
        """Each entry of a component so far, after its place."""
        made = self.components[name].made() if name in self.components else {}
        return [(*self.place(name, index), entry) for index, entry in made.items()]

    def fill(self, name: str, index: Any, entry: Any) -> None:
        copies, template = self.copies, self.copies.template
        if name == "rho":
            sums = (self.entry(n, index, key) for n in KIRCHHOFF for key in template.keys[n])
            entry.set_value(0.5 * total([each**2 for each in sums]))
            return
        copy, place = self.place(name, index)
        if name in EXPRESSIONS:
            entry.set_value(copies.expression(copy, place))
        elif name in ROLES:
            own, key = template.row_key(place)
            body = self.entry(own, copy, key) if own != name else copies.expression(copy, place)
            entry.set_value(
                between(template.row_bounds[0, place], body, template.row_bounds[1, place])
            )
            for suffix in copies.suffixes.keys() & {"dual"}:
                copies.fill_suffix(suffix, copy, place, entry)
        else:
            copies.describe(copy, place, entry)
            copies.made.append(entry)
            copies.made_at[0].append(copy)
            copies.made_at[1].append(place)
            for suffix in copies.suffixes.keys() - {"dual"}:
                copies.fill_suffix(suffix, copy, place, entry)

    def mark_active_rows(self, on: np.ndarray, copies: pd.Index, is_learned: bool) -> None:
        """Turn off the rows that are inactive or gone, and those that are now a user's own."""
        template = self.copies.template
        if self.copy is not None and self.copy not in copies:
            return
        own = slice(None) if self.copy is None else copies.get_loc(self.copy)
        for name, role in ROLES.items():
            if name not in self.components:
                continue
            if is_learned and role == Role.BALANCE and not self.block.exact.active:
                continue  # the network stands for them
            component, rows = self.components[name], template.rows[name.removeprefix("exact.")]
            counts = _is_active_in(component, self.block)
            on[own, rows] = counts and component.is_dense and component.unmade_are_active
            if not counts:
                continue
            for index, entry in component.made().items():
                copy, row = self.place(name, index)
                is_ours = entry.expr is component.as_made.get(index)
                on[copies.get_loc(copy), row] = entry.active and is_ours


def _is_active_in(component: Any, block: Any) -> bool:
    while component is not None and component is not block and component.active:
        component = component.parent_block()
    return component is block


def key_text(key: Any) -> str:
    return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
