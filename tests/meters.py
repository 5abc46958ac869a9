"""Noisy readings of a solved grid."""

import numpy as np
import pandas as pd


def readings(truth, seed):
    """Voltages to 0.004 p.u.; injections, and flows at one end, to 1 MW or Mvar."""
    buses, branches = truth.buses, truth.branches
    supply = truth.generators.groupby("bus")[["p_mw", "q_mvar"]].sum()
    net = supply.reindex(buses.index, fill_value=0) - buses[["load_p_mw", "load_q_mvar"]].to_numpy()
    meters = [buses.vm_pu, net.p_mw, net.q_mvar, branches.p_from_mw, branches.q_to_mvar]
    rows = [
        (m.name, k, v, 0.004 if m.name == "vm_pu" else 1.0) for m in meters for k, v in m.items()
    ]
    table = pd.DataFrame(rows, columns=["type", "element", "value", "std"])
    table["value"] += table["std"] * np.random.default_rng(seed).standard_normal(len(table))
    # A meter would free such a bus on the exact equations, which a surrogate cannot do.
    idle = net.index.difference([*truth.case.loads.number, *truth.generators.bus])
    return table[~(table.type.isin(["p_mw", "q_mvar"]) & table.element.isin(idle))].reset_index(
        drop=True
    )
