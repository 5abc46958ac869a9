"""What the user has asked of a solve, and what their choice of solver allows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rpf_opt.nlp import deadline
from rpf_opt.nlp.plugin import InProcessIpopt


class Settings(NamedTuple):
    solver: Any
    options: Mapping[str, Any]
    tee: bool
    method: str
    has_integers: bool = False
    omlt: bool = False  # a schedule's surrogate must reach the solver as OMLT's constraints
    reviews_devices: bool = True  # False where binaries make the devices' choices

    @property
    def options_for_a_run(self) -> dict[str, Any]:
        """The user's options, with the time that is left in place of the whole limit."""
        return deadline.applied_to(dict(self.options))

    @property
    def all_options(self) -> dict[str, Any]:
        """With those that the user has set on the solver object."""
        return {**getattr(self.solver, "options", {}), **self.options}

    @property
    def is_bundled_ipopt(self) -> bool:
        return isinstance(self.solver, InProcessIpopt)

    @property
    def takes_arrays(self) -> bool:
        """Whether the copies reach the solver as arrays, and not as Pyomo constraints."""
        return self.is_bundled_ipopt and not self.omlt

    @property
    def may_use_qp_solver(self) -> bool:
        """The user's options are IPOPT's, so with any but a time limit it takes every round."""
        return self.takes_arrays and not self.all_options.keys() - {"max_wall_time"}

    @property
    def may_reduce_outages(self) -> bool:
        """Whether it is left to us to put outages in the reduced space where that is quicker."""
        return self.method == "auto" and self.takes_arrays and not self.has_integers
