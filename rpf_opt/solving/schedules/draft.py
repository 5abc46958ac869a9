"""A schedule's numbers while it is being solved."""

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.horizon import horizon_of, is_on_surrogate
from rpf_opt.blocks.template import CONSTRAINTS, EXPRESSIONS, KIRCHHOFF, split
from rpf_opt.errors import InputError
from rpf_opt.nlp.components import read, read_bounds, write

TOLERANCE = 1e-6  # of any limit, at the exact power flow
_SLACK = 1e-8  # by which a fixed value may lie outside its bounds


class Draft:
    """Arrays with a row to a period, and a column for each variable or row of the template.

    A fixed variable has its value as both bounds. `on` marks the rows that must hold, and `used`
    those that the solver is given. Duals have Pyomo's signs.
    """

    def __init__(self, block: pyo.Block) -> None:
        self.block, self.horizon, self.is_learned = block, horizon_of(block), is_on_surrogate(block)
        self.template = template = self.horizon.template
        self.case, self.count = template.case, len(self.horizon.hours)
        self._take_variables()
        self.on = np.zeros((self.count, template.row_count), dtype=bool)
        self._take_constraints()
        self.used = self.on.copy()
        self.duals = np.zeros(self.on.shape)
        self.bound_duals = np.zeros(self.values.shape)
        self.voltage_duals = np.zeros((self.count, template.voltages.stop * self.is_learned))
        self.read = np.zeros(self.voltage_duals.shape, dtype=bool)  # by the rest of the model

    def _take_variables(self) -> None:
        horizon, made, at = self.horizon, self.horizon.made, self.made_at
        self.lower, self.upper = horizon.bounds(np.arange(len(self.template.variables)))
        self.fixed = np.tile(self.template.fixed, (self.count, 1))
        self.lower[at], self.upper[at] = read_bounds(made)
        self.fixed[at] = [variable.fixed for variable in made]
        present = read(made)
        if (unset := self.fixed[at] & ~np.isfinite(present)).any():
            raise InputError(f"{made[unset.argmax()].name} is fixed, but has no finite value")
        horizon.values[at] = np.where(np.isfinite(present), present, horizon.values[at])
        self.values = horizon.values.copy()
        outside = (self.values < self.lower - _SLACK) | (self.values > self.upper + _SLACK)
        self.conflicts = np.argwhere((self.fixed & outside) | (self.lower > self.upper))
        for end in (self.lower, self.upper):
            np.copyto(end, self.values, where=self.fixed)

    def _take_constraints(self) -> None:
        """A constraint that a user has rewritten is an ordinary one of the model."""
        template, components = self.template, self.horizon.components
        for name in EXPRESSIONS:
            if rewritten := components[name].rewritten():
                raise InputError(
                    f"{components[name][rewritten[0]].name} has been given another expression, "
                    "which a schedule cannot follow; write an Expression of your own"
                )
        for name in CONSTRAINTS:
            component, owner = components[name], components[name].parent_block()
            if owner is None or not (owner.active and component.active):
                continue
            if name in KIRCHHOFF and (self.is_learned or owner.parent_block() is None):
                continue
            self.on[:, template.rows[name]] = component.unmade_are_active
            rewritten, places = set(component.rewritten()), template.places(name)
            for index, entry in component.made().items():
                period, key = split(index)
                self.on[period, places[key]] = entry.active and index not in rewritten
        if self.is_learned:
            self.on[:, template.voltage_rows.start :] = True

    @property
    def made_at(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(each, dtype=np.int64) for each in self.horizon.made_at)

    def row_bounds(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Lower, then upper, for each period."""
        first, last = self.template.voltage_rows.start, self.template.voltage_rows.stop
        ends = [np.tile(end[rows], (self.count, 1)) for end in self.template.row_bounds]
        is_voltage = (rows >= first) & (rows < last)
        for end, bounds in zip(ends, (self.lower, self.upper), strict=True):
            end[:, is_voltage] = bounds[:, rows[is_voltage] - first]
        return tuple(ends)

    def at_bounds(self) -> np.ndarray:
        """The duals of the variables' bounds. On a surrogate, most voltages have theirs as rows."""
        duals, template = self.bound_duals.copy(), self.template
        if self.is_learned:
            rows = np.where(self.read, 0.0, self.duals[:, template.voltage_rows])
            duals[:, template.voltages] += rows
        return duals

    def load(self, values: np.ndarray | None = None) -> None:
        """Write the values into the free variables that have been made."""
        at, made = self.made_at, self.horizon.made
        free = np.flatnonzero(~self.fixed[at])
        source = self.values if values is None else values
        write([made[k] for k in free.tolist()], source[at][free])

    def take(self) -> None:
        """Read what another solver has left in those variables."""
        self.values[self.made_at] = read(self.horizon.made)

    def keep(self) -> None:
        np.copyto(self.horizon.values, self.values, where=~self.fixed)
        self.load()

    def restore(self) -> None:
        self.load(self.horizon.values)

    def variable_name(self, period: int, column: int) -> str:
        return self._name(self.template.variables[column], period)

    def row_name(self, period: int, row: int) -> str:
        template = self.template
        if row < template.voltage_rows.start:
            return self._name(template.constraints[row], period)
        if row < template.voltage_rows.stop:
            return self.variable_name(period, row - template.voltage_rows.start)
        return f"{self.block.name}.learned[{period}].balance"

    def _name(self, original: pyo.Component, period: int) -> str:
        name = original.getname(fully_qualified=True, relative_to=self.template.block)
        return f"{self.block.name}.{name.replace('[', f'[{period},', 1)}"
