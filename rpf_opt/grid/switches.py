"""What is switched off after an outage, as numbers that the equations read."""

from typing import NamedTuple

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.limits import NO_ROOM


class GeneratorSwitches(NamedTuple):
    """What each generator gives after an outage. The generator is each array's last index.

    Attributes:
        runs: 1 if it gives its active power and its share of the slack, and 0 if it is off.
        droops: 1 if its reactive power follows its voltage, and 0 if it holds no voltage.
        held_q: The reactive power of one that does not droop, in p.u.
    """

    runs: np.ndarray
    droops: np.ndarray
    held_q: np.ndarray

    def at(self, index: np.ndarray | list[int] | int) -> "GeneratorSwitches":
        """Index each array along its first axis."""
        return GeneratorSwitches(*(each[index] for each in self))


def all_running(case: Case, *shape: int) -> GeneratorSwitches:
    """The switches of generators that all run and droop. `shape` gives the leading axes."""
    ones = np.ones((*shape, len(case.generators)))
    return GeneratorSwitches(runs=ones, droops=ones.copy(), held_q=np.zeros(ones.shape))


def generator_switches(
    case: Case, is_off: np.ndarray, q_min: np.ndarray, q_max: np.ndarray
) -> GeneratorSwitches:
    """The switches for rows of generators that are off, and of their reactive limits.

    A generator whose limits are equal keeps that reactive power. With a droop, it would pin its
    bus's voltage instead. The equations need a source of each kind in every island, so an island in
    which none would be left keeps them all.
    """
    in_island = np.eye(len(case.islands))[case.islands.of_bus[case.generators.bus]]

    def or_all_of_an_island(marked: np.ndarray) -> np.ndarray:
        return marked | ((marked @ in_island == 0) @ in_island.T > 0)

    runs = or_all_of_an_island(~is_off)
    droops = or_all_of_an_island(~is_off & ~np.isclose(q_min, q_max, rtol=0, atol=NO_ROOM))
    return GeneratorSwitches(1.0 * runs, 1.0 * droops, np.where(droops | is_off, 0.0, q_max))


def switch_values(generators: GeneratorSwitches, closed_ends: np.ndarray) -> np.ndarray:
    """Lay out all the switches, with a row to an outage.

    `closed_ends` is indexed by outage, by the from end or the to end, and by branch.
    """
    return np.hstack([*generators, closed_ends[:, 0], closed_ends[:, 1]])


def intact_switch_values(case: Case, count: int = 1) -> np.ndarray:
    """The same layout for `count` rows in which nothing is switched off."""
    return switch_values(all_running(case, count), np.ones((count, 2, len(case.branches))))
