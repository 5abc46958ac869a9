"""Quasi-steady state: the frequency is the slack variable."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import pyomo.environ as pyo

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.task import FREQUENCY, Task
from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import DEFAULT_DROOP, frequency_slack
from rpf_opt.grid.vectors import control_position
from rpf_opt.nlp.components import variables_in

_TASK = Task(slack=FREQUENCY)


class QuasiSteadyState(GridBlock):
    """A Pyomo block that finds the `frequency` at which the governors close the balance.

    Args:
        case: The grid, from `load_case`.
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path. None is the exact equations.
        controls: A vector or `{name: value}` in p.u., in place of the case's values.
        injections: Your own powers into buses, as `{bus: p}` or `{bus: (p, q)}`. Each is a number
            or a Pyomo expression, in p.u.
        droop: In p.u. of frequency for a generator's Pmax: one value, `{generator: droop}`, or None
            for no governors.
        policy: Your own control law. `policy(block)` returns `{control name: expression}` in
            `block.frequency`, `block.vm` and `block.setpoint[name]`, and replaces the built-in
            response of the controls that it names.
        objective: False adds no objective. In the penalty form, add `penalty` to yours.
        feasibility: On a surrogate: "balance" makes generation equal load and losses in each
            island, and "penalty" adds the paper's `lambda * rho` to the objective.
        penalty: That lambda, in the objective's unit; by default 1e7.
        formulation: OMLT's "full" or "reduced" space, on a surrogate.

    Examples:
        >>> heavy = rpf.load_case("case9").scale_loads(1.1)
        >>> round(rpf.solve(rpf.QuasiSteadyState(heavy, droop=0.05)).frequency_pu, 3)
        0.998
    """

    frequency: Annotated[pyo.Var, "", "1 is nominal; by island if there are several"]

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        injections: Any = None,
        droop: Any = DEFAULT_DROOP,
        policy: Callable[[Any], Mapping[str, Any]] | None = None,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__(_TASK, case, surrogate, controls, injections)
        frequencies = self._add_slack_variable()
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
