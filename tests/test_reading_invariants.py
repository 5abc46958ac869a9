"""One grid and one table, however they are given. INVARIANT_SEEDS=1000 runs each that often."""

import os
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from answers import solved
from library_grids import feeder, phasors, powsybl_voltages, random_net, random_powsybl, runpp

import rpf_opt as rpf

pytestmark = pytest.mark.parametrize("seed", range(int(os.environ.get("INVARIANT_SEEDS", "4"))))
ZONES = [
    "Europe/Berlin",
    "Europe/London",
    "America/New_York",
    "Australia/Sydney",
    "Asia/Kolkata",
    "UTC",
]


def flow_of(source):
    with warnings.catch_warnings(record=True, action="always") as said:
        result = solved(rpf.PowerFlow(rpf.load_case(source), hold_voltage=True))
    assert not [each for each in said if re.search("differs|finds . solution", str(each.message))]
    return result


def test_a_random_net_gives_runpps_voltages_and_takes_ours_back(seed):
    net = random_net(seed)
    result, right = flow_of(net), runpp(net)
    np.testing.assert_allclose(phasors(result)[right.index], right, atol=1e-7, rtol=0)
    lighter = solved(rpf.PowerFlow(result.case.scale_loads(0.8)))
    found = runpp(lighter.to_pandapower(net))
    np.testing.assert_allclose(phasors(lighter)[found.index], found, atol=1e-7, rtol=0)


def test_a_random_pypowsybl_grid_gives_its_load_flows_voltages(seed):
    grid = random_powsybl(seed)
    found, right = flow_of(grid).buses.set_index("source_id").vm_pu, powsybl_voltages(grid)
    nominal = grid.get_voltage_levels().nominal_v.to_numpy()
    np.testing.assert_allclose(found[right.index], right / nominal, atol=1e-7, rtol=0)


def written(times, rng, own_zone):
    """The same instants, in one of the ways in which people keep them."""
    elsewhere = times.tz_convert(rng.choice(ZONES))
    ways = [
        lambda: elsewhere,
        lambda: elsewhere.astype(str),
        lambda: elsewhere.strftime("%Y-%m-%dT%H:%M:%S%z"),
        lambda: times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"),
        lambda: times.tz_convert("UTC").tz_localize(None).rename("Time (UTC)"),
        lambda: times.tz_convert(own_zone).tz_localize(None),
        lambda: times.tz_convert(own_zone).strftime("%Y-%m-%d %H:%M"),
    ]
    return ways[rng.integers(len(ways))]()


@cache
def two_loads():
    return feeder(1.0, 1.0)


def test_one_instant_in_any_zone_gives_the_same_table(seed):
    """Most of the days have a change of the clocks somewhere. Each value tells its own instant."""
    rng = np.random.default_rng(seed)
    zone = str(rng.choice(ZONES))
    day = rng.choice(["03-09", "03-30", "04-06", "07-15", "10-05", "10-26", "11-02"])
    first = pd.Timestamp(f"2025-{day}", tz="UTC") - pd.Timedelta(hours=24)
    minutes, price_minutes = rng.choice([15, 30, 60], 2)
    times = pd.date_range(first, periods=48 * 60 // minutes, freq=f"{minutes}min")
    price_times = pd.date_range(first, periods=50 * 60 // price_minutes, freq=f"{price_minutes}min")
    row, count = int(rng.integers(len(times) // 2)), len(times) // 2
    megawatts = np.arange(len(times)) / 1000
    profiles = {
        ("load", "p_mw"): pd.DataFrame({0: megawatts}, written(times, rng, zone)),
        ("load", "q_mvar"): pd.DataFrame({1: megawatts}, written(times, rng, zone)),
    }
    price = pd.Series(np.arange(len(price_times), dtype=float), written(price_times, rng, zone))
    start = times[row].tz_convert(rng.choice(ZONES))
    with warnings.catch_warnings(action="error", category=UserWarning):
        case, table = rpf.load_study(
            two_loads(), profiles, start=str(start) if seed % 2 else start, count=count,
            price=price, zone=zone, check=False,
        )  # fmt: skip
        plan = rpf.Schedule(case, table)
    by_minute = np.repeat(price.to_numpy(), price_minutes)
    means = by_minute[row * minutes : (row + count) * minutes].reshape(count, -1).mean(axis=1)
    np.testing.assert_allclose(table["price[1]"], means)
    for column in ("load_p_mw[1]", "load_q_mvar[2]"):
        np.testing.assert_allclose(table[column], megawatts[row : row + count], atol=1e-12)
    assert solved(plan).periods.hours.tolist() == [minutes / 60] * count
