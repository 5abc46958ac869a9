"""What the pictures share."""

from matplotlib.axes import Axes

from rpf_opt.errors import InputError
from rpf_opt.results.result import Result
from rpf_opt.results.schedule import ScheduleResult

LABELLED = 40  # buses, up to which each shows its number


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def require_one_period(result: Result) -> None:
    if isinstance(result, ScheduleResult):
        raise InputError("this picture shows one period; give result[t], or use plots.schedule")


def titled(ax: Axes, result: Result, drawn: str = "", shown: str = "point") -> Axes:
    note = "" if result.status == "solved" else f": least infeasible {shown}"
    if result.check is not None and not result.check.ok:
        note = ": check failed"
    name = f"{drawn} of {result.case.name}" if drawn else result.case.name
    ax.set_title(name + note, parse_math=False)
    return ax
