"""Components declared as annotations: an editor completes them, and `help()` opens with them."""

import inspect
from typing import Annotated, Any, get_args, get_origin

import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock


class DeclaredBlock(ScalarBlock):
    """A subclass writes `name: Annotated[kind, index, meaning]` for each component it builds."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        rows = []
        for name, (kind, index, meaning) in declarations(cls).items():
            label = f"{name}[{index}]" if index else name
            rows.append(f"    {label:<30} {kind.__name__:<11} {meaning}")
        if cls.__doc__ and cls.__module__.startswith("rpf_opt."):
            heading = "Components, in per unit and radians:"
            purpose, separator, details = inspect.cleandoc(cls.__doc__).partition("\n\nArgs:")
            cls.__doc__ = "\n".join([purpose, "", heading, "", *rows]) + separator + details

    def _note_what_is_needed(self) -> None:
        """`solve` reads these components, so it refuses a block that has lost one."""
        needed = {**self.component_map(pyo.Var)}
        needed |= {n: self.component(n) for n in ("cost", "period_cost") if hasattr(self, n)}
        sizes = (0 if hasattr(each, "made") else len(each) for each in needed.values())
        self._rpf_needed = list(zip(needed, needed.values(), sizes, strict=True))


def declarations(block_class: type) -> dict[str, tuple[Any, ...]]:
    """A task's own components first."""
    found: dict[str, tuple[Any, ...]] = {}
    for base in block_class.__mro__:
        for name, hint in inspect.get_annotations(base).items():
            if get_origin(hint) is Annotated and len(get_args(hint)) == 3:
                found.setdefault(name, get_args(hint))
    return found
