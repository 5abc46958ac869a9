"""The power flow's first-order model at a central point, and what an error of voltage causes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rpf_opt.exact.sensitivity import VoltageSlopes, equation_jacobian, term_jacobian
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import start_states
from rpf_opt.grid.terms import wiring
from rpf_opt.studies.batch import solve_batch

# Each kind's part in the loss, as a multiple of its own error after the linear fit.
_SLACK_WEIGHT, _CURRENT_WEIGHT, _VM_WEIGHT, _REACTIVE_WEIGHT = 4.0, 1.0, 0.5, 0.3


@dataclass(frozen=True, eq=False)
class Tangent:
    """The voltages are about `voltages + (u - controls) @ slopes`.

    The sparse matrices turn a change of the voltages into one of the branches' currents, and of
    the real current into each slack bus.
    """

    case: Case
    controls: np.ndarray
    voltages: np.ndarray
    jacobian: VoltageSlopes
    currents: sparse.csr_array
    slack: sparse.csr_array

    def metric(self, errors: np.ndarray) -> sparse.csr_array:
        """Rows that weigh an error of the voltages by what it causes, in any grid's units."""
        gens, vm = self.case.generators, sparse.eye_array(len(self.voltages), format="csr")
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
    """At the mean of these rows of controls, or at the nearest if the mean has no solution."""
    mean = solved.mean(axis=0)
    nearest = solved[np.linalg.norm(solved - mean, axis=1).argmin()]
    batch = solve_batch(case, [mean, nearest], "default")
    k = int(batch.converged.argmax())
    voltages, controls = batch.voltages[k], batch.controls[k]
    values = np.concatenate([voltages, start_states(case, voltages, controls), controls])
    terms = wiring(case).of_kind("branch")
    from_ends = sparse.vstack([term_jacobian(t, values)[: 2 * len(t.rows)] for t in terms], "csr")
    slack_buses = case.generators.bus[case.islands.slack_generator]
    into_slack = sparse.csr_array(equation_jacobian(case, values))[slack_buses]
    slopes, size = VoltageSlopes(case, voltages, controls, idle), len(voltages)
    return Tangent(case, controls, voltages, slopes, from_ends[:, :size], into_slack[:, :size])


def principal_rows(rows: np.ndarray, most: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular values, down to `least` of the first, and their left vectors."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    sizes = np.sqrt(squares[::-1][:most].clip(0))
    count = int((sizes > max(least * sizes[0], 1e-9)).sum())
    return sizes[:count], vectors[:, ::-1][:, :count]
