"""Power flow: one slack variable per island makes the condition feasible."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import AbsExpression

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.task import ADDED_POWER, Task
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.regulation import converter_controls, reactive_shares, regulating, sources
from rpf_opt.grid.slack import power_slack
from rpf_opt.nlp.roles import Role, constraints, role_of

# In multiples of the grid's `power_scale` for each p.u. of voltage error. Any positive gain has the
# same solutions.
_REGULATOR_GAIN = 10.0

_TASK = Task(slack=ADDED_POWER)


class PowerFlow(GridBlock):
    """A Pyomo block that finds `slack`, the power to add: `gen_p = setpoint + share * slack`.

    Args:
        case: The grid, from `load_case`.
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path. None is the exact equations.
        controls: A vector or `{name: value}` in p.u., in place of the case's values.
        injections: Your own powers into buses, as `{bus: p}` or `{bus: (p, q)}`. Each is a number
            or a Pyomo expression, in p.u.
        slack: A generator's number, "distributed" (by Pmax) or `{generator: weight}`. By default
            the generator that MATPOWER would use.
        hold_voltage: Holds each regulated bus at its set point, as MATPOWER's `runpf` does.
            Otherwise voltages droop by K_V.
        q_limits: Holds the voltages as far as the generators' reactive limits allow. A generator at
            a limit holds the voltage again as soon as it can. The slack's is limited too, except in
            a pandapower net, and stays the slack.
        objective: False adds no objective. In the penalty form, add `penalty` to yours.
        feasibility: On a surrogate: "balance" makes generation equal load and losses in each
            island, and "penalty" adds the paper's `lambda * rho` to the objective.
        penalty: That lambda, in the objective's unit; by default 1e7.
        formulation: OMLT's "full" or "reduced" space, on a surrogate.

    Examples:
        >>> result = rpf.solve(rpf.PowerFlow(rpf.load_case("case9"), hold_voltage=True))
        >>> print(result.generators.p_mw[1].round(2))
        71.64
    """

    slack: Annotated[pyo.Var, "", "the added power; by island if there are several"]

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        injections: Any = None,
        slack: Any = None,
        hold_voltage: bool = False,
        q_limits: bool = False,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__(_TASK, case, surrogate, controls, injections)
        self._follow(self._moves(power_slack(self.case, slack), self._add_slack_variable()))
        if hold_voltage or q_limits:
            self._hold_voltage(bool(q_limits))
        self._add_physics(feasibility, penalty, formulation)
        self._finish(objective)

    def _hold_voltage(self, limited: bool) -> None:
        """One equation for each freed gen_vref, and for each converter's reactive power."""
        own, each = layout(self), sources(self.case, limited)
        converters = [own.controls[k] for k in converter_controls(self.case)]
        q = [*self.gen_q.values(), *converters]
        given = np.clip(each.q, each.q_min, each.q_max) if limited else each.q
        laws = [power == value for power, value in zip(q, given.tolist(), strict=True)]
        for bus, members in regulating(self.case).items():
            # Where set points on a bus differ, MATPOWER takes the last.
            *others, last = members
            target, total = held_voltage(self, last), sum(q[k] for k in members)
            laws[last] = own.voltages[bus] == target
            low, high = float(each.q_min[members].sum()), float(each.q_max[members].sum())
            if limited and np.isfinite([low, high]).any():
                gain = _REGULATOR_GAIN * power_scale(self.case)
                wanted = total + gain * (target - own.voltages[bus])
                laws[last] = total == _clipped(wanted, low, high)
            if others:
                shares = reactive_shares(total, each.q_min[members], each.q_max[members])
                for k, share in zip(others, shares, strict=False):
                    laws[k] = q[k] == share
        for control in (self.gen_vref, *converters):
            control.unfix()
        count = len(self.generators)
        self.voltage_hold = constraints(Role.LAW, laws[:count], self.generators)
        if converters:
            ends = [(k, end) for end in ("from", "to") for k in self.dc_p]
            self.dc_voltage_hold = constraints(Role.LAW, laws[count:], ends)
        own.holds_voltage, own.q_limits = True, limited


def held_voltage(block: Any, source: int) -> Any:
    """The set point of a generator, or of a converter."""
    case = layout(block).case
    if source < len(case.generators):
        return block.setpoint[f"gen_vref[{case.generators.number[source]}]"]
    return float(case.dc_lines.vm.flat[source - len(case.generators)])


@contextmanager
def rounded_reactive_limits(blocks: Sequence[Any], share: float) -> Iterator[None]:
    """Round off the corners of the generators' laws, on which a diagnosis would zigzag.

    The width of a corner is this share of the grid's `power_scale`.
    """
    with ExitStack() as stack:
        for block in (each for each in blocks if layout(each).q_limits):
            width = share * power_scale(layout(block).case)
            for laws in (getattr(block, name, {}) for name in ("voltage_hold", "dc_voltage_hold")):
                for key, law in laws.items():
                    if role_of(law) == Role.LAW:
                        stack.callback(_rewrite, laws, key, law.expr)
                        _rewrite(laws, key, _rounded(law.expr, width))
        yield


def _rewrite(laws: Any, key: Any, expression: Any) -> None:
    laws[key].set_value(expression)
    laws.as_made[key] = laws[key].expr


def _rounded(expression: Any, width: float) -> Any:
    if not getattr(expression, "is_expression_type", lambda: False)():
        return expression
    arguments = [_rounded(argument, width) for argument in expression.args]
    if isinstance(expression, AbsExpression):
        return pyo.sqrt(arguments[0] ** 2 + width**2)
    if all(new is old for new, old in zip(arguments, expression.args, strict=True)):
        return expression
    return expression.create_node_with_local_data(tuple(arguments))


def _clipped(value: Any, low: float, high: float) -> Any:
    """With `abs`, which every solver's file format has, unlike `min` and `max`."""
    above_low = abs(value - low) + low if np.isfinite(low) else value
    below_high = high - abs(value - high) if np.isfinite(high) else value
    return 0.5 * (above_low + below_high)
