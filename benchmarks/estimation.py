"""How often bad data is found and sound data is blamed, and an estimate's time beside pandapower's.

python benchmarks/estimation.py [bad_data] [speed]
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
from pandapower.estimation import estimate

import rpf_opt as rpf

SEEDS = 200
GROSS_ERROR = 20  # in standard deviations


def exact_meters(net: Any) -> pd.DataFrame:
    """runpp's voltage and injection at each bus, and its flows at one end of each branch."""
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0)
    rows = [("v", "bus", vm, 0.004, bus, None) for bus, vm in net.res_bus.vm_pu.items()]
    for quantity, unit in (("p", "mw"), ("q", "mvar")):
        drawn = net.res_bus[f"{quantity}_{unit}"] - shunts[f"{quantity}_{unit}"]
        rows += [(quantity, "bus", value, 1.0, bus, None) for bus, value in drawn.items()]
        for table, side in (("line", "from"), ("trafo", "hv")):
            flows = net[f"res_{table}"][f"{quantity}_{side}_{unit}"]
            rows += [(quantity, table, value, 1.0, k, side) for k, value in flows.items()]
    columns = ["measurement_type", "element_type", "value", "std_dev", "element", "side"]
    return pd.DataFrame(rows, columns=columns).assign(name=None)[net.measurement.columns]


def noisy(meters: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return meters.assign(value=meters.value + meters.std_dev * rng.standard_normal(len(meters)))


def bad_data(name: str) -> None:
    """The bad meter is any that is not critical."""
    net = getattr(pandapower.networks, name)()
    case, meters = rpf.load_case(net), exact_meters(net)
    alarms = found = alone = 0
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        table = noisy(meters, rng)
        sound = rpf.solve(rpf.StateEstimation(case, table))
        alarms += "fail the chi-squared test" in sound.message
        bad = rng.choice(np.flatnonzero(sound.measurements.normalised_residual.notna()))
        table.loc[bad, "value"] += rng.choice([-1, 1]) * GROSS_ERROR * table.std_dev[bad]
        dropped = rpf.solve(rpf.StateEstimation(case, table, bad_data="drop")).measurements.dropped
        found += dropped[bad]
        alone += dropped[bad] and dropped.sum() == 1
    print(
        f"{name}, {len(meters)} meters, {SEEDS} seeds: the bad meter is dropped in {found}, and no "
        f"other with it in {alone}. Sound meters raise an alarm in {alarms}.",
        flush=True,
    )


def speed(name: str) -> None:
    net = getattr(pandapower.networks, name)()
    net.measurement = noisy(exact_meters(net), np.random.default_rng(0))
    times = [time.process_time()]
    result = rpf.solve(rpf.StateEstimation(rpf.load_case(net, check=False), net.measurement))
    times.append(time.process_time())
    worst = result.measurements.normalised_residual.max()
    times.append(time.process_time())
    if not estimate(net)["success"]:
        raise SystemExit("pandapower's estimate has failed")
    times.append(time.process_time())
    ours, residuals, theirs = np.diff(times)
    difference = (result.buses.vm_pu - net.res_bus_est.vm_pu).abs().max()
    print(
        f"{name}, {len(net.measurement)} meters: {ours:.2f} s, which is {ours / theirs:.1f} times "
        f"pandapower's {theirs:.2f} s. The voltages differ by {difference:.0e} p.u. The normalised "
        f"residuals, up to {worst:.1f}, take {residuals:.2f} s more."
    )


def main() -> None:
    warnings.simplefilter("ignore")
    parts = sys.argv[1:] or ["speed", "bad_data"]
    if "speed" in parts:
        for name in ("case30", "case1354pegase"):
            speed(name)
    if "bad_data" in parts:
        for name in ("case30", "case118"):
            bad_data(name)


if __name__ == "__main__":
    main()
