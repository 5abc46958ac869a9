"""If there is no secure point: which outages are in the way, and which cannot be secured at all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.solving.outages.instances import Joint
from rpf_opt.solving.outages.securing import Securing
from rpf_opt.solving.point import Point, take_point
from rpf_opt.solving.tolerances import default_options

_MOST_ROUNDS = 100
_MISS = 1e-5  # p.u.: by which an outage that cannot be secured exceeds a limit, at least
_EASING = {"tol": 1e-7, "max_iter": 300, "mu_init": 1e-2}
_LARGE = 12_000  # variables of the outages; beyond that, more are tried only one at a time
_FIRST = 4  # outages, with which so large a model starts
Named = dict[Securing, list[int]]  # outages by position


class Insecurity:
    alone: Named  # those that miss their limits even when no other outage counts
    nearest: dict[str, Point]  # where the sum of the misses is least

    def __init__(self, secured: Sequence[Securing], blocks: list[Any]) -> None:
        self._secured, self._blocks = secured, blocks

    def find(self, model: Any, tee: bool) -> Named:
        """The outages that miss their limits at the nearest point."""
        self._options = default_options(self._blocks) | _EASING
        try:
            self._joint = Joint(model, [each.instances for each in self._secured], tee)
        except InputError:  # the model has something that only the other solver takes
            return {}
        if not (misses := self._ease_together()):
            return {}
        self.nearest = {block.name: take_point(block) for block in self._blocks}
        missed = {}
        for each, own in zip(self._secured, misses, strict=True):
            each.screen(explains=True)
            missed[each] = np.array(each.instances.lost, dtype=np.int64)[own > _MISS].tolist()
        suspects = {each: each.violated() for each in self._secured}
        self.alone = {each: self._unsecurable(each, suspects[each]) for each in self._secured}
        return {each: lost for each, lost in missed.items() if lost}

    def _ease_together(self) -> list[np.ndarray]:
        """By how much each outage in use misses. Empty, if none does or the solver fails."""
        groups, misses = [each.instances for each in self._secured], list[np.ndarray]()
        if is_large := sum(each.values.size for each in groups) > _LARGE:
            for each in groups:
                each.use(each.lost[:_FIRST], each.unsolvable[:_FIRST].tolist())
        for number in range(_MOST_ROUNDS):
            is_large |= sum(each.values.size for each in groups) > _LARGE
            if is_large and _any_miss(misses):
                break
            if number or not is_large:
                sizes = [each.used.sum() for each in groups]
                added = [each.add_violated(False, only_new=True) for each in self._secured]
                if number and not any(added) and sizes == [each.used.sum() for each in groups]:
                    break
            if not (misses := self._joint.ease(self._options) or []):
                break
        return misses if _any_miss(misses) else []

    def _unsecurable(self, securing: Securing, suspects: dict[int, bool]) -> list[int]:
        """The point that secures one suspect clears every other that passes there."""
        table, instances, found = securing.table, securing.instances, []
        for each in self._secured:
            each.instances.use([])
        while suspects:
            lost = next(iter(suspects))
            instances.use([lost], [suspects.pop(lost)])
            instances.used[:] = True
            misses = self._joint.ease(self._options)
            if misses is None or _any_miss(misses):
                found.append(lost)
            if misses is not None and suspects:
                securing.screen(among=suspects)
                suspects = {k: suspects[k] for k in securing.violated()}
        securing.table = table
        return found


def _any_miss(misses: list[np.ndarray]) -> bool:
    return any((own > _MISS).any() for own in misses)
