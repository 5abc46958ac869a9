"""How a message names some of a table's periods."""

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.tables.periods import Periods

_LONGEST_LISTED_RUN = 3  # of consecutive periods; a longer one is given by its ends


def named_periods(table: Periods, periods: np.ndarray) -> str:
    """Such as "periods 3, 17 to 20", with the user's labels where the table has some."""

    def name(period: int) -> str:
        if table.conditions.label_columns and table.conditions.labels:
            return f"{table.first + period} ({table.conditions.labels[period]})"
        return f"{table.first + period}"

    parts: list[str] = []
    for run in np.split(periods, np.flatnonzero(np.diff(periods) > 1) + 1):
        if len(run) > _LONGEST_LISTED_RUN:
            parts.append(f"{name(run[0])} to {name(run[-1])}")
        else:
            parts += map(name, run)
    noun = "periods" if len(periods) > 1 else "period"
    return f"{noun} {listing(parts, 8)}"
