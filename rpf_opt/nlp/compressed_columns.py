"""The pattern of a sparse matrix by columns, as SciPy and casadi both store it."""

import numpy as np


def compressed_columns(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For entries that may come several times.

    Returns the rows of the stored entries, where each column starts among them, and the place of
    each given entry among them.
    """
    height = max(shape[0], 1)
    keys, places = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
    stored_columns, stored_rows = np.divmod(keys, height)
    return stored_rows, np.searchsorted(stored_columns, np.arange(shape[1] + 1)), places
