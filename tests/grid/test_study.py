"""A net's time series. Each answer is replayed by pandapower's runpp, period by period."""

import copy
import json
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import rpf_opt as rpf
from rpf_opt.cli import main

TIMES = pd.date_range("2025-06-01 10:00", periods=4, freq="30min")
TARIFF = 60 + 30 * np.cos(2 * np.pi * (np.arange(96) / 4 - 18) / 24)


@pytest.fixture(scope="module")
def rural():
    with warnings.catch_warnings(action="ignore"):
        return simbench.get_simbench_net("1-MV-rural--2-sw")


def small():
    """With a joined bus, scalings, gaps in its indices, and elements out of service."""
    net = pp.create_empty_network(sn_mva=10)
    for k in (3, 5, 8, 9, 12):
        pp.create_bus(net, 20, index=k, min_vm_pu=0.95, max_vm_pu=1.04)
    pp.create_ext_grid(net, 3, vm_pu=1.02)
    for a, b in ((3, 5), (5, 8), (5, 12)):
        pp.create_line(net, a, b, 9, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=1000)
    pp.create_switch(net, 8, 9, "b")
    pp.create_load(net, 5, 1.0, 0.3, scaling=0.8, index=4, name="town")
    pp.create_load(net, 9, 0.5, 0.1, index=7)
    pp.create_load(net, 8, 9.0, in_service=False, index=8)
    pp.create_sgen(net, 9, 4.0, 0.2, scaling=1.5, index=2)
    pp.create_sgen(net, 5, 1.0, index=6)
    pp.create_gen(net, 12, 0.5, vm_pu=1.015, scaling=0.5, index=1)
    pp.create_storage(net, 8, 0.1, 2.0, sn_mva=1.0, min_e_mwh=0.2, index=3)
    pp.create_storage(net, 5, 0.2, 1.0, scaling=2.0, index=5)
    net.storage["efficiency_percent"] = 90.0
    frames = {
        ("load", "p_mw"): {4: [1.0, 1.4, 2.0, 1.1], 8: [9.0] * 4},
        ("load", "q_mvar"): {7: [0.1, 0.0, 0.3, 0.2]},
        ("load", "scaling"): {7: [1.0, 2.0, 0.5, 1.0]},
        ("sgen", "p_mw"): {2: [0.0, 5.0, 6.0, 1.0], 6: [0.3, 0.0, 0.9, 0.2]},
        ("gen", "p_mw"): {1: [0.2, 0.9, 0.4, 0.0]},
        ("storage", "p_mw"): {3: [0.5] * 4, 5: [0.1, -0.2, 0.0, 0.3]},
    }
    return net, {key: pd.DataFrame(each, TIMES) for key, each in frames.items()}


def replayed(net, frames, result=None):
    """The voltages and the import, with the powers that a schedule has decided."""
    net, rows = copy.deepcopy(net), []
    for t in range(len(next(iter(frames.values())))):
        for (table, column), frame in frames.items():
            net[table].loc[frame.columns, column] = frame.iloc[t]
        if result is not None:
            plants = result[t].generators.query("source_table == 'sgen'").set_index("source_index")
            net.sgen.loc[plants.index, "p_mw"] = plants.p_mw / net.sgen.scaling[plants.index]
            for name, power in result[t].injectors.p_mw.items():
                net.storage.loc[int(name.removeprefix("storage_")), "p_mw"] = -power
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        rows.append([*net.res_bus.vm_pu, net.res_ext_grid.p_mw.sum()])
    return np.array(rows)[:, :-1], np.array(rows)[:, -1]


def with_controllers(net, frames):
    for (table, column), frame in frames.items():
        source, names = DFData(2 * frame.reset_index(drop=True).add_prefix("p")), list(frame)
        if len(names) == 1:
            ConstControl(net, table, column, names[0], f"p{names[0]}", source, 0.5)
        else:
            ConstControl(net, table, column, names, [f"p{k}" for k in names], source, 0.5)
    return net


@pytest.mark.parametrize("form", ["frames", "controllers", "json", "as read from csv"])
def test_a_schedule_is_what_runpp_gives_at_its_powers(tmp_path, form):
    net, frames = small()
    source, profiles = net, frames
    if form in ("controllers", "json"):
        source, profiles = with_controllers(copy.deepcopy(net), frames), None
    if form == "json":
        pp.to_json(source, source := str(tmp_path / "net.json"))
    if form == "as read from csv":
        times = TIMES.strftime("%d.%m.%Y %H:%M")
        profiles = {".".join(k): f.rename(columns=str).set_axis(times) for k, f in frames.items()}
        profiles["load.p_mw"] = profiles["load.p_mw"].rename(columns={"4": "town"})
    prices, before = [30, 80, 20, 90], copy.deepcopy(net)
    with warnings.catch_warnings(action="error"):
        case, table = rpf.load_study(source, profiles, price=prices, batteries=[3], curtail=[2])
        result = rpf.solve(rpf.Schedule(case, table, hours=0.5 if profiles is None else None))
    vm, imported = replayed(net, frames, result)
    assert result.buses.vm_pu.unstack()[net.bus.index].to_numpy() == pytest.approx(vm, abs=1e-7)
    assert result.cost == pytest.approx(0.5 * imported @ prices, abs=1e-4)
    plant = result.generators.query("source_table == 'sgen'").p_mw.to_numpy()
    assert vm.max() == pytest.approx(1.04) and plant[2] < 8 and plant[3] == pytest.approx(1.5)
    assert result.energy_mwh.storage_3.min() > 0.2 - 1e-6
    assert pp.toolbox.nets_equal(net, before)


def test_without_decisions_the_table_is_one_of_power_flows():
    net, frames = small()
    answers = rpf.solve_scenarios(*rpf.load_study(net, frames), hold_voltage=True)
    vm = answers[[f"vm_pu[{bus}]" for bus in net.bus.index]].to_numpy()
    assert vm == pytest.approx(replayed(net, frames)[0], abs=1e-8)


def test_a_plant_keeps_the_nets_cost_and_one_that_follows_its_profile_loses_it():
    net, frames = small()
    net.sgen["controllable"] = True
    pp.create_poly_cost(net, 6, "sgen", 1000.0), pp.create_poly_cost(net, 2, "sgen", 50.0)
    case, table = rpf.load_study(net, frames, price=[30, 30, 30, 90], curtail=[2])
    plant = rpf.solve(rpf.Schedule(case, table)).generators.query("source_table == 'sgen'")
    assert plant.p_mw.tolist() == pytest.approx([0, 0, 0, 1.5], abs=1e-6)


def test_what_cannot_be_followed_is_named():
    net, frames = small()
    frames["ext_grid", "vm_pu"] = pd.DataFrame({0: [1.0] * 4}, TIMES)
    with pytest.warns(rpf.CaseWarning, match="does not follow the profile of vm_pu for ext_grid 0"):
        rpf.load_study(net, frames)


def test_hourly_prices_hold_for_their_periods_and_one_row_keeps_its_length():
    hourly = pd.Series([10.0, 20.0, 30.0], pd.date_range("2025-06-01 09:00", periods=3, freq="h"))
    assert rpf.load_study(*small(), price=hourly)[1]["price[1]"].tolist() == [20, 20, 30, 30]
    case, table = rpf.load_study(*small(), start="01.06.2025 11:00", count=1, price=hourly)
    assert (
        table.index[0] == TIMES[2] and rpf.solve(rpf.Schedule(case, table)).periods.hours[0] == 0.5
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "2026-01-01"}, "the rows run from 2025-06-01 10:00"),
        ({"start": "01/06/2025"}, "day and month are ambiguous"),
        ({"start": 2, "count": 3}, "only 2 rows"),
        ({"price": [1, 2]}, "2 values for 4 periods"),
        ({"price": pd.Series([1.0, 2.0], TIMES[:2])}, "no value for 2025-06-01 11:00"),
        ({"batteries": [4]}, "no storage 4 in service"),
        ({"batteries": [5]}, "storage 5 needs"),
        ({"curtail": "all"}, "no sgen all"),
        ({"profiles": None}, "no profile"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({5: [1.0]})}}, "no load 5"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({4: [1.0, None]})}}, "load 4 has no number"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    net, frames = small()
    with pytest.raises(rpf.InputError, match=words):
        rpf.load_study(net, **{"profiles": frames} | options)


def test_a_simbench_day_with_all_units_has_the_cost_of_the_study_made_by_hand(rural):
    net = copy.copy(rural)
    net.storage = net.storage.assign(**{"self-discharge_percent_per_day": 0.0})
    study = rpf.load_study(
        net, start="2016-07-25", count=96, price=TARIFF, batteries=True, curtail=True
    )
    assert rpf.solve(rpf.Schedule(*study)).cost == pytest.approx(-22015.4750, abs=2e-4)


def test_simbench_units_that_are_not_chosen_follow_their_profiles(rural, tmp_path, capsys):
    net = copy.copy(rural)
    net.profiles = {kind: each.iloc[19820:19824] for kind, each in rural.profiles.items()}
    frames = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    case, table = rpf.load_study(net, price=50, batteries=[0, 7], curtail=True)
    assert (1 - case.injectors[0].store.loss) ** 24 == pytest.approx(1 - 0.0013)
    result = rpf.solve(rpf.Schedule(case, table))
    vm, imported = replayed(net, {k: f for k, f in frames.items() if f.size}, result)
    assert result.buses.vm_pu.unstack()[net.bus.index].to_numpy() == pytest.approx(vm, abs=1e-7)
    assert result.cost == pytest.approx(0.25 * 50 * imported.sum(), abs=1e-4)

    pp.to_json(net, file := str(tmp_path / "net.json"))
    (tmp_path / "price.csv").write_text("time;Price (ct/kWh)\n25.07.2016 12:00;5,0\n")
    flags = ["--start", "25.07.2016 12:00", "--count", "4", "--batteries", "0,7", "--curtail"]
    for source, price in ((file, str(tmp_path / "price.csv")), ("1-MV-rural--2-sw", "50")):
        assert main(["schedule", source, *flags, "--price", price, "--json"]) == 0
        out, err = capsys.readouterr()
        assert json.loads(out)["cost"] == pytest.approx(result.cost) and not err


@pytest.mark.parametrize("day", ["2016-03-27", "2016-10-30"])
def test_simbenchs_clock_changes_are_quarter_hours(rural, day):
    with warnings.catch_warnings(action="error"):
        case, table = rpf.load_study(rural, start=f"{day} 01:30", count=8, price=1.0)
        plan = rpf.Schedule(case, table)
    plan.vm.setub(1.1)
    assert rpf.solve(plan).periods.hours.tolist() == [0.25] * 8
