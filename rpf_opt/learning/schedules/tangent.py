"""The power flow linearised at a central point, and the effects of an error in the voltages."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rpf_opt.exact.sensitivity import VoltageSensitivities, equation_jacobian, term_jacobian
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import start_states
from rpf_opt.grid.terms import wiring
from rpf_opt.studies.batch import solve_batch

# The weight of each kind of error in the loss, relative to its size after the linear fit.
_SLACK_WEIGHT = 4.0  # With samples near the limits, raising this cut sensitivity errors to a third.
_CURRENT_WEIGHT = 1.0
_VM_WEIGHT = 0.5
_REACTIVE_WEIGHT = 0.3


@dataclass(frozen=True, eq=False)
class Tangent:
    """The linearised power flow: at controls u it gives `voltages + (u - controls) @ jacobian`.

    `currents` maps a change of the voltages to the change of the branch currents. `slack` maps it
    to the change of the real current into each slack bus.
    """

    case: Case
    controls: np.ndarray
    voltages: np.ndarray
    jacobian: VoltageSensitivities
    currents: sparse.csr_array
    slack: sparse.csr_array

    def metric(self, errors: np.ndarray) -> sparse.csr_array:
        """A matrix that weighs an error of the voltages by its effects.

        Each kind of effect is divided by its size in `errors`, so that no grid's units matter.
        """
        gens = self.case.generators
        vm = sparse.eye_array(len(self.voltages), format="csr")
        kinds = (
            (_SLACK_WEIGHT, self.slack),
            (_CURRENT_WEIGHT, self.currents),
            (_VM_WEIGHT, vm[: len(self.case.buses)]),
            (_REACTIVE_WEIGHT, sparse.diags_array(gens.k_v) @ vm[gens.bus]),
        )
        sizes = [np.linalg.norm(rows @ errors.T) / np.sqrt(len(errors)) for _, rows in kinds]
        floor = max(1e-4 * max(sizes), 1e-12)  # a kind that is linear must not magnify rounding
        scaled = [w / max(size, floor) * rows for (w, rows), size in zip(kinds, sizes, strict=True)]
        return sparse.csr_array(sparse.vstack(scaled))


def central_tangent(case: Case, solved: np.ndarray, idle: np.ndarray) -> Tangent:
    """Linearise at the mean of the rows `solved`, or at the nearest row if the mean has no
    solution.
    """
    mean = solved.mean(axis=0)
    nearest = solved[np.linalg.norm(solved - mean, axis=1).argmin()]
    batch = solve_batch(case, [mean, nearest], "default")
    k = int(batch.converged.argmax())
    voltages = batch.voltages[k]
    controls = batch.controls[k]
    values = np.concatenate([voltages, start_states(case, voltages, controls), controls])
    terms = wiring(case).of_kind("branch")
    from_ends = sparse.vstack([term_jacobian(t, values)[: 2 * len(t.rows)] for t in terms], "csr")
    slack_buses = case.generators.bus[case.islands.slack_generator]
    into_slack = sparse.csr_array(equation_jacobian(case, values))[slack_buses]
    jacobian = VoltageSensitivities(case, voltages, controls, idle)
    size = len(voltages)
    return Tangent(case, controls, voltages, jacobian, from_ends[:, :size], into_slack[:, :size])


def principal_rows(rows: np.ndarray, most: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular values, down to `least` of the first, and their left vectors."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    sizes = np.sqrt(squares[::-1][:most].clip(0))
    count = int((sizes > max(least * sizes[0], 1e-9)).sum())
    return sizes[:count], vectors[:, ::-1][:, :count]
