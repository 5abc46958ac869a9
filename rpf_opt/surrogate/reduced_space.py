"""A network in place of the power flow of a schedule's periods, with its slopes and curvature."""

import numpy as np

from rpf_opt.exact.reduced_space import Response, Sensitivities
from rpf_opt.grid.template import Template
from rpf_opt.surrogate.folding import Folded, ForwardPass, fold
from rpf_opt.surrogate.network import Network


class NetworkSensitivities(Sensitivities):
    """The slack is what the balance lacks at the predicted voltages. Injectors' states stay."""

    def __init__(
        self, template: Template, decided: np.ndarray, network: Network, values: np.ndarray
    ) -> None:
        super().__init__(template, decided, has_balance=True)
        self.unknowns, self.implicit = np.r_[template.voltages], np.zeros(0, dtype=np.int64)
        self.folded = fold(network, values[:, template.controls], decided - template.controls.start)

    def _find(self, values: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray:
        return ForwardPass(self.folded.for_conditions(copies), values[:, self.decided]).outputs

    def _response(self, values: np.ndarray, copies: np.ndarray, count: int) -> Response:
        return _Predicted(self.folded, copies, values[:, self.decided])


class _Predicted:
    def __init__(self, folded: Folded, copies: np.ndarray, decisions: np.ndarray) -> None:
        self._folded, self._copies, self._decisions = folded, copies, decisions

    def tangents(self, wanted: np.ndarray) -> np.ndarray:
        folded = self._folded.for_outputs(wanted).for_conditions(self._copies)
        self._at, self._wanted = ForwardPass(folded, self._decisions), wanted
        return self._at.jacobian()

    def solve_adjoint(self, pulls: np.ndarray, duals: np.ndarray) -> np.ndarray:
        return self._at.hessian(pulls[:, self._wanted])
