"""Write the shipped example: a made-up feeder, its batteries, a week of data, and its surrogate.

python benchmarks/make_feeder.py
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import rpf_opt as rpf

ROOT = Path(__file__).resolve().parents[1]
BASE_MVA, KV = 10, 11
# Ohms per km of r and x, and the rating in MVA.
TRUNK, LATERAL = (0.16, 0.30, 7), (0.38, 0.35, 3.5)
# Each line of buses: the bus that it leaves, its buses, km between them, its conductor, its loads.
LINES = (
    (1, range(2, 13), 1.45, TRUNK, "homes"),
    (3, range(13, 19), 1.0, LATERAL, "works"),
    (6, range(19, 26), 1.2, LATERAL, "shops"),
    (9, range(26, 31), 1.4, LATERAL, "homes"),
    (12, range(31, 37), 1.4, LATERAL, "homes"),
)
PEAK_MW = {"homes": 0.135, "shops": 0.13, "works": 0.2}  # of a mean load
TAN_PHI = {"homes": 0.3, "shops": 0.35, "works": 0.45}
SOLAR_MW = {25: 2.0, 34: 2.2}  # by bus
BATTERIES = pd.DataFrame(
    {
        "name": ["market", "village", "farm"],
        "bus": [24, 30, 36],
        "power_mw": [0.5, 0.4, 0.6],
        "energy_mwh": [2.0, 1.2, 2.4],
        "reactive_mvar": [0.15, 0.1, 0.15],
        "efficiency": 0.95,
    }
)


def draw_loads(rng):
    """Each load's kind, and its peak in MW."""
    kinds = {bus: kind for _, buses, _, _, kind in LINES for bus in buses}
    return {bus: (k, round(PEAK_MW[k] * rng.uniform(0.6, 1.4), 2)) for bus, k in kinds.items()}


def matrix(name, headings, rows):
    cells = [headings.split(), *([f"{value:g}" for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    head, *lines = (" ".join(map(str.rjust, row, widths)) for row in cells)
    return f"%   {head}\nmpc.{name} = [\n" + "".join(f"    {line};\n" for line in lines) + "];\n"


def case_text(loads):
    bus = [[1, 3, 0, 0, 0, 0, 1, 1.02, 0, KV, 1, 1.03, 1.0]]
    for number, (kind, p) in loads.items():
        bus.append([number, 1, p, round(p * TAN_PHI[kind], 3), 0, 0, 1, 1, 0, KV, 1, 1.05, 0.95])
    gen = [[1, 5, 0, 5, -5, 1.03, BASE_MVA, 1, 8, -8]]
    gen += [[at, 0, 0, 0.1 * p, -0.1 * p, 1, BASE_MVA, 1, p, 0] for at, p in SOLAR_MW.items()]
    branch = []
    for first, buses, km, (r, x, rating), _ in LINES:
        impedance = [round(each * km * BASE_MVA / KV**2, 5) for each in (r, x)]
        for ends in zip([first, *buses], buses, strict=False):
            branch.append([*ends, *impedance, 0, rating, 0, 0, 0, 0, 1, -360, 360])
    # Each unit's rating costs 5% of its voltage. The default would count a plant as 5 MVA at least.
    k_v = [float(np.hypot(row[8], row[3])) / BASE_MVA / 0.05 for row in gen]
    gencost = [[2, 0, 0, 2, price, 0] for price in (80, *[0] * len(SOLAR_MW))]
    parts = [
        "function mpc = feeder\n"
        f"% A made-up radial {KV} kV feeder, with each load at its peak. Generator 1 is the\n"
        "% substation, and the others are solar plants. Written by benchmarks/make_feeder.py.\n",
        f"mpc.version = '2';\nmpc.baseMVA = {BASE_MVA};\n",
        matrix("bus", "bus type Pd Qd Gs Bs area Vm Va kV zone Vmax Vmin", bus),
        matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase on Pmax Pmin", gen),
        matrix("branch", "from to r x b rateA rateB rateC tap shift on angmin angmax", branch),
        matrix("gencost", "model startup shutdown n c1 c0", gencost),
        f"% Each generator's voltage droop, in p.u.\nmpc.k_v = [{'; '.join(map(repr, k_v))}];\n",
    ]
    return "\n".join(parts)


def week(loads, rng):
    """From a Monday in June, hour by hour."""
    times = pd.date_range("2025-06-02", periods=168, freq="h")
    hour, weekday = times.hour.to_numpy(), times.dayofweek.to_numpy() < 5

    def bump(at, width):
        return np.exp(-0.5 * (((hour - at + 12) % 24 - 12) / width) ** 2)

    shapes = {
        "homes": 0.3 + 0.25 * bump(7.5, 1.5) + 0.1 * bump(13, 3) + 0.68 * bump(19.5, 2.2),
        "shops": 0.3 + np.where(weekday, 0.65, 0.45) * bump(15, 4),
        "works": 0.35 + np.where(weekday, 0.6, 0.1) * bump(12, 4),
    }
    shapes = {kind: each * rng.normal(1, 0.03, len(times)) for kind, each in shapes.items()}
    clear = np.repeat([0.95, 0.7, 0.35, 0.85, 1.0, 1.0, 0.6], 24)
    sun = np.cos(np.pi * (hour - 13) / 15).clip(0) ** 1.5 * clear * rng.uniform(0.9, 1, len(times))
    # The market peaks before the homes do, so the batteries must hold some energy back.
    price = 60 + 30 * bump(8, 1.5) + 75 * bump(18, 1.5) - 40 * sun + rng.normal(0, 4, len(times))
    table = {"time": times.strftime("%Y-%m-%d %H:%M"), "price[1]": price.round(1)}
    for g, size in enumerate(SOLAR_MW.values(), start=2):
        table[f"gen_p_max_mw[{g}]"] = (size * sun).round(3)
    for bus, (kind, p) in loads.items():
        table[f"load_p_mw[{bus}]"] = (p * shapes[kind]).round(3)
        table[f"load_q_mvar[{bus}]"] = (p * shapes[kind] * TAN_PHI[kind]).round(3)
    return pd.DataFrame(table)


def with_batteries(case):
    for row in BATTERIES.itertuples():
        power, energy, reactive = (
            each / case.base_mva for each in (row.power_mw, row.energy_mwh, row.reactive_mvar)
        )
        battery = rpf.Battery(power, energy, reactive=reactive, efficiency=row.efficiency)
        case = case.with_injector(battery, bus=row.bus, name=row.name)
    return case


def main():
    rng, cases = np.random.default_rng(0), ROOT / "cases"
    loads = draw_loads(rng)
    (cases / "feeder.m").write_text(case_text(loads))
    week(loads, rng).to_csv(cases / "feeder_week.csv", index=False)
    BATTERIES.to_csv(cases / "feeder_batteries.csv", index=False)
    case, start = with_batteries(rpf.load_case("feeder")), time.process_time()
    surrogate = rpf.train(case, periods=cases / "feeder_week.csv")
    surrogate.save(ROOT / "models" / "feeder.onnx")
    print(f"{surrogate} in {time.process_time() - start:.0f} s of CPU")
    print(rpf.evaluate(surrogate, samples=10_000))


if __name__ == "__main__":
    main()
