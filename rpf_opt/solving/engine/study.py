"""A model with the copies of its grids, and the choice of how the solver is to see them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingencies import outages_of
from rpf_opt.blocks.copies.entries import Copies
from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.devices.battery import Directions
from rpf_opt.grid.template import Template
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.security import Security
from rpf_opt.surrogate.reduced_space import NetworkSensitivities

METHODS = ("auto", "reduced", "full")
# A step costs the cube of a period's variables, and the full model about as much as its buses.
_BY_QP, _BY_IPOPT = 15_000, 300  # that cube for each bus, up to which slopes are the quicker
_SMALL = 400  # buses in all periods, up to which the full model is quick anyway


class Settings(NamedTuple):
    solver: Any
    options: Mapping[str, Any]
    tee: bool
    method: str
    has_integers: bool = False
    omlt: bool = False  # a schedule's surrogate must reach the solver as OMLT's constraints

    @property
    def is_in_process(self) -> bool:
        """Whether the solver takes arrays. OMLT's constraints reach it only through Pyomo."""
        return isinstance(self.solver, InProcessIpopt) and not self.omlt

    @property
    def leaves_the_method(self) -> bool:
        return self.method == "auto" and self.is_in_process and not self.has_integers

    @property
    def all_options(self) -> dict[str, Any]:
        return {**getattr(self.solver, "options", {}), **self.options}

    @property
    def is_left_to_us(self) -> bool:
        """The user's options are IPOPT's, so with any but a time limit it takes every round."""
        return self.is_in_process and not self.all_options.keys() - {"max_wall_time"}


class Study:
    """`periods` has a model for each schedule, and `securities` the outages of each block."""

    def __init__(self, model: Any, blocks: list[Any], plans: list[Any], settings: Settings) -> None:
        self.model, self.blocks, self.settings = model, blocks, settings
        self.directions = Directions(plans)
        secured = {block: each for block in (*blocks, *plans) if (each := outages_of(block))}
        self.readers, read = _readers(model, [*map(periods_of, plans), *secured.values()])
        self.periods = {block: self._periods(block, read, block in secured) for block in plans}
        self.intact, self.securities = list(self.periods.values()), dict[Any, Security]()
        for block, copies in secured.items():
            intact = self.periods.get(block) or GridModel(Iterate(copies.intact, np.arange(1)))
            self.intact += [intact] * (block not in self.periods)
            self.securities[block] = security = Security(copies, intact, read)
            # One period's outages are few enough to go whole, unless it decides little.
            is_few = len(intact.decided) ** 3 <= len(copies.case.buses) * _BY_IPOPT
            is_quicker = settings.leaves_the_method and (is_few or block in self.periods)
            security.grid.is_reduced = is_quicker or settings.method == "reduced"

    @property
    def grids(self) -> list[GridModel]:
        return [*self.intact, *(each.grid for each in self.securities.values())]

    def _periods(self, block: Any, read: set[int], is_secured: bool) -> GridModel:
        copies = periods_of(block)
        method, has_integers = self.settings.method, self.settings.has_integers
        grid = GridModel(iterate := Iterate(copies, np.arange(len(copies.hours)), None, read))
        if method == "full":
            return grid
        decided, is_in_process = grid.decided, self.settings.is_in_process
        if is_in_process and not is_secured:
            grid.lay_out(_simplest(iterate))
        buses = len(copies.template.case.buses)
        size = len(grid.decided) + (len(block.energy) + 2 * len(block.charge)) / len(iterate)
        is_large = is_secured or buses * len(iterate) > _SMALL
        is_large &= is_in_process and not has_integers
        is_few = is_secured or size**3 <= buses * (_BY_QP if self._is_quadratic() else _BY_IPOPT)
        is_quicker = (is_large or copies.is_learned) and (is_few or not is_in_process)
        grid.is_reduced = method == "reduced" or is_quicker
        grid.is_screened = is_large
        if copies.is_learned:
            network = copies.require_learned(decided)
            if grid.is_reduced:
                reads_vref = network.used_controls[control_slices(copies.template.case).gen_vref]
                if reads_vref[grid.template.without_q].any():
                    grid.lay_out(copies.template)
                grid.sensitivities = NetworkSensitivities(
                    grid.template, grid.decided, network, iterate.values
                )
        return grid

    def _is_quadratic(self) -> bool:
        rows = (row.body.polynomial_degree() in (0, 1) for row in users_constraints(self.model))
        return self.settings.is_left_to_us and not self.blocks and all(rows)

    def leave_networks(self) -> list[GridModel]:
        """From here on the power flows and the slopes are exact. Returns the grids that change."""
        learned = [grid for grid in self.intact if grid.sensitivities is not grid.exact]
        for grid in learned:
            grid.sensitivities = grid.exact
            is_secured = any(each.intact is grid for each in self.securities.values())
            if is_secured or not self.settings.is_in_process:
                continue
            if (template := _simplest(grid.iterate)) is not grid.template:
                grid.lay_out(template)
        return learned

    def use_full_model(self) -> None:
        self.leave_networks()
        for grid in self.grids:
            grid.is_reduced = False

    def read_again(self) -> "Study":
        """The model as it now stands, with the same limits and outages in use, to be assembled."""
        study = Study(self.model, self.blocks, list(self.periods), self.settings)
        study.leave_networks()
        for block, security in study.securities.items():
            security.use(self.securities[block].grid.iterate.numbers, anew=True)
        for old, new in zip(self.grids, study.grids, strict=True):
            new.is_reduced = old.is_reduced
            new.start()
            new.iterate.used |= old.iterate.used & new.iterate.on
            new.linearise()
        return study


def _simplest(iterate: Iterate) -> Template:
    """A generator that can give no reactive power needs no decision on its gen_vref."""
    template, case = iterate.copies.template, iterate.template.case
    q, vref = template.columns["gen_q"], template.columns["gen_vref"]
    is_zero = np.maximum(np.abs(iterate.lower[:, q]), np.abs(iterate.upper[:, q])) < 1e-9
    follows = is_zero & iterate.movable[:, vref] & iterate.on[:, template.rows["reactive_law"]]
    without_q = np.all(follows & ~iterate.movable[:, q], axis=0)
    island = case.islands.of_bus[case.generators.bus]
    without_q &= np.isin(island, island[~without_q])  # something must hold the voltage
    return template.with_no_q(without_q) if without_q.any() else template


def _readers(model: Any, every: list[Copies]) -> tuple[list[Any], set[int]]:
    """The constraints that read a variable which a power flow may set, and those variables' ids.

    One that is an integer counts as read.
    """
    dependent: dict[int, Any] = {}
    for copies in every:
        columns = np.r_[copies.template.dependent, copies.template.columns["gen_vref"]]
        places = np.flatnonzero(np.isin(copies.made_at[1], columns))
        dependent |= {id(copies.made[k]): copies.made[k] for k in places.tolist()}
    readers, read = [], {key for key, each in dependent.items() if not each.is_continuous()}
    for part in active(model, pyo.Constraint) + active(model, pyo.Objective) if dependent else ():
        if own := dependent.keys() & map(id, variables_in(part.expr)):
            read |= own
            readers += [part] * (part.ctype is pyo.Constraint)
    return readers, read
