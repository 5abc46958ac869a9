"""The paper's data and networks."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case
from rpf_opt.grid.reading import load_case
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.learning.scaling import fit_scaling
from rpf_opt.paper.bim import BusTypes
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate


@dataclass(frozen=True)
class Sizes:
    training: int = 2000
    test: int = 1000
    iterations: int = 6000
    qss: int = 500
    opf: int = 40
    contour: int = 121


QUICK = Sizes(training=500, test=100, iterations=400, qss=50, opf=5, contour=41)


@dataclass(frozen=True, eq=False)
class Setup:
    case: Case
    sizes: Sizes
    feasible: Dataset  # the test sets
    infeasible: Dataset
    networks: dict[tuple[str, str], Network]  # by formulation and features; from feasible data
    surrogate: Surrogate  # learned features, from infeasible data

    def lossless(self, count: int) -> np.ndarray:
        """Test conditions whose generation equals their load."""
        rows, parts = self.infeasible.controls[:count].copy(), control_slices(self.case)
        power = rows[:, parts.gen_p]
        power *= rows[:, parts.load_p].sum(axis=1, keepdims=True) / power.sum(axis=1, keepdims=True)
        return rows


def prepare(sizes: Sizes, seed: int) -> Setup:
    case = load_case("case9")
    counts = (sizes.training, sizes.test // 2, sizes.test) * 2  # training, validation, test
    sets = [
        generate_dataset(case, count, sampler="paper", feasible=k < 3, seed=6 * seed + k)
        for k, count in enumerate(counts)
    ]
    pairs = {"RPF": sets[:2], "BIM": [BusTypes(case).recast(each) for each in sets[:2]]}
    networks = {}
    for name, (training, validation) in pairs.items():
        fitted = fit_scaling(case, training.controls, training.voltages, bypass=True, whiten=False)
        networks[name, "linear"] = fitted.fold([])
        networks[name, "learned"] = _learned(training, validation, sizes, seed)
    seen = sets[3].controls
    low, high = seen.min(axis=0), seen.max(axis=0)
    surrogate = Surrogate(case, _learned(sets[3], sets[4], sizes, seed), low, high, {}, {})
    return Setup(case, sizes, sets[2], sets[5], networks, surrogate)


def _learned(training: Dataset, validation: Dataset, sizes: Sizes, seed: int) -> Network:
    """Two layers of 100, by L-BFGS on the plain squared error."""
    from rpf_opt.learning.fitting import Recipe, fit

    scaling = fit_scaling(training.case, training.controls, training.voltages, False, False)
    recipe = Recipe((100, 100), "lbfgs", sizes.iterations, 0.0, seed)
    return fit(training, validation, scaling, recipe, Checkpoints(None, None), True)
