"""What an experiment returns."""

from typing import Any, NamedTuple

from matplotlib.figure import Figure

COLOURS = {"RPF": "#f16913", "BIM": "#4292c6"}


class Claim(NamedTuple):
    claim: str
    measured: str
    holds: bool


Finding = tuple[Figure, list[Claim]]


def canvas(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)
