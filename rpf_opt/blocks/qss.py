"""Quasi-steady state: the frequency is the slack variable."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import pyomo.environ as pyo

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import DEFAULT_DROOP, frequency_slack
from rpf_opt.grid.vectors import control_position
from rpf_opt.nlp.components import variables_in


class QuasiSteadyState(GridBlock):
    """Find `frequency` in p.u., with `gen_p = setpoint - Pmax * (frequency - 1) / droop`.

    `droop` is one value, `{generator: droop}`, or None for no governors. `policy(block)` returns
    `{control name: expression}` in terms of `block.frequency`, `block.vm` and
    `block.setpoint[name]`; it replaces the built-in response of the controls that it names.
    """

    frequency: Annotated[pyo.Var, "", "1 is nominal; by island if there are several"]

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        droop: Any = DEFAULT_DROOP,
        policy: Callable[[Any], Mapping[str, Any]] | None = None,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__("qss", case, surrogate, controls)
        frequencies = self._per_island("frequency", 1.0)
        rules = self._moves(frequency_slack(self.case, droop), [f - 1 for f in frequencies])
        if policy is not None:
            chosen = policy(self) if callable(policy) else None
            if not isinstance(chosen, Mapping):
                raise InputError("policy(block) must return {control name: expression}")
            rules |= {control_position(self.case, name): e for name, e in chosen.items()}
        self._follow(rules)
        read = {id(v) for law in self.response.values() for v in variables_in(law.expr)}
        for bus, frequency in zip(self.islands, frequencies, strict=True):
            if id(frequency) not in read:
                raise InputError(
                    f"nothing responds to the frequency in the island of bus {bus}; "
                    "give a droop, a policy or frequency-dependent loads"
                )
        self._add_physics(feasibility, penalty, formulation)
        self._finish(objective)
