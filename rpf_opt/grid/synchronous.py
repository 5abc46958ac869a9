"""A dynamic injector: the synchronous machine."""

from dataclasses import dataclass
from math import tau
from typing import Any

from rpf_opt.grid.injectors import Injector
from rpf_opt.math import cos, sin


@dataclass(kw_only=True)
class SynchronousMachine(Injector):
    """The one-axis (flux-decay) machine with a first-order exciter and no stator resistance.

    Its controls are `p` and `vref`. Its states are the rotor angle `delta` ahead of the terminal
    voltage, the speed deviation `speed`, the transient emf `e_q` and the field voltage `e_fd`.

    Args:
        p: The mechanical power, in p.u. on the case's base, as are the reactances.
        vref: The exciter's set point, in p.u.
        x_d: The d axis's synchronous reactance, in p.u.
        x_q: The q axis's synchronous reactance, in p.u.
        x_d_transient: The d axis's transient reactance, in p.u.
        t_d0: The field's open-circuit time constant, in seconds.
        inertia: The constant H, in seconds.
        damping: In p.u. of power for a p.u. of speed.
        exciter_gain: In p.u. of field voltage for a p.u. of voltage error.
        t_exciter: The exciter's time constant, in seconds.
        nominal_hz: The grid's frequency, in Hz.

    Examples:
        >>> machine = rpf.SynchronousMachine(p=0.3, vref=1.05)
        >>> case = rpf.load_case("case9").with_injector(machine, bus=6, name="machine")
        >>> print(rpf.solve(rpf.PowerFlow(case)).injectors.p_mw["machine"].round(4))
        30.0
    """

    p: float
    vref: float
    x_d: float = 0.9
    x_q: float = 0.86
    x_d_transient: float = 0.12
    t_d0: float = 6.0
    inertia: float = 6.4
    damping: float = 20.0
    exciter_gain: float = 50.0
    t_exciter: float = 0.2
    nominal_hz: float = 60.0

    def __post_init__(self) -> None:
        self.controls = {"p": self.p, "vref": self.vref}
        self.ranges = {"vref": (self.vref - 0.03, self.vref + 0.03)}
        self.states = {"delta": 0.5, "speed": 0.0, "e_q": 1.0, "e_fd": 1.5}

    def _stator(self, vm: Any, x: Any) -> tuple[Any, Any]:
        """Return the stator currents i_d and i_q."""
        return (x.e_q - vm * cos(x.delta)) / self.x_d_transient, vm * sin(x.delta) / self.x_q

    def current(self, vm: Any, u: Any, x: Any) -> tuple[Any, Any]:
        i_d, i_q = self._stator(vm, x)
        return i_d * sin(x.delta) + i_q * cos(x.delta), i_q * sin(x.delta) - i_d * cos(x.delta)

    def dynamics(self, vm: Any, u: Any, x: Any) -> list[Any]:
        i_d, _ = self._stator(vm, x)
        electrical = vm * self.current(vm, u, x)[0]
        return [
            tau * self.nominal_hz * x.speed,
            (u.p - electrical - self.damping * x.speed) / (2 * self.inertia),
            (x.e_fd - x.e_q - (self.x_d - self.x_d_transient) * i_d) / self.t_d0,
            (self.exciter_gain * (u.vref - vm) - x.e_fd) / self.t_exciter,
        ]
