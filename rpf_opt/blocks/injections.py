"""A modeller's own powers at buses: `injections=`.

Each bus that has one gets a constant-power injector in the block's case. A number is that
injector's fixed control, and an expression is tied to its control by a row of `injection_law`. So
the outages, the check, the polish and the tables treat an injection as they do any other control.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.pyomoobject import PyomoObject

from rpf_opt.devices.device import CostTerms, Device
from rpf_opt.errors import InputError, require_finite
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.injectors import PowerInjector, place
from rpf_opt.grid.vectors import control_position
from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.nlp.values import value_of
from rpf_opt.tables.periods import Periods


class Injection(NamedTuple):
    """The active or the reactive power at one bus.

    Attributes:
        part: "p" or "q".
        control: The name of the control that stands for it.
        values: A float or a Pyomo expression for each period. A plain block has one period.
    """

    bus: int
    part: str
    control: str
    values: list[Any]

    @property
    def is_constant(self) -> bool:
        return all(isinstance(value, float) for value in self.values)

    @property
    def has_variables(self) -> bool:
        return any(variables_in(value) for value in self.values)

    @property
    def starts(self) -> np.ndarray:
        """Its present value in each period, or 0 where a variable has none yet."""
        present = [value_of(value) for value in self.values]
        return np.nan_to_num(present, nan=0.0, posinf=0.0, neginf=0.0)


def read_injections(case: Case, given: Any, table: Periods | None = None) -> list[Injection]:
    """Check a user's `injections`. With a table, each may differ from period to period."""
    if given is None:
        return []
    if isinstance(given, PyomoObject) or not hasattr(given, "items"):
        raise InputError(
            f"injections must be {{bus: p}} or {{bus: (p, q)}}, not a {type(given).__name__}"
        )
    found, taken = [], {each.name for each in case.injectors}
    for bus, powers in given.items():
        try:
            case.require("bus", bus)
        except InputError as error:
            raise InputError(f"injections: {error}") from None
        name = f"injection_{int(bus)}"
        while name in taken:  # the case may come from a result that had injections too
            name += "_more"
        for part, power in zip("pq", _as_pair(bus, powers, table), strict=True):
            what = f"the injection of {part} at bus {bus}"
            values = [_checked(what, power)] if table is None else _by_period(what, power, table)
            found.append(Injection(int(bus), part, f"{name}.{part}", values))
    return found


def _as_pair(bus: Any, powers: Any, table: Periods | None) -> Sequence[Any]:
    """A tuple is p and q. So is a list, except in a schedule, where it has a value to a period."""
    if not isinstance(powers, tuple if table is not None else tuple | list):
        return powers, 0.0
    if len(powers) != 2:
        advice = "" if table is None else "; a value for each period goes in a list"
        raise InputError(
            f"the injection at bus {bus} must be p or (p, q), but has {len(powers)} entries{advice}"
        )
    return powers


def _checked(what: str, power: Any) -> Any:
    if isinstance(power, IndexedComponent) and power.is_indexed():
        raise InputError(f"{what} is all of the indexed {power.name}; give one of its entries")
    if isinstance(power, IndexedComponent) and not power.is_constructed():
        raise InputError(f"{what} is not constructed yet; add it to a concrete model first")
    if isinstance(power, PyomoObject) and power.is_numeric_type():
        return float(power()) if power.is_constant() else power
    if isinstance(power, bool) or not isinstance(power, Real):
        raise InputError(
            f"{what} must be a number or a Pyomo expression, in p.u., not a {type(power).__name__}"
        )
    return require_finite(what, power)


def _by_period(what: str, power: Any, table: Periods) -> list[Any]:
    """In a rolling horizon, the periods are counted from the start of the whole table."""
    periods = range(table.first, table.first + len(table))
    is_window = table.earlier is not None
    if isinstance(power, list | np.ndarray) and np.ndim(power) > 0:
        if len(power) < periods.stop or (len(power) > periods.stop and not is_window):
            raise InputError(f"{what} has {len(power)} values, but needs one for each period")
        entries = [power[t] for t in periods]
    elif isinstance(power, PyomoObject) and not power.is_indexed():
        entries = [power] * len(periods)
    elif hasattr(power, "keys"):
        entries = [_entry(what, power, t) for t in periods]
    else:
        entries = [power(t) if callable(power) else power for t in periods]
    values = [_checked(f"{what} in period {t}", e) for t, e in zip(periods, entries, strict=True)]
    if is_window and any(not v.fixed for value in values for v in variables_in(value)):
        raise InputError(
            f"{what} has a free variable, whose own constraints are in no window; give it as 0, "
            "and in edit unfix the window's injector_control and tie it to your own variables"
        )
    return values


def _entry(what: str, indexed: Any, period: int) -> Any:
    is_component = isinstance(indexed, IndexedComponent)
    if period not in (indexed.index_set() if is_component else indexed):
        raise InputError(
            f"{what} has no entry for period {period}; periods count from 0, and for another "
            "index you can give a function of the period, such as lambda t: m.power[t + 1]"
        )
    return indexed[period]


def injector_names(injections: Sequence[Injection]) -> dict[str, int]:
    """The name of each injector that stands for these injections, and its bus."""
    return {each.control.partition(".")[0]: each.bus for each in injections}


def with_injections(
    case: Case, controls: np.ndarray, injections: Sequence[Injection]
) -> tuple[Case, np.ndarray]:
    """Add the injectors to the case, and their present values to each row of controls."""
    if not injections:
        return case, controls
    starts = {each.control: each.starts for each in injections}
    added = []
    for name, bus in injector_names(injections).items():
        injector = PowerInjector(*(starts[f"{name}.{part}"].mean() for part in "pq"))
        added.append(place(injector, name, bus, power_scale(case)))
    extended = replace(case, injectors=(*case.injectors, *added))
    first = control_position(extended, injections[0].control)
    columns = np.transpose(list(starts.values())).reshape(*controls.shape[:-1], -1)
    return extended, np.concatenate([controls[..., :first], columns, controls[..., first:]], -1)


def tied_controls(case: Case, injections: Sequence[Injection]) -> dict[int, Injection]:
    """The injections that are no plain numbers, by the position of their controls."""
    tied = (each for each in injections if not each.is_constant)
    return {control_position(case, each.control): each for each in tied}


def add_injection_laws(block: Any, laws: Mapping[Any, Any]) -> None:
    """Only a block with such injections has the component, so the name stays free for users."""
    if laws:
        block.injection_law = constraints(Role.LAW, laws)


class InjectionLaws(Device):
    """Ties a schedule's injections to their controls in each period."""

    def __init__(self, injections: Sequence[Injection]) -> None:
        self._injections = [each for each in injections if not each.is_constant]

    def build(self, schedule: Any, table: Periods, hours: np.ndarray) -> CostTerms:
        laws = {
            (t, each.bus, each.part): schedule.control(t, each.control) == each.values[t]
            for t in schedule.periods
            for each in self._injections
        }
        add_injection_laws(schedule, laws)
        return {}
