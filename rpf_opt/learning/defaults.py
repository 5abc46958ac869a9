"""What `train` chooses for a surrogate that serves every task: its sizes and its range."""

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.learning.dataset import Dataset

BATCH_SIZE = 512  # conditions in one step of Adam or SOAP
LBFGS_HISTORY = 50  # steps from which L-BFGS estimates the Hessian
_PADDING = 0.01  # of a range, so that a limit which samples only touch lies inside it
# The defaults were tuned on grids of 9 to 118 buses. A grid's size is its controls plus voltages.
_LARGE_GRID = 300  # the size from which the wider layers are used
_SMALL_GRID_LAYERS = (100, 100)
_LARGE_GRID_LAYERS = (224, 144)
_SAMPLE_BUDGET = 1e8  # samples times size, which is 800 MB
_SAMPLE_LIMITS = (5000, 150_000)
_STEP_BUDGET = 1.35e7  # steps times size, which keeps training to minutes
_STEP_LIMITS = (3000, 40_000)
_LBFGS_SAMPLES = 4000  # fewer, since each of its steps takes all of them
_LBFGS_STEPS = 6000
# Data with outages must serve each topology too. This budget is 1.4 GB, and the limit is for each
# outage that a sample may have.
_SAMPLE_BUDGET_WITH_OUTAGES = 1.8e8
_SAMPLE_LIMIT_FOR_EACH_OUTAGE = 150_000


def default_samples_with_outages(case: Case, outages: int) -> int:
    size = len(case.control_names) + len(case.voltage_names)
    most = _SAMPLE_LIMIT_FOR_EACH_OUTAGE * outages
    return int(np.clip(_SAMPLE_BUDGET_WITH_OUTAGES / size, _SAMPLE_LIMITS[0], most))


def default_sizes(case: Case, optimizer: str) -> tuple[int, tuple[int, int], int]:
    """The default number of samples, widths of the hidden layers, and number of steps.

    Large grids get fewer samples and steps, to limit the memory and the time.
    """
    size = len(case.control_names) + len(case.voltage_names)
    hidden = _SMALL_GRID_LAYERS if size < _LARGE_GRID else _LARGE_GRID_LAYERS
    if optimizer == "lbfgs":
        return _LBFGS_SAMPLES, hidden, _LBFGS_STEPS
    samples = np.clip(_SAMPLE_BUDGET / size, *_SAMPLE_LIMITS)
    steps = np.clip(_STEP_BUDGET / size, *_STEP_LIMITS)
    return int(samples), hidden, int(steps)


def training_range(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each control in the data, with a small margin."""
    low, high = data.controls.min(axis=0), data.controls.max(axis=0)
    margin = _PADDING * (high - low)
    return low - margin, high + margin
