"""`.xlsx` tables, in and out."""

import datetime
import json
import zipfile

import openpyxl
import pandas as pd
import pytest
from answers import solved
from meters import readings

import rpf_opt as rpf
from rpf_opt.cli import main


def workbook(path, rows, notes=True):
    """With a cover sheet, a title, a margin and blank rows."""
    book = openpyxl.Workbook()
    book.active.append(["About this study"] if notes else [])
    sheet = book.create_sheet("data")
    for row in (["Winter, week 3"], [], rows[0], [], *rows[1:], [], ["# the end"]):
        sheet.append([None, *row])
    book.save(path)
    return str(path)


def test_scenarios_equal_those_of_a_csv_file(tmp_path, case9):
    times = [datetime.datetime(2026, 1, 5, hour) for hour in (0, 1, 2)]
    rows = [
        ["Time", "Load_Scale", "load_p_mw [5]"],
        [times[0], 0.8, None],
        [times[1], 1.234, "95,5"],
    ]
    path = workbook(tmp_path / "a.XLSX", [*rows, [times[2], "=1+0", 90]])
    found = rpf.solve_scenarios(case9, path)
    table = {"load_scale": [0.8, 1.234], "load_p_mw[5]": ["", 95.5]}
    assert found.slack_mw[:2].tolist() == pytest.approx(
        rpf.solve_scenarios(case9, table).slack_mw.tolist()
    )
    assert found.scenario.tolist() == [f"2026-01-05 0{hour}:00" for hour in (0, 1, 2)]
    assert found.status[2] == "invalid" and "row 7" in found.message[2]
    assert "never calculated" in found.message[2]


def test_periods_and_batteries(tmp_path, capsys):
    periods = [["hour", "load_scale", "price[1]"], [1, 0.7, 10], [2, 1.1, 60]]
    batteries = [["name", "bus", "Power (MW)", "energy_mwh"], ["north", 5, 20, 40.0]]
    costs = []
    for ending in ("xlsx", "csv"):
        for name, rows in (("p", periods), ("b", batteries)):
            workbook(tmp_path / f"{name}.xlsx", rows)
            pd.DataFrame(rows[1:], columns=rows[0]).to_csv(tmp_path / f"{name}.csv", index=False)
        flags = ["--periods", f"{tmp_path}/p.{ending}", "--batteries", f"{tmp_path}/b.{ending}"]
        assert main(["schedule", "case9", *flags, "--json", "-o", f"{tmp_path}/plan.xlsx"]) == 0
        costs.append(json.loads(capsys.readouterr().out)["cost"])
    sheets = pd.read_excel(tmp_path / "plan.xlsx", sheet_name=None)
    assert costs[0] == costs[1] == pytest.approx(sheets["periods"].cost.sum())
    assert sheets["decisions"]["north.p_mw"].tolist() == pytest.approx([-20, 20], abs=1e-4)


def test_measurements_keep_their_labels(tmp_path, case9):
    truth = solved(rpf.PowerFlow(case9))
    table = readings(truth, 0)
    table.insert(0, "id", [f"M{k}" for k in range(len(table))])
    path = workbook(tmp_path / "m.xlsx", [list(table), *table.to_numpy().tolist()])
    found = solved(rpf.StateEstimation(case9, path)).measurements
    assert found.label.tolist() == table["id"].tolist()
    assert found.value.tolist() == pytest.approx(table.value.tolist())
    flows = found[found["type"] == "p_from_mw"].estimate
    estimated = solved(rpf.StateEstimation(case9, table)).branches.p_from_mw
    assert flows.tolist() == pytest.approx(estimated.tolist())


def test_no_text_becomes_a_formula(tmp_path, case9):
    names = ["=1+1", "+A1", "007", "#N/A", "@x", "bell\a", "7", "8", "9"]
    rpf.save_case(rpf.load_case(case9.to_dict() | {"bus_name": names}), tmp_path / "a.mat")
    assert main(["opf", str(tmp_path / "a.mat"), "--out", str(tmp_path / "r.xlsx")]) == 0
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    assert book.sheetnames[:3] == ["buses", "generators", "branches"]
    columns = {cells[0].value: cells[1:] for cells in book["buses"].columns}
    assert [cell.value for cell in columns["name"]] == [name.replace("\a", " ") for name in names]
    assert {cell.data_type for cell in columns["name"]} == {"s"}
    assert columns["lmp"][4].value == pytest.approx(24.998, abs=1e-3)


def test_bad_workbooks_are_named(tmp_path, case9):
    (tmp_path / "text.xlsx").write_text("load_scale\n1\n")
    workbook(tmp_path / "other.xlsx", [["colour"], ["red"]])
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as big:
        big.writestr("xl/sheet.xml", b" " * 257_000_000)
    for name, cause in (("text", "damaged"), ("other", "no sheet has a header"), ("big", "256 MB")):
        with pytest.raises(rpf.InputError, match=cause):
            rpf.solve_scenarios(case9, tmp_path / f"{name}.xlsx")
