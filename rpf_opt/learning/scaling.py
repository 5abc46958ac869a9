"""The scaling of a network's inputs and outputs, and the linear bypass that is fitted first."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import steady_states
from rpf_opt.grid.slack import power_slack
from rpf_opt.surrogate.network import Layer, Network

_CONSTANT = 1e-9  # p.u. A control whose standard deviation is smaller is treated as constant.
_JACOBIANS = 64  # conditions over which J'J is averaged; more take longer
_MIN_INPUT_WEIGHT = 0.01  # of the typical input's, so that no input is scaled away altogether
_MAX_WHITENED = 3000  # voltages. The whitening matrix is dense, and takes 72 MB at this size.
_SCALE_ROWS = 5000  # conditions from which the size of the outputs is estimated
# The weights of other errors in the loss, where the Kirchhoff residual has a weight of 1.
_VM_WEIGHT = 20.0  # tuned for the voltage magnitudes of the 118-bus grid
_PHI_WEIGHT = 7.0
_MEAN_BALANCE_WEIGHT = 3.0  # of the power balance in the whitening, averaged over conditions
_OWN_BALANCE_WEIGHT = 6.0  # of the power balance in the loss, by each condition's own gradient


@dataclass(frozen=True, eq=False)
class Scaling:
    """`voltages = offset + x @ linear + y @ unwhiten`, where the network maps x to y."""

    mean: np.ndarray
    gain: np.ndarray  # 0 for a constant control
    offset: np.ndarray
    linear: np.ndarray | None
    whiten: np.ndarray  # a matrix, or its diagonal
    unwhiten: np.ndarray  # its inverse
    balance_weight: float  # what an error in the power balance counts for, in y's units

    def inputs(self, controls: np.ndarray) -> np.ndarray:
        return (controls - self.mean) * self.gain

    def targets(self, controls: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        remainder = voltages - self.offset
        if self.linear is not None:
            remainder -= self.inputs(controls) @ self.linear
        return times(remainder, self.whiten)

    def fold(self, layers: list[Layer]) -> Network:
        """Fold the scaling into the layers, so that the network works in p.u. as OMLT needs.

        Without layers, the result is the linear fit alone.
        """
        linear = None if self.linear is None else self.gain[:, None] * self.linear
        offset = self.offset if linear is None else self.offset - self.mean @ linear
        if not layers:
            assert linear is not None
            return Network(((linear, offset),), None)
        first = self.gain[:, None] * layers[0][0]
        layers = [(first, layers[0][1] - self.mean @ first), *layers[1:]]
        weights, biases = (times(part, self.unwhiten) for part in layers[-1])
        return Network((*layers[:-1], (weights, biases + offset)), linear)


def times(rows: Any, matrix: Any) -> Any:
    """Multiply arrays or tensors. A vector in place of `matrix` stands for a diagonal matrix."""
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


def fit_scaling(
    case: Case, controls: np.ndarray, voltages: np.ndarray, bypass: bool, whiten: bool
) -> Scaling:
    """Standardise the controls, fit the linear bypass, and scale what it leaves to unit size."""
    mean = controls.mean(axis=0)
    spread = controls.std(axis=0)
    offset = voltages.mean(axis=0)
    gain = np.where(spread > _CONSTANT, 1 / np.maximum(spread, _CONSTANT), 0.0)
    remainder = voltages - offset
    x = (controls - mean) * gain
    sensitivities = np.linalg.lstsq(x.T @ x, x.T @ remainder, rcond=1e-12)[0]
    linear = None
    if bypass:
        linear = sensitivities
        remainder -= x @ linear
    root = inverse = np.ones(len(offset))
    if whiten and len(offset) <= _MAX_WHITENED:
        values, vectors = np.linalg.eigh(_metric(case, controls, voltages))
        root = (vectors * values**0.5) @ vectors.T
        inverse = (vectors * values**-0.5) @ vectors.T
        weight = _input_weights(sensitivities @ root, gain > 0)
        gain = gain * weight
        if linear is not None:
            linear = linear / weight[:, None]
    size = max(float(np.sqrt(np.mean(times(remainder[:_SCALE_ROWS], root) ** 2))), 1e-12)
    balance_weight = _OWN_BALANCE_WEIGHT / size if root.ndim == 2 else 0.0
    return Scaling(mean, gain, offset, linear, root / size, inverse * size, balance_weight)


def _input_weights(effects: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Scale down a control that moves the voltages little, since its nonlinear effect is small too.

    At an equal number of steps, this cut the errors of the 118-bus network by a fifth.
    """
    weight = np.linalg.norm(effects, axis=1)
    if not weight[varies].any():
        return np.ones(len(weight))
    return np.maximum(weight / np.sqrt(np.mean(weight[varies] ** 2)), _MIN_INPUT_WEIGHT)


def _metric(case: Case, controls: np.ndarray, voltages: np.ndarray) -> np.ndarray:
    """The mean of J'J, which weighs an error by the residual that it leaves.

    This is Stiasny and Cremer's physics-informed non-dimensionalisation. We add the errors of the
    voltages themselves and of the power balance.
    """
    system = system_of(case, power_slack(case, "distributed"))
    rows = np.unique(np.linspace(0, len(controls) - 1, _JACOBIANS).astype(int))
    n = len(case.buses)
    states = np.nan_to_num(steady_states(case, voltages[rows], controls[rows]))
    squares = 0
    balance_gradients = []
    for v, x, u in zip(voltages[rows], states, controls[rows], strict=True):
        equations, full_jacobian = system.linearise(system.point(v, x, u))
        jacobian = full_jacobian[: system.residuals, : system.voltages]
        squares = squares + jacobian.T @ jacobian
        balance_gradients.append(jacobian[:n].T @ v[:n] + np.pad(equations[:n], (0, len(v) - n)))
    balance = (
        _MEAN_BALANCE_WEIGHT**2 * np.transpose(balance_gradients) @ np.array(balance_gradients)
    )
    weights = np.where(np.arange(system.voltages) < n, _VM_WEIGHT, _PHI_WEIGHT)
    return (balance + squares) / len(rows) + np.diag(weights**2)
