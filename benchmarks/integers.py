"""A day's unit commitment with AC feasibility, beside its relaxation.

python benchmarks/integers.py [CASE] [HOURS]
"""

import sys
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo

import rpf_opt as rpf

STARTUP, NO_LOAD = 1, 6  # columns of gencost, for quadratic costs
LIMIT = 90  # seconds


def commitment(
    case: rpf.Case, hours: int, domain: Any = pyo.Binary, as_schedule: bool = False
) -> pyo.ConcreteModel:
    """A cyclic day. A unit that is off gives neither P nor Q, and saves its no-load cost."""
    m, gencost = pyo.ConcreteModel(), case.to_dict()["gencost"]
    m.hours, m.units = (
        pyo.RangeSet(0, hours - 1),
        pyo.Set(initialize=case.generators.number.tolist()),
    )
    m.on = pyo.Var(m.hours, m.units, within=domain, initialize=1)
    m.started = pyo.Var(m.hours, m.units, within=pyo.UnitInterval, initialize=0)
    loads = [0.75 + 0.25 * np.sin(2 * np.pi * t / hours) for t in m.hours]
    costs, outputs = (_add_schedule if as_schedule else _add_blocks)(m, case, loads)
    m.switching = pyo.ConstraintList()
    for (t, g), on in m.on.items():
        started = m.started[t, g]
        m.switching.add(started >= on - m.on[(t - 1) % hours, g])
        costs.append(gencost[g - 1, STARTUP] * started + gencost[g - 1, NO_LOAD] * (on - 1))
        for output in outputs[t, g]:
            m.switching.add(output >= output.lb * on)
            m.switching.add(output <= output.ub * on)
            output.bounds = min(output.lb, 0), max(output.ub, 0)
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def _add_blocks(m: Any, case: rpf.Case, loads: list[float]) -> tuple[list[Any], dict[Any, Any]]:
    m.hour = pyo.Block(m.hours)
    for t, load in enumerate(loads):
        m.hour[t].opf = rpf.OptimalPowerFlow(case.scale_loads(load), objective=False)
    outputs = {(t, g): (m.hour[t].opf.gen_p[g], m.hour[t].opf.gen_q[g]) for t, g in m.on}
    return [m.hour[t].opf.cost for t in m.hours], outputs


def _add_schedule(m: Any, case: rpf.Case, loads: list[float]) -> tuple[list[Any], dict[Any, Any]]:
    m.plan = rpf.Schedule(case, {"load_scale": loads}, objective=False)
    return [m.plan.cost], {key: (m.plan.gen_p[key], m.plan.gen_q[key]) for key in m.on}


def compare(case: rpf.Case, hours: int, as_schedule: bool) -> None:
    """Each time includes building the model."""
    runs = {"relaxation": (pyo.UnitInterval, None), "commitment": (pyo.Binary, None)}
    if not as_schedule:
        runs[f"commitment, stopped at {LIMIT} s"] = (pyo.Binary, LIMIT)
    seconds = []
    for title, (domain, limit) in runs.items():
        began = time.process_time()
        result = rpf.solve(m := commitment(case, hours, domain, as_schedule), time_limit=limit)
        if result.status != "solved":
            raise SystemExit(f"{title}: {result.message}")
        seconds.append(time.process_time() - began)
        periods = (result[t if as_schedule else m.hour[t]] for t in m.hours)
        worst = max(period.buses.residual_pu.max() for period in periods)
        print(
            f"  {title}: by {result.solver}, {result.objective:.0f} $ in {seconds[-1]:.1f} s, "
            f"{seconds[-1] / seconds[0]:.1f} times the relaxation's, "
            f"largest residual {worst:.0e} p.u.",
            flush=True,
        )


def main() -> None:
    name, hours = [*sys.argv[1:], *["case24_ieee_rts", "24"][len(sys.argv) - 1 :]]
    case = rpf.load_case(name)
    for as_schedule in (False, True):
        rpf.solve(commitment(case, 2, pyo.UnitInterval, as_schedule))  # a warm-up
        form = "a Schedule" if as_schedule else "OPF blocks"
        print(f"{int(hours) * len(case.generators)} binaries, on {form}")
        compare(case, int(hours), as_schedule)


if __name__ == "__main__":
    main()
