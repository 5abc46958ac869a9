"""Headings that give another unit than ours, such as `load_p_kw[5]` or `price[1] (ct/kWh)`."""

import re
from collections.abc import Collection

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_POWER = re.compile(r"(?P<prefix>[kmg]?)(?P<unit>w|var)")
_PRICE = re.compile(r"(?:(?P<cents>c|ct|cents?|p|\u00a2)|[a-z]{3,4}|\W)_?(?:/|per)_?([km])wh")
_PLAIN = {"pu": 1.0, "p.u.": 1.0, "-": 1.0, "%": 0.01, "percent": 0.01, "pct": 0.01}
_HEADING = re.compile(
    r"(?P<stem>[\w.]+?)(?:_(?P<ending>[kmg]?(?:w|var)|pu|deg|percent|pct))?(?P<index>\[\d+\])?"
    r"(?:(?:_?in_|_?[(\[](?:in_)?|(?<=\])|_/_)(?P<note>[^()\[\]]+)[)\]]?)?"
)


def in_our_unit(heading: str, known: Collection[str]) -> tuple[str, float] | None:
    """The known heading that this one stands for, and the factor on its numbers."""
    if heading in known:
        return heading, 1.0
    if len(heading) > 200 or not (match := _HEADING.fullmatch(heading)):
        return None
    stem, index = match["stem"], match["index"] or ""
    units = set(filter(None, match.group("ending", "note")))
    if len(units) != 1:  # none, or two that contradict each other
        return None
    unit = units.pop()
    if power := _POWER.fullmatch(unit):
        names, factor = [f"{stem}_m{power['unit']}"], _PREFIXES[power["prefix"]]
    elif (price := _PRICE.fullmatch(unit)) and stem == "price":
        names, factor = [stem], (0.01 if price["cents"] else 1.0) / _PREFIXES[price[2]]
    elif unit in ("deg", "\u00b0"):
        names, factor = [f"{stem}_deg"], 1.0
    elif unit in _PLAIN and stem != "price":
        names, factor = [stem, f"{stem}_pu"], _PLAIN[unit]
    else:
        return None
    return next(((name + index, factor) for name in names if name + index in known), None)
