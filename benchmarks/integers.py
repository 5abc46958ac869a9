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


def commitment(case: rpf.Case, hours: int, domain: Any = pyo.Binary) -> pyo.ConcreteModel:
    """A cyclic day. A unit that is off gives neither P nor Q, and saves its no-load cost."""
    m, gencost = pyo.ConcreteModel(), case.to_dict()["gencost"]
    m.hours, m.units = (
        pyo.RangeSet(0, hours - 1),
        pyo.Set(initialize=case.generators.number.tolist()),
    )
    m.on = pyo.Var(m.hours, m.units, within=domain, initialize=1)
    m.started = pyo.Var(m.hours, m.units, within=pyo.UnitInterval, initialize=0)
    m.hour, m.switching, costs = pyo.Block(m.hours), pyo.ConstraintList(), []
    for t in m.hours:
        load = case.scale_loads(0.75 + 0.25 * np.sin(2 * np.pi * t / hours))
        m.hour[t].opf = opf = rpf.OptimalPowerFlow(load, objective=False)
        costs.append(opf.cost)
        for g in m.units:
            on, started = m.on[t, g], m.started[t, g]
            m.switching.add(started >= on - m.on[(t - 1) % hours, g])
            costs.append(gencost[g - 1, STARTUP] * started + gencost[g - 1, NO_LOAD] * (on - 1))
            for output in (opf.gen_p[g], opf.gen_q[g]):
                m.switching.add(output >= output.lb * on)
                m.switching.add(output <= output.ub * on)
                output.bounds = min(output.lb, 0), max(output.ub, 0)
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def main() -> None:
    name, hours = [*sys.argv[1:], *["case24_ieee_rts", "24"][len(sys.argv) - 1 :]]
    case, seconds = rpf.load_case(name), []
    runs = {
        "relaxation": (pyo.UnitInterval, None),
        f"commitment, stopped at {LIMIT} s": (pyo.Binary, LIMIT),
        "commitment": (pyo.Binary, None),
    }
    for title, (domain, limit) in runs.items():
        began = time.process_time()
        result = rpf.solve(m := commitment(case, int(hours), domain), time_limit=limit)
        if result.status != "solved":
            raise SystemExit(f"{title}: {result.message}")
        seconds.append(time.process_time() - began)
        worst = max(result[m.hour[t]].buses.residual_pu.max() for t in m.hours)
        print(
            f"{title}: {result.status} by {result.solver}, {result.objective:.0f} $ in "
            f"{seconds[-1]:.1f} s, largest residual {worst:.0e} p.u."
        )
    print(f"{len(m.on)} binaries, {seconds[-1] / seconds[0]:.1f} times the relaxation's time")


if __name__ == "__main__":
    main()
