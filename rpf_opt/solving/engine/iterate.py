"""The numbers of some copies of a grid while they are being solved."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.blocks.copies.contingencies import BlockCopy, OutageCopies
from rpf_opt.blocks.copies.entries import Copies
from rpf_opt.errors import InputError
from rpf_opt.grid.limits import NO_ROOM
from rpf_opt.grid.switches import GeneratorSwitches
from rpf_opt.grid.template import KIRCHHOFF
from rpf_opt.nlp.components import read, read_bounds, write

TOLERANCE = 1e-6  # of any limit at the exact power flow, as a share of its scale
_ROUNDING = 1e-8  # p.u.: by which a fixed value may lie outside its bounds
_ARRAYS = (
    *("numbers", "period", "values", "lower", "upper", "fixed", "is_read", "bound_duals"),
    *("on", "used", "duals", "in_full_space", "has_no_flow", "failures"),
)


class Iterate:
    """Arrays with a row for each of the copies `numbers`, laid out as their template says.

    Attributes:
        period: Each copy's own, or that of its parent.
        lower: With `upper`, each variable's bounds. A fixed variable has its value as both.
        generator_limits: The bounds of "gen_p" and "gen_q", whether or not they are fixed.
        is_read: Marks the variables that the rest of the model reads.
        on: Marks the rows that must hold.
        used: Marks the limits that the solver is given.
        duals: With `bound_duals`, those of the minimised objective, in Pyomo's signs.
        in_full_space: Marks the copies whose equations the solver is given too.
        has_no_flow: Marks the copies that had no power flow at the start.
        failures: For each copy, how many trial steps have left it without a power flow.
    """

    def __init__(
        self,
        copies: Copies,
        numbers: np.ndarray,
        intact: "Iterate | None" = None,
        read_by_model: Container[int] = (),
    ) -> None:
        self.copies, self.template, self.intact = copies, copies.template, intact
        self.numbers = self.period = numbers
        self.values, self.lower, self.upper, self.fixed = copies.defaults(numbers)
        made, at = copies.made_in(numbers)
        self.lower[at], self.upper[at] = read_bounds(made)
        self.fixed[at] = [variable.fixed for variable in made]
        if intact is not None and isinstance(copies, OutageCopies):
            self.period = copies.parent(numbers)
            self._take_from(intact, at)
            self._open_needless_bounds(copies.table.generators(numbers))
        self._take_values(made, at)
        self.is_read = np.zeros(self.values.shape, dtype=bool)
        self.is_read[at] = [id(variable) in read_by_model for variable in made]

        self.on = np.full((len(self), self.template.row_count), not isinstance(copies, BlockCopy))
        self.on[:, self.template.rows["balance"]] = False
        index = pd.Index(numbers)
        for entries in copies.entries():
            entries.mark_active_rows(self.on, index, getattr(copies, "is_learned", False))
        self.used = np.zeros(self.on.shape, dtype=bool)
        self.duals, self.bound_duals = np.zeros(self.on.shape), np.zeros(self.values.shape)
        self.in_full_space = ~np.all(self.on[:, self.template.equations], axis=1)
        self.has_no_flow = np.zeros(len(self), dtype=bool)
        self.failures = np.zeros(len(self), dtype=np.int64)

    def __len__(self) -> int:
        return len(self.numbers)

    def _take_from(self, intact: "Iterate", made_at: tuple[np.ndarray, np.ndarray]) -> None:
        """A bound that a user has set on an intact generator holds beside the outage's own."""
        template, controls = self.template, self.template.controls
        for name in ("lower", "upper", "fixed"):
            getattr(self, name)[:, controls] = getattr(intact, name)[self.period, controls]
        shared = slice(template.columns["gen_q"].stop)
        self.values[:, shared] = intact.values[self.period, shared]
        is_made = np.zeros(self.values.shape, dtype=bool)
        is_made[made_at] = True
        for name, like in (("gen_q", "gen_q"), ("output", "gen_p")):
            if (span := template.columns.get(name)) is None:
                continue
            for side, (own, tighter) in enumerate(
                ((self.lower, np.maximum), (self.upper, np.minimum))
            ):
                theirs, usual = (
                    intact.generator_limits[like][side, self.period],
                    template.bounds[side],
                )
                both = np.where(theirs != usual[span], tighter(own[:, span], theirs), own[:, span])
                own[:, span] = np.where(is_made[:, span], both, theirs)

    def _open_needless_bounds(self, generators: GeneratorSwitches) -> None:
        """A law gives the gen_q of a generator without a droop, and the output of one at rest."""
        needless = {"gen_q": generators.droops == 0}
        if self.template.is_corrective:
            needless["output"] = (generators.runs == 0) | (self.template.moves == 0)
        for name, is_needless in needless.items():
            span = self.template.columns[name]
            self.lower[:, span][is_needless], self.upper[:, span][is_needless] = -np.inf, np.inf

    def _take_values(self, made: list, at: tuple[np.ndarray, np.ndarray]) -> None:
        present = read(made)
        if (unset := self.fixed[at] & ~np.isfinite(present)).any():
            raise InputError(f"{made[unset.argmax()].name} is fixed, but has no finite value")
        counts = np.isfinite(present) & (self.fixed[at] | (self.intact is None))
        self.values[at] = np.where(counts, present, self.values[at])
        spans = {name: self.template.columns[name] for name in ("gen_p", "gen_q")}
        self.generator_limits = {
            name: np.array([self.lower[:, span], self.upper[:, span]])
            for name, span in spans.items()
        }
        # A value that lies outside its bounds leaves them crossed.
        values, lower, upper, controls = self.values, self.lower, self.upper, self.template.controls
        np.copyto(lower, values, where=self.fixed & (values > lower - _ROUNDING))
        np.copyto(upper, values, where=self.fixed & (values < upper + _ROUNDING))
        values[:, controls] = values[:, controls].clip(lower[:, controls], upper[:, controls])

    @property
    def movable(self) -> np.ndarray:
        return self.upper - self.lower > NO_ROOM

    def contradictions(self) -> np.ndarray:
        """The copy and the column of each variable whose bounds cross."""
        return np.argwhere(self.lower > self.upper)

    def extend(self, other: "Iterate") -> None:
        for name in _ARRAYS:
            setattr(self, name, np.concatenate([getattr(self, name), getattr(other, name)]))

    def follow(self) -> None:
        """An outage has the intact grid's controls."""
        if self.intact is not None:
            controls = self.template.controls
            self.values[:, controls] = self.intact.values[self.period, controls]

    def column_of(self, row: np.ndarray) -> np.ndarray:
        """The variable that each of these rows stands for, or -1."""
        place = row - self.template.rows["bound"].start
        return np.where(place >= 0, self.template.dependent[place.clip(0)], -1)

    def row_bounds(self, copy: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, ...]:
        column = self.column_of(row)
        ends = zip((self.lower, self.upper), self.template.row_bounds, strict=True)
        return tuple(np.where(column >= 0, own[copy, column], usual[row]) for own, usual in ends)

    def load(self) -> None:
        """Write the values into the free variables that have been made."""
        made, at = self.copies.made_in(self.numbers)
        free = np.flatnonzero(~self.fixed[at])
        write([made[k] for k in free.tolist()], self.values[at][free])

    def take(self, bound_dual: Callable[[Any], float | None], sense: float) -> None:
        """Read what a solver has left in those variables."""
        made, at = self.copies.made_in(self.numbers)
        self.values[at] = read(made)
        np.copyto(self.values, self.lower, where=self.in_full_space[:, None] & ~self.movable)
        self.follow()
        self.duals[:], self.bound_duals[:] = 0.0, 0.0
        self.bound_duals[at] = sense * np.array(list(map(bound_dual, made)), dtype=float)

    def keep(self) -> None:
        self.load()
        self.copies.keep(self.numbers, self.values)

    def variable_name(self, copy: int, column: int) -> str:
        return self.copies.name(self.numbers[copy], *self.template.column_key(column))

    def row_name(self, copy: int, row: int) -> str:
        name, key = self.template.row_key(row)
        if name == "bound":
            name, key = self.template.column_key(key)
        if name == "slack" and self.intact is None:
            name, key = "balance", self.template.keys["balance"][key]
        if name in KIRCHHOFF:
            name = f"exact.{name}"
        return self.copies.name(self.numbers[copy], name, key)
