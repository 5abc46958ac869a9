"""The data and the networks of the study, and the one function that solves its tasks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.scaling import fit_scaling
from rpf_opt.paper.bim import BusTypes
from rpf_opt.paper.conditions import draw_conditions
from rpf_opt.results.result import Result
from rpf_opt.solving.solve import solve
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate

# The widths of the paper's two tanh layers.
_HIDDEN = (100, 100)
# A study draws this many datasets. Each has its own seed, which no other study shares.
_DATASETS = 6


@dataclass(frozen=True)
class Sizes:
    """The first four are the paper's."""

    training: int = 2000  # conditions
    test: int = 1000  # conditions; half as many validate the training
    iterations: int = 6000  # of L-BFGS
    qss: int = 500  # quasi-steady states
    opf: int = 40  # OPFs for each lambda
    contour: int = 121  # points along each axis of the contour plot


FULL = Sizes()
QUICK = Sizes(training=500, test=100, iterations=400, qss=50, opf=5, contour=41)


class Datasets(NamedTuple):
    training: Dataset
    validation: Dataset
    test: Dataset


@dataclass(frozen=True, eq=False)
class Setup:
    """Each dataset is drawn, and each network is trained, when an experiment first needs it."""

    case: Case
    sizes: Sizes
    seed: int
    solve_options: Mapping[str, Any] = field(default_factory=dict)  # keywords of `rpf.solve`

    def solve(self, block: GridBlock) -> Result:
        """Every power flow, quasi-steady state and OPF of the study is solved here."""
        return solve(block, "rpf_ipopt", **self.solve_options)

    @cached_property
    def feasible(self) -> Datasets:
        return self._draw(feasible=True, first_seed=_DATASETS * self.seed)

    @cached_property
    def infeasible(self) -> Datasets:
        return self._draw(feasible=False, first_seed=_DATASETS * self.seed + 3)

    @cached_property
    def feasible_network(self) -> Network:
        """RPF with learned features, trained on feasible conditions."""
        return self._train(self.feasible.training, self.feasible.validation)

    @cached_property
    def surrogate(self) -> Surrogate:
        """RPF with learned features, trained on infeasible conditions. The tasks run on it."""
        training, validation, _ = self.infeasible
        network = self._train(training, validation)
        low, high = training.controls.min(axis=0), training.controls.max(axis=0)
        return Surrogate(self.case, network, low, high, errors={}, recipe={})

    @cached_property
    def networks(self) -> dict[tuple[str, str], Network]:
        """The networks that are trained on feasible conditions, by formulation and features."""
        bus_types = BusTypes(self.case)
        bim_training = bus_types.recast(self.feasible.training)
        bim_validation = bus_types.recast(self.feasible.validation)
        return {
            ("RPF", "linear"): self._fit_linear(self.feasible.training),
            ("RPF", "learned"): self.feasible_network,
            ("BIM", "linear"): self._fit_linear(bim_training),
            ("BIM", "learned"): self._train(bim_training, bim_validation),
        }

    def _draw(self, feasible: bool, first_seed: int) -> Datasets:
        return Datasets(
            training=draw_conditions(self.case, self.sizes.training, feasible, first_seed),
            validation=draw_conditions(self.case, self.sizes.test // 2, feasible, first_seed + 1),
            test=draw_conditions(self.case, self.sizes.test, feasible, first_seed + 2),
        )

    def _fit_linear(self, data: Dataset) -> Network:
        scaling = fit_scaling(self.case, data.controls, data.voltages, bypass=True, whiten=False)
        return scaling.fold([])

    def _train(self, training: Dataset, validation: Dataset) -> Network:
        """Train as the paper does: by L-BFGS on the plain squared error, with no linear bypass."""
        from rpf_opt.learning.fitting import Recipe, fit  # this imports torch

        scaling = fit_scaling(
            self.case, training.controls, training.voltages, bypass=False, whiten=False
        )
        recipe = Recipe(_HIDDEN, "lbfgs", self.sizes.iterations, physics=0.0, seed=self.seed)
        return fit(training, validation, scaling, recipe, Checkpoints(None, None), progress=True)
