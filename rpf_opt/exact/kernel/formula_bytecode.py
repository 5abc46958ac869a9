"""The instructions that evaluate a formula for each element, and add its outputs to sums."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rpf_opt.exact.kernel.lu_bytecode import instructions
from rpf_opt.exact.kernel.simd import CODE
from rpf_opt.exact.system import Part
from rpf_opt.grid.formula import BINARY, Formula
from rpf_opt.grid.terms import Term

# A temporary operation code for "subtract from the target". `finish_sums` replaces it.
_DEDUCT = len(CODE)
# For each operation that changes a sum, the one that starts a sum with the same term.
_AS_FIRST_TERM = {
    CODE["accumulate"]: CODE["copy"],
    _DEDUCT: CODE["neg"],
    CODE["add_product"]: CODE["mul"],
    CODE["subtract_product"]: CODE["negated_product"],
    CODE["add_scaled"]: CODE["scale"],
}

Slots = np.ndarray | int  # one for each element, or the same for all
Instruction = tuple[int, Slots, Slots, Slots]


class Sums(NamedTuple):
    """For each element, output `outputs[k]` is added to `targets[:, k]`, or taken from it."""

    outputs: np.ndarray
    targets: np.ndarray  # an output with a target of -1 is dropped
    negative: np.ndarray


def register_count(formula: Formula) -> int:
    return formula.arguments + len(formula.constants) + len(formula.steps)


def element_instructions(
    formula: Formula, part: Part | Term, sums: Sums, registers: int, constants: list[float]
) -> np.ndarray:
    """Repeat the formula's instructions for each element, and add its numbers to `constants`.

    They work in the slots from `registers` on. The last column marks the terms of the `sums`.
    """
    translation = _Translation(formula, part, registers, constants)
    rows = translation.of(sums)
    routine = np.zeros((len(sums.targets), len(rows), 5), dtype=np.int32)
    for k, row in enumerate(rows):
        for field, content in enumerate(row):
            routine[:, k, field] = content
    routine[:, len(rows) - len(sums.outputs) :, 4] = 1
    return routine[routine[:, :, 1] >= 0]


def finish_sums(marked: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Let the first term of each sum overwrite it, and clear the sums that have no term."""
    routine, terms = marked[:, :4].astype(np.uint32), np.flatnonzero(marked[:, 4])
    as_first_term = np.zeros(_DEDUCT + 1, dtype=np.uint32)
    as_first_term[list(_AS_FIRST_TERM)] = list(_AS_FIRST_TERM.values())
    written, first = np.unique(routine[terms, 1], return_index=True)
    routine[terms[first], 0] = as_first_term[routine[terms[first], 0]]
    deductions = routine[routine[:, 0] == _DEDUCT]
    routine[routine[:, 0] == _DEDUCT] = instructions(CODE["sub"], *deductions[:, [1, 1, 2]].T)
    clear = instructions(CODE["constant"], sums[~np.isin(sums, written)], 0, 0)
    return np.vstack([routine, clear])


class _Translation:
    """Finds a formula's instructions from the last to the first, so that none is left unread.

    A value is known by its number in the formula. The machine's time goes by its instructions, so a
    product is added to a sum in the instruction that computes it, wherever that is possible.
    """

    def __init__(
        self, formula: Formula, part: Part | Term, registers: int, constants: list[float]
    ) -> None:
        self._formula, self._registers, self._constants = formula, registers, constants
        self._slots: dict[int, Slots] = dict(enumerate(part.inputs.T))
        numbers = [*part.parameters.T, *(np.array([each]) for each in formula.constants)]
        self._given = dict(enumerate(numbers, start=len(self._slots)))
        self._steps = dict(enumerate(formula.steps, start=len(self._slots) + len(numbers)))
        self._needed: set[int] = set()
        self._places_of_numbers: dict[tuple[int, bool], np.ndarray] = {}

    def of(self, sums: Sums) -> list[Instruction]:
        """The instructions in their order. The last ones are the terms, one for each output."""
        outputs = [self._formula.outputs[k] for k in sums.outputs]
        readers = self._count_readers(outputs)
        terms = zip(outputs, sums.targets.T, sums.negative.tolist(), strict=True)
        rows = [self._term(*each) for each in terms]
        for value in reversed(self._steps):
            if value in self._needed:
                rows.append(self._sum_in_place(value, readers) or self._step(value))
        for value in self._needed & self._given.keys():
            rows.append((CODE["constant"], self._slot(value), self._number(value), 0))
        return rows[::-1]

    def _count_readers(self, outputs: list[int]) -> Counter[int]:
        readers = Counter(outputs)
        for value, (name, a, b) in reversed(self._steps.items()):
            if readers[value]:
                readers.update((a, b) if name in BINARY else (a,))
        return readers

    def _term(self, value: int, target: Slots, is_negative: bool) -> Instruction:
        """The instruction that adds the value to the target, or takes it from the target."""
        while self._name(value) == "neg":
            value, is_negative = self._steps[value][1], not is_negative
        if self._name(value) != "mul":
            return _DEDUCT if is_negative else CODE["accumulate"], target, self._slot(value), 0
        a, b = self._factors(value)
        if b in self._given:
            return CODE["add_scaled"], target, self._slot(a), self._number(b, is_negative)
        code = CODE["subtract_product" if is_negative else "add_product"]
        return code, target, self._slot(a), self._slot(b)

    def _sum_in_place(self, value: int, readers: Counter[int]) -> Instruction | None:
        """If nothing else reads a sum's operands, one goes to its slot and a product is added."""
        name, first, product = self._steps[value]
        if name == "add" and self._name(product) != "mul":
            first, product = product, first
        is_such_a_sum = name in ("add", "sub") and self._name(product) == "mul"
        if not (is_such_a_sum and first in self._steps and readers[first] == readers[product] == 1):
            return None
        self._slots[first] = self._slot(value)
        return self._term(product, self._slot(first), name == "sub")

    def _step(self, value: int) -> Instruction:
        name, a, b = self._steps[value]
        if name == "mul":
            a, b = self._factors(value)
            if b in self._given:
                return CODE["scale"], self._slot(value), self._slot(a), self._number(b)
        return CODE[name], self._slot(value), self._slot(a), self._slot(b if name in BINARY else a)

    def _name(self, value: int) -> str:
        return self._steps[value][0] if value in self._steps else ""

    def _factors(self, product: int) -> tuple[int, int]:
        """A factor that is a given number comes second."""
        _, a, b = self._steps[product]
        return (b, a) if a in self._given else (a, b)

    def _slot(self, value: int) -> Slots:
        """Where the value is kept. Asking for that makes the value needed."""
        self._needed.add(value)
        return self._slots.get(value, self._registers + value)

    def _number(self, value: int, is_negated: bool = False) -> np.ndarray:
        """The places of a given number among the constants, for each element."""
        if (value, is_negated) not in self._places_of_numbers:
            numbers, first = self._given[value], len(self._constants)
            self._constants.extend((-numbers if is_negated else numbers).tolist())
            self._places_of_numbers[value, is_negated] = first + np.arange(len(numbers))
        return self._places_of_numbers[value, is_negated]
