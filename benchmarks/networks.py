"""Measure the path from torch through ONNX and OMLT.

python benchmarks/networks.py [omlt] [architectures] [release]

omlt:           each shipped surrogate through OMLT's own reader and formulation.
architectures:  four kinds of network, trained in torch on 30 buses, imported, and solved.
release:        the shipped surrogates' OPFs by the default route, beside the last release.
"""

from timing import RELEASE, beside_release  # isort: skip

import gc
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

import rpf_opt as rpf

SHIPPED = ("case9", "pglib_opf_case30_ieee", "pglib_opf_case118_ieee", "feeder")
SAMPLES, STEPS = 10_000, 5000  # of the training of each architecture
TURNS = 41  # in each, both versions build and solve once, and solve again with other loads


def timed(work, *arguments, **options):
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def opf_on_exported_file(surrogate: rpf.Surrogate, folder: str) -> rpf.Result:
    """Our OPF, with OMLT's own formulation of the exported file in place of our network."""
    from omlt import OmltBlock
    from omlt.io import load_onnx_neural_network_with_bounds
    from omlt.neuralnet import FullSpaceSmoothNNFormulation

    surrogate.export_omlt(path := Path(folder, "chain.onnx"))
    m = pyo.ConcreteModel()
    m.opf = opf = rpf.OptimalPowerFlow(surrogate.case, surrogate=surrogate)
    opf.learned.network.deactivate()
    m.network = OmltBlock()
    definition = load_onnx_neural_network_with_bounds(path)
    with LoggingIntercept(module="pyomo.core"):  # OMLT starts each input at 0, outside its bounds
        m.network.build_formulation(FullSpaceSmoothNNFormulation(definition))
    m.links = pyo.ConstraintList()
    for k, name in enumerate(surrogate.control_names):
        m.links.add(m.network.inputs[k] == opf.control(name))
    for k, voltage in enumerate([*opf.vm.values(), *opf.phi.values()]):
        m.links.add(m.network.outputs[k] == voltage)
    return rpf.solve(m, "rpf_ipopt")


def through_omlt() -> None:
    print("| surrogate | from `predict` | cost | `omlt=True`: cost | its time | as matrices |")
    for name in SHIPPED:
        surrogate = rpf.load_surrogate(name)
        case = surrogate.case
        rpf.solve(rpf.PowerFlow(case, surrogate=surrogate))  # loads what both routes need
        with tempfile.TemporaryDirectory() as folder:
            exported = opf_on_exported_file(surrogate, folder)
        (default, quick), (omlt, slow) = (
            timed(rpf.solve, rpf.OptimalPowerFlow(case, surrogate=surrogate), omlt=omlt)
            for omlt in (False, True)
        )
        error = np.abs(exported.voltages - surrogate.predict(exported.controls)).max()
        gaps = [abs(each.cost / default.cost - 1) for each in (exported, omlt)]
        print(
            f"| `{name}` | {error:.0e} | {gaps[0]:.0e} | {gaps[1]:.0e} | {slow:.2g} s "
            f"| {quick:.2g} s |",
            flush=True,
        )


def own_architectures() -> None:
    import architectures
    import torch

    case = rpf.load_case("pglib_opf_case30_ieee")
    data, exact = rpf.generate_dataset(case, SAMPLES), rpf.solve(rpf.OptimalPowerFlow(case))
    print("| network | units | from torch | `vm` error | cost error | check | polished | times |")
    for name in architectures.BODIES:
        module = architectures.trained(name, data, STEPS)
        with tempfile.TemporaryDirectory() as folder:
            rpf.Surrogate.from_torch(module, data).save(path := Path(folder, "own.onnx"))
            surrogate = rpf.load_surrogate(path)
        rows = data.controls[:1000]
        error = np.abs(surrogate.predict(rows) - module(torch.tensor(rows)).detach().numpy()).max()
        for omlt in (False, True):
            block = rpf.OptimalPowerFlow(case, surrogate=surrogate)
            polished, seconds = timed(rpf.solve, block, polish=True, omlt=omlt)
            learned = polished.unpolished
            print(
                f"| {name} | {sum(surrogate.network.widths[1:-1])} | {error:.0e} "
                f"| {rpf.evaluate(surrogate, samples=500).errors['vm_median_pu']:.0e} "
                f"| {abs(learned.cost / exact.cost - 1):.0e} | {learned.check.ok} "
                f"| {abs(polished.cost / exact.cost - 1):.0e} | {seconds:.2g} s "
                f"| {learned.message}; {learned.check.message}",
                flush=True,
            )


@cache
def shipped(name: str) -> tuple[rpf.Case, rpf.Surrogate]:
    surrogate = rpf.load_surrogate(name)
    case = rpf.load_case(name)
    return case.with_batteries("feeder_batteries") if name == "feeder" else case, surrogate


def opf_times(name: str, level: float) -> tuple[float, float]:
    """CPU seconds to build and solve it, and to solve it again with the loads at this level."""
    case, surrogate = shipped(name)
    gc.collect()
    start = time.process_time()
    block = rpf.OptimalPowerFlow(case, surrogate=surrogate)
    assert rpf.solve(block).check.ok
    first = time.process_time() - start
    block.set_controls(case.scale_loads(level).controls)
    return first, timed(rpf.solve, block)[1]


def beside_the_release() -> None:
    """The versions take turns solve by solve, since a shared machine's speed drifts in seconds."""
    print(f"our time over that of {RELEASE}, as median [quartiles]: built and solved; solved again")
    with tempfile.TemporaryDirectory() as folder, beside_release(Path(folder)) as pools:
        for pool in pools:
            pool.submit(opf_times, SHIPPED[0], 1.0).result()
        for name in SHIPPED:
            ratios = []
            for level in np.random.default_rng(0).uniform(0.85, 1.0, TURNS):
                now, then = (pool.submit(opf_times, name, level).result() for pool in pools)
                ratios.append(np.divide(now, then))
            quartiles = np.percentile(ratios, [25, 50, 75], axis=0).T
            parts = (f"{median:.2f} [{low:.2f}, {high:.2f}]" for low, median, high in quartiles)
            print(f"{name:<26}{'; '.join(parts)}", flush=True)


PARTS = {"omlt": through_omlt, "architectures": own_architectures, "release": beside_the_release}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
