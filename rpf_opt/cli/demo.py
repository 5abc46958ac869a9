"""`demo`: the shipped nine-bus surrogate beside the exact equations."""

from argparse import Namespace
from typing import Any

import rpf_opt as rpf
from rpf_opt.cli import running

_TASKS = (
    ("pf", "power flow", "PowerFlow", "slack_mw"),
    ("qss", "quasi-steady state", "QuasiSteadyState", "frequency_pu"),
    ("opf", "AC-OPF", "OptimalPowerFlow", "cost"),
)


def run(args: Namespace) -> int:
    case, surrogate = rpf.load_case("case9"), rpf.load_surrogate("case9")
    lines = [
        f"{case}\n{surrogate}, embedded through OMLT\n",
        f"{'task':<20}{'figure':<14}{'surrogate':>14}{'exact':>14}{'vm error, p.u.':>16}  check",
    ]
    results, passed = {}, True
    for key, title, block, figure in _TASKS:
        learned, exact = (
            rpf.solve(getattr(rpf, block)(case, surrogate=s)) for s in (surrogate, None)
        )
        results[key] = learned, exact
        check = learned.check
        ok = check is not None and check.ok and exact.status == "solved"
        if check is not None and ok:
            values = "".join(f"{getattr(result, figure):>14.6f}" for result in (learned, exact))
            lines.append(f"{title:<20}{figure:<14}{values}{check.max_vm_error_pu:>16.1e}  ok")
        else:
            lines.append(f"{title:<20}FAILED: {learned!r}, {exact!r}")
        passed &= ok

    def content() -> dict[str, Any]:
        return {
            key: {"surrogate": learned.to_dict(), "exact": exact.to_dict()}
            for key, (learned, exact) in results.items()
        }

    running.show(args, content, "\n".join([*lines, f"\nsolver: {exact.solver}"]))
    return 0 if passed else 1
