"""A model during one solve: its blocks, the copies of their grids, and their devices."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingencies import OutageCopies, outages_of
from rpf_opt.blocks.copies.entries import Copies
from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.devices.device import Report, Restrictions, devices_of
from rpf_opt.grid.limits import NO_ROOM
from rpf_opt.grid.template import Template
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.structure import active
from rpf_opt.nlp.values import value_of
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.idle_units import switches_after_outages
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.methods import ReducedSpace, Size, choose_method
from rpf_opt.solving.engine.predicted_outages import predicted_outages
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.settings import Settings
from rpf_opt.surrogate.reduced_space import NetworkSensitivities


class Workspace:
    """A model of plain blocks alone has no copies, and then all of these are empty.

    Attributes:
        periods: For each schedule, the model of its periods.
        securities: For each schedule or block that has outages, those.
        intact: The models of all the periods, and of each plain block that has outages.
        readers: The model's constraints that read a variable which a power flow sets.
        unrestricted_objective: Its value before any device restricted the model.
    """

    def __init__(
        self,
        model: Any,
        blocks: list[Any],
        schedules: list[Any],
        settings: Settings,
    ) -> None:
        self.model, self.blocks, self.settings = model, blocks, settings
        secured = {block: each for block in (*blocks, *schedules) if (each := outages_of(block))}
        self.readers, read = _readers(model, [*map(periods_of, schedules), *secured.values()])
        self.periods = {each: self._periods(each, read, each in secured) for each in schedules}
        self.intact = list(self.periods.values())
        self.securities = {each: self._security(each, secured[each], read) for each in secured}
        self.unrestricted_objective: float | None = None
        self._devices = [
            (schedule, attached.device, Restrictions())
            for schedule in schedules
            for attached in devices_of(schedule)
        ]

    @property
    def grids(self) -> list[GridModel]:
        return [*self.intact, *(each.grid for each in self.securities.values())]

    def _periods(self, schedule: Any, read: set[int], is_secured: bool) -> GridModel:
        copies, settings = periods_of(schedule), self.settings
        iterate = Iterate(copies, np.arange(len(copies.hours)), None, read)
        grid = GridModel(iterate)
        if settings.method == "full":
            return grid
        all_decided = grid.decided
        if settings.takes_arrays and not is_secured:
            grid.lay_out(_without_idle_set_points(iterate))
        of_devices = sum(attached.free_variables for attached in devices_of(schedule))
        size = Size(
            buses=len(copies.template.case.buses),
            periods=len(iterate),
            variables=len(grid.decided) + of_devices / len(iterate),
            in_a_secure_schedule=is_secured,
            has_surrogate=copies.is_learned,
            steps_are_qps=not is_secured and self._steps_are_qps(),
        )
        grid.method = choose_method(size, settings)
        if copies.is_learned:
            network = copies.require_learned(all_decided)
            if isinstance(grid.method, ReducedSpace):
                reads_vref = network.used_controls[control_slices(copies.template.case).gen_vref]
                if reads_vref[grid.template.without_q].any():
                    grid.lay_out(copies.template)
                grid.sensitivities = NetworkSensitivities(
                    grid.template, grid.decided, network, iterate.values
                )
        return grid

    def _steps_are_qps(self) -> bool:
        if self.blocks or not self.settings.may_use_qp_solver:
            return False
        return all(row.body.polynomial_degree() in (0, 1) for row in users_constraints(self.model))

    def _security(self, block: Any, copies: OutageCopies, read: set[int]) -> Security:
        if block in self.periods:
            intact = self.periods[block]
        else:
            intact = GridModel(Iterate(copies.intact, np.arange(1)))
            self.intact.append(intact)
        copies.switch_generators(switches_after_outages(intact.iterate, self.model, self.readers))
        security = Security(copies, intact, read, predicted_outages(block, copies))
        size = Size(
            buses=len(copies.case.buses),
            periods=len(intact.iterate),
            variables=len(intact.decided),
            are_outages=True,
            in_a_secure_schedule=block in self.periods,
        )
        security.grid.method = choose_method(size, self.settings)
        return security

    def leave_networks(self) -> list[GridModel]:
        """From here on the power flows and their derivatives are exact. Returns what changes."""
        learned = [grid for grid in self.intact if grid.is_on_network]
        for grid in learned:
            grid.sensitivities = grid.exact
            is_secured = any(each.intact is grid for each in self.securities.values())
            if is_secured or not self.settings.takes_arrays:
                continue
            if (template := _without_idle_set_points(grid.iterate)) is not grid.template:
                grid.lay_out(template)
        return learned

    def use_full_space(self) -> None:
        self.leave_networks()
        for grid in self.grids:
            grid.method = grid.method.in_full_space()

    @contextmanager
    def read_again(self) -> Iterator["Workspace"]:
        """The model as it now stands, with the same limits and outages in use, to be assembled.

        Its integers may be free by now. So afterwards the outages get back the generators that ran
        in the solution.
        """
        outages = [security.copies for security in self.securities.values()]
        solved = [copies.table.generators_of_parent for copies in outages]
        try:
            yield self._read_again()
        finally:
            for copies, switches in zip(outages, solved, strict=True):
                copies.switch_generators(switches)

    def _read_again(self) -> "Workspace":
        again = Workspace(self.model, self.blocks, list(self.periods), self.settings)
        again.leave_networks()
        for block, security in again.securities.items():
            security.use(self.securities[block].grid.iterate.numbers, anew=True)
        for old, new in zip(self.grids, again.grids, strict=True):
            is_reduced = isinstance(old.method, ReducedSpace)
            new.method = new.method.in_reduced_space() if is_reduced else new.method.in_full_space()
            new.start()
            new.iterate.used |= old.iterate.used & new.iterate.on
            new.linearise()
        return again

    def review_devices(self, blur: float = 0.0) -> str:
        """Let each device look at the round's solution. Returns the first objection, if any."""
        if not self.settings.reviews_devices:
            return ""
        if self.unrestricted_objective is None and (goals := active(self.model, pyo.Objective)):
            self.unrestricted_objective = value_of(goals[0])
        for schedule, _, restrictions in self._devices:
            restrictions.blur, restrictions.is_costly = blur, self.periods[schedule].is_costly
        objections = [device.review(schedule, own) for schedule, device, own in self._devices]
        return next(filter(None, objections), "")

    @property
    def exclusive_pairs(self) -> list[tuple[Any, Any]]:
        return [pair for *_, restrictions in self._devices for pair in restrictions.exclusive]

    def device_reports(self, schedule: Any, is_solved: bool) -> list[Report]:
        return [
            device.report(schedule, restrictions, is_solved)
            for owner, device, restrictions in self._devices
            if owner is schedule
        ]

    @property
    def device_assumptions(self) -> str:
        """What the devices' restrictions assume. If there is any, a failure proves nothing."""
        assumptions = (restrictions.assumption for *_, restrictions in self._devices)
        return " and ".join(dict.fromkeys(filter(None, assumptions)))

    @contextmanager
    def lifting_restrictions(self) -> Iterator[None]:
        try:
            yield
        finally:
            for *_, restrictions in reversed(self._devices):
                restrictions.lift()


def _without_idle_set_points(iterate: Iterate) -> Template:
    """A generator that can give no reactive power needs no decision on its gen_vref."""
    template, case = iterate.copies.template, iterate.template.case
    q, vref = template.columns["gen_q"], template.columns["gen_vref"]
    largest_q = np.maximum(np.abs(iterate.lower[:, q]), np.abs(iterate.upper[:, q]))
    has_no_range = (largest_q < NO_ROOM) & ~iterate.movable[:, q]
    vref_follows = iterate.movable[:, vref] & iterate.on[:, template.rows["reactive_law"]]
    without_q = np.all(has_no_range & vref_follows, axis=0)
    island = case.islands.of_bus[case.generators.bus]
    without_q &= np.isin(island, island[~without_q])  # something must hold the voltage
    return template.with_no_q(without_q) if without_q.any() else template


def _readers(model: Any, every: list[Copies]) -> tuple[list[Any], set[int]]:
    """The constraints that read a variable which a power flow may set, and those variables' ids.

    One that is an integer counts as read.
    """
    dependent: dict[int, Any] = {}
    for copies in every:
        spans = copies.template.columns
        columns = np.r_[copies.template.dependent, spans["gen_vref"], spans.get("move", slice(0))]
        places = np.flatnonzero(np.isin(copies.made_at[1], columns))
        dependent |= {id(copies.made[k]): copies.made[k] for k in places.tolist()}
    readers: list[Any] = []
    read = {key for key, variable in dependent.items() if not variable.is_continuous()}
    if not dependent:
        return readers, read
    for part in active(model, pyo.Constraint) + active(model, pyo.Objective):
        if own := dependent.keys() & map(id, variables_in(part.expr)):
            read |= own
            if part.ctype is pyo.Constraint:
                readers.append(part)
    return readers, read
