"""What a case file has defined so far, and how much it may still compute."""

from dataclasses import dataclass, field
from typing import Any

from rpf_opt.formats.matpower.statements import ScriptError

MAX_NUMBERS = 100_000_000  # in all the values that a file computes, added up
MAX_OPERATIONS = 1_000_000  # plain rows of numbers do not count
SAVECASE = "run the file in MATPOWER and write the result with savecase"


class UnreadError(ScriptError):
    """A value cannot be worked out. That matters only if the case depends on it."""


@dataclass
class Scope:
    """Names, dotted for fields, with a 2-D array, a text, or the error that left them unknown."""

    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)  # of each row of a matrix
    numbers: int = 0
    operations: int = 0

    def spend(self, numbers: float) -> str:
        """Count one operation on so many numbers. Return the limit that it passes, if any."""
        self.numbers += int(min(numbers, MAX_NUMBERS + 1))
        self.operations += 1
        if self.numbers > MAX_NUMBERS:
            return f"computes more than the limit of {MAX_NUMBERS:,} numbers"
        if self.operations > MAX_OPERATIONS:
            return f"more than the limit of {MAX_OPERATIONS:,} operations"
        return ""

    def under(self, name: str) -> list[str]:
        """The name itself, if it is defined, and its fields."""
        return [key for key in self.values if key == name or key.startswith(f"{name}.")]
