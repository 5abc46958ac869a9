"""What a network has to learn: RPF's branch angles, against BIM's bus angles."""

from typing import Any, NamedTuple

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.paper.conditions import dispatchable
from rpf_opt.paper.finding import COLOURS, Claim, Finding, new_figure, skipped
from rpf_opt.paper.setup import Setup

_LINEAR_ANGLES = "Branch angles are nearly linear in P; bus angles are not"
# Our threshold for "nearly linear": the share of the variance that a straight line leaves.
_NEARLY_LINEAR = 0.01


class StepUp(NamedTuple):
    """The positions of a generator's bus and of its only branch, like the paper's T1 and T2."""

    bus: int
    branch: int


def angles(setup: Setup) -> Finding:
    case = setup.case
    step_ups = _step_ups(case)
    reference = case.islands.reference_bus[0]
    # The reference bus's angle is constant, so the claim is tested at another bus.
    elsewhere = [each for each in step_ups if each.bus != reference]
    if not elsewhere:
        return skipped(
            f"Away from its reference bus, {case.name} has no dispatchable generator that is "
            "connected by a single branch, as the paper's are by their transformers.",
            _LINEAR_ANGLES,
        )
    at_reference = [each for each in step_ups if each.bus == reference]
    shown = (at_reference + elsewhere)[:2]
    figure, axes = new_figure(len(shown), 2, (9, 3 * len(shown)), sharex="row", squeeze=False)
    for step_up, (left, right) in zip(shown, axes, strict=True):
        _draw_angles(setup, step_up, left, right)

    tested = elsewhere[0]
    power, phi, va = _power_and_angles(setup, tested.bus)
    of_branch = _unexplained_variance(power, phi[:, tested.branch])
    of_bus = _unexplained_variance(power, va[:, tested.bus])
    measured = (
        f"a line in P leaves {of_branch:.2%} of the variance at branch "
        f"{case.branches.number[tested.branch]}, against {of_bus:.0%} at its generator's bus "
        f"{case.buses.number[tested.bus]}"
    )
    return Finding(figure, [Claim(_LINEAR_ANGLES, measured, of_branch < _NEARLY_LINEAR < of_bus)])


def _step_ups(case: Case) -> list[StepUp]:
    found = []
    for bus in dict.fromkeys(case.generators.bus[dispatchable(case)].tolist()):
        attached = np.flatnonzero((case.branches.from_bus == bus) | (case.branches.to_bus == bus))
        if len(attached) == 1:
            found.append(StepUp(bus, int(attached[0])))
    return found


def _power_and_angles(setup: Setup, bus: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each test condition: the bus's net injection, all branch angles and all bus angles."""
    case, data, parts = setup.case, setup.feasible.test, control_slices(setup.case)
    generation = data.controls[:, parts.gen_p][:, case.generators.bus == bus].sum(axis=1)
    load = data.controls[:, parts.load_p][:, case.loads.bus == bus].sum(axis=1)
    phi = data.voltages[:, len(case.buses) :]
    return generation - load, phi, bus_angles(case, phi)


def _unexplained_variance(power: np.ndarray, angle: np.ndarray) -> float:
    """The share of the angle's variance that is left by a straight line in the power."""
    if angle.var() == 0:
        return 0.0
    features = np.column_stack([np.ones(len(power)), power])
    line = features @ np.linalg.lstsq(features, angle, rcond=None)[0]
    return float((angle - line).var() / angle.var())


def _draw_angles(setup: Setup, step_up: StepUp, left: Any, right: Any) -> None:
    buses, branches = setup.case.buses, setup.case.branches
    power, phi, va = _power_and_angles(setup, step_up.bus)
    name = f"branch {branches.number[step_up.branch]}"
    power_label = f"P at bus {buses.number[step_up.bus]}, p.u."
    left.plot(power, phi[:, step_up.branch], ".", ms=2, color=COLOURS["RPF"])
    left.set(title=f"{name}: branch angle (RPF)", xlabel=power_label, ylabel="rad")
    ends = (branches.from_bus[step_up.branch], branches.to_bus[step_up.branch])
    for end, colour in zip(ends, (COLOURS["BIM"], "0.5"), strict=True):
        right.plot(power, va[:, end], ".", ms=2, color=colour, label=f"bus {buses.number[end]}")
    right.set(title=f"{name}: bus angles (BIM)", xlabel=power_label)
    right.legend(markerscale=4)
