"""Compare our power flow of a grid with that of the library which it came from.

A reader cannot know every attribute of every element. But the library is at hand while we read, and
any attribute that matters shows in the voltages.
"""

import warnings
from collections.abc import Callable, Mapping

import numpy as np

from rpf_opt.errors import CaseWarning
from rpf_opt.exact.flows import flow_solver
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.vectors import bus_angles

TOLERANCE = 1e-5  # p.u., of a complex voltage. Both flows converge a thousand times closer.


def compare_voltages(
    case: Case,
    theirs: Mapping[int, complex] | None,
    witness: str,
    describe: Callable[[int], str],
    controls: np.ndarray | None = None,
) -> None:
    """Warn if the flows differ. `theirs` is by bus number, and None if their flow has failed.

    `witness` names their flow, and `describe` says what a bus is called and what stands there.
    """
    if theirs is None:
        _warn(case, f"{witness} finds no solution, so our power flow was compared with nothing")
        return
    other = np.array([theirs.get(bus, np.nan) for bus in case.buses.number.tolist()], dtype=complex)
    ours = held_voltages(case, case.controls if controls is None else controls)
    if np.isnan(ours).any():
        _warn(case, f"{witness} finds a solution and ours does not, so the grid may be misread")
        return
    differences = voltage_differences(case, ours, other)
    if differences.max() > TOLERANCE:
        k = int(differences.argmax())
        _warn(
            case,
            f"our power flow differs from {witness} by {differences[k]:.2g} p.u., most at "
            f"{describe(int(case.buses.number[k]))}, where vm is {abs(ours[k]):.5f} against "
            f"{abs(other[k]):.5f}; something there or nearby is not read as that library reads it",
        )


def held_voltages(case: Case, controls: np.ndarray) -> np.ndarray:
    """The complex voltages with each set point held, or NaN if there is no solution."""
    solver = flow_solver(case, power_slack(case, "default"), True)
    return complex_voltages(case, solver.solve(controls[None], False, alone=True).voltages[0])


def complex_voltages(case: Case, voltages: np.ndarray) -> np.ndarray:
    vm, phi = np.split(voltages, [len(case.buses)])
    return vm * np.exp(1j * bus_angles(case, phi))


def voltage_differences(case: Case, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """For each bus, with the angles taken from its island's reference. It is 0 where one is NaN."""
    references = case.islands.reference_bus
    turn = np.nan_to_num(np.angle(ours[references]) - np.angle(theirs[references]))
    return np.nan_to_num(np.abs(ours - theirs * np.exp(1j * turn[case.islands.of_bus])))


def _warn(case: Case, message: str) -> None:
    warnings.warn(f"{case.name}: {message}", CaseWarning, stacklevel=3)
