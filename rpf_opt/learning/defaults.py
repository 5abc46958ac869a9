"""What `train` chooses for a surrogate that serves every task: its sizes and its range."""

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.learning.dataset import Dataset

BATCH_SIZE = 512  # conditions in one step of Adam or SOAP
LBFGS_HISTORY = 50  # steps from which L-BFGS estimates the Hessian
_PADDING = 0.01  # of a range, so that a limit which samples only touch lies inside it


def usual_sizes(case: Case, optimizer: str) -> tuple[int, tuple[int, int], int]:
    """Samples, layers and steps. Large grids get fewer, to keep within memory and minutes."""
    size = len(case.control_names) + len(case.voltage_names)
    hidden = (100, 100) if size < 300 else (224, 144)
    if optimizer == "lbfgs":
        return 4000, hidden, 6000
    samples, steps = np.clip(1e8 / size, 5000, 150_000), np.clip(1.35e7 / size, 3000, 40_000)
    return int(samples), hidden, int(steps)


def training_range(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    low, high = data.controls.min(axis=0), data.controls.max(axis=0)
    margin = _PADDING * (high - low)
    return low - margin, high + margin
