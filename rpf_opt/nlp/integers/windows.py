"""Parts of a large program that can be improved one at a time, such as a few hours of a day.

Branch and bound is slow on parts that hardly affect each other, since its tree multiplies theirs.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpf_opt.nlp.integers.linearised import Relaxed

_INTEGERS = 160  # in a window, which overlaps the next by half


def windows(relaxed: Relaxed) -> list[np.ndarray]:
    """For each, the columns that stay as they are. None, if the program is all one part.

    A part is a group of variables that curvature couples, with the integers that share its rows.
    Parts are neighbours in the order in which the model declares them.
    """
    program, size = relaxed.program, relaxed.program.size
    first, second = program.curvature_entries
    coupling = sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    part = connected_components(coupling, directed=False)[1]
    part = np.where(np.bincount(part)[part] > 1, part, -1)
    rows, columns = program.slope_entries
    of_row, of_column = np.full(program.count, -1), part.copy()
    np.maximum.at(of_row, rows, part[columns])
    np.maximum.at(of_column, columns, np.where(part[columns] < 0, of_row[rows], -1))
    is_integer = np.isin(np.arange(size), relaxed.integers)
    part = np.where(is_integer, of_column, part)
    parts, counts = np.unique(part[is_integer & (part >= 0)], return_counts=True)
    if len(parts) < 3:
        return []
    width = int(np.clip(round(_INTEGERS / counts.mean()), 2, len(parts) - 1))
    chosen = (np.roll(parts, -k)[:width] for k in range(0, len(parts), width // 2))
    return [np.flatnonzero((part >= 0) & ~np.isin(part, each)) for each in chosen]
