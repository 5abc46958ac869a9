"""What each branch carries and loses, in many conditions at once, on the vector machine."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from rpf_opt.exact.kernel.bytecode import compile_outputs
from rpf_opt.exact.kernel.iterations import evaluate_rows, new_memory
from rpf_opt.grid import derived_laws
from rpf_opt.grid.case import Case
from rpf_opt.grid.formula import Law, record
from rpf_opt.grid.terms import wiring


class BranchFigures:
    """Of one case. NumPy would make thirty arrays of every branch in every condition on the way."""

    def __init__(self, case: Case, on_current: bool) -> None:
        terms, count = wiring(case).of_kind("branch"), len(case.branches)
        self._read = max(int(term.inputs.max(initial=-1)) for term in terms) + 1
        self._outputs = 3 * count
        elements = []
        for term in terms:
            branches = np.arange(count) if term.branches is None else term.branches
            targets = self._read + branches[:, None] + count * np.arange(3)
            arguments = term.inputs.shape[1] + term.parameters.shape[1]
            elements.append((record(_figures(term.law, on_current), arguments), term, targets))
        registers = self._read + self._outputs
        self._routine, self._constants, self._slots = compile_outputs(elements, registers)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of voltages, states and controls: what a rating limits, squared, and the losses.

        The first is indexed by end, row and branch, and the second by row and branch.
        """
        found = np.empty((len(values), self._outputs))
        memory, values = new_memory(self._slots), np.ascontiguousarray(values)
        evaluate_rows(self._routine, self._constants, memory, values, self._read, found)
        by_figure = found.reshape(len(values), 3, -1).transpose(1, 0, 2)
        return by_figure[:2], by_figure[2]


branch_figures = lru_cache(maxsize=4)(BranchFigures)


def _figures(branch: Law, on_current: bool) -> Law:
    def figures(*arguments: Any) -> Sequence[Any]:
        p_from, q_from, p_to, q_to = derived_laws.flows(branch)(*arguments)
        return (
            derived_laws.squared_flow(p_from, q_from, arguments[0], on_current),
            derived_laws.squared_flow(p_to, q_to, arguments[1], on_current),
            p_from + p_to,
        )

    return figures
