"""Make a case's arrays read-only, since an edit in place would reach only some of its uses."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

Table = TypeVar("Table")


def read_only(table: Table) -> Table:
    """Lock the arrays of a frozen dataclass, also those in a dict, and return it.

    Each becomes a view, so an array that came from the caller stays writable for the caller.
    """
    for field in fields(table):  # type: ignore[arg-type]
        value = getattr(table, field.name)
        if isinstance(value, dict):
            value = {name: _locked(each) for name, each in value.items()}
        object.__setattr__(table, field.name, _locked(value))
    return table


def _locked(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or not value.flags.writeable:
        return value
    view = value.view()
    view.flags.writeable = False
    return view
