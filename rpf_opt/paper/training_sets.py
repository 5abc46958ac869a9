"""Training on feasible conditions, against training on infeasible ones."""

import numpy as np

from rpf_opt.grid.residual import residual
from rpf_opt.learning.dataset import Dataset
from rpf_opt.paper.finding import Claim, Finding, draw_boxes, new_figure, ratio
from rpf_opt.paper.setup import Setup
from rpf_opt.surrogate.network import Network

_ON_FEASIBLE = "On feasible conditions, either training set does as well"
_ON_INFEASIBLE = "On infeasible ones, infeasible training is over ten times better"
# Our threshold for "as well": the largest factor between the medians of rho.
_AS_WELL = 2.0
# The paper's own factor.
_TEN_TIMES = 10.0


def infeasible_training(setup: Setup) -> Finding:
    networks = {"feasible": setup.feasible_network, "infeasible": setup.surrogate.network}
    colours = {"feasible": "C3", "infeasible": "C0"}
    exact = setup.infeasible.test.rho
    figure, (left, right) = new_figure(1, 2, (9, 4.2), sharey=True, width_ratios=[1, 3])
    median_rho, median_error = {}, {}
    for position, (name, network) in enumerate(networks.items()):
        on_feasible = _predicted_rho(network, setup.feasible.test)
        on_infeasible = _predicted_rho(network, setup.infeasible.test)
        median_rho[name] = float(np.median(on_feasible))
        median_error[name] = float(np.median(np.abs(on_infeasible - exact)))
        draw_boxes(left, on_feasible[:, None], np.array([position]), colours[name], name)
        label = f"trained on {name} conditions"
        right.loglog(exact, on_infeasible, ".", ms=3, color=colours[name], label=label)
    diagonal = [exact.min(), exact.max()]
    right.plot(diagonal, diagonal, "k--", lw=1)
    left.set_xticks([0, 1], list(networks))
    left.set(title="feasible test set", xlabel="trained on", ylabel=r"predicted $\rho$")
    right.set(title="infeasible test set", xlabel=r"exact $\rho$")
    right.legend(markerscale=3)

    factor = ratio(median_rho["infeasible"], median_rho["feasible"])
    gain = ratio(median_error["feasible"], median_error["infeasible"])
    as_well = Claim(
        _ON_FEASIBLE,
        f"median rho is {factor:.2f} times as high after infeasible training "
        f"({median_rho['infeasible']:.1e} against {median_rho['feasible']:.1e})",
        1 / _AS_WELL < factor < _AS_WELL,
    )
    better = Claim(
        _ON_INFEASIBLE,
        f"the error in rho is {gain:.1f} times as large after feasible training",
        gain > _TEN_TIMES,
    )
    return Finding(figure, [as_well, better])


def _predicted_rho(network: Network, data: Dataset) -> np.ndarray:
    residuals = residual(data.case, network(data.controls), data.controls)
    return 0.5 * (residuals**2).sum(axis=1)
