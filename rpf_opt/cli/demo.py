"""`demo`: shipped surrogates beside the exact equations, on nine buses and a feeder's week."""

import time
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import rpf_opt as rpf
from rpf_opt.cli import running, status
from rpf_opt.results.result import is_solution

_TASKS = (
    ("pf", "power flow", "PowerFlow", "slack_mw"),
    ("qss", "quasi-steady state", "QuasiSteadyState", "frequency_pu"),
    ("opf", "AC-OPF", "OptimalPowerFlow", "cost"),
)
_COMMAND = "rpf-opt schedule feeder --periods feeder_week --surrogate feeder --plot week.png"


def run(args: Namespace) -> int:
    case, surrogate = rpf.load_case("case9"), rpf.load_surrogate("case9")
    lines = [
        f"{case}\n{surrogate}, embedded through OMLT\n",
        f"{'task':<20}{'figure':<14}{'surrogate':>14}{'exact':>14}{'vm error, p.u.':>16}  check",
    ]
    results, passed = {}, True
    for key, title, block, figure in _TASKS:
        learned = rpf.solve(getattr(rpf, block)(case, surrogate=surrogate), omlt=True)
        exact = rpf.solve(getattr(rpf, block)(case))
        results[key] = learned, exact
        check = learned.check
        ok = check is not None and check.ok and exact.status == "solved"
        if check is not None and ok:
            values = "".join(f"{getattr(result, figure):>14.6f}" for result in (learned, exact))
            lines.append(f"{title:<20}{figure:<14}{values}{check.max_vm_error_pu:>16.1e}  ok")
        else:
            lines.append(f"{title:<20}FAILED: {learned!r}, {exact!r}")
        passed &= ok
    week_lines, week, week_passed = _week()

    def content() -> dict[str, Any]:
        tasks = {
            key: {"surrogate": learned.to_dict(), "exact": exact.to_dict()}
            for key, (learned, exact) in results.items()
        }
        return tasks | {"schedule": week}

    footer = f"\nsolver: {exact.solver}\nnext: {_COMMAND}"
    running.show(args, content, "\n".join([*lines, *week_lines, footer]))
    return 0 if passed and week_passed else 1


def _week() -> tuple[list[str], dict[str, Any], bool]:
    """The lines to print, the same for JSON, and whether both solves succeeded."""
    surrogate = rpf.load_surrogate("feeder")
    case, content, passed = surrogate.case, {}, True
    lines = [
        f"\n{case}\n{surrogate}, evaluated as matrices",
        f"a week of hours with {len(case.injectors)} batteries\n",
        f"{'schedule':<20}{'cost, $':>14}{'seconds':>14}  check",
    ]
    for physics, network in (("surrogate", surrogate), ("exact", None)):
        start = time.perf_counter()
        with status.doing(f"solving the feeder's week: {physics}"):
            result = rpf.solve(rpf.Schedule(case, "feeder_week", surrogate=network))
        seconds = time.perf_counter() - start
        figures = {name: getattr(result, name) for name in ("status", "message", "solver", "cost")}
        check = result.check and asdict(result.check)
        content[physics] = figures | {"seconds": seconds, "check": check}
        if is_solution(result):
            note = "  ok: the exact power flow meets every limit" if check else ""
            lines.append(f"{physics:<20}{result.cost:>14.3f}{seconds:>14.1f}{note}")
        else:
            lines.append(f"{physics:<20}FAILED: {result!r}")
            passed = False
    return lines, content, passed
