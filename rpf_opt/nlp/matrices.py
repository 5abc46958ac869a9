"""A network's matrices, which may be dense, sparse or the product of two factors."""

from typing import Any

import numpy as np
from scipy import sparse


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix[:]
