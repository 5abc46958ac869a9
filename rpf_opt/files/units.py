"""Converting the unit that a heading names, as in `load_p_kw[5]` or `price[1] (ct/kWh)`."""

import re
from collections.abc import Collection

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}  # factors to mega; headings are lower case
_POWER = re.compile(r"(?P<prefix>[kmg]?)(?P<unit>w|var)")
# A price per kWh or MWh, in cents or in any currency's code or symbol.
_PRICE = re.compile(
    r"(?:(?P<cents>c|ct|cents?|p|\u00a2)|[a-z]{3,4}|\W)_?(?:/|per)_?(?P<prefix>[km])wh"
)
_DIMENSIONLESS = {"pu": 1.0, "p.u.": 1.0, "-": 1.0, "%": 0.01, "percent": 0.01, "pct": 0.01}
# The unit stands before the element's number (`ending`), or after it (`note`).
_HEADING = re.compile(
    r"(?P<stem>[\w.]+?)(?:_(?P<ending>[kmg]?(?:w|var)|pu|deg|percent|pct))?(?P<index>\[\d+\]|(?<=w)\[\w+\](?=_?[(\[]))?"
    r"(?:(?:_?in_|_?[(\[](?:in_)?|(?<=\])|_/_)(?P<note>[^()\[\]]+)[)\]]?)?"
)
# Longer text is no heading, and the pattern above would take long to reject it.
_MAX_HEADING_CHARACTERS = 200


def in_our_unit(heading: str, known: Collection[str]) -> tuple[str, float] | None:
    """Return the known heading that this one stands for and the factor to its unit, or None."""
    if heading in known:
        return heading, 1.0
    if len(heading) > _MAX_HEADING_CHARACTERS:
        return None
    match = _HEADING.fullmatch(heading)
    if not match:
        return None
    stem = match["stem"]
    index = match["index"] or ""
    units = set(filter(None, match.group("ending", "note")))
    if len(units) != 1:  # There is no unit, or there are two that contradict each other
        return None
    unit = units.pop()
    if power := _POWER.fullmatch(unit):
        names = [f"{stem}_m{power['unit']}"]
        factor = _PREFIXES[power["prefix"]]
    elif stem == "price" and (price := _PRICE.fullmatch(unit)):
        names = [stem]
        currency_factor = 0.01 if price["cents"] else 1.0
        factor = currency_factor / _PREFIXES[price["prefix"]]
    elif unit in ("deg", "\u00b0"):
        names = [f"{stem}_deg"]
        factor = 1.0
    elif unit in _DIMENSIONLESS and stem != "price":
        names = [stem, f"{stem}_pu"]
        factor = _DIMENSIONLESS[unit]
    else:
        return None
    for name in names:
        if name + index in known:
            return name + index, factor
    return None
