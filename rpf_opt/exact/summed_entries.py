"""Build sparse matrices of one pattern again and again, without sorting their entries each time."""

import numpy as np
from scipy import sparse


class SummedEntries:
    """The pattern of these rows and columns, in which an entry may come several times."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        height = max(shape[0], 1)
        keys, self._places = np.unique(
            columns.astype(np.int64) * height + rows, return_inverse=True
        )
        columns, self._rows = (each.astype(np.int32) for each in np.divmod(keys, height))
        self._starts = np.searchsorted(columns, np.arange(shape[1] + 1)).astype(np.int32)
        self._shape = shape

    def matrix(self, values: np.ndarray) -> sparse.csc_array:
        """It stores the entries that happen to be 0 as well."""
        sums = np.bincount(self._places, values, len(self._rows))
        return sparse.csc_array((sums, self._rows.copy(), self._starts.copy()), self._shape)
