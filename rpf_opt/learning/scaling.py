"""What is fitted before the network: the inputs' scale, the linear bypass, the outputs' metric."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import steady_states
from rpf_opt.grid.slack import power_slack
from rpf_opt.surrogate.network import Layer, Network

_CONSTANT = 1e-9  # p.u.: a control that varies less is no input
_JACOBIANS = 64
_LEAST_INPUT = 0.01  # of the typical input's size
_MOST_WHITENED = 3000  # voltages; the whitening matrix is dense
# What an error counts for, beside the residual that it leaves. That in the power balance enters
# the whitening by the mean condition's gradient, and the loss by each condition's own.
_VM_WEIGHT, _PHI_WEIGHT = 20.0, 7.0
_MEAN_BALANCE_WEIGHT, _OWN_BALANCE_WEIGHT = 3.0, 6.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """`voltages = offset + x @ linear + y @ colour`, where the network maps x to y."""

    mean: np.ndarray
    gain: np.ndarray  # 0 for a constant control
    offset: np.ndarray
    linear: np.ndarray | None
    whiten: np.ndarray  # a matrix, or its diagonal
    colour: np.ndarray  # its inverse
    balance_weight: float  # what an error in the power balance counts for, in y's units

    def inputs(self, controls: np.ndarray) -> np.ndarray:
        return (controls - self.mean) * self.gain

    def targets(self, controls: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        left = voltages - self.offset
        if self.linear is not None:
            left -= self.inputs(controls) @ self.linear
        return times(left, self.whiten)

    def fold(self, layers: list[Layer]) -> Network:
        """The network in plain units, as OMLT needs it. Without layers, the linear fit alone."""
        linear = None if self.linear is None else self.gain[:, None] * self.linear
        offset = self.offset if linear is None else self.offset - self.mean @ linear
        if not layers:
            assert linear is not None
            return Network(((linear, offset),), None)
        first = self.gain[:, None] * layers[0][0]
        layers = [(first, layers[0][1] - self.mean @ first), *layers[1:]]
        weights, biases = (times(part, self.colour) for part in layers[-1])
        return Network((*layers[:-1], (weights, biases + offset)), linear)


def times(rows: Any, matrix: Any) -> Any:
    """For arrays or tensors. A vector stands for a diagonal matrix."""
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


def fit_scaling(
    case: Case, controls: np.ndarray, voltages: np.ndarray, bypass: bool, whiten: bool
) -> Scaling:
    mean, spread, offset = controls.mean(axis=0), controls.std(axis=0), voltages.mean(axis=0)
    gain = np.where(spread > _CONSTANT, 1 / np.maximum(spread, _CONSTANT), 0.0)
    left, linear = voltages - offset, None
    x = (controls - mean) * gain
    slopes = np.linalg.lstsq(x.T @ x, x.T @ left, rcond=1e-12)[0]
    if bypass:
        linear = slopes
        left -= x @ linear
    root = inverse = np.ones(len(offset))
    if whiten and len(offset) <= _MOST_WHITENED:
        values, vectors = np.linalg.eigh(_metric(case, controls, voltages))
        root, inverse = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
        weight = _input_weights(slopes @ root, gain > 0)
        gain, linear = gain * weight, None if linear is None else linear / weight[:, None]
    size = max(float(np.sqrt(np.mean(times(left[:5000], root) ** 2))), 1e-12)
    balance_weight = _OWN_BALANCE_WEIGHT / size if root.ndim == 2 else 0.0
    return Scaling(mean, gain, offset, linear, root / size, inverse * size, balance_weight)


def _input_weights(effects: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """A control that moves the voltages little also bends them little, so it is scaled down."""
    weight = np.linalg.norm(effects, axis=1)
    if not weight[varies].any():
        return np.ones(len(weight))
    return np.maximum(weight / np.sqrt(np.mean(weight[varies] ** 2)), _LEAST_INPUT)


def _metric(case: Case, controls: np.ndarray, voltages: np.ndarray) -> np.ndarray:
    """The mean of J'J, which weighs an error by the residual that it leaves.

    This is Stiasny and Cremer's physics-informed non-dimensionalisation. We add the errors of the
    voltages themselves and of the power balance.
    """
    system = system_of(case, power_slack(case, "distributed"))
    rows, n = np.unique(np.linspace(0, len(controls) - 1, _JACOBIANS).astype(int)), len(case.buses)
    states = np.nan_to_num(steady_states(case, voltages[rows], controls[rows]))
    squares, losses = 0, []
    for v, x, u in zip(voltages[rows], states, controls[rows], strict=True):
        equations, whole = system.linearise(system.point(v, x, u))
        jacobian = whole[: system.residuals, : system.voltages]
        squares = squares + jacobian.T @ jacobian
        losses.append(jacobian[:n].T @ v[:n] + np.pad(equations[:n], (0, len(v) - n)))
    balance = _MEAN_BALANCE_WEIGHT**2 * np.transpose(losses) @ np.array(losses)
    weights = np.where(np.arange(system.voltages) < n, _VM_WEIGHT, _PHI_WEIGHT)
    return (balance + squares) / len(rows) + np.diag(weights**2)
