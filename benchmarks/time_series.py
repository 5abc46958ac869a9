"""A year of power flows beside pandapower, and a rolling month, on a SimBench grid.

    python benchmarks/time_series.py [flows] [rolling]

The method is that of `schedules.py`.
"""

from timing import Run, apart, gigabytes, violation, warm_up  # isort: skip

import sys
import time

import schedule_studies as studies
from schedule_studies import SMALL, Study

import rpf_opt as rpf


def _year_of_flows() -> Run:
    net = studies.simbench_net(SMALL)
    rpf.solve_scenarios(rpf.load_case("case118"), studies.day(0.9, 1.0), hold_voltage=True)
    began = time.process_time()
    table = rpf.solve_scenarios(*rpf.load_study(net), hold_voltage=True)
    seconds, solved = time.process_time() - began, (table.status == "solved").sum()
    return Run(seconds, gigabytes(), f"{solved} rows", table.filter(like="vm_pu")[:672].max().max())


def _week_in_pandapower() -> Run:
    """Its time is scaled to the year. In place of a cost stands the week's highest voltage."""
    import pandapower.timeseries as series
    import simbench

    net = studies.simbench_net(SMALL)
    powers = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    simbench.apply_const_controllers(net, powers)
    for steps in (range(2), range(672)):  # the first run lets numba compile
        writer = series.OutputWriter(net, steps, log_variables=[("res_bus", "vm_pu")])
        began = time.process_time()
        series.run_timeseries(net, steps, verbose=False)
    seconds = (time.process_time() - began) * len(net.profiles["load"]) / 672
    return Run(seconds, gigabytes(), "scaled", writer.output["res_bus.vm_pu"].max().max())


def _roll(study: Study, count: int, step: int = 96) -> Run:
    case, table, options = study
    warm_up()
    began = time.process_time()
    result = rpf.solve_rolling(case, table[:count], window=144, step=step, **options)
    seconds, peak = time.process_time() - began, gigabytes()
    return Run(seconds, peak, result.status, result.cost, violation(result))


def main(parts: list[str]) -> None:
    if "flows" in parts:
        ours = apart("103 buses, a year of power flows", _year_of_flows)
        apart("  pandapower's run_timeseries", _week_in_pandapower, beside=ours)
    if "rolling" in parts:
        month = studies.simbench_day(SMALL, "2016-07-01", 20, days=30)
        window = apart("103 buses, 40 units, one window", _roll, month, 144, 144)
        for days in (7, 15, 30):
            run = apart(f"  rolling, {days} days", _roll, month, 96 * days, beside=window)
            memory = run.gigabytes / window.gigabytes
            print(f"  {run.seconds / days:.2f} s a day, {memory:.2f} x the memory")


if __name__ == "__main__":
    main(sys.argv[1:] or ["flows", "rolling"])
