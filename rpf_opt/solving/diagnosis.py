"""When there is no solution: the least infeasible point, and what stands in the way."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import layout, on_exact_physics
from rpf_opt.blocks.physics import relaxed_equations
from rpf_opt.errors import listing
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import read, switched, total
from rpf_opt.nlp.ipopt import Answer, run_ipopt
from rpf_opt.nlp.problem import Problem
from rpf_opt.nlp.structure import active, read_structure
from rpf_opt.solving.point import Point
from rpf_opt.solving.tolerances import default_options

_SCALE = 1e3  # keeps a small rho above IPOPT's barrier terms
_NEGLIGIBLE = 1e-3  # of the largest sensitivity


@dataclass(frozen=True)
class Diagnosis:
    ending: Ending
    mismatch: float = 0.0  # the largest residual at the least infeasible point
    limits: tuple[tuple[str, float], ...] = ()  # with the fall in rho per unit of easing
    conflict: str = ""  # why the constraints fail even without Kirchhoff's laws


def diagnose(model: Any, blocks: Sequence[Any]) -> Diagnosis:
    """Minimise rho on the exact equations, under all other constraints, and load that point."""
    with on_exact_physics(blocks), _elastic(model, blocks) as mismatches:
        problem = Problem(read_structure(model, as_matrices=False))
        options = default_options(blocks)
        answer = run_ipopt(problem, options | {"mu_strategy": "adaptive"}, tee=False)
        if answer.ending != Ending.optimal:
            answer = run_ipopt(problem, options, tee=False)
        if answer.ending != Ending.optimal:
            worst = [k for k in np.argsort(-answer.violations) if answer.violations[k] > 1e-6]
            names = listing((problem.constraints[k].name for k in worst), 4)
            conflict = f"these constraints cannot all hold: {names}" if worst else answer.message
            return Diagnosis(answer.ending, conflict=conflict)
        answer.load()
        mismatch = float(np.abs(read(mismatches)).max(initial=0.0))
        return Diagnosis(answer.ending, mismatch, _binding(answer, blocks))


def explain(diagnosis: Diagnosis, points: dict[str, Point], blocks: Sequence[Any]) -> str:
    """One line on the block that is furthest from feasible."""
    name, point = max(points.items(), key=lambda item: item[1].rho)
    block = next(block for block in blocks if block.name == name)
    shares = point.bus_residuals**2 / (point.residual @ point.residual)
    buses = [f"{point.case.buses.number[k]} ({shares[k]:.0%})" for k in np.argsort(-shares)[:3]]
    parts = [
        *_capacity(block, point),
        f"the least infeasible point has rho = {point.rho:.3g}, "
        f"most of it at bus {', '.join(buses)}",
    ]
    if diagnosis.limits:
        parts.append(f"the limits in the way are {listing(limit for limit, _ in diagnosis.limits)}")
    return f"no feasible point{f' for {name}' if len(points) > 1 else ''}: " + "; ".join(parts)


def _capacity(block: Any, point: Point) -> Iterator[str]:
    case = point.case
    if point.task != "opf" or case.injectors or len(case.dc_lines):
        return
    power, fixed = point.controls[: len(case.generators)], [p.fixed for p in block.gen_p.values()]
    island, count = case.islands.of_bus, len(case.islands)
    load = np.bincount(island[case.loads.bus], point.controls[control_slices(case).load_p], count)
    least, most = (
        np.bincount(island[case.generators.bus], np.where(fixed, power, end))
        for end in point.limits.bounds["gen_p"]
    )
    figures = zip(block.islands, *(a * case.base_mva for a in (load, least, most)), strict=True)
    for bus, demand, low, high in figures:
        where = f" in the island of bus {bus}" if count > 1 else ""
        if demand > high:
            yield (
                f"a shortfall of {demand - high:.1f} MW{where} before losses "
                f"(load {demand:.1f} MW, capacity {high:.1f} MW)"
            )
        elif demand < low:
            yield f"the least generation{where}, {low:.1f} MW, exceeds the load of {demand:.1f} MW"


@contextmanager
def _elastic(model: Any, blocks: Sequence[Any]) -> Iterator[list[Any]]:
    with ExitStack() as stack:
        for objective in active(model, pyo.Objective):
            stack.enter_context(switched(objective, False))
        name = unique_component_name(model, "least_infeasible")
        model.add_component(name, holder := pyo.Block())
        stack.callback(model.del_component, name)
        mismatches: list[Any] = []
        for k, block in enumerate(each for each in blocks if layout(each).task != "rpf"):
            stack.enter_context(switched(block.exact, False))
            holder.add_component(f"grid_{k}", relaxed := relaxed_equations(block))
            mismatches += relaxed.mismatch.values()
        holder.rho = pyo.Objective(expr=0.5 * _SCALE * total([m**2 for m in mismatches]))
        yield mismatches


def _binding(answer: Answer, blocks: Sequence[Any]) -> tuple[tuple[str, float], ...]:
    """Bounds, inequalities and users' equations whose easing would lower rho."""
    problem, found = answer.problem, []
    ours = {id(block.component(name)) for block in blocks for name in layout(block).components}
    for variable, dual in zip(problem.free, answer.bound_duals.tolist(), strict=True):
        end = variable.lb if dual > 0 else variable.ub
        if dual and end is not None and abs(variable.value - end) < 1e-4:
            found.append((variable, f" {'>=' if dual > 0 else '<='} {end:.4g}", abs(dual)))
    for constraint, dual in zip(problem.constraints, answer.duals.tolist(), strict=True):
        component = constraint.parent_component()
        physics = id(component) in ours or component.local_name == "kirchhoff"
        if not (constraint.equality and physics):
            found.append((constraint, "", abs(dual)))
    found.sort(key=lambda each: -each[2])
    floor = max(_NEGLIGIBLE * found[0][2], 1e-7) if found else 0.0
    return tuple((part.name + end, dual / _SCALE) for part, end, dual in found if dual > floor)
