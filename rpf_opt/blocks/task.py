"""What a kind of block needs of `solve`. No other code knows the tasks by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class SlackVariable(NamedTuple):
    """The block's component that closes each island's balance."""

    name: str
    at_rest: float  # its value without any slack
    least: float | None = None


ADDED_POWER = SlackVariable("slack", at_rest=0.0)
FREQUENCY = SlackVariable("frequency", at_rest=1.0, least=0.0)

# IPOPT scales a cost's gradient to 100, but starts its barrier and its multipliers for one of 1.
# It then runs into the limits early, and creeps along them: on large grids for hundreds of steps.
COLD_START_OF_A_COST = {"mu_init": 1.0, "bound_mult_init_val": 10.0}


class Review(NamedTuple):
    """What a task says of its block's solution.

    Attributes:
        remark: It joins the result's message.
        refusal: Why the point is no answer, if it is none.
        solve_again: The task has changed its block, which is then solved again from its start.
        tables: For each of the result's tables that the task fills, a function that makes it.
    """

    remark: str = ""
    refusal: str = ""
    solve_again: bool = False
    tables: Mapping[str, Callable[[], Any]] | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """The defaults describe a block that solves the power flow equations and promises no more.

    Attributes:
        slack: The variable that closes the balance, if the block has one.
        keeps_limits: Its bounds on `vm`, `phi`, `gen_p` and `gen_q`, and its `flow_limit`, are the
            grid's limits. The check of a surrogate's answer then holds them too.
        has_cost: It has an expression `cost` in $/h, so its result has a cost and prices.
        minimises_residual: Kirchhoff's laws need not hold, and `rho` is what it minimises.
        estimates_controls: Its controls are unknowns, which may lie outside a training range.
        ipopt_options: Defaults for IPOPT, where every block of the model asks for them.
        first_solve_options: Defaults for the model's first solve on the exact equations.
        prepare: It is called with the block before each solve.
        review: It is called with the block at the solver's solution.
    """

    slack: SlackVariable | None = None
    keeps_limits: bool = False
    has_cost: bool = False
    minimises_residual: bool = False
    estimates_controls: bool = False
    ipopt_options: Mapping[str, Any] = field(default_factory=dict)
    first_solve_options: Mapping[str, Any] = field(default_factory=dict)
    prepare: Callable[[Any], None] | None = None
    review: Callable[[Any], Review] | None = None


# Of an OPF, and of each period of a schedule.
DISPATCH = Task(keeps_limits=True, has_cost=True, first_solve_options=COLD_START_OF_A_COST)
