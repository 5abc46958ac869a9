"""pandapower's networks and SimBench's grids: the witness's warnings and time, and the way back.

python benchmarks/witness.py
"""

import inspect
import re
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower
import pandapower.networks
import simbench

import rpf_opt as rpf

SIMBENCH = [
    *(f"1-LV-{name}--{k % 3}-sw" for k, name in enumerate(("rural1", "rural2", "rural3"))),
    *(f"1-LV-{name}--{k % 3}-no_sw" for k, name in enumerate(("semiurb4", "semiurb5", "urban6"))),
    *(f"1-MV-{name}--{k}-sw" for name in ("rural", "semiurb", "urban", "comm") for k in (0, 2)),
    *("1-HV-mixed--0-sw", "1-HV-urban--2-no_sw", "1-EHV-mixed--0-sw", "1-MVLV-rural-1.108-1-sw"),
    *("1-HVMV-urban-2.203-0-no_sw", "1-MVLV-rural-all-2-sw"),
]


def own_networks() -> Iterator[tuple[str, Any]]:
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        parameters = inspect.signature(make).parameters.values()
        needs_arguments = any(p.default is p.empty and p.kind != p.VAR_KEYWORD for p in parameters)
        if make.__module__.startswith("pandapower.networks") and not needs_arguments:
            net = make()
            if isinstance(net, pandapower.pandapowerNet):
                yield name, net


def loaded(net: Any, check: bool) -> tuple[float, list[str]]:
    """The seconds that it takes, and what the witness says."""
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as said:
        rpf.load_case(net, check=check)
    seconds = time.process_time() - began
    return seconds, [
        str(w.message) for w in said if re.search("pandapower's runpp", str(w.message))
    ]


def witness(title: str, nets: Iterator[tuple[str, Any]]) -> None:
    shares, warned = [], 0
    for name, net in nets:
        try:
            loaded(net, check=True)  # the first time also compiles the equations
        except rpf.InputError as error:
            print(f"  {name} is refused: {error}")
            continue
        (with_check, said), (without, _) = loaded(net, check=True), loaded(net, check=False)
        shares.append(1 - without / with_check)
        warned += bool(said)
        if said:
            print(f"  {name}: {said[0][:200]}")
    low, median, high = np.percentile(shares, [0, 50, 100])
    print(
        f"{title}: {len(shares)} are read, and the witness warns of {warned}. Its share of the "
        f"time is {median:.0%} in the median, from {low:.0%} to {high:.0%}.",
        flush=True,
    )


def way_back(title: str, result: rpf.Result, net: Any, period: int | None = None) -> None:
    back = result.to_pandapower(net, period)
    pandapower.runpp(back, numba=False)
    buses = (result if period is None else result[period]).buses
    ours = buses.vm_pu * np.exp(1j * np.radians(buses.va_deg))
    theirs = back.res_bus.vm_pu * np.exp(1j * np.radians(back.res_bus.va_degree))
    print(f"{title}: runpp differs by {(ours - theirs).abs().max():.1e} p.u.", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    witness("pandapower.networks", own_networks())
    witness("SimBench", ((code, simbench.get_simbench_net(code)) for code in SIMBENCH))
    for name in ("case30", "case39", "case118"):
        net = getattr(pandapower.networks, name)()
        way_back(f"an OPF of {name}", rpf.solve(rpf.OptimalPowerFlow(rpf.load_case(net))), net)
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    study = rpf.load_study(
        net,
        start="2016-07-25 11:00",
        count=8,
        price=np.arange(40, 48),
        batteries=True,
        curtail=True,
    )
    way_back("a period of a SimBench schedule", rpf.solve(rpf.Schedule(*study)), net, 5)


if __name__ == "__main__":
    main()
