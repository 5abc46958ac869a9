"""What the pictures share."""

from matplotlib.axes import Axes

from rpf_opt.solving.result import Result

LABELLED = 40  # buses, up to which each shows its number


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def titled(ax: Axes, result: Result) -> Axes:
    note = "" if result.status == "solved" else ": least infeasible point"
    if result.check is not None and not result.check.ok:
        note = ": check failed"
    ax.set_title(result.case.name + note, parse_math=False)
    return ax
