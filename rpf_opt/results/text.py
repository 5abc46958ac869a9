"""Numbers, sentences and tables as text that fits a terminal."""

import re
import textwrap

import pandas as pd

WIDTH = 100  # characters
_LONGEST_CELL = 60  # characters, in a table that is too wide
# Below these sizes a value is what the solver's tolerance has left of a zero.
_NOISE = 1e-7
_NOISE_IN_RHO = 1e-14  # rho is a square
_NOISE_IN_PRICES = 5e-5  # half the last digit that is printed


def without_noise(name: object, value: float) -> float:
    """0 in place of what rounding left of a zero, in the column or figure `name`."""
    noise = _NOISE
    if str(name).startswith(("rho", "objective")):
        noise = _NOISE_IN_RHO
    elif str(name).startswith(("lmp", "limit_price")):
        noise = _NOISE_IN_PRICES
    return 0.0 if abs(value) < noise else value


def number(value: float) -> str:
    return f"{value:.4f}" if abs(value) >= 1e-3 else f"{value:.1e}" if value else "0"


def tidied(table: pd.DataFrame) -> pd.DataFrame:
    """Without noise, and without columns that are empty or price limits of which none binds."""
    table = table.dropna(axis=1, how="all").copy()
    for name in table.select_dtypes("float"):
        table[name] = [without_noise(name, value) for value in table[name]]
    prices = (name for name in table if str(name).startswith("limit_price"))
    return table.drop(columns=[name for name in prices if not table[name].any()])


def wrapped(line: str) -> str:
    """Broken between clauses where that is enough. What follows the first line is indented."""
    lines: list[str] = []
    for clause in re.split(r"(?<=[;,:]) ", line):
        if lines and len(lines[-1]) + len(clause) < WIDTH:
            lines[-1] += f" {clause}"
        else:
            first = "  " if lines else ""
            lines += textwrap.wrap(clause, WIDTH, initial_indent=first, subsequent_indent="  ")
    return "\n".join(lines)


def table_text(table: pd.DataFrame) -> str:
    """A table that is too wide goes on below itself, after the columns that name its rows."""
    texts = table.select_dtypes(exclude="number")
    for name in [name for name in table if isinstance(table[name].dtype, pd.Int64Dtype)]:
        table = table.assign(**{name: table[name].astype("string").fillna("-")})
    table = table.assign(**{name: texts[name].map(_printable) for name in texts})

    def shown(columns: list[str]) -> str:
        return table[columns].to_string(index=False, float_format=number, na_rep="-")

    def fits(columns: list[str]) -> bool:
        return len(shown(columns).partition("\n")[0]) <= WIDTH

    if fits(names := list(table)):
        return shown(names)
    table[list(texts)] = table[list(texts)].map(_shortened)
    keys = names[: 2 if names[1:2] in (["number"], ["outage"]) else 1]
    parts = [list(keys)]
    for name in names[len(keys) :]:
        if parts[-1] != keys and not fits([*parts[-1], name]):
            parts.append(list(keys))
        parts[-1].append(name)
    return "\n\n".join(map(shown, parts))


def _printable(cell: object) -> object:
    """A name must not reach the terminal as control codes."""
    return "".join(c if c.isprintable() else " " for c in cell) if isinstance(cell, str) else cell


def _shortened(cell: object) -> object:
    too_long = isinstance(cell, str) and len(cell) > _LONGEST_CELL
    return f"{str(cell)[: _LONGEST_CELL - 3]}..." if too_long else cell
