"""How well the meters fit an estimate: the chi-squared test, and the normalised residuals."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import chdtri

from rpf_opt.blocks.meters.linearised import equilibrated, with_unit_rows
from rpf_opt.errors import listing
from rpf_opt.tables.measurements import Measurement, measurement_table

_FALSE_ALARMS = 0.01  # the share of sound sets of meters that fail the chi-squared test
_SUSPECT_RESIDUAL = 3.0  # in its own standard deviations; a sound meter exceeds it 0.3% of the time
# A meter is critical if its residual has less than this share of its own variance. The estimate
# then follows it whatever it reads.
_CRITICAL_VARIANCE = 1e-6
_REGULARISATION = 1e-14  # keeps the system regular if a user has freed what no meter shows
_TIE = 1e-3  # normalised residuals within this share of each other cannot be told apart
_COLUMNS_AT_ONCE = 256  # of the residuals' covariance; more take more memory and are no quicker


@dataclass(frozen=True, eq=False)
class Fit:
    """The meters at one estimate.

    Attributes:
        errors: Each estimate less its reading, in standard deviations.
        equations: The Jacobian of the exact equations, by the free variables.
        sensitivities: Likewise, of the errors.
        dropped: The normalised residual that each dropped meter had, by its position.
    """

    meters: list[Measurement]
    errors: np.ndarray
    equations: sparse.csr_array
    sensitivities: sparse.csr_array
    dropped: dict[int, float] = field(default_factory=dict)

    @cached_property
    def is_used(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.meters)), list(self.dropped))

    @property
    def misfit(self) -> float:
        return float(np.sum(self.errors[self.is_used] ** 2))

    @property
    def degrees_of_freedom(self) -> int:
        equation_count, variable_count = self.equations.shape
        return int(self.is_used.sum()) - (variable_count - equation_count)

    @property
    def bound(self) -> float:
        count = self.degrees_of_freedom
        return float(chdtri(count, _FALSE_ALARMS)) if count > 0 else np.inf

    @property
    def passes(self) -> bool:
        return self.misfit <= self.bound

    @cached_property
    def normalised_residuals(self) -> np.ndarray:
        """Each error's size over its own standard deviation. It is NaN for a critical meter."""
        variances = np.zeros(len(self.meters))
        variances[self.is_used] = _residual_variances(
            self.equations, self.sensitivities[self.is_used]
        )
        variances[variances < _CRITICAL_VARIANCE] = np.nan
        residuals = np.abs(self.errors) / np.sqrt(variances)
        residuals[list(self.dropped)] = list(self.dropped.values())
        return residuals

    def suspects(self) -> list[int]:
        """The meter with the largest normalised residual if that is too large, and its equals."""
        residuals = np.nan_to_num(self.normalised_residuals) * self.is_used
        largest = np.argsort(-residuals, kind="stable")
        threshold = max(_SUSPECT_RESIDUAL, (1 - _TIE) * residuals.max())
        return largest[residuals[largest] > threshold].tolist()

    def verdict(self) -> str:
        if self.degrees_of_freedom <= 0:
            return "no meter is redundant, so a bad one cannot be noticed"
        test = (
            f"the chi-squared test at {_FALSE_ALARMS:.0%}, with a misfit of {self.misfit:.4g} "
            f"against {self.bound:.4g} for {self.degrees_of_freedom} degrees of freedom"
        )
        if self.passes:
            return f"the meters pass {test}"
        suspects = self.suspects()
        if not suspects:
            return f"the meters fail {test}, but none stands out, so check the grid and each std"
        return (
            f"the meters fail {test}; the likeliest bad one is {self.name(suspects)}, with a "
            f"normalised residual of {self.normalised_residuals[suspects[0]]:.3g}"
        )

    def name(self, suspects: list[int]) -> str:
        first, *equals = (self.meters[k] for k in suspects)
        return f"{first}, which cannot be told from {listing(equals, 3)}" if equals else str(first)

    def table(self) -> pd.DataFrame:
        table = measurement_table(self.meters, self.errors)
        return table.assign(normalised_residual=self.normalised_residuals, dropped=~self.is_used)


def _residual_variances(equations: sparse.csr_array, sensitivities: sparse.csr_array) -> np.ndarray:
    """Return the diagonal of the residuals' covariance, in units of each meter's own variance.

    That covariance is the first block of the inverse of Hachtel's augmented matrix, which holds the
    equations exactly and does not square the condition number.
    """
    scale = sparse.diags_array(equilibrated(sparse.vstack([equations, sensitivities]))[1])
    laws, meters = with_unit_rows(equations @ scale), sensitivities @ scale
    meters = meters / np.median(np.abs(meters.data[meters.data != 0]))
    count, size = meters.shape
    blocks = [
        [sparse.eye_array(count), meters, None],
        [meters.T, -_REGULARISATION * sparse.eye_array(size), laws.T],
        [None, laws, None],
    ]
    factors = splu(sparse.block_array(blocks, format="csc"))
    variances = np.empty(count)
    for first in range(0, count, _COLUMNS_AT_ONCE):
        rows = np.arange(first, min(count, first + _COLUMNS_AT_ONCE))
        units = np.zeros((factors.shape[0], len(rows)), order="F")
        units[rows, rows - first] = 1.0
        variances[rows] = factors.solve(units)[rows, rows - first]
    return variances
