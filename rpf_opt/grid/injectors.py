"""Components at one bus: users' own, constant-power sources and batteries."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cache
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, require_finite
from rpf_opt.grid import currents
from rpf_opt.grid.formula import Formula, record

# Without a range of its own, a control varies in training by this share of its value either way,
# or of the grid's `power_scale` if its value is 0. A wider range is harder to learn.
_DEFAULT_SPREAD = 0.1


class Injector:
    """A component at one bus. Subclass it, name its `controls` and write `current`.

    The methods may use `+ - * / **` and the functions of `rpf_opt.math`, without `if`. They are
    recorded as a list of operations, so a saved dataset or surrogate opens without your class.

    Attributes:
        controls: Each set point's name and base value, in p.u.
        ranges: For any of them, the interval that training data covers; by default 10% either way.
        states: Each dynamic state's name and a first guess.

    Examples:
        >>> class Heater(rpf.Injector):
        ...     controls = {"g": 0.1}
        ...
        ...     def current(self, vm, u, x):
        ...         return -u.g * vm, 0
        >>> rpf.load_case("case9").with_injector(Heater(), bus=5, name="heat").control_names[-1]
        'heat.g'
    """

    controls: Mapping[str, float] = MappingProxyType({})
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({})
    states: Mapping[str, float] = MappingProxyType({})

    def current(self, vm: Any, u: Any, x: Any) -> tuple[Any, Any]:
        """The current into the bus, in the frame of its voltage.

        Args:
            vm: The bus's voltage, in p.u.
            u: Has the controls as attributes.
            x: Has the states as attributes.

        Returns:
            Its real and imaginary part in p.u.: `P / vm` and `-Q / vm`.
        """
        raise NotImplementedError("it has no method current(self, vm, u, x)")

    def dynamics(self, vm: Any, u: Any, x: Any) -> Sequence[Any]:
        """The states' time derivatives, which solvers hold at 0.

        Args:
            vm: The bus's voltage, in p.u.
            u: Has the controls as attributes.
            x: Has the states as attributes.

        Returns:
            One for each state, in the order of `states`.
        """
        return ()


class PowerInjector(Injector):
    """A constant-power source, such as a solar plant, with the controls `p` and `q`.

    Args:
        p: Active power into the bus, in p.u.
        q: Reactive power into the bus, in p.u.
        ranges: For "p" or "q", the interval in p.u. that training data covers; by default 10%
            either way.

    Examples:
        >>> case = rpf.load_case("case9").with_injector(rpf.PowerInjector(0.1), bus=5, name="sun")
        >>> print(rpf.solve(rpf.PowerFlow(case)).injectors.p_mw["sun"].round(6))
        10.0
    """

    def __init__(
        self,
        p: float = 0.0,
        q: float = 0.0,
        *,
        ranges: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.controls = {"p": p, "q": q}
        if ranges is not None:
            self.ranges = ranges

    def current(self, vm: Any, u: Any, x: Any) -> tuple[Any, Any]:
        return currents.load(vm, -u.p, -u.q)


@dataclass(frozen=True)
class Store:
    """A battery's ratings, as `Battery` describes them."""

    power: float
    energy: float
    reactive: float
    efficiency: float
    start: float | None
    charge_power: float | None = None
    charge_efficiency: float | None = None
    least: float = 0.0
    loss: float = 0.0
    wear: float = 0.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is None and name in ("start", "charge_power", "charge_efficiency"):
                continue
            object.__setattr__(self, name, require_finite(f"a battery's {name}", value))
            if requirement := out_of_range(name, value):
                raise InputError(f"a battery's {name} must be {requirement}, not {value}")
        if not (self.power or self.most_charge):
            raise InputError("a battery's power must be above 0, unless it has a charge_power")

    @property
    def most_charge(self) -> float:
        """The highest charging power, in p.u."""
        return self.power if self.charge_power is None else self.charge_power

    @property
    def charging_efficiency(self) -> float:
        """The efficiency of charging."""
        return self.efficiency if self.charge_efficiency is None else self.charge_efficiency

    @property
    def initial_soc(self) -> float:
        """The initial state of charge, or a guess of one half if the solver may choose it."""
        return 0.5 if self.start is None else self.start

    @property
    def has_directions(self) -> bool:
        """Whether charging and discharging need separate variables, because of losses or wear."""
        return min(self.efficiency, self.charging_efficiency) < 1 or self.wear > 0

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The bounds on the controls `p` and `q`, in p.u."""
        return {
            "p": (0.0 - self.most_charge, self.power),
            "q": (0.0 - self.reactive, self.reactive),
        }

    @property
    def given(self) -> dict[str, float | None]:
        """The ratings that differ from their defaults."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if getattr(self, field.name) != field.default
        }


def out_of_range(name: str, value: float) -> str:
    """Return the requirement that this value of a `Store` fails, or "" if it is valid."""
    if name in ("efficiency", "charge_efficiency"):
        return "" if 0 < value <= 1 else "above 0 and at most 1"
    if name in ("start", "least"):
        return "" if 0 <= value <= 1 else "a share of its energy, 0 to 1"
    if name == "loss":
        return "" if 0 <= value < 1 else "a share of at least 0 and below 1"
    if name == "energy":
        return "" if value > 0 else "above 0"
    return "" if value >= 0 else "0 or more"


class Battery(PowerInjector):
    """Storage for a `Schedule`, with the controls `p`, positive when it discharges, and `q`.

    Args:
        power: Its highest discharging power, in p.u. It may be 0 if `charge_power` is given.
        energy: Its capacity, in p.u. hours.
        reactive: Its highest reactive power in either direction, in p.u.
        efficiency: Its one-way efficiency, above 0 and at most 1.
        start: Its initial state of charge, from 0 to 1, which it must also reach at the end. With
            None the solver chooses it, and the battery ends as it began.
        charge_power: Its highest charging power, in p.u.; by default `power`.
        charge_efficiency: Its efficiency when charging; by default `efficiency`.
        least: Its lowest state of charge, from 0 to 1.
        loss: Its self-discharge, as the share of the stored energy that it loses each hour.
        wear: Its degradation cost, in $ for each MWh that it discharges.

    Examples:
        >>> battery = rpf.Battery(power=0.3, energy=0.9, efficiency=0.95, least=0.1)
        >>> rpf.load_case("case9").with_injector(battery, bus=5, name="store").control_names[-2:]
        ['store.p', 'store.q']
    """

    def __init__(
        self,
        power: float,
        energy: float,
        *,
        reactive: float = 0.0,
        efficiency: float = 1.0,
        start: float | None = None,
        charge_power: float | None = None,
        charge_efficiency: float | None = None,
        least: float = 0.0,
        loss: float = 0.0,
        wear: float = 0.0,
    ) -> None:
        super().__init__()
        self.power = power
        self.energy = energy
        self.reactive = reactive
        self.efficiency = efficiency
        self.start = start
        self.charge_power = charge_power
        self.charge_efficiency = charge_efficiency
        self.least = least
        self.loss = loss
        self.wear = wear
        self.ranges = self._store().limits

    def __repr__(self) -> str:
        return f"Battery({', '.join(f'{k}={v}' for k, v in self._store().given.items())})"

    def _store(self) -> Store:
        return Store(**{each.name: getattr(self, each.name) for each in fields(Store)})


@dataclass(frozen=True, eq=False)
class Placed:
    """An injector in a case. `law(vm, *states, *controls)` gives its current, then its dynamics."""

    name: str
    bus: int  # the bus's number
    controls: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    states: dict[str, float]
    law: Formula
    store: Store | None = None  # its ratings, if it is a battery


def place(injector: Injector, name: str, bus: int, power_scale: float) -> Placed:
    """Record the injector's equations, so that a mistake in them shows at once."""
    if not isinstance(injector, Injector):
        raise InputError(f"an injector must be an instance of an Injector class, not {injector!r}")
    controls = {key: require_finite(f"{name}.{key}", v) for key, v in injector.controls.items()}
    states = {key: require_finite(f"{name}.{key}", v) for key, v in injector.states.items()}
    ranges = _training_ranges(injector, name, controls, power_scale)
    formula = _record_law(injector, name, controls, states)
    store = None
    if isinstance(injector, Battery):
        store = injector._store()
        ranges |= store.limits
    return Placed(name, bus, controls, ranges, states, formula, store)


def is_constant_power(injector: Placed) -> bool:
    """Whether it has the controls and the equations of a `PowerInjector`, as a battery has."""
    return list(injector.controls) == ["p", "q"] and injector.law == _constant_power_law()


@cache
def _constant_power_law() -> Formula:
    return _record_law(PowerInjector(), "power", {"p": 0.0, "q": 0.0}, {})


def _training_ranges(
    injector: Injector, name: str, controls: dict[str, float], power_scale: float
) -> dict[str, tuple[float, float]]:
    if not isinstance(injector.ranges, Mapping):
        raise InputError(f"injector {name}: `ranges` must be {{control: (low, high)}}")
    if unknown := set(injector.ranges) - set(controls):
        raise InputError(f"injector {name}: `ranges` names no control: {listing(sorted(unknown))}")
    ranges = {}
    for key, value in controls.items():
        spread = _DEFAULT_SPREAD * (abs(value) or power_scale)
        ends = injector.ranges.get(key, (value - spread, value + spread))
        if np.shape(ends) != (2,) or not -np.inf < ends[0] <= ends[1] < np.inf:
            raise InputError(f"injector {name}: the range of {key} must be finite, low to high")
        ranges[key] = (float(ends[0]), float(ends[1]))
    return ranges


def _record_law(
    injector: Injector, name: str, controls: dict[str, float], states: dict[str, float]
) -> Formula:

    def law(vm: Any, *values: Any) -> list[Any]:
        x = SimpleNamespace(**dict(zip(states, values[: len(states)], strict=True)))
        u = SimpleNamespace(**dict(zip(controls, values[len(states) :], strict=True)))
        real, imaginary = injector.current(vm, u, x)
        return [real, imaginary, *injector.dynamics(vm, u, x)]

    try:
        formula = record(law, 1 + len(states) + len(controls))
    except Exception as error:
        raise InputError(
            f"injector {name}: {str(error).splitlines()[-1] if str(error) else repr(error)}. "
            "Return (real, imaginary), in plain arithmetic without `if`"
        ) from error
    if not np.isfinite(formula.constants).all():
        # Python's own math functions turn a symbol into NaN without complaint.
        raise InputError(f"injector {name}: its equations give NaN; use rpf_opt.math, not math")
    if len(formula.outputs) != 2 + len(states):
        raise InputError(f"injector {name}: `dynamics` must return one derivative for each state")
    return formula
