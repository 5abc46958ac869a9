"""What the experiments share in setting up the Pyomo blocks and solving them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.grid.case import Case
from rpf_opt.grid.costs import costs, total_cost
from rpf_opt.grid.flaws import cost_flaw, limit_flaw
from rpf_opt.grid.residual import generator_q, steady_states
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.paper.conditions import dispatchable
from rpf_opt.paper.setup import Setup
from rpf_opt.results.result import Result


class Balances(NamedTuple):
    """Each array has an entry for each condition, which is NaN if it was not solved."""

    slack: np.ndarray  # in p.u.: a power flow's added power, or the deviation of the frequency
    rho: np.ndarray


def solve_each(setup: Setup, block: GridBlock, rows: np.ndarray) -> Iterator[tuple[int, Result]]:
    """Yield the position and the result of each row of controls that is solved."""
    description = type(block).__name__
    with progress_bar(True, total=len(rows), desc=description, mininterval=1, leave=False) as bar:
        for position, controls in enumerate(rows):
            block.set_controls(controls)
            result = setup.solve(block)
            bar.update()
            if result.status == "solved":
                yield position, result


def solve_balances(setup: Setup, block: GridBlock, rows: np.ndarray) -> Balances:
    """Solve a `PowerFlow` or a `QuasiSteadyState` for each row of controls."""
    found = Balances(slack=np.full(len(rows), np.nan), rho=np.full(len(rows), np.nan))
    for position, result in solve_each(setup, block, rows):
        if result.slack_mw is not None:
            found.slack[position] = result.slack_mw / setup.case.base_mva
        elif result.frequency_pu is not None:
            found.slack[position] = result.frequency_pu - 1
        found.rho[position] = result.rho
    return found


def why_no_opf(case: Case) -> str:
    """A sentence that says why this case has no OPF to study, or nothing if it has one."""
    if flaw := limit_flaw(case) or cost_flaw(case):
        return f"An OPF cannot use the data of {case.name}: {flaw}."
    polynomials = [piece for cost in costs(case) for piece in cost.pieces]
    if not any(any(coefficients[1:]) for coefficients in polynomials):
        return f"{case.name} has no costs that depend on power, so an OPF has nothing to minimise."
    if len(dispatchable(case)) == 0:
        return f"{case.name} has no dispatchable generator, so an OPF has no power to decide."
    return ""


def exact_opf_in_range(setup: Setup, **options: Any) -> OptimalPowerFlow:
    """The exact OPF, kept to the surrogate's training range as an OPF on the surrogate is."""
    block = OptimalPowerFlow(setup.case, **options)
    ranges = zip(setup.case.control_names, setup.surrogate.low, setup.surrogate.high, strict=True)
    for name, low, high in ranges:
        control = block.control(name)
        is_pinned = control.has_lb() and control.lb == control.ub
        if control.fixed or is_pinned:
            continue
        if not control.has_lb() or control.lb < low:
            control.setlb(float(low))
        if not control.has_ub() or control.ub > high:
            control.setub(float(high))
    return block


def generation_cost(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The cost in $/h for each row. The voltages give the reactive power, which may cost too."""
    values = np.hstack([voltages, steady_states(case, voltages, controls), controls])
    rows = zip(controls, generator_q(case, values), strict=True)
    return np.array([total_cost(case, row, gen_q) for row, gen_q in rows])
