"""Build sparse matrices of one pattern again and again, without sorting their entries each time."""

import numpy as np
from scipy import sparse

from rpf_opt.nlp.compressed_columns import compressed_columns


class SummedEntries:
    """The pattern of these rows and columns, in which an entry may come several times."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        rows, starts, self._places = compressed_columns(rows, columns, shape)
        self._rows, self._starts = rows.astype(np.int32), starts.astype(np.int32)
        self._shape = shape

    def matrix(self, values: np.ndarray) -> sparse.csc_array:
        """It stores the entries that happen to be 0 as well."""
        sums = np.bincount(self._places, values, len(self._rows))
        return sparse.csc_array((sums, self._rows.copy(), self._starts.copy()), self._shape)
