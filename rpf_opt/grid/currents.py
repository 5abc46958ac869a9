"""Each built-in component's current, written once for every array and expression type.

A law returns the real and imaginary current that flows *into* the bus, in the frame of that
bus's own voltage, so the power injected is P = vm * real and Q = -vm * imaginary.
"""

from typing import Any

from rpf_opt.math import cos, sin, tanh

# In MW: the width over which the corner in a DC line's losses is smoothed. At twenty times this
# from the corner, tanh is 1 to within rounding, so the losses are exact.
DC_SMOOTHING_MW = 0.01


def generator(vm: Any, p: Any, vref: Any, k_v: Any) -> tuple[Any, Any]:
    return p / vm, k_v * (vm - vref)


def load(vm: Any, p: Any, q: Any) -> tuple[Any, Any]:
    # -conj(P + jQ) / V. The paper prints -jQ/V, which would make a lagging load capacitive.
    return -p / vm, q / vm


def zip_load(vm: Any, p: Any, q: Any, *shares: Any) -> tuple[Any, Any]:
    """A load whose p and q are its demand at 1 p.u."""
    pz, pi, pp, qz, qi, qp = shares
    return load(vm, p * ((pz * vm + pi) * vm + pp), q * ((qz * vm + qi) * vm + qp))


def shunt(vm: Any, g: Any, b: Any) -> tuple[Any, Any]:
    return -g * vm, -b * vm


def branch(v_from: Any, v_to: Any, phi: Any, *admittance: Any) -> tuple[Any, Any, Any, Any]:
    """The currents into the from bus and the to bus, with phi = theta_to - theta_from."""
    g_ff, b_ff, g_ft, b_ft, g_tf, b_tf, g_tt, b_tt = admittance
    cosine, sine = cos(phi), sin(phi)
    return (
        v_to * (b_ft * sine - g_ft * cosine) - g_ff * v_from,
        v_to * (-g_ft * sine - b_ft * cosine) - b_ff * v_from,
        v_from * (-b_tf * sine - g_tf * cosine) - g_tt * v_to,
        v_from * (g_tf * sine - b_tf * cosine) - b_tt * v_to,
    )


def transformer(v_from: Any, v_to: Any, phi: Any, tap: Any, shift: Any, *admittance: Any) -> Any:
    """A branch behind an ideal transformer at its from end, which passes on all its power."""
    real, imaginary, *at_to_end = branch(v_from / tap, v_to, phi + shift, *admittance)
    return (real / tap, imaginary / tap, *at_to_end)


def shifter(v_from: Any, v_to: Any, phi: Any, shift: Any, tap: Any, *admittance: Any) -> Any:
    """The same as `transformer`, with the shift first, since controls come before parameters."""
    return transformer(v_from, v_to, phi, tap, shift, *admittance)


def switched_shunt(vm: Any, b: Any, g: Any) -> tuple[Any, Any]:
    return shunt(vm, g, b)


def rectifier(vm: Any, p: Any, q: Any) -> tuple[Any, Any]:
    """The from end of a DC line, which draws p from its bus and injects q."""
    return load(vm, p, -q)


def inverter(vm: Any, p: Any, q: Any, *losses: Any) -> tuple[Any, Any]:
    """The to end of a DC line, which injects q and what the losses leave of p."""
    return load(vm, -delivered(p, *losses), -q)


def delivered(p: Any, constant: Any, share: Any, width: Any = DC_SMOOTHING_MW / 100) -> Any:
    """What leaves a DC line's to end when `p` enters its from end. Either may be negative.

    The line loses the constant and a share of what is sent, whichever end sends. The flow reverses
    where both ends feed the loss alike, and `tanh` smooths that corner over `width`, in p.u. The
    default width is that of a base power of 100 MVA.
    """
    forward, backward = (1 - share) * p - constant, (p - constant) / (1 - share)
    is_backward = 0.5 - 0.5 * tanh((p - constant / (2 - share)) / width)
    return forward + is_backward * (backward - forward)


def cycle(phi: Any, weight: Any) -> tuple[Any]:
    """One branch's part of a KVL row. The weight is y_l, signed by the direction of travel."""
    return (weight * phi,)


def injected_power(vm: Any, real: Any, imaginary: Any) -> tuple[Any, Any]:
    return vm * real, -vm * imaginary


def branch_flows(v_from: Any, v_to: Any, currents: Any) -> tuple[Any, Any, Any, Any]:
    """p_from, q_from, p_to and q_to: the power that enters the branch at each end."""
    return (*injected_power(-v_from, *currents[:2]), *injected_power(-v_to, *currents[2:]))
