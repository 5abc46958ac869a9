"""What every task's block is made of."""

from collections.abc import Iterable, Mapping, Sized
from typing import Annotated, Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from rpf_opt.blocks import physics
from rpf_opt.blocks.declared import DeclaredBlock
from rpf_opt.blocks.injections import (
    add_injection_laws,
    injector_names,
    read_injections,
    tied_controls,
    with_injections,
)
from rpf_opt.blocks.layout import Layout, layout
from rpf_opt.blocks.task import Task
from rpf_opt.errors import InputError, require_choice, require_positive
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.slack import Slack, move
from rpf_opt.grid.vectors import control_position, control_value, control_vector
from rpf_opt.nlp.components import index_set, total, write
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.surrogate.connected import connect
from rpf_opt.surrogate.omlt_block import embed
from rpf_opt.surrogate.surrogate import as_surrogate, controls_in_layout, matching_case

DEFAULT_PENALTY = 1e7


class GridBlock(DeclaredBlock):
    """A grid with all controls fixed. A task frees some, and adds its own equations."""

    vm: Annotated[pyo.Var, "bus", "voltage magnitude"]
    phi: Annotated[pyo.Var, "branch", "the to bus's angle less the from bus's"]
    gen_p: Annotated[pyo.Var, "generator", "active power into the bus"]
    gen_q: Annotated[pyo.Var, "generator", "reactive power into the bus"]
    gen_vref: Annotated[pyo.Var, "generator", "the voltage at which gen_q is 0"]
    load_p: Annotated[pyo.Var, "bus", "active power drawn"]
    load_q: Annotated[pyo.Var, "bus", "reactive power drawn"]
    injector_control: Annotated[pyo.Var, "name, key", "an injector's set point"]
    injector_state: Annotated[pyo.Var, "name, key", "a dynamic injector's state"]
    tap: Annotated[pyo.Var, "branch", "the ratio, after case.with_tap"]
    shift: Annotated[pyo.Var, "branch", "the phase shift, after case.with_phase_shifter"]
    shunt_b: Annotated[pyo.Var, "bus", "the susceptance, after case.with_shunt"]
    impedance: Annotated[pyo.Var, "branch", "the factor, after case.with_impedance"]
    closed: Annotated[pyo.Var, "branch", "1 or 0, after case.with_switch"]
    dc_p: Annotated[pyo.Var, "line", "power into the from end, after case.with_dc_lines"]
    dc_q_from: Annotated[pyo.Var, "line", "a converter's reactive power into its bus"]
    dc_q_to: Annotated[pyo.Var, "line", "a converter's reactive power into its bus"]
    setpoint: Annotated[pyo.Var, "control", "a control before the task moves it"]
    injection_law: Annotated[pyo.Constraint, "bus, part", 'ties an injection\'s "p" or "q"']
    p_from: Annotated[pyo.Expression, "branch", "active power into the from end"]
    q_from: Annotated[pyo.Expression, "branch", "reactive power into the from end"]
    p_to: Annotated[pyo.Expression, "branch", "active power into the to end"]
    q_to: Annotated[pyo.Expression, "branch", "reactive power into the to end"]
    kcl_real: Annotated[pyo.Expression, "bus", "the real sum of currents"]
    kcl_imag: Annotated[pyo.Expression, "bus", "the imaginary sum of currents"]
    kvl: Annotated[pyo.Expression, "cycle", "the weighted sum of angles"]
    rho: Annotated[pyo.Expression, "", "half the squared residual"]
    penalty: Annotated[pyo.Expression, "", "lambda * rho in the penalty form"]
    buses: Annotated[pyo.Set, "", "by the file's numbers"]
    loads: Annotated[pyo.Set, "", "by bus"]
    generators: Annotated[pyo.Set, "", "by row, from 1"]
    branches: Annotated[pyo.Set, "", "by row, from 1"]
    cycles: Annotated[pyo.Set, "", "from 1"]
    islands: Annotated[pyo.Set, "", "by reference bus"]

    def __init__(
        self, task: Task, case: Case, surrogate: Any, controls: Any, injections: Any = None
    ) -> None:
        require_case(case)
        injected = read_injections(case, injections)
        if surrogate is None:
            vector = control_vector(case, controls)
        else:
            surrogate, given = as_surrogate(surrogate), case
            case = matching_case(
                surrogate, given, "estimation" if task.estimates_controls else None
            )
            if isinstance(controls, Mapping):
                vector = control_vector(case, controls)
            else:
                vector = controls_in_layout(given, case, control_vector(given, controls))
        extended, vector = with_injections(case, vector, injected)
        connected = surrogate and connect(surrogate, extended, injector_names(injected))
        super().__init__(concrete=True)
        self._rpf_layout = Layout(
            task, extended, connected, case, tied_controls(extended, injected)
        )
        # Python's collector would walk the growing expressions again and again, for half the time.
        with PauseGC():
            physics.add_variables(self, vector)
            physics.add_equations(self)
        self._tie_injections()
        self.setpoints = index_set(extended.control_names)
        self.setpoint = pyo.Var(self.setpoints, dense=False)

    @property
    def case(self) -> Case:
        return layout(self).case

    def control(self, name: str) -> Any:
        """The variable of a control.

        Args:
            name: One of `case.control_names`.

        Returns:
            The Pyomo variable, in p.u.
        """
        return layout(self).controls[control_position(self.case, name)]

    def set_controls(self, controls: Any) -> None:
        """Change the condition, ready for another solve.

        A control that the task moves gets a new `setpoint`; one that it decides, a new start.

        Args:
            controls: A full vector or `{name: value}`, in p.u. A vector may leave out the controls
                that stand for injections.
        """
        names, variables = self.case.control_names, layout(self).controls
        if hasattr(controls, "keys") and set(controls.keys()) <= set(names):
            controls = dict(controls)
        if isinstance(controls, Mapping):
            places = [control_position(self.case, name) for name in controls]
            values = [control_value(name, value) for name, value in controls.items()]
        else:
            is_whole = not isinstance(controls, Sized) or len(controls) == len(names)
            case = self.case if is_whole else layout(self).case_without_injections
            places = [control_position(self.case, name) for name in case.control_names]
            values = control_vector(case, controls).tolist()
        moved = dict(self.setpoint.items())
        write([moved.get(names[k], variables[k]) for k in places], values)

    def _tie_injections(self) -> None:
        own, laws = layout(self), {}
        for k, injection in own.tied.items():
            own.controls[k].unfix()
            laws[injection.bus, injection.part] = own.controls[k] == injection.values[0]
        add_injection_laws(self, laws)

    def _follow(self, rules: Mapping[int, Any]) -> None:
        """Free the controls at these positions, and tie each to its expression."""
        names, controls = self.case.control_names, layout(self).controls
        for k in rules:
            controls[k].unfix()
        laws = [controls[k] == rule for k, rule in rules.items()]
        self.response = constraints(Role.LAW, laws, index_set(names[k] for k in rules))

    def _moves(self, slack: Slack, amounts: list[Any]) -> dict[int, Any]:
        """Each moved control as a function of its set point and its island's slack."""
        layout(self).slack = slack
        names, rules = self.case.control_names, {}
        for k in slack.moved.tolist():
            setpoint, amount = self.setpoint[names[k]], amounts[slack.island[k]]
            shift, gain = float(slack.shift[k]), float(slack.gain[k])
            rules[k] = move(setpoint, amount, shift, gain) if gain else setpoint + shift * amount
        return rules

    def _add_slack_variable(self) -> list[Any]:
        """A scalar, or one indexed by reference bus where there are several islands."""
        slack = layout(self).task.slack
        assert slack is not None
        index = [self.islands] if len(self.islands) > 1 else []
        variable = pyo.Var(*index, initialize=slack.at_rest, bounds=(slack.least, None))
        self.add_component(slack.name, variable)
        return list(self.component(slack.name).values())

    def _add_physics(
        self, feasibility: str, penalty: float | None, formulation: str, decided: Iterable[int] = ()
    ) -> None:
        """Both kinds are built, and one is active, so that polishing can swap them."""
        require_choice("feasibility", feasibility, ("balance", "penalty"))
        require_choice("formulation", formulation, ("full", "reduced"))
        if penalty is not None and feasibility != "penalty":
            raise InputError('penalty= needs feasibility="penalty"')
        weight = DEFAULT_PENALTY if penalty is None else require_positive("penalty", penalty)
        own = layout(self)
        self.exact = physics.exact_equations(self)
        penalised = own.surrogate is not None and feasibility == "penalty"
        self.penalty = pyo.Expression(expr=weight * self.rho if penalised else 0.0)
        if own.surrogate is None:
            return
        learned = self._add_network(formulation)
        if not penalised:
            powers: list[list[Any]] = [[] for _ in self.islands]
            for bus, island in zip(self.buses, own.case.islands.of_bus, strict=True):
                powers[island].append(self.vm[bus] * self.kcl_real[bus])
            balances = [total(each) == 0 for each in powers]
            learned.balance = constraints(Role.BALANCE, balances, self.islands)
        learned.in_range = constraints(Role.LIMIT, self._training_ranges(decided))

    def _training_ranges(self, decided: Iterable[int]) -> dict[str, Any]:
        """An optimiser would seek out the network's errors beyond its data, so these hold it in."""
        own = layout(self)
        assert own.surrogate is not None
        controls, trained, ranges = own.controls, own.surrogate.trained, {}
        moving = [k for k in decided if controls[k].lb is None or controls[k].lb != controls[k].ub]
        if own.task.keeps_limits:
            moving += [k for k, injection in own.tied.items() if injection.has_variables]
        for k in own.surrogate.inputs_moved_by(moving).tolist():
            value = sum(sign * controls[source] for source, sign in own.surrogate.sources(k))
            ranges[trained.control_names[k]] = float(trained.low[k]), value, float(trained.high[k])
        return ranges

    def _add_network(self, formulation: str) -> Any:
        """The block `learned`, in place of `exact`."""
        own = layout(self)
        assert own.surrogate is not None
        self.exact.deactivate()
        self.learned = learned = pyo.Block()
        learned.network = embed(own.surrogate.network, own.controls, own.voltages, formulation)
        return learned

    def _finish(self, objective: bool, goal: Any = None) -> None:
        """Minimise the goal and the penalty, if there is either and the user leaves it to us."""
        own = layout(self)
        if objective and (goal is not None or self.penalty.arg(0).__class__ is not float):
            self.objective = pyo.Objective(expr=self.penalty + (0 if goal is None else goal))
        for name, control in zip(own.case.control_names, own.controls, strict=True):
            if name in self.setpoint:
                self.setpoint[name].fix(control.value)
        # A set point that nothing reads would take a user's change without any effect.
        self.setpoints.set_value(list(self.setpoint))
        self._note_what_is_needed()
