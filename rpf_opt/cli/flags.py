"""Read the values of the flags that the user has given."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rpf_opt.errors import InputError

# The flags that are passed on to `solve`.
SOLVE_OPTIONS = ("solver", "polish", "tee", "time_limit", "method", "omlt")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that the user has given. The others keep the library's defaults."""
    values = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def flag_name(option: str, value: Any = None) -> str:
    """The flag that sets an option: --load-range for `load_range`, or --no-bypass for False."""
    prefix = "--no-" if value is False else "--"
    return prefix + option.replace("_", "-")


def refuse(args: Namespace, names: Iterable[str], reason: str) -> None:
    """Raise an error if one of these options is given. `reason` follows the name of its flag."""
    for name, value in given(args, *names).items():
        raise InputError(f"{flag_name(name, value)} {reason}")


def indices(text: str | None) -> bool | list[int] | None:
    """Return True for "all", a list for numbers between commas, and None for any other text."""
    if text is None or Path(text).is_file():
        return None
    if text.lower() == "all":
        return True
    parts = text.replace(",", " ").split()
    if parts and all(part.isdecimal() for part in parts):
        return [int(part) for part in parts]
    return None


def element_numbers(flag: str, words: list[str]) -> list[int] | None:
    """The numbers of branches or generators. None stands for all of them."""
    if words == ["all"]:
        return None
    if words == ["none"]:
        return []
    try:
        return [int(part) for word in words for part in word.split(",") if part]
    except ValueError:
        raise InputError(f"{flag} takes numbers, all or none, not {' '.join(words)}") from None


def security_options(args: Namespace) -> dict[str, Any]:
    """The options for N-1 security. There are none without --secure."""
    names = ("outages", "rating_factor", "voltage_margin", "corrective", "generator_outages")
    if not getattr(args, "secure", False):
        refuse(args, names, "needs --secure")
        return {}
    options = given(args, *names)
    options["outages"] = element_numbers("--outages", args.outages or ["all"])
    if args.generator_outages:
        options["generator_outages"] = element_numbers(
            "--generator-outages", args.generator_outages
        )
    return options
