"""Seeded small grids and tables, for the tests of invariants."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from pypower.api import ppoption, runpf

import rpf_opt as rpf

PERIODS = 3


class Grid(NamedTuple):
    """MATPOWER's tables, and a day in which every load moves together."""

    data: dict
    day: pd.DataFrame

    @property
    def case(self):
        return rpf.load_case(copy.deepcopy(self.data))

    def with_tables(self, **tables):
        return self._replace(data={**self.data, **tables})


def random_grid(seed):
    """A ring with chords, of 100 kW to 3 GW. Its limits lie near a power flow, which keeps them.

    That power flow is PYPOWER's, in each period. So the study is feasible, and some limits bind.
    """
    rng = np.random.default_rng(seed)
    buses, mw = int(rng.integers(4, 8)), float(10 ** rng.uniform(-1, 3.5))
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (buses, 1))
    bus[:, 0] = np.arange(1, buses + 1)
    bus[1:, 2] = mw * rng.dirichlet(np.full(buses - 1, 3.0))
    bus[:, 3] = bus[:, 2] * rng.uniform(0.05, 0.4, buses)

    at = np.r_[1, rng.choice(np.arange(2, buses + 1), 2, replace=False)]
    bus[at - 1, 1] = 3, 2, 2
    gen = np.zeros((3, 21))
    gen[:, 0], gen[:, 1], gen[:, 5] = at, mw * rng.uniform(0.15, 0.3, 3), rng.uniform(1, 1.02)
    gen[:, 3:5], gen[:, 6:8], gen[:, 8] = (mw, -mw), (mw, 1), mw * rng.uniform(1.0, 1.5, 3)
    gencost = np.tile([2.0, 0, 0, 3, 0, 0, 0], (3, 1))
    gencost[:, 4], gencost[:, 5] = rng.uniform(2, 20, 3) / mw, rng.uniform(15, 60, 3)

    ends = [(k, k % buses + 1) for k in range(1, buses + 1)]
    ends += [rng.choice(bus[:, 0], 2, replace=False) for _ in range(rng.integers(0, 3))]
    branch = np.zeros((len(ends), 13))
    branch[:, :2], branch[:, 10:] = ends, (1, -360, 360)
    branch[:, 3] = rng.uniform(0.03, 0.15, len(ends))
    branch[:, 2] = branch[:, 3] * rng.uniform(0.1, 0.5, len(ends))
    branch[:, 4] = rng.uniform(0, 0.02, len(ends))

    data = {"version": "2", "baseMVA": mw, "bus": bus, "gen": gen, "branch": branch}
    day = pd.DataFrame({"load_scale": np.r_[1.0, rng.uniform(0.7, 1.1, PERIODS - 1)]})
    _tighten_limits(data, day.load_scale, rng)
    return on_base(Grid({**data, "gencost": gencost}, day), 100.0)


def _tighten_limits(data, scales, rng):
    flows = []
    for scale in scales:
        bus = data["bus"].copy()
        bus[:, 2:4] *= scale
        flow, has_converged = runpf({**data, "bus": bus}, ppoption(VERBOSE=0, OUT_ALL=0))
        assert has_converged
        flows.append(flow)
    bus, gen, branch = (np.array([f[name] for f in flows]) for name in ("bus", "gen", "branch"))
    mva = np.hypot(branch[:, :, [13, 15]], branch[:, :, [14, 16]]).max(axis=(0, 2))
    is_rated = rng.random(len(mva)) < 0.6
    data["branch"][:, 5] = is_rated * mva * rng.uniform(1.01, 1.4, len(mva))
    data["bus"][:, 11] = bus[:, :, 7].max() + rng.uniform(0.002, 0.05)
    data["bus"][:, 12] = bus[:, :, 7].min() - rng.uniform(0.002, 0.05)
    room = data["baseMVA"] * rng.uniform(0.01, 0.3, 3)
    data["gen"][:, 3] = gen[:, :, 2].max(axis=0) + room
    data["gen"][:, 4] = gen[:, :, 2].min(axis=0) - room
    data["gen"][:, 9] = np.minimum(gen[:, :, 1].min(axis=0) - room, 0.0)


def on_base(grid, base_mva):
    ratio, branch = base_mva / grid.data["baseMVA"], grid.data["branch"].copy()
    branch[:, 2:5] *= [ratio, ratio, 1 / ratio]
    return grid.with_tables(baseMVA=base_mva, branch=branch)


def reordered(grid, seed):
    """The same grid, with its rows shuffled, other bus numbers, and some branches turned round."""
    rng = np.random.default_rng(seed)
    bus, gen, branch = (grid.data[name].copy() for name in ("bus", "gen", "branch"))
    numbers = np.r_[0, rng.choice(np.arange(1, 1000), len(bus), replace=False)]
    for table, columns in ((bus, [0]), (gen, [0]), (branch, [0, 1])):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    is_turned = rng.random(len(branch)) < 0.5
    branch[is_turned, :2] = branch[is_turned, 1::-1]
    order = rng.permutation(len(gen))
    return grid.with_tables(
        bus=rng.permutation(bus),
        branch=rng.permutation(branch),
        gen=gen[order],
        gencost=grid.data["gencost"][order],
    )
