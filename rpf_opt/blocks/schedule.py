"""An OPF over many periods, with its devices and its outages."""

import warnings
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from rpf_opt.blocks.copies.contingencies import OutageCopies
from rpf_opt.blocks.copies.entries import SETS
from rpf_opt.blocks.copies.periods import PeriodCopies, periods_of
from rpf_opt.blocks.costs import cost_terms
from rpf_opt.blocks.declared import DeclaredBlock
from rpf_opt.blocks.equipment import add_steps
from rpf_opt.blocks.injections import (
    InjectionLaws,
    injector_names,
    read_injections,
    tied_controls,
    with_injections,
)
from rpf_opt.blocks.opf import warn_of_loose_limits
from rpf_opt.devices.battery import Batteries
from rpf_opt.devices.commitment import Commitment, committed_units
from rpf_opt.devices.device import AttachedDevice, CostTerms, Device, status_of
from rpf_opt.devices.ramps import Ramps, ramp_rates
from rpf_opt.devices.reserve import Reserve
from rpf_opt.devices.shedding import Shedding
from rpf_opt.errors import InputError, listing, require_positive
from rpf_opt.grid.case import Case
from rpf_opt.grid.costs import costs
from rpf_opt.grid.flaws import cost_flaw, require_opf_data
from rpf_opt.grid.limits import rates_current
from rpf_opt.grid.security import security_margins
from rpf_opt.grid.template import SWITCHES
from rpf_opt.grid.vectors import control_position, decided_controls, without_switches
from rpf_opt.nlp.components import index_set, indexed, total
from rpf_opt.nlp.pyomo_private import RefilledBlocks
from rpf_opt.surrogate.connected import connect
from rpf_opt.surrogate.surrogate import as_surrogate, controls_in_layout, matching_case
from rpf_opt.tables.periods import Periods, read_periods


class Schedule(DeclaredBlock):
    """A Pyomo block that minimises `cost`, in $ over all periods, within the limits of each.

    Periods count from 0. Batteries, ramps and the units of `Case.with_commitment` tie them
    together.

    Args:
        case: The grid, with its batteries and its units to commit.
        periods: A DataFrame, a CSV or Excel file or a shipped table's name, with a row to a period.
            Its headings give their units: those of a scenario table, `price[g]` in $/MWh,
            `gen_p_max_mw[g]`, `gen_p_min_mw[g]`, `gen_on[g]`, `reserve_mw[zone]`, and a battery's
            `NAME.available`, `NAME.drain_mw` and `NAME.least`.
        surrogate: A `Surrogate` of this grid, a shipped name or a path. It stands in for the exact
            work of the early rounds.
        injections: Your own powers into buses, as `{bus: p}` or `{bus: (p, q)}`, in p.u. Each is a
            number or a Pyomo expression, a component or a dict that is indexed by period, a list
            with a value for each period, or a function of the period.
        hours: One length in hours, or one for each period. By default the table's durations, or
            else the spacing of its time stamps, or else 1.
        decide: The free controls, by kind ("gen_p") or by name ("gen_p[2]", "store.p"). By default
            `gen_p`, `gen_vref`, the equipment and every battery.
        ramp: The largest change per hour, as a share of Pmax: one value for the decided generators,
            or `{generator: share}`. The change into period t may take `hours[t]`, and period 0 is
            free. A generator without a Pmax gets a warning.
        shed: The price of unserved load, in $/MWh. With it, any load may be shed at its own power
            factor.
        branch_limit: "apparent" limits power, and "current" the rating's current at 1 p.u. The
            default is "current" for a pandapower net, and otherwise "apparent".
        objective: False adds no objective.
        outages: The branches whose loss every period must withstand, as in
            `SecureOptimalPowerFlow`; None is all. Batteries keep their power after an outage.
        rating_factor: Multiplies the ratings after an outage.
        voltage_margin: Widens the voltage limits after an outage, in p.u.
        corrective: The share of its Pmax by which a generator may move after an outage, as in
            `SecureOptimalPowerFlow`.
        generator_outages: The generators whose loss every period must withstand; None is all.

    Examples:
        >>> case = rpf.load_case("case9").with_injector(rpf.Battery(0.3, 0.6), bus=5, name="store")
        >>> day = pd.DataFrame({"load_scale": [0.7, 1.1], "price[1]": [15, 45]})
        >>> result = rpf.solve(rpf.Schedule(case, day))
        >>> result.injectors.p_mw.round(2).tolist()  # it charges, then discharges
        [-30.0, 30.0]
    """

    cost: Annotated[pyo.Expression, "", "in $ over all periods"]
    period_cost: Annotated[pyo.Expression, "t", "in $"]
    price: Annotated[pyo.Param, "t, generator", "in $/MWh, where the table gives one"]
    energy: Annotated[pyo.Var, "t, battery", "in p.u. hours, at the period's end"]
    charge: Annotated[pyo.Var, "t, battery", "of a battery with losses or wear"]
    discharge: Annotated[pyo.Var, "t, battery", "of a battery with losses or wear"]
    battery_power: Annotated[pyo.Var, "battery", "fixed; unfix and price it to size the battery"]
    battery_energy: Annotated[pyo.Var, "battery", "the same, in p.u. hours"]
    on: Annotated[pyo.Var, "t, unit", "1 or 0, of a unit that is committed or has a gen_on"]
    start: Annotated[pyo.Var, "t, unit", "1 in its first period on"]
    stop: Annotated[pyo.Var, "t, unit", "1 in its first period off"]
    reserve: Annotated[pyo.Var, "t, unit", "spinning reserve, with a commitment or a need"]
    shed: Annotated[pyo.Var, "t, bus", "active power not served, with shed="]
    vm: Annotated[pyo.Var, "t, bus", "voltage magnitude"]
    phi: Annotated[pyo.Var, "t, branch", "the to bus's angle less the from bus's"]
    gen_p: Annotated[pyo.Var, "t, generator", "active power into the bus"]
    gen_q: Annotated[pyo.Var, "t, generator", "reactive power into the bus"]
    gen_vref: Annotated[pyo.Var, "t, generator", "the voltage at which gen_q is 0"]
    load_p: Annotated[pyo.Var, "t, bus", "active power drawn"]
    load_q: Annotated[pyo.Var, "t, bus", "reactive power drawn"]
    injector_control: Annotated[pyo.Var, "t, name, key", "an injector's set point"]
    injector_state: Annotated[pyo.Var, "t, name, key", "a dynamic injector's state"]
    tap: Annotated[pyo.Var, "t, branch", "the ratio, after case.with_tap"]
    shift: Annotated[pyo.Var, "t, branch", "the phase shift, after case.with_phase_shifter"]
    shunt_b: Annotated[pyo.Var, "t, bus", "the susceptance, after case.with_shunt"]
    position: Annotated[pyo.Var, "t, kind, number", "from 0, of equipment with a step"]
    impedance: Annotated[pyo.Var, "t, branch", "the factor, after case.with_impedance"]
    closed: Annotated[pyo.Var, "t, branch", "1 or 0, after case.with_switch"]
    dc_p: Annotated[pyo.Var, "t, line", "power into the from end, after case.with_dc_lines"]
    dc_q_from: Annotated[pyo.Var, "t, line", "a converter's reactive power into its bus"]
    dc_q_to: Annotated[pyo.Var, "t, line", "a converter's reactive power into its bus"]
    p_from: Annotated[pyo.Expression, "t, branch", "active power into the from end"]
    q_from: Annotated[pyo.Expression, "t, branch", "reactive power into the from end"]
    p_to: Annotated[pyo.Expression, "t, branch", "active power into the to end"]
    q_to: Annotated[pyo.Expression, "t, branch", "reactive power into the to end"]
    flow_limit: Annotated[pyo.Constraint, "t, branch, end", "the rating, on the squared flow"]
    angle_limit: Annotated[pyo.Constraint, "t, branch", "of a branch with a switch, while closed"]
    injection_law: Annotated[pyo.Constraint, "t, bus, part", 'ties an injection\'s "p" or "q"']
    ramp_limit: Annotated[pyo.Constraint, "t, generator", "on the change from period t - 1"]
    reserve_need: Annotated[pyo.Constraint, "t, zone", "its dual prices the reserve"]
    energy_balance: Annotated[pyo.Constraint, "t, battery", "its dual values stored energy"]
    final_energy: Annotated[pyo.Constraint, "battery", "of a battery with a start"]
    power_limit: Annotated[pyo.Constraint, "t, battery, way", "once its size is unfixed or changed"]
    energy_limit: Annotated[pyo.Constraint, "t, battery, end", "likewise"]
    after: Annotated[pyo.Block, "t, outage", "without that branch: vm, phi, gen_p, gen_q"]
    after_generator: Annotated[pyo.Block, "t, generator", "likewise, without that generator"]
    outages: Annotated[pyo.Set, "", "the branches whose loss is secured"]
    periods: Annotated[pyo.Set, "", "from 0"]
    units: Annotated[pyo.Set, "", "the generators that may be off"]
    batteries: Annotated[pyo.Set, "", "by name"]
    buses: Annotated[pyo.Set, "", "by the file's numbers"]
    loads: Annotated[pyo.Set, "", "by bus"]
    generators: Annotated[pyo.Set, "", "by row, from 1"]
    branches: Annotated[pyo.Set, "", "by row, from 1"]

    def __init__(
        self,
        case: Case,
        periods: Any,
        *,
        surrogate: Any = None,
        injections: Any = None,
        hours: Any = None,
        decide: str | Iterable[str] | None = None,
        ramp: Any = None,
        shed: float | None = None,
        branch_limit: str | None = None,
        objective: bool = True,
        outages: Iterable[int] | None = (),
        rating_factor: float = 1.0,
        voltage_margin: float = 0.0,
        corrective: Any = 0.0,
        generator_outages: Iterable[int] | None = (),
    ) -> None:
        with PauseGC():  # a table may have thousands of columns
            table = read_periods(case, periods)
        if surrogate is not None:
            surrogate = as_surrogate(surrogate)
            matched = matching_case(surrogate, table.case)
            table = table.on(matched, controls_in_layout(table.case, matched, table.controls))
        injected = read_injections(table.case, injections, table)
        table = table.on(*with_injections(table.case, table.controls, injected))
        case, lengths = table.case, table.lengths(hours)
        connected = surrogate and connect(surrogate, case, injector_names(injected))
        decided = sorted({*decided_controls(case, decide), *tied_controls(case, injected)})
        is_dispatched = np.isin(np.arange(len(case.generators)), decided)
        rates, units = ramp_rates(table, ramp, is_dispatched), committed_units(table)
        if shed is not None:
            require_positive("shed", shed)
        if objective:
            _require_costs(table)
        _warn_of_decided_columns(table, decided)
        require_opf_data(case, with_costs=False)
        warn_of_loose_limits(case, decided)
        periods = PeriodCopies(
            table, lengths, decided, rates_current(case, branch_limit), connected
        )
        margins = security_margins(case, rating_factor, voltage_margin, corrective, is_dispatched)
        after = OutageCopies(periods, outages, generator_outages, margins, len(lengths))
        if not len(after.listed) and (rating_factor != 1 or voltage_margin or margins.moves):
            warnings.warn(
                "rating_factor, voltage_margin and corrective count only with outages; None "
                "secures all",
                stacklevel=2,
            )
        super().__init__(concrete=True)
        with PauseGC():
            self._add_periods(periods)
            after.add_to(self, self.periods)
            self.period_cost = indexed(pyo.Expression, self.periods, [0.0] * len(lengths))
            self.cost = pyo.Expression(expr=total(list(self.period_cost.values())))
            self._rpf_devices: list[AttachedDevice] = []
            self._rpf_statuses: dict[tuple[int, int], Any] = {}
            self._rpf_carried_over: list[Any] = []
            self._add_device(Batteries())
            self._add_device(Ramps({g: rate for g, rate in rates.items() if g not in units}))
            if units:
                self._add_device(Commitment(units, rates))
            if units or table.reserve_needs():
                self._add_device(Reserve())
            if shed is not None:
                self._add_device(Shedding(float(shed)))
            self._add_device(InjectionLaws(injected))
            self._add_switches(decided)
            add_steps(self, case, decided, list(self.periods))
            self._add_generator_costs(table)
        self._note_what_is_needed()
        if objective:
            self.objective = pyo.Objective(expr=self.cost)

    @property
    def case(self) -> Case:
        return periods_of(self).template.case

    def control(self, period: int, name: str) -> Any:
        """The variable of a control in a period.

        Args:
            period: From 0.
            name: One of `case.control_names`.

        Returns:
            The Pyomo variable, in p.u.
        """
        first = periods_of(self).template.controls.start
        return periods_of(self).variable(period, first + control_position(self.case, name))

    def _add_periods(self, periods: PeriodCopies) -> None:
        """Each of the OPF's components, with the period as its first index."""
        self._rpf_periods, template = periods, periods.template
        self.periods = pyo.Set(initialize=range(len(periods.hours)))
        for name, (member, *_) in SETS.items():
            self.add_component(name, index_set(template.keys[member]))
        variables = [name for name in template.columns if name not in ("slack", *SWITCHES)]
        periods.own.add_to(self, variables, self, self.periods)
        if periods.surrogate is not None:
            self.exact.deactivate()
            periods.learned = RefilledBlocks(periods, "learned", self.periods, dense=False)
            self.learned = periods.learned

    def _add_switches(self, decided: list[int]) -> None:
        """Make each decided one now, since `solve` looks for integers among the made entries."""
        names = self.case.control_names
        for k in sorted(set(decided) - set(without_switches(self.case, decided))):
            for t in self.periods:
                self.control(t, names[k])

    def _add_device(self, device: Device) -> None:
        """Build it, and note what it has added. The engine learns of it from that note alone."""
        periods, names_before = periods_of(self), set(self.component_map())
        self._add_period_costs(device.build(self, periods.table, periods.hours))
        added = [part for name, part in self.component_map().items() if name not in names_before]
        variables = (each for part in added if part.ctype is pyo.Var for each in part.values())
        rows = [part.local_name for part in added if part.ctype is pyo.Constraint]
        free_variables = sum(not variable.fixed for variable in variables)
        self._rpf_devices.append(AttachedDevice(device, free_variables, rows))

    def _add_period_costs(self, terms: CostTerms) -> None:
        hours = periods_of(self).hours.tolist()
        for t, rates in terms.items():
            if rates:
                self.period_cost[t].expr += hours[t] * total(list(rates))

    def _add_generator_costs(self, periods: Periods) -> None:
        table, numbers = periods.price, self.case.generators.number.tolist()
        given = {
            (t, numbers[k]): table[t, k].item() for t, k in np.argwhere(~np.isnan(table)).tolist()
        }
        self.price = pyo.Param(
            pyo.Set(initialize=list(given), dimen=2), initialize=given, mutable=True
        )
        curves = {
            (t, curve.quantity, curve.number): curve
            for t in self.periods
            for curve in costs(self.case)
            if curve.quantity != "gen_p" or (t, curve.number) not in given
        }
        powers = {  # A power that costs nothing stays in the arrays until a user asks for it.
            (t, name, g): 0.0 if curve.is_constant else self.component(name)[t, g]
            for (t, name, g), curve in curves.items()
        }
        terms: dict[int, list[Any]] = {t: [] for t in self.periods}
        statuses = {key: status_of(self, key[0], key[2]) for key in curves if key[1] != "dc_p"}
        for (t, *_), term in cost_terms(self, curves, powers, statuses).items():
            terms[t].append(term)
        for t, g in given:
            terms[t].append(self.case.base_mva * self.price[t, g] * self.gen_p[t, g])
        self._add_period_costs(terms)


def _require_costs(table: Periods) -> None:
    case, unpriced = table.case, np.isnan(table.price).any(axis=0)
    if costs(case) or not unpriced.any():
        return
    columns = listing(f"price[{g}]" for g in case.generators.number[unpriced])
    raise InputError(
        f"{case.name}: {cost_flaw(case) or 'it has no gencost'}; add costs, give {columns} in "
        "every period, or pass objective=False and write your own"
    )


def _warn_of_decided_columns(table: Periods, decided: list[int]) -> None:
    names, given = table.case.control_names, table.conditions.given
    if both := [given[names[k]] for k in decided if names[k] in given]:
        warnings.warn(
            f"{table.conditions.source}: the column {listing(both)} gives only a starting value, "
            "since the schedule decides it; leave it out of decide to hold it, or use "
            "gen_p_max_mw for available power",
            stacklevel=3,
        )
