"""The two ways in which a solver can see the copies of a grid, and the choice between them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpf_opt.solving.engine.settings import Settings

METHODS = ("auto", "reduced", "full")

# A reduced step costs about the cube of a period's variables, and a full-space one about as much
# as its buses. These are the ratios of the two up to which the reduced space is the quicker, when
# PIQP takes the steps and when IPOPT does. The studies of benchmarks/schedules.py lie either side.
_BREAK_EVEN_BY_QP = 15_000
_BREAK_EVEN_BY_IPOPT = 300
# With at most this many buses in all periods together, the full space is quick anyway.
_FEW_BUSES = 400
# With more buses and variables than this in all periods together, a solve in the full space takes
# seconds, and it pays to plan it so that it need not be repeated.
_COSTLY_SIZE = 20_000


@dataclass(frozen=True)
class Method(ABC):
    """A method never changes. To change how its copies are seen, a grid is given another.

    Attributes:
        screens_ratings: A copy in the full space gets only the ratings that are nearly reached.
        limits_give_way: It serves a diagnosis, in which each copy's limits may be exceeded.
        is_costly: The periods have so many decisions that their solve is planned in stages.
    """

    screens_ratings: bool = False
    limits_give_way: bool = False
    is_costly: bool = False

    @abstractmethod
    def copies_in_full_space(self, has_all_equations: np.ndarray) -> np.ndarray:
        """Which copies give the solver their equations."""

    @property
    @abstractmethod
    def starts_from_power_flows(self) -> bool:
        """Whether the copies are solved before the first round, to see which limits are near."""

    def in_full_space(self) -> "FullSpace":
        return FullSpace(self.screens_ratings, self.limits_give_way, self.is_costly)

    def in_reduced_space(self) -> "ReducedSpace":
        return ReducedSpace(self.screens_ratings, self.limits_give_way)


class FullSpace(Method):
    """The solver gets each copy's variables and equations, and finds the voltages itself."""

    def copies_in_full_space(self, has_all_equations: np.ndarray) -> np.ndarray:
        return np.ones_like(has_all_equations)

    @property
    def starts_from_power_flows(self) -> bool:
        return self.screens_ratings or self.limits_give_way


class ReducedSpace(Method):
    """The solver gets only the decisions. Power flows give the rest, with its sensitivities.

    A copy whose equations a user has edited has no such power flow, so it stays in the full space.
    """

    def copies_in_full_space(self, has_all_equations: np.ndarray) -> np.ndarray:
        return ~has_all_equations

    @property
    def starts_from_power_flows(self) -> bool:
        return True


class Size(NamedTuple):
    """What the choice of a method depends on.

    Attributes:
        variables: Those of one intact copy in the reduced space: decisions, and devices' own.
        are_outages: They are the outages of a block or of a schedule, and not its periods.
        in_a_secure_schedule: They are the periods or the outages of a schedule with outages.
        steps_are_qps: The users' constraints are linear, and the model has no plain block.
    """

    buses: int
    periods: int
    variables: float
    are_outages: bool = False
    in_a_secure_schedule: bool = False
    has_surrogate: bool = False
    steps_are_qps: bool = False


def choose_method(copies: Size, settings: Settings) -> Method:
    """The user's method, or for "auto" the one that is the quicker at this size."""
    if copies.are_outages:
        is_large = True
        # One period's outages are few enough for the full space, unless it decides little.
        has_few_variables = copies.variables**3 <= copies.buses * _BREAK_EVEN_BY_IPOPT
        is_quicker = has_few_variables or copies.in_a_secure_schedule
        is_quicker = is_quicker and settings.may_reduce_outages
    elif settings.method == "full":
        return FullSpace()
    else:
        is_large = copies.in_a_secure_schedule or copies.buses * copies.periods > _FEW_BUSES
        is_large = is_large and settings.takes_arrays and not settings.has_integers
        break_even = _BREAK_EVEN_BY_QP if copies.steps_are_qps else _BREAK_EVEN_BY_IPOPT
        has_few_variables = copies.variables**3 <= copies.buses * break_even
        # Through Pyomo, writing out every period's equations costs more than any step.
        steps_are_cheap = (
            has_few_variables or copies.in_a_secure_schedule or not settings.takes_arrays
        )
        is_quicker = (is_large or copies.has_surrogate) and steps_are_cheap
    if is_quicker or settings.method == "reduced":
        return ReducedSpace(screens_ratings=is_large)
    size = (copies.buses + copies.variables) * copies.periods
    is_costly = is_large and not copies.are_outages and size > _COSTLY_SIZE
    return FullSpace(screens_ratings=is_large, is_costly=is_costly)
