"""Making and titling axes, which all the plots share."""

from matplotlib.axes import Axes

from rpf_opt.errors import InputError
from rpf_opt.results.result import Result
from rpf_opt.results.schedule import ScheduleResult

# Up to this many buses, each is drawn large enough to show its number. More would overlap.
MAX_LABELLED_BUSES = 40


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def require_one_period(result: Result) -> None:
    if isinstance(result, ScheduleResult):
        raise InputError("this plot shows one period; give result[t], or use plots.schedule")


def set_title(ax: Axes, result: Result, subject: str = "", solution: str = "point") -> None:
    """Title the plot "`subject` of the case", and say so if the result is not a valid solution."""
    title = f"{subject} of {result.case.name}" if subject else result.case.name
    if result.check is not None and not result.check.ok:
        title += ": check failed"
    elif result.status != "solved":
        title += f": least infeasible {solution}"
    ax.set_title(title, parse_math=False)
