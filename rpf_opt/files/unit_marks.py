"""Units that people write into a table's cells: a row of them, and currency signs."""

import re

from rpf_opt.files.numerals import is_numeral

_UNIT = re.compile(
    r"[kmg]?(?:w|wh|var|va|v)|p\.?u\.?|%|deg|\u00b0|h|hours?|min|minutes?|s|utc"
    r"|(?:[a-z]{1,5}|\W)/(?:[km]wh?|h)|[km]w/h|[$\u20ac\u00a3]"
)
_NO_UNIT = ("", "-", "\u2013", "#", "no", "no.", "nr", "nr.", "id", "text", "unit", "units")
_MONEY_HEADING = re.compile("price|tariff|cost")
_CURRENCY = r"(?:(?:us|a|c)?[$\u20ac\u00a3\u00a5]|eur|usd|gbp|chf)"
_AMOUNT_OF_MONEY = re.compile(
    rf"(?P<sign>[-+(]?)\s*(?:{_CURRENCY}\s*(?P<after>[-+]?[\d.,' ]+)"
    rf"|(?P<before>[\d.,' \u202f]+?)\s*{_CURRENCY})\)?",
    re.IGNORECASE,
)


def headings_with_units(headings: list[str], first_row: list[str]) -> list[str] | None:
    """If the first row holds the columns' units, return the headings with them. Else None."""
    units = ["_".join(cell.lower().strip("()[] ").split()) for cell in first_row]
    if any(re.search(r"\d", unit) for unit in units) or not any(map(_UNIT.fullmatch, units)):
        return None
    units += [""] * (len(headings) - len(units))
    named = []
    for heading, unit in zip(headings, units, strict=False):
        is_known = unit in re.split(r"[_\[\]()]", heading) or re.search("[hdy]{2}", unit)
        is_needless = not heading or unit in _NO_UNIT or is_known
        named.append(heading if is_needless else f"{heading}_({unit})")
    return named


def holds_money(heading: str) -> bool:
    return bool(_MONEY_HEADING.search(heading))


def without_currency(cell: str) -> str:
    """Turn `$15.5` or `15,50 EUR` into its numeral. Accountants put a loss in brackets."""
    match = _AMOUNT_OF_MONEY.fullmatch(cell.strip().replace("\u00a0", " "))
    if match is None:
        return cell
    numeral = match["sign"].replace("(", "-") + (match["after"] or match["before"]).strip()
    return numeral if is_numeral(numeral) else cell
