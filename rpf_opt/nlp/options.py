"""Options as Pyomo's users write them for IPOPT's executable, translated for the library."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpf_opt.errors import require_positive

FOR_THE_OPTIONS_FILE = "OF_"  # Pyomo's prefix for an option that it writes to IPOPT's options file
_AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
_FOR_THE_EXECUTABLE_ONLY = ("halt_on_ampl_error", "wantsol", "solver")
_FILES = ("output_file", "option_file_name")


def library_name(name: str) -> str:
    name = str(name).removeprefix(FOR_THE_OPTIONS_FILE)
    return _AMPL_NAMES.get(name, name)


def library_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as the IPOPT library takes them. Of two spellings of one, the later wins."""
    named = {library_name(name): value for name, value in options.items()}
    return {
        name: str(value) if name in _FILES else plain_value(value)
        for name, value in named.items()
        if name not in _FOR_THE_EXECUTABLE_ONLY
    }


def with_defaults(defaults: Mapping[str, Any], *given: Mapping[str, Any]) -> dict[str, Any]:
    """Later options replace earlier ones, under any spelling."""
    latest = {library_name(k): (k, v) for each in (defaults, *given) for k, v in each.items()}
    return dict(latest.values())


def with_cpu_time_limit(options: Mapping[str, Any]) -> dict[str, Any]:
    """With the shorter of the two time limits as `max_cpu_time`, which every IPOPT knows."""
    limits = [name for name in options if library_name(name) in ("max_wall_time", "max_cpu_time")]
    seconds = min(require_positive(name, plain_value(options[name])) for name in limits)
    others = {name: value for name, value in options.items() if name not in limits}
    return others | {"max_cpu_time": seconds}


def uses_scaling_factors(options: Mapping[str, Any]) -> bool:
    """Whether IPOPT is to scale the model by its `scaling_factor` suffix."""
    return options.get("nlp_scaling_method") == "user-scaling"


def uses_files(settings: Mapping[str, Any]) -> bool:
    return any(settings.get(name) for name in _FILES)


def plain_value(value: Any) -> Any:
    """Pyomo's users write numbers as text or as NumPy scalars too."""
    if isinstance(value, str):
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(value)
    return value.item() if isinstance(value, np.generic) else value
