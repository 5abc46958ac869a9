"""The reduced-space method on a surrogate: a network stands in for each period's power flow."""

import numpy as np

from rpf_opt.exact.reduced_space import Response, Sensitivities
from rpf_opt.grid.template import Template
from rpf_opt.surrogate.folding import Folded, ForwardPass, fold
from rpf_opt.surrogate.network import Network


class NetworkSensitivities(Sensitivities):
    """Voltages, Jacobians and Hessians from a network, in place of the exact equations.

    The slack is the power that the balance lacks at the predicted voltages. The states of injectors
    keep their values.
    """

    def __init__(
        self, template: Template, decided: np.ndarray, network: Network, values: np.ndarray
    ) -> None:
        super().__init__(template, decided, has_balance=True)
        self.unknowns = np.r_[template.voltages]
        self.implicit = np.zeros(0, dtype=np.int64)
        self.folded = fold(network, values[:, template.controls], decided - template.controls.start)

    def _find(self, values: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray:
        return ForwardPass(self.folded.for_conditions(copies), values[:, self.decided]).outputs

    def _response(self, values: np.ndarray, copies: np.ndarray, count: int) -> Response:
        return _NetworkResponse(self.folded, copies, values[:, self.decided])


class _NetworkResponse:
    """The network's derivatives at these decisions. Call `tangents` before `solve_adjoint`."""

    def __init__(self, folded: Folded, copies: np.ndarray, decisions: np.ndarray) -> None:
        self._folded = folded
        self._copies = copies
        self._decisions = decisions

    def tangents(self, wanted: np.ndarray) -> np.ndarray:
        """The Jacobian of the `wanted` voltages by the decisions, for each copy of the grid."""
        folded = self._folded.for_outputs(wanted).for_conditions(self._copies)
        self._forward_pass = ForwardPass(folded, self._decisions)
        self._wanted = wanted
        return self._forward_pass.jacobian()

    def solve_adjoint(self, gradient: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """The Hessian of the voltages, weighted by `gradient`.

        A network is explicit, so there is no adjoint system to solve and `duals` stays as it is.
        """
        return self._forward_pass.hessian(gradient[:, self._wanted])
