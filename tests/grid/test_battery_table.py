"""The table of batteries, and the tables that ship."""

from dataclasses import astuple
from pathlib import Path

import pandas as pd
import pytest

import rpf_opt as rpf
from rpf_opt.tables.batteries import with_batteries
from rpf_opt.tables.periods import read_periods

HEADER = "name,bus,power_mw,energy_mwh"


@pytest.fixture
def read(case9, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text):
        Path("b.csv").write_text(text, encoding="utf-8")
        return with_batteries(case9, "b.csv").injectors

    return read


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER},reactive_mvar,efficiency,start\nb0,5,20,80,10,0.9,0.5",
        "bus,p_mw,capacity_mwh,q_max_mvar,round_trip_efficiency,soc\n5,20,80,10,0.81,0.5",
        "Sites\n\nNode;Power (kW);Energy [kWh];Mvar;Efficiency (%);Initial SoC %\n"
        "5;20000;80000;10,0;90;50",
        ",id,name,bus_id,max_p_mw,max_e_mwh,max_q_mvar,eta,soc_percent\n0,7,b0,5.0,20,80,10,.9,50",
    ],
)
def test_headings_and_units(read, text):
    (battery,) = read(text)
    assert (battery.name, battery.bus) == ("b0", 5)
    assert astuple(battery.store)[:5] == pytest.approx((0.2, 0.8, 0.1, 0.9, 0.5))


def test_empty_cells_keep_the_defaults_and_remarks_are_left_out(read):
    with pytest.warns(UserWarning, match="the column status is left out"):
        first, second = read(f"{HEADER},efficiency,start,status\na,5,20,80,,,new\n,7,1,2,1,0,old")
    assert astuple(first.store)[:5] == (0.2, 0.8, 0.0, 1.0, None)
    assert (second.name, second.store.start) == ("b1", 0)


def test_names_become_identifiers(read):
    with pytest.warns(UserWarning, match="'North 1' is called North_1, '7' is called b7"):
        batteries = read(f"{HEADER}\nNorth 1,5,1,1\n7,5,1,1\nSüd,5,1,1\n=a.b,5,1,1")
    assert [each.name for each in batteries] == ["North_1", "b7", "Süd", "a_b"]


def test_a_frames_index_names_its_batteries(case9):
    table = pd.DataFrame({"bus": 5, "power_mw": 1, "energy_mwh": 2}, index=["east", "west"])
    assert [each.name for each in with_batteries(case9, table).injectors] == ["east", "west"]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (f"{HEADER}\na,5,1,1\nb,55,1,1", "line 3: case9 has no bus 55"),
        (f"{HEADER}\na,5.5,1,1", "line 2: case9 has no bus 5.5"),
        (f"{HEADER}\na,5,-20,1", "line 2: power_mw is -20, but must be above 0"),
        (f"{HEADER}\na,5,1,", "line 2: energy_mwh is empty"),
        (f"{HEADER}\na,5,big,1", "line 2: power_mw .*big"),
        (f"{HEADER}\na,5,1,5,2", "line 2: 5 cells under a header of 4"),
        (f"{HEADER},,start\na,5,1,1,0.9,0", "line 2: the cell '0.9' has no heading"),
        (f"{HEADER},efficiency\na,5,1,1,95", "line 2: efficiency is 95.*efficiency_percent"),
        (f"{HEADER}\na,5,1,1\nA,7,1,1", "line 3: the name A is taken by line 2"),
        (f"{HEADER},efficency\na,5,1,1,0.9", "Did you mean efficiency"),
        (f"{HEADER},cycles\na,5,1,1,0.1", "nothing called cycles"),
        (f"{HEADER},p_kw\na,5,1,1,1", "power_mw and p_kw both give"),
        (f"{HEADER},eta,rte\na,5,1,1,1,1", "give eta or rte"),
        ("bus,power,energy\n5,1,1", "Did you mean power_mw"),
        ("bus,power_mw\n5,1", "no column energy_mwh"),
    ],
)
def test_a_fault_names_the_file_and_the_row(read, text, named):
    with pytest.raises(rpf.InputError, match=f"^b.csv.*{named}"):
        read(text)


def test_shipped_tables_by_name_unless_a_file_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = with_batteries(rpf.load_case("feeder"), "feeder_batteries")
    trained = rpf.load_surrogate("feeder").case
    assert [(b.name, b.bus, b.store) for b in case.injectors] == [
        (b.name, b.bus, b.store) for b in trained.injectors
    ]
    assert len(read_periods(case, "feeder_week")) == 168
    with pytest.raises(FileNotFoundError, match=r"shipped: feeder_week\)"):
        read_periods(case, "feeder_batteries")
    with pytest.raises(FileNotFoundError, match="is called feeder_week"):
        read_periods(case, "feeder_week.csv")
    Path("feeder_week").write_text("load_scale\n1\n")
    assert len(read_periods(case, "feeder_week")) == 1
