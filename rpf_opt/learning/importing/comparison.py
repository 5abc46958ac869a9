"""Compare an imported network with its source, so that it is never another function."""

from collections.abc import Callable, Collection

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.defaults import training_range
from rpf_opt.surrogate.network import Network

_FROM_DATASET = 64  # conditions that the comparison takes from the dataset
_DRAWN = 32  # and those that it draws at random

# What the source's own rounding may explain, as a share of its largest output or of 1 p.u.
# For float64 it is that of float32, in which ONNX keeps attributes such as a ReLU's slope.
_TOLERANCES = {"float64": 2e-7, "float32": 3e-5, "float16": 3e-2}


def sample_conditions(data: Dataset, count: int = _FROM_DATASET) -> np.ndarray:
    return data.controls[:: -(-len(data) // count)]


def require_same(
    name: str,
    network: Network,
    source: Callable[[np.ndarray], np.ndarray],
    data: Dataset,
    precisions: Collection[str],
) -> None:
    """On the dataset, at the ends of its range, and at random up to half a range beyond them."""
    low, high = training_range(data)
    known = np.vstack([sample_conditions(data), low, high])
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_DRAWN, len(low)))
    rows = np.vstack([known, low + shares * (high - low)])
    if (precision := max(precisions, key=_TOLERANCES.__getitem__)) != "float64":
        rows = rows.astype(precision).astype(float)
    expected = source(rows).reshape(len(rows), -1)
    if not np.isfinite(expected[: len(known)]).all():
        raise InputError(f"{name} gives NaN or infinite voltages within the dataset's range")
    is_defined = np.isfinite(expected).all(axis=1)
    rows, expected = rows[is_defined], expected[is_defined]
    with np.errstate(all="ignore"):
        errors = np.abs(network(rows) - expected).max(axis=1)
    allowed = _TOLERANCES[precision] * np.maximum(1.0, np.abs(expected).max(axis=1))
    if not (errors <= allowed).all():
        raise InputError(
            f"{name} cannot be imported: the imported network would differ from it by "
            f"{errors.max():.2g}. Its voltages must follow from each condition's own controls, "
            "by the same steps for every value, and without randomness or memory; if they do, "
            "the export to ONNX has changed one of its operations"
        )
