"""The table of units: as people save it, with faults, and through a saved case."""

import math

import pandas as pd
import pytest

import rpf_opt as rpf
from rpf_opt.grid.commitment import Unit, units_of, zones_of

PLAIN = """generator,min_up_h,start_cost,ramp_mw_per_h,start_mw,zone
1,2,1500.5,60,20,west
3,0.5,,,,east
"""
# Generator 3 keeps the start-up cost that the case gives it.
RIGHT = {
    1: Unit(min_up_h=2, start_cost=1500.5, ramp_mw_per_h=60, start_mw=20),
    3: Unit(min_up_h=0.5, start_cost=3000),
}


@pytest.fixture
def case9(case9):
    data = case9.to_dict()
    data["gencost"][2, 1] = 3000
    return rpf.load_case(data)


@pytest.fixture
def read(case9, tmp_path):
    def read(text):
        (tmp_path / "units.csv").write_text(text)
        return case9.with_commitment(tmp_path / "units.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "\ufeff" + PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "Thermal units\n\n" + PLAIN.upper().replace("WEST", "west").replace("EAST", "east"),
        "Unit,Minimum up time (min),Start-up cost ($),Ramp rate (MW/min),Start (kW),Zone\n"
        "3,30,,,,east\n1,120,1500.5,1,20000,west\n",
    ],
)
def test_it_is_the_same_however_it_was_saved(read, text):
    case = read(text)
    assert list(units_of(case)) == [1, 3]
    for generator, unit in units_of(case).items():
        assert tuple(unit) == pytest.approx(tuple(RIGHT[generator]))
    assert zones_of(case) == {1: "west", 2: "1", 3: "east"}


def test_a_zone_is_the_same_in_any_letter_case(read):
    case = read("generator,zone\n1,North West\n2,north  west\n3,East\n")
    need = rpf.Schedule(case, {"reserve_mw[NORTH WEST]": [10]}).reserve_need[0, "North West"]
    assert str(need.body) == "reserve[0,1] + reserve[0,2]"


def test_a_frame_and_a_workbook(case9, read, tmp_path):
    read(PLAIN)
    frame = pd.read_csv(tmp_path / "units.csv")
    frame.to_excel(tmp_path / "units.xlsx", index=False)
    for source in (frame, frame.set_index("generator"), tmp_path / "units.xlsx"):
        assert units_of(case9.with_commitment(source)) == RIGHT


def test_the_cases_own_ramp_is_the_default(case9):
    data = case9.to_dict()
    data["gen"][1, 18] = 25  # RAMP_30
    units = units_of(rpf.load_case(data).with_commitment(pd.DataFrame({"generator": [1, 2]})))
    assert [unit.ramp_mw_per_h for unit in units.values()] == [math.inf, 50]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("generator,min_up_h\n1,2\n7,1\n", "line 3: in the column generator.*7"),
        ("generator,min_up_h\n1,2\n1,3\n", "line 3: generator 1 has a row already"),
        ("generator,min_up_h\n1,2\n,3\n", "line 3: generator is empty"),
        ("generator,min_down_h\n1,-2\n", "line 2: min_down_h is -2"),
        ("generator,start_cost\n1,5\n2,cheap\n", "line 3: .*start_cost"),
        (
            "generator,start_mw\n2,5\n",
            "line 2: start_mw is 5, but generator 2 gives at least 10 MW",
        ),
        ("generator,hours_before\n2,0\n", "line 2: hours_before is 0"),
        ("generator,min_upp_h\n1,2\n", "min_upp_h.*min_up_h"),
        ("generator,start_mw,start_kw\n1,20,20\n", "both give start_mw"),
        ("min_up_h\n2\n", "generator"),
    ],
)
def test_a_bad_one_is_refused_by_row_and_column(read, text, cause):
    with pytest.raises(rpf.InputError, match=cause):
        read(text)


@pytest.mark.parametrize("name", ["case.m", "case.mat"])
def test_a_saved_case_keeps_its_units(read, tmp_path, name):
    rpf.save_case(read(PLAIN), tmp_path / name)
    case = rpf.load_case(tmp_path / name)
    assert units_of(case) == RIGHT and zones_of(case)[3] == "east"


def test_a_dataset_keeps_its_cases_units(read, tmp_path):
    rpf.generate_dataset(read(PLAIN), 5).save(tmp_path / "data.npz")
    case = rpf.load_dataset(tmp_path / "data.npz").case
    assert units_of(case) == RIGHT and zones_of(case)[1] == "west"
