"""The `demo` command, which compares the shipped surrogates with the exact equations."""

import time
from argparse import Namespace
from dataclasses import asdict
from typing import Any, NamedTuple

import rpf_opt as rpf
from rpf_opt.cli import output, status
from rpf_opt.results.result import is_solution
from rpf_opt.studies.scenarios import TASKS

# Each task's title, and the figure of its result that is compared.
_COMPARED = {
    "pf": ("power flow", "slack_mw"),
    "qss": ("quasi-steady state", "frequency_pu"),
    "opf": ("AC-OPF", "cost"),
}
_NEXT_COMMAND = "rpf-opt schedule feeder --periods feeder_week --surrogate feeder --plot week.png"


class _Comparison(NamedTuple):
    lines: list[str]  # to print
    content: dict[str, Any]  # the same, for --json
    passed: bool


def run(args: Namespace) -> int:
    tasks = _compare_tasks()
    week = _compare_week()
    solver = tasks.content["opf"]["exact"]["solver"]
    footer = f"\nsolver: {solver}\nnext: {_NEXT_COMMAND}"
    text = "\n".join([*tasks.lines, *week.lines, footer])
    output.show(args, tasks.content | {"schedule": week.content}, text)
    return 0 if tasks.passed and week.passed else 1


def _compare_tasks() -> _Comparison:
    """Solve three tasks on nine buses, through OMLT and on the exact equations."""
    case = rpf.load_case("case9")
    surrogate = rpf.load_surrogate("case9")
    lines = [
        f"{case}\n{surrogate}, embedded through OMLT\n",
        f"{'task':<20}{'figure':<14}{'surrogate':>14}{'exact':>14}{'vm error, p.u.':>16}  check",
    ]
    content = {}
    passed = True
    for task, (title, figure) in _COMPARED.items():
        learned = rpf.solve(TASKS[task](case, surrogate=surrogate), omlt=True)
        exact = rpf.solve(TASKS[task](case))
        content[task] = {"surrogate": learned.to_dict(), "exact": exact.to_dict()}
        check = learned.check
        if check is not None and check.ok and exact.status == "solved":
            values = "".join(f"{getattr(result, figure):>14.6f}" for result in (learned, exact))
            lines.append(f"{title:<20}{figure:<14}{values}{check.max_vm_error_pu:>16.1e}  ok")
        else:
            lines.append(f"{title:<20}FAILED: {learned!r}, {exact!r}")
            passed = False
    return _Comparison(lines, content, passed)


def _compare_week() -> _Comparison:
    """Schedule the feeder's week, with the surrogate and without it."""
    surrogate = rpf.load_surrogate("feeder")
    case = surrogate.case
    lines = [
        f"\n{case}\n{surrogate}, evaluated as matrices",
        f"a week of hours with {len(case.injectors)} batteries\n",
        f"{'schedule':<20}{'cost, $':>14}{'seconds':>14}  check",
    ]
    content = {}
    passed = True
    for physics, network in (("surrogate", surrogate), ("exact", None)):
        start = time.perf_counter()
        with status.doing(f"solving the feeder's week: {physics}"):
            result = rpf.solve(rpf.Schedule(case, "feeder_week", surrogate=network))
        seconds = time.perf_counter() - start
        figures = {name: getattr(result, name) for name in ("status", "message", "solver", "cost")}
        check = None if result.check is None else asdict(result.check)
        content[physics] = figures | {"seconds": seconds, "check": check}
        if is_solution(result):
            note = "  ok: the exact power flow meets every limit" if check else ""
            lines.append(f"{physics:<20}{result.cost:>14.3f}{seconds:>14.1f}{note}")
        else:
            lines.append(f"{physics:<20}FAILED: {result!r}")
            passed = False
    return _Comparison(lines, content, passed)
