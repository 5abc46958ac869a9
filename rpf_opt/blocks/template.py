"""One OPF block that stands for every period of a schedule."""

from functools import cached_property
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.grid.case import Case, without_steps
from rpf_opt.grid.equipment import KINDS
from rpf_opt.nlp.components import as_bounds, read, read_bounds, total

CONTROLS = ("gen_p", "gen_vref", "load_p", "load_q", "injector_control", *KINDS)
VARIABLES = ("vm", "phi", "injector_state", *CONTROLS, "gen_q")
EXPRESSIONS = ("p_from", "q_from", "p_to", "q_to", "kcl_real", "kcl_imag", "kvl", "rho")
DEVICE_LAWS = ("reactive_law", "at_rest", "capability", "power_factor")
KIRCHHOFF = ("exact.kcl_real", "exact.kcl_imag", "exact.kvl")
CONSTRAINTS = (*DEVICE_LAWS, "flow_limit", *KIRCHHOFF)


class Template:
    """It never changes. Its variables and its rows are numbered, for arrays with a row per period.

    The rows are the block's constraints, then each voltage, then each island's power balance over
    its `balanced` buses. Only a surrogate uses the last two kinds.
    """

    def __init__(
        self, case: Case, decided: list[int], branch_limit: str | None, balanced: np.ndarray
    ) -> None:
        self._recipe = case, decided, branch_limit, balanced
        self.case, self.balanced, names = case, balanced, case.control_names
        self.block = OptimalPowerFlow(
            without_steps(case),  # a schedule adds the positions itself
            decide=[names[k] for k in decided],
            branch_limit=branch_limit,
            objective=False,
        )
        self.on_current = layout(self.block).on_current
        self.variables, self.columns = self._numbered(VARIABLES)
        self.constraints, self.rows = self._numbered(CONSTRAINTS)
        self.voltages = slice(0, self.columns["phi"].stop)
        self.controls = slice(self.columns["gen_p"].start, self.columns["gen_q"].start)
        self.voltage_rows = slice(len(self.constraints), len(self.constraints) + self.voltages.stop)
        self.row_count = self.voltage_rows.stop + len(case.islands)
        self.balance_rows = slice(self.voltage_rows.stop, self.row_count)
        self.start = read(self.variables)
        self.lower, self.upper = read_bounds(self.variables)
        self.fixed = np.array([variable.fixed for variable in self.variables])
        self.position = {id(each): k for k, each in enumerate(self.variables)}
        self.position |= {id(each): k for k, each in enumerate(self.constraints)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Template":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, self._recipe

    def component(self, name: str) -> Any:
        return self.block.find_component(name) if "." in name else getattr(self.block, name)

    def places(self, name: str) -> dict[Any, int]:
        """For each index of a variable or constraint, its column or row."""
        return self._places[name]

    @cached_property
    def _places(self) -> dict[str, dict[Any, int]]:
        return {
            name: {key: k for k, key in enumerate(self.component(name).keys(), span.start)}
            for name, span in (self.columns | self.rows).items()
        }

    @cached_property
    def row_bounds(self) -> np.ndarray:
        """Lower, then upper. A voltage's are those of its variable, in each period."""
        bounds = np.zeros((2, self.row_count))
        bounds[:, : len(self.constraints)] = as_bounds(
            [each.to_bounded_expression()[::2] for each in self.constraints]
        )
        return bounds

    def body(self, row: int) -> Any:
        if row < self.voltage_rows.start:
            return self.constraints[row].body
        if row < self.voltage_rows.stop:
            return self.variables[row - self.voltage_rows.start]
        members = self.balanced & (self.case.islands.of_bus == row - self.balance_rows.start)
        buses = self.case.buses.number[members].tolist()
        return total([self.block.vm[bus] * self.block.kcl_real[bus] for bus in buses])

    def _numbered(self, names: tuple[str, ...]) -> tuple[list[Any], dict[str, slice]]:
        entries: list[Any] = []
        spans = {}
        for name in (each for each in names if each not in KINDS or self.case.equipment.of(each)):
            spans[name] = slice(len(entries), len(entries) + len(self.component(name)))
            entries += self.component(name).values()
        return entries, spans


def split(index: Any) -> tuple[int, Any]:
    """A schedule's index as its period and the template's index."""
    if not isinstance(index, tuple):
        return index, None
    return index[0], index[1] if len(index) == 2 else index[1:]
