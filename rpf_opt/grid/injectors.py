"""Components at one bus: users' own, constant-power sources and batteries."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, require_finite
from rpf_opt.grid import currents
from rpf_opt.grid.formula import Formula, record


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

    Examples:
        >>> case = rpf.load_case("case9").with_injector(rpf.PowerInjector(0.1), bus=5, name="sun")
        >>> print(rpf.solve(rpf.PowerFlow(case)).injectors.p_mw["sun"].round(6))
        10.0
    """

    def __init__(self, p: float = 0.0, q: float = 0.0) -> None:
        self.controls = {"p": p, "q": q}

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
            if value is not None or name not in ("start", "charge_power", "charge_efficiency"):
                object.__setattr__(self, name, require_finite(f"a battery's {name}", value))
                if mend := out_of_range(name, value):
                    raise InputError(f"a battery's {name} must be {mend}, not {value}")
        if not (self.power or self.most_charge):
            raise InputError("a battery's power must be above 0, unless it has a charge_power")

    @property
    def most_charge(self) -> float:
        return self.power if self.charge_power is None else self.charge_power

    @property
    def inward_efficiency(self) -> float:
        return self.efficiency if self.charge_efficiency is None else self.charge_efficiency

    @property
    def first_share(self) -> float:
        """What it holds at first, unless it may end with whatever it began with."""
        return 0.5 if self.start is None else self.start

    @property
    def has_directions(self) -> bool:
        """Whether a p.u. of charge counts otherwise than a p.u. less of discharge."""
        return min(self.efficiency, self.inward_efficiency) < 1 or self.wear > 0

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return {
            "p": (0.0 - self.most_charge, self.power),
            "q": (0.0 - self.reactive, self.reactive),
        }

    @property
    def given(self) -> dict[str, float | None]:
        """Without the values that rest at their defaults."""
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}


def out_of_range(name: str, value: float) -> str:
    """What this value of a `Store` would have to be, or nothing if it is."""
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
        power: The most that it discharges, in p.u. It may be 0 if `charge_power` is given.
        energy: Its size, in p.u. hours.
        reactive: The most reactive power either way, in p.u.
        efficiency: A share, which applies each way.
        start: The share that it holds at first, and at least at the end. With None it ends with
            whatever it began with.
        charge_power: The most that it charges, in p.u.; by default `power`.
        charge_efficiency: A share; by default `efficiency`.
        least: The share of its energy that it always holds.
        loss: The share of what it holds that it loses each hour.
        wear: In $ for each MWh that it discharges.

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
        self.power, self.energy, self.reactive = power, energy, reactive
        self.efficiency, self.start = efficiency, start
        self.charge_power, self.charge_efficiency = charge_power, charge_efficiency
        self.least, self.loss, self.wear = least, loss, wear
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
    store: Store | None = None  # of a battery


def place(injector: Injector, name: str, bus: int) -> Placed:
    """Record the injector's equations, so that a mistake in them shows at once."""
    if not isinstance(injector, Injector):
        raise InputError(f"an injector must be an instance of an Injector class, not {injector!r}")
    controls = {key: require_finite(f"{name}.{key}", v) for key, v in injector.controls.items()}
    states = {key: require_finite(f"{name}.{key}", v) for key, v in injector.states.items()}
    if unknown := set(injector.ranges) - set(controls):
        raise InputError(f"injector {name}: `ranges` names no control: {listing(sorted(unknown))}")
    ranges = {}
    for key, value in controls.items():
        spread = 0.1 * (abs(value) or 1.0)
        low, high = injector.ranges.get(key, (value - spread, value + spread))
        if not -np.inf < low <= high < np.inf:
            raise InputError(f"injector {name}: the range of {key} must be finite, low to high")
        ranges[key] = (float(low), float(high))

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
    store = injector._store() if isinstance(injector, Battery) else None
    ranges |= store.limits if store else {}
    return Placed(name, bus, controls, ranges, states, formula, store)
