"""Components at one bus: users' own, constant-power sources and batteries."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, require_finite, require_positive
from rpf_opt.grid import currents
from rpf_opt.grid.formula import Formula, record


class Injector:
    """A component at one bus. Subclass it, name its `controls` and write `current`.

    `controls` maps each set point to its base value, `ranges` any of them to the interval that
    training data covers, and `states` each dynamic state to a first guess. The methods get the
    bus's voltage `vm`, the controls as attributes of `u` and the states as attributes of `x`.
    They may use + - * / ** and the functions of `rpf_opt.math`.
    """

    controls: Mapping[str, float] = MappingProxyType({})
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({})
    states: Mapping[str, float] = MappingProxyType({})

    def current(self, vm: Any, u: Any, x: Any) -> tuple[Any, Any]:
        """The real and imaginary current into the bus: P / vm and -Q / vm."""
        raise NotImplementedError("it has no method current(self, vm, u, x)")

    def dynamics(self, vm: Any, u: Any, x: Any) -> Sequence[Any]:
        """The time derivative of each state, in the order of `states`. Solvers hold them at 0."""
        return ()


class PowerInjector(Injector):
    """A constant-power source, such as a solar plant, with the controls `p` and `q` in p.u."""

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

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return {"p": (-self.power, self.power), "q": (0.0 - self.reactive, self.reactive)}


class Battery(PowerInjector):
    """Storage with the controls `p`, positive when it discharges, and `q`.

    `power` and `reactive` bound them, in p.u., and `energy` is its size in p.u. hours.
    `efficiency` applies each way. `start` is the share that it holds at the start of a `Schedule`,
    and at least at the end; with None it ends with whatever it began with.
    """

    def __init__(
        self,
        power: float,
        energy: float,
        *,
        reactive: float = 0.0,
        efficiency: float = 1.0,
        start: float | None = None,
    ) -> None:
        super().__init__()
        self.power, self.energy, self.reactive = power, energy, reactive
        self.efficiency, self.start = efficiency, start
        self.ranges = self._store().limits

    def __repr__(self) -> str:
        return f"Battery({', '.join(f'{k}={v}' for k, v in asdict(self._store()).items())})"

    def _store(self) -> Store:
        if require_finite("a battery's reactive", self.reactive) < 0:
            raise InputError(f"a battery's reactive must not be negative, not {self.reactive}")
        if not 0 < require_finite("a battery's efficiency", self.efficiency) <= 1:
            raise InputError(
                f"a battery's efficiency must be above 0 and at most 1, not {self.efficiency}"
            )
        start = None if self.start is None else require_finite("a battery's start", self.start)
        if start is not None and not 0 <= start <= 1:
            raise InputError(f"a battery's start is a share of its energy, 0 to 1, not {start}")
        power = require_positive("a battery's power", self.power)
        energy = require_positive("a battery's energy", self.energy)
        return Store(power, energy, float(self.reactive), float(self.efficiency), start)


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
