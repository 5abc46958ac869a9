"""A table's labels, hours and dates come through, and never hide a misspelt control."""

import json

import pandas as pd
import pytest
from answers import DATA, solved

import rpf_opt as rpf
from rpf_opt.cli import main
from rpf_opt.tables.measurements import read_measurements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIRST_COLUMNS = [
    ("", ["0", "1"]),
    ("", ["winter", "summer"]),
    ("Unnamed: 0", ["4", "9"]),
    ("hour", ["7", "19"]),
    ("Hour of day", ["0.5", "1.0"]),
    ("Stunde", ["1", "2"]),
    ("id", ["007", "1e3"]),
    ("date", ["20250101", "20250102"]),
    ("Datum", ["01.02.2025", "02.02.2025"]),
    ("Time (UTC)", ["2025-01-01T00:00Z", "2025-01-01T01:00Z"]),
    ("load level", ["low", "high"]),
]


def answers(case, tmp_path, text, task="pf", **options):
    (tmp_path / "s.csv").write_text(text)
    return rpf.solve_scenarios(case, tmp_path / "s.csv", task, **options)


@pytest.mark.parametrize(
    ("name", "label"), [("index_column.csv", "0"), ("timestamps.csv", "2025-01-01 00:00")]
)
def test_in_python_and_on_the_command_line(case9, tmp_path, capsys, name, label):
    command = ["opf", "case9", "--scenarios", str(DATA / name)]
    assert main(command) == 0
    assert capsys.readouterr().out.splitlines()[1].split(" solved")[0].strip() == label
    assert main([*command, "--json", "--out", str(tmp_path / "o.csv")]) == 0
    for table in (
        rpf.solve_scenarios(case9, DATA / name, "opf"),
        pd.DataFrame(json.loads(capsys.readouterr().out)["scenarios"]),
        pd.read_csv(tmp_path / "o.csv", dtype={"scenario": str}),
    ):
        assert table.scenario.tolist() == [label]
        assert table.cost[0] == pytest.approx(3281.09, abs=0.01)


@pytest.mark.parametrize(("heading", "labels"), FIRST_COLUMNS)
def test_any_first_column(case9, tmp_path, heading, labels):
    text = f"{heading},load_scale\n{labels[0]},0.7\n{labels[1]},1\n"
    table = answers(case9, tmp_path, text, "opf")
    assert table.scenario.tolist() == labels
    assert table.cost.tolist() == pytest.approx([3281.09, 5296.69], abs=0.01)


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (None, ["1", "2"]),
        ([4, 9], ["4", "9"]),
        (["low", "high"], ["low", "high"]),
        (pd.RangeIndex(2, name="hour"), ["0", "1"]),
        (pd.date_range("2025-01-01", periods=2), ["2025-01-01", "2025-01-02"]),
        (pd.period_range("2025-01", periods=2, freq="M"), ["2025-01", "2025-02"]),
        (pd.MultiIndex.from_product([["May"], [1, 2]]), ["May 1", "May 2"]),
    ],
)
def test_a_dataframes_index(case9, index, labels):
    table = rpf.solve_scenarios(case9, pd.DataFrame({"load_scale": [0.7, 1]}, index=index), "opf")
    assert table.scenario.tolist() == labels
    assert table.cost[0] == pytest.approx(3281.09, abs=0.01)


def test_several_label_columns_are_all_kept(case9, tmp_path):
    table = answers(case9, tmp_path, ",date,hour,load_scale\n0,2025-01-01,7,0.7\n")
    assert table.iloc[0, :4].to_dict() == {
        "scenario": "2025-01-01 7",
        "date": "2025-01-01",
        "hour": "7",
        "status": "solved",
    }
    named = answers(case9, tmp_path, "status,load_scale,name\nplanned,0.7,a\n")
    assert named.iloc[0, :3].tolist() == ["a", "planned", "solved"]


def test_a_row_that_cannot_be_read_keeps_its_label(case9, tmp_path):
    table = answers(case9, tmp_path, "hour,load_scale\n7,much\n8,1\n")
    assert table[["scenario", "status"]].to_numpy().tolist() == [["7", "invalid"], ["8", "solved"]]


@pytest.mark.parametrize(
    "column", ["lod_scale\n1", "scale\n0.7", "load_p[7]\n90", "load_p[7]\n90 MW", "wind_mw\n5"]
)
def test_a_misspelt_control_is_no_label(case9, tmp_path, column):
    heading, cell = column.split("\n")
    with pytest.raises(rpf.InputError, match="nothing for the column"):
        answers(case9, tmp_path, f"{heading},load_p_mw[5]\n{cell},90\n")


def test_a_first_column_of_amounts_is_no_silent_label(case9, tmp_path):
    with pytest.warns(UserWarning, match="temperature is taken as the label"):
        table = answers(case9, tmp_path, "temperature,load_scale\n21.5,1\n")
    assert table.scenario[0] == "21.5"
    with pytest.warns(UserWarning, match="lod_scale is left out"):
        answers(case9, tmp_path, "lod_scale,load_p_mw[5]\n70%,90\n")


def test_a_spreadsheets_total_row_gets_a_warning(case9, tmp_path):
    with pytest.warns(UserWarning, match="line 4: 'Total' is read like any other row"):
        answers(case9, tmp_path, "hour,load_p_mw[5]\n1,40\n2,50\nTotal,90\n")


def test_a_column_that_the_opf_decides(case9, tmp_path):
    text = "gen_p_mw[2]\n100\n"
    with pytest.warns(UserWarning, match=r"gen_p_mw\[2\] gives only a starting value.*decide"):
        assert answers(case9, tmp_path, text, "opf").cost[0] == pytest.approx(5296.69, abs=0.01)
    held = answers(case9, tmp_path, text, "opf", decide=["gen_p[1]", "gen_p[3]", "gen_vref"])
    assert held["gen_p_mw[2]"][0] == pytest.approx(100)


@pytest.fixture(scope="module")
def meters(case9):
    buses = solved(rpf.PowerFlow(case9)).buses
    rows = [("vm_pu", bus, vm, 0.004) for bus, vm in buses.vm_pu.items()]
    rows += [
        ("p_mw", bus, mw, 1) for bus, mw in ((2, 163), (3, 85), (5, -90), (7, -100), (9, -125))
    ]
    return pd.DataFrame(rows, columns=["type", "element", "value", "std"])


@pytest.mark.parametrize(("heading", "labels"), FIRST_COLUMNS)
def test_measurements_take_the_same_labels(case9, tmp_path, meters, heading, labels):
    table = meters[:2].copy()
    table.insert(0, heading, labels)
    table.to_csv(tmp_path / "m.csv", index=False)
    plain = read_measurements(case9, meters[:2])
    expected = [each._replace(label=label) for each, label in zip(plain, labels, strict=True)]
    assert read_measurements(case9, tmp_path / "m.csv") == expected


def test_an_estimate_from_a_plain_to_csv(case9, tmp_path, capsys, meters):
    meters.to_csv(tmp_path / "m.csv")
    assert main(["estimate", "case9", str(tmp_path / "m.csv"), "--json"]) == 0
    found = [bus["vm_pu"] for bus in json.loads(capsys.readouterr().out)["buses"]]
    assert found == pytest.approx(meters.value[:9].tolist(), abs=1e-3)


def test_measurements_of_several_times_get_a_warning(case9, meters):
    series = pd.concat({"08:00": meters, "09:00": meters}, names=["time"]).droplevel(1)
    with pytest.warns(UserWarning, match="08:00, 09:00.*one moment"):
        rpf.StateEstimation(case9, series)
    rpf.StateEstimation(case9, pd.concat([meters, meters]))  # two meters in each place


def test_a_bad_measurement_is_named_by_its_line(case9, tmp_path):
    (tmp_path / "m.csv").write_text(",type,element,value,std\n0,vm_pu,1,1,0.1\n1,vm_pu,77,1,0.1\n")
    with pytest.raises(rpf.InputError, match=r"line 3: .*no bus 77"):
        rpf.StateEstimation(case9, tmp_path / "m.csv")
