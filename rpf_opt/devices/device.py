"""What a schedule and the engine know of a device: three hooks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.tables.periods import Periods

CostTerms = Mapping[int, Sequence[Any]]  # by period, Pyomo expressions in $/h


class Restrictions:
    """The bounds that a device tightens during one solve. They are lifted when the solve ends.

    Attributes:
        assumption: What a restricted solve assumes, as words that can open a sentence. A failure
            under it does not prove the model infeasible.
        reviews: How many reviews have found something to restrict.
        exclusive: Pairs of variables of which only one may be above 0. If the restrictions are a
            guess at which one, naming the pairs lets `solve` search for a better choice.
        blur: In p.u. The solution under review is rough, and a smaller power in it may yet vanish.
        is_costly: A round takes long, so a review should restrict all that it may ever need to.
        notes: For the device itself, from one review to the next and to its report.
    """

    def __init__(self) -> None:
        self.assumption = ""
        self.reviews = 0
        self.blur = 0.0
        self.is_costly = False
        self.exclusive: list[tuple[Any, Any]] = []
        self.notes: dict[str, Any] = {}
        self._undo = ExitStack()

    def set_upper_bound(self, variable: Any, value: float) -> None:
        self._undo.callback(variable.setub, variable.upper)
        variable.setub(value)

    def lift(self) -> None:
        self._undo.close()


@dataclass(frozen=True, eq=False)
class Report:
    """What a device adds to a schedule's result. Each array has a row to a period.

    Attributes:
        columns: For the table `result.periods`, by their headings.
        generator_columns: For the table `result.generators`, with a column to a generator.
        values: Any other arrays that the result's tables need, by name. A rolling horizon hands
            the last row that it keeps to the next window.
        remarks: For the message of a solved schedule.
        obstacles: For the message of an infeasible one: what the device cannot do on any grid.
    """

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    generator_columns: dict[str, np.ndarray] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)


class Device(ABC):
    """Something that a schedule has beside its grid, such as batteries or ramp limits.

    A device keeps no reference to its schedule, so that a model can be cloned and pickled.
    """

    @abstractmethod
    def build(self, schedule: Any, table: Periods, hours: np.ndarray) -> CostTerms:
        """Add variables and rows to the schedule. Returns what they add to each period's cost."""

    def review(self, schedule: Any, restrictions: Restrictions) -> str:
        """Look at a round's solution, for what smooth rows cannot forbid.

        To ask for another round, tighten a bound through `restrictions`, and return what was wrong.
        """
        return ""

    def report(self, schedule: Any, restrictions: Restrictions, is_solved: bool) -> Report:
        """The model stands at the solution, or else at the least infeasible point."""
        return Report()


def carry_over(schedule: Any, rows: Iterable[Any]) -> None:
    """Note the rows that tie a rolling window to the decisions of the windows before it."""
    schedule._rpf_carried_over += rows


def status_of(schedule: Any, period: int, generator: int) -> Any:
    """The variable that says whether a generator runs, or 1 for one that always does."""
    return schedule._rpf_statuses.get((period, generator), 1.0)


class AttachedDevice(NamedTuple):
    """A device with what it has added to its schedule."""

    device: Device
    free_variables: int
    constraints: list[str]  # the components' names


def devices_of(schedule: Any) -> list[AttachedDevice]:
    return schedule._rpf_devices
