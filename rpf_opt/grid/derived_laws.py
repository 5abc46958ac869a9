"""Laws that follow from the currents': powers, flows, a switch and a share of the slack.

Each is made once for a law, so that its derivatives are recorded once.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from rpf_opt.grid import currents
from rpf_opt.grid.formula import Law

_once = lru_cache(maxsize=256)


def itself(value: Any) -> tuple[Any]:
    return (value,)


def drooping(vm: Any, p: Any, q: Any, vref: Any, slack: Any, share: Any, k_v: Any) -> Any:
    """A generator's current with its share of the slack, and the law that gives its q."""
    current = currents.generator(vm, p + share * slack, vref, k_v)
    return (*current, q - currents.injected_power(vm, *current)[1])


def without_droop(vm: Any, p: Any, q: Any, vref: Any, slack: Any, share: Any, k_v: Any) -> Any:
    """The same where q is given, and the law gives vref."""
    return (*currents.load(vm, -p - share * slack, -q), vref - vm - q / (k_v * vm))


def switched_generator(
    vm: Any, p: Any, vref: Any, runs: Any, droops: Any, held_q: Any, k_v: Any
) -> tuple[Any, Any]:
    """A generator's current after an outage, with the switches of `GeneratorSwitches`."""
    real, imaginary = currents.generator(vm, p, vref, k_v)
    return runs * real, droops * imaginary - held_q / vm


def after_outage(vm: Any, p: Any, q: Any, vref: Any, slack: Any, *others: Any) -> Any:
    """The same as `drooping`, with the generator's three switches before its parameters."""
    runs, droops, held_q, share, k_v = others
    current = switched_generator(vm, p + share * slack, vref, runs, droops, held_q, k_v)
    return (*current, q - currents.injected_power(vm, *current)[1])


def after_correction(vm: Any, p: Any, q: Any, vref: Any, slack: Any, *others: Any) -> Any:
    """The same as `after_outage`, where the generator also moves, with the law of its output."""
    runs, droops, held_q, move, output, share, k_v = others
    usual = after_outage(vm, p + move, q, vref, slack, runs, droops, held_q, share, k_v)
    return (*usual, output - runs * (p + move + share * slack))


@_once
def switched_ends(law: Law, inputs: int) -> Law:
    """A branch's law with a switch at each end, as two more inputs after its own.

    An open branch keeps its angle and its cycles.
    """

    def times_switches(*arguments: Any) -> Sequence[Any]:
        outputs = law(*arguments[:inputs], *arguments[inputs + 2 :])
        return [arguments[inputs + k // 2] * output for k, output in enumerate(outputs)]

    return times_switches


@_once
def with_switch(law: Law, inputs: int) -> Law:
    """A branch's law with `closed` as one more input after its own.

    It multiplies the four currents, and nothing else. `phi` is then the angle across the open
    switch, so the cycles and their KVL rows stay as they are.
    """

    def times_closed(*arguments: Any) -> Sequence[Any]:
        closed = arguments[inputs]
        return [closed * current for current in law(*arguments[:inputs], *arguments[inputs + 1 :])]

    return times_closed


@_once
def with_impedance(law: Law, inputs: int) -> Law:
    """A branch's law with a factor on its series impedance as one more input after its own.

    Its eight admittances become sixteen parameters: their shunt parts, then their series parts.
    """

    def with_series_part_divided(*arguments: Any) -> Sequence[Any]:
        factor, others = arguments[inputs], arguments[inputs + 1 : -16]
        parts = zip(arguments[-16:-8], arguments[-8:], strict=True)
        admittances = [shunt + series / factor for shunt, series in parts]
        return law(*arguments[:inputs], *others, *admittances)

    return with_series_part_divided


@_once
def powers(law: Law, ends: int) -> Law:
    """The active power into the bus at each end."""

    def active(*arguments: Any) -> Sequence[Any]:
        outputs = law(*arguments)
        return [arguments[end] * outputs[2 * end] for end in range(ends)]

    return active


@_once
def flows(branch: Law) -> Law:
    return lambda *arguments: currents.branch_flows(arguments[0], arguments[1], branch(*arguments))


def squared_flow(p: Any, q: Any, vm: Any, on_current: bool) -> Any:
    """What a rating limits at one end of a branch: the square of the current or of the power."""
    squared_power = p**2 + q**2
    return squared_power / vm**2 if on_current else squared_power


@_once
def squared_flows(branch: Law, on_current: bool) -> Law:
    """That at both ends."""
    powers_at_the_ends = flows(branch)

    def squared(*arguments: Any) -> Sequence[Any]:
        p_from, q_from, p_to, q_to = powers_at_the_ends(*arguments)
        vm_from, vm_to = arguments[:2]
        return (
            squared_flow(p_from, q_from, vm_from, on_current),
            squared_flow(p_to, q_to, vm_to, on_current),
        )

    return squared
