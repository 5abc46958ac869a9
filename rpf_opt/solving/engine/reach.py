"""Tell, before any solve, which ratings the decisions may be able to reach.

With many decisions the start says little about the flows at the optimum, and a rating that is found
late costs a solve. All the ratings of a large feeder would double the work of each iteration.
"""

import numpy as np

from rpf_opt.solving.engine.iterate import Iterate


def largest_flows(iterate: Iterate) -> np.ndarray:
    """By period and branch, in p.u. It leaves out losses, shunts and converters.

    A branch on no cycle carries what the buses beyond it give or take. Others may carry anything.
    """
    case = iterate.template.case
    extremes = _extreme_injections(iterate)
    flows = np.zeros((len(case.branches), len(iterate)))
    for parent, bus, branch, _ in reversed(case.forest.steps):
        extremes[parent] += extremes[bus]
        flows[branch] = np.hypot(*np.abs(extremes[bus]).max(axis=1))
    flows[case.cycles.indices] = np.inf
    return flows.T


def _extreme_injections(iterate: Iterate) -> np.ndarray:
    """By bus, then P or Q, then the least or the most, and last by period."""
    template, case = iterate.template, iterate.template.case
    ends = np.array([iterate.lower, iterate.upper]).transpose(2, 0, 1)  # by column first
    extremes = np.zeros((len(case.buses), 2, 2, len(iterate)))
    batteries = [each for each in case.injectors if each.store]
    for k, power in enumerate("pq"):
        np.add.at(extremes[:, k], case.generators.bus, ends[template.columns[f"gen_{power}"]])
        np.add.at(extremes[:, k], case.loads.bus, -ends[template.columns[f"load_{power}"], ::-1])
        for battery in batteries:
            column = template.places("injector_control").get((battery.name, power))
            if column is not None:
                extremes[case.require("bus", battery.bus), k] += ends[column]
    return extremes
