"""The variables that a case file has defined so far, and the limits on its computation."""

from dataclasses import dataclass, field
from typing import Any

from rpf_opt.formats.matpower.statements import ScriptError

# These limits keep a faulty or hostile file from taking all the time or memory. Higher ones would
# admit files that compute more.
MAX_NUMBERS = 100_000_000  # in all the values that a file computes, added up; 800 MB as floats
MAX_OPERATIONS = 1_000_000  # plain rows of numbers do not count
SEARCH_COST = 100  # a search through the variables counts as this many numbers for each one
SAVECASE_ADVICE = "run the file in MATPOWER and write the result with savecase"


class EvaluationError(ScriptError):
    """A value cannot be evaluated. That is an error only if the case depends on the value."""


@dataclass
class Scope:
    """The variables by name, such as `mpc.bus`, and the work done so far.

    A value is a 2-D array, a text, or the `EvaluationError` that left it unknown.
    """

    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)  # each matrix row's line number
    numbers: int = 0
    operations: int = 0

    def charge(self, numbers: float) -> str:
        """Count one operation on this many numbers. Return a message if a limit is exceeded."""
        self.numbers += int(min(numbers, MAX_NUMBERS + 1))
        self.operations += 1
        if self.numbers > MAX_NUMBERS:
            return f"the file computes more than the limit of {MAX_NUMBERS:,} numbers"
        if self.operations > MAX_OPERATIONS:
            return f"the file takes more than the limit of {MAX_OPERATIONS:,} operations"
        return ""

    def names_under(self, name: str) -> list[str]:
        """Return the name itself, if it is defined, and the names of its fields."""
        return [key for key in self.values if key == name or key.startswith(f"{name}.")]
