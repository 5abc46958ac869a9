"""What an experiment returns, and the helpers with which the experiments report."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

COLOURS = {"RPF": "#f16913", "BIM": "#4292c6"}
# In p.u. This is below the rounding error of any voltage or rho, so it only stands in for zero.
_NEARLY_ZERO = 1e-30


class Claim(NamedTuple):
    """`holds` is None if the claim cannot be tested on this case. `measured` then says why."""

    claim: str
    measured: str
    holds: bool | None


class Finding(NamedTuple):
    """An experiment that has nothing to draw has no figure."""

    figure: Figure | None
    claims: list[Claim]


def untested(claim: str, reason: str) -> Claim:
    return Claim(claim, reason, None)


def skipped(reason: str, *claims: str) -> Finding:
    return Finding(None, [untested(claim, reason) for claim in claims])


def ratio(numerator: float, denominator: float) -> float:
    """The ratio of two errors, which is finite even if one of them is zero."""
    return float(max(numerator, _NEARLY_ZERO) / max(denominator, _NEARLY_ZERO))


def unsolved_note(values: np.ndarray) -> str:
    """Words that count the solves which a median leaves out. Their values are NaN."""
    count = int(np.isnan(values).sum())
    if count == 0:
        return ""
    return f" ({count} of {values.size} unsolved)"


def median_error(errors: np.ndarray) -> str:
    """Words for the median of the errors, in which NaN marks a solve without an answer."""
    if np.isnan(errors).all():
        return f"none of {errors.size} solved"
    return f"median error {np.nanmedian(errors):.1e} p.u.{unsolved_note(errors)}"


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def draw_boxes(ax: Any, values: np.ndarray, positions: np.ndarray, colour: str, label: str) -> None:
    """Draw a box plot of each column of `values`, on a logarithmic scale."""
    drawn = ax.boxplot(
        values,
        positions=positions,
        widths=0.32,
        patch_artist=True,
        flierprops={"marker": "x", "markersize": 2, "markeredgecolor": colour},
        medianprops={"color": "k"},
    )
    for box in drawn["boxes"]:
        box.set_facecolor(colour)
    drawn["boxes"][0].set_label(label)
    ax.set_yscale("log")
