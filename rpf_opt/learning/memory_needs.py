"""Estimates of the peak memory of sampling, training, adapting and evaluating.

Each estimate counts the large arrays that exist at the same time. In ten runs on case9 and the
shipped feeder, the estimates were 0.4 to 1.13 times the measured growth of the resident memory.
They have no safety margin, which would refuse work that fits.

All sizes are Python integers, which cannot overflow.
"""

from collections.abc import Sequence
from itertools import pairwise

from rpf_opt.files.memory import require_memory
from rpf_opt.grid.case import Case
from rpf_opt.learning.defaults import BATCH_SIZE, LBFGS_HISTORY

_DOUBLE = 8  # bytes in a float64
_SINGLE = 4  # bytes in a float32
# Copies of each weight: itself, its gradient, the best so far, Adam's or SOAP's two moments, and
# the checkpoint's snapshot of these with its predecessor. The float64 start counts as two.
_COPIES_OF_A_WEIGHT = 14
_LBFGS_COPIES_OF_A_WEIGHT = 10  # likewise, without the history
_FEWER_SAMPLES = "ask for fewer samples"


def require_memory_to_generate(case: Case, samples: int) -> None:
    work = f"a dataset of {samples:,} conditions of {case.name}"
    require_memory(_dataset_bytes(case, samples), work, _FEWER_SAMPLES)


def require_memory_to_evaluate(case: Case, samples: int, is_drawn: bool) -> None:
    """The comparison holds two batches of power flows, the predictions and their errors."""
    controls, voltages = _widths(case)
    needed = _DOUBLE * int(samples) * (2 * controls + 4 * voltages)
    if is_drawn:
        needed += _dataset_bytes(case, samples)
    work = f"evaluating on {samples:,} conditions of {case.name}"
    require_memory(needed, work, "use fewer samples")


def require_memory_to_train(
    case: Case,
    samples: int,
    is_drawn: bool,
    hidden: Sequence[int],
    optimizer: str,
    steps: int,
    shared_share: float = 1.0,
) -> None:
    """`is_drawn` says that the dataset is still to be made. A linear fit has no `hidden` layers.

    `shared_share` of the samples train the hidden layers. The others serve one topology each.
    """
    controls, voltages = _widths(case)
    # The data are copied when they are split, and again when they are scaled.
    shared = int(samples) if shared_share == 1 else int(shared_share * samples)
    needed = _dataset_bytes(case, shared) + _DOUBLE * shared * (controls + 2 * voltages)
    needed += _DOUBLE * controls * (2 * controls + 2 * voltages)  # the linear fit
    if is_drawn:
        needed += _dataset_bytes(case, samples)
    if len(hidden):
        needed += _optimizer_bytes([controls, *hidden, voltages], samples, optimizer, steps)
    _require_for_training(needed, case, samples, hidden)


def require_memory_for_schedule(
    case: Case, samples: int, inputs: int, hidden: Sequence[int], optimizer: str, steps: int | None
) -> None:
    """`inputs` is the number that the hidden layers see. With 0 `steps` they are not trained."""
    hidden = [int(width) for width in hidden]
    _, voltages = _widths(case)
    stored = int(samples) * (_DOUBLE * 2 * inputs + _SINGLE * voltages)
    # The optimiser has finished before the output layer is fitted, so only the larger one counts.
    fitting = _output_layer_bytes(samples, inputs + sum(hidden[-1:]))
    if hidden and steps != 0:
        training = _optimizer_bytes([inputs, *hidden], samples, optimizer, steps or LBFGS_HISTORY)
        fitting = max(fitting, training)
    _require_for_training(stored + fitting, case, samples, hidden)


def require_memory_to_adapt(case: Case, samples: int, hidden_units: int, features: int) -> None:
    """`features` is the number of values that the output layer reads."""
    controls, voltages = _widths(case)
    # Each hidden unit is kept before and after its activation.
    for_each_sample = _DOUBLE * (2 * controls + 2 * voltages + 2 * hidden_units)
    needed = _dataset_bytes(case, samples) + int(samples) * for_each_sample
    needed += _output_layer_bytes(samples, features)
    require_memory(needed, f"adapting on {samples:,} conditions of {case.name}", _FEWER_SAMPLES)


def _require_for_training(needed: int, case: Case, samples: int, hidden: Sequence[int]) -> None:
    network, advice = "a linear surrogate", "use fewer samples"
    if len(hidden):
        network = f"hidden layers of {' x '.join(map(str, hidden))} units"
        advice = "use fewer samples or narrower layers"
    require_memory(needed, f"fitting {network} to {samples:,} conditions of {case.name}", advice)


def _widths(case: Case) -> tuple[int, int]:
    return len(case.control_names), len(case.voltage_names)


def _dataset_bytes(case: Case, samples: int) -> int:
    """A row holds the controls, the voltages and rho, and has an index while rows are selected."""
    return _DOUBLE * int(samples) * (sum(_widths(case)) + 2)


def _optimizer_bytes(widths: Sequence[int], samples: int, optimizer: str, steps: int) -> int:
    """The weights with the optimiser's state, and the layers' values for backpropagation."""
    widths = [int(width) for width in widths]
    weights = sum((inputs + 1) * outputs for inputs, outputs in pairwise(widths))
    units = sum(widths[1:])
    if optimizer == "lbfgs":  # It keeps two vectors for each step, and takes all rows at once.
        copies = _LBFGS_COPIES_OF_A_WEIGHT + 2 * min(int(steps), LBFGS_HISTORY)
        return _DOUBLE * (copies * weights + 2 * int(samples) * units)
    return _SINGLE * (_COPIES_OF_A_WEIGHT * weights + 2 * BATCH_SIZE * units)


def _output_layer_bytes(samples: int, features: int) -> int:
    """Weighted least squares holds four copies of its features, and of their Gram matrix."""
    return _DOUBLE * 4 * features * (int(samples) + features)
