"""The verdict of the exact equations on a surrogate's answer."""

from dataclasses import dataclass, field

from rpf_opt.errors import listing
from rpf_opt.results.text import without_noise


@dataclass(frozen=True)
class Check:
    """The exact power flow at the returned controls, after a slack has closed the balance.

    The numbers are None if it has no solution. `at_edge` names the controls on or beyond the edge
    of the training range, and `message` says why `ok` is false. The last three are the largest
    errors in a generator's reactive power and in a branch's flows. They do not enter `ok`.
    """

    ok: bool
    slack_mw: float | None
    max_vm_error_pu: float | None
    max_violation_pu: float | None
    at_edge: list[str] = field(default_factory=list)
    message: str = ""
    max_q_error_mvar: float | None = None
    max_flow_error_mw: float | None = None
    max_flow_error_mvar: float | None = None


def combined(checks: dict[str, Check]) -> Check:
    """The worst of each figure."""
    if len(checks) == 1:
        return next(iter(checks.values()))

    def worst(name: str) -> float | None:
        figures = [getattr(check, name) for check in checks.values()]
        return None if None in figures else max(figures, key=abs)

    ok = all(check.ok for check in checks.values())
    telling = {name: check.message for name, check in checks.items() if check.ok == ok}
    return Check(
        ok,
        worst("slack_mw"),
        worst("max_vm_error_pu"),
        worst("max_violation_pu"),
        [f"{name}.{control}" for name, check in checks.items() for control in check.at_edge],
        listing((f"{name}: {message}" for name, message in telling.items() if message), 2),
        worst("max_q_error_mvar"),
        worst("max_flow_error_mw"),
        worst("max_flow_error_mvar"),
    )


def figures_of(check: Check) -> str:
    if check.slack_mw is None:
        return ""
    sizes = [check.slack_mw, check.max_vm_error_pu, check.max_violation_pu, check.max_q_error_mvar]
    sizes += [check.max_flow_error_mw, check.max_flow_error_mvar]
    return (
        " (slack {:.2g} MW, vm error {:.2g} p.u., violation {:.2g} p.u., Q error {:.2g} Mvar, "
        "flow error {:.2g} MW and {:.2g} Mvar)"
    ).format(*(without_noise("", size or 0.0) for size in sizes))
