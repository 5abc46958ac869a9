"""Residual Power Flow for Pyomo. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo.opt import SolverFactory as _SolverFactory

if TYPE_CHECKING:
    from rpf_opt import math, plots
    from rpf_opt.blocks.estimation import StateEstimation
    from rpf_opt.blocks.opf import OptimalPowerFlow
    from rpf_opt.blocks.power_flow import PowerFlow
    from rpf_opt.blocks.qss import QuasiSteadyState
    from rpf_opt.blocks.rpf import ResidualPowerFlow
    from rpf_opt.blocks.schedule import Schedule
    from rpf_opt.blocks.secure import SecureOptimalPowerFlow
    from rpf_opt.errors import CaseWarning, InputError
    from rpf_opt.formats.loading import load_case
    from rpf_opt.formats.pandapower.study import load_study
    from rpf_opt.formats.saving import save_case
    from rpf_opt.grid.case import Case
    from rpf_opt.grid.injectors import Battery, Injector, PowerInjector
    from rpf_opt.grid.residual import residual
    from rpf_opt.grid.synchronous import SynchronousMachine
    from rpf_opt.learning.dataset import Dataset, load_dataset
    from rpf_opt.learning.evaluation import evaluate
    from rpf_opt.learning.generation import generate_dataset
    from rpf_opt.learning.training import train
    from rpf_opt.nlp.registering import register_as_ipopt
    from rpf_opt.results.result import Result
    from rpf_opt.solving.solve import solve
    from rpf_opt.studies.batch import solve_batch
    from rpf_opt.studies.exact_voltages import exact_voltages
    from rpf_opt.studies.outages import screen_outages
    from rpf_opt.studies.rolling import solve_rolling
    from rpf_opt.studies.scenarios import solve_scenarios
    from rpf_opt.studies.sensitivities import sensitivities
    from rpf_opt.surrogate.surrogate import Surrogate, load_surrogate

__version__ = "0.1.0"

# Names load on first use, so that `rpf-opt --help` waits for no numerical library.
_HOMES = {
    "Battery": "grid.injectors",
    "Case": "grid.case",
    "CaseWarning": "errors",
    "Dataset": "learning.dataset",
    "Injector": "grid.injectors",
    "InputError": "errors",
    "OptimalPowerFlow": "blocks.opf",
    "PowerFlow": "blocks.power_flow",
    "PowerInjector": "grid.injectors",
    "QuasiSteadyState": "blocks.qss",
    "ResidualPowerFlow": "blocks.rpf",
    "Result": "results.result",
    "Schedule": "blocks.schedule",
    "SecureOptimalPowerFlow": "blocks.secure",
    "StateEstimation": "blocks.estimation",
    "Surrogate": "surrogate.surrogate",
    "SynchronousMachine": "grid.synchronous",
    "evaluate": "learning.evaluation",
    "exact_voltages": "studies.exact_voltages",
    "generate_dataset": "learning.generation",
    "load_case": "formats.loading",
    "load_dataset": "learning.dataset",
    "load_study": "formats.pandapower.study",
    "load_surrogate": "surrogate.surrogate",
    "register_as_ipopt": "nlp.registering",
    "residual": "grid.residual",
    "save_case": "formats.saving",
    "screen_outages": "studies.outages",
    "sensitivities": "studies.sensitivities",
    "solve": "solving.solve",
    "solve_batch": "studies.batch",
    "solve_rolling": "studies.rolling",
    "solve_scenarios": "studies.scenarios",
    "train": "learning.training",
}

__all__ = [
    "Battery",
    "Case",
    "CaseWarning",
    "Dataset",
    "Injector",
    "InputError",
    "OptimalPowerFlow",
    "PowerFlow",
    "PowerInjector",
    "QuasiSteadyState",
    "ResidualPowerFlow",
    "Result",
    "Schedule",
    "SecureOptimalPowerFlow",
    "StateEstimation",
    "Surrogate",
    "SynchronousMachine",
    "evaluate",
    "exact_voltages",
    "generate_dataset",
    "load_case",
    "load_dataset",
    "load_study",
    "load_surrogate",
    "math",
    "plots",
    "register_as_ipopt",
    "residual",
    "save_case",
    "screen_outages",
    "sensitivities",
    "solve",
    "solve_batch",
    "solve_rolling",
    "solve_scenarios",
    "train",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


@_SolverFactory.register("rpf_ipopt", doc="IPOPT in process, from the casadi wheel")
def _in_process_ipopt(**keywords: Any) -> Any:
    return import_module(f"{__name__}.nlp.plugin").InProcessIpopt(**keywords)
