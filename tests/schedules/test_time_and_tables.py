"""Tables of periods as people have them. The costs on case9 are PYPOWER's, period by period."""

import warnings
from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rpf_opt as rpf
from rpf_opt.cli import main
from rpf_opt.tables.periods import read_periods

CASE = rpf.load_case("case9")
HOURLY = 19844.10  # of the loads 0.8, 0.9, 1.0 and 1.1


def written(tmp_path, text):
    (path := tmp_path / "periods.csv").write_text(text.replace("|", "\n"))
    return path


def lengths(table, **options):
    """With what was warned of."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = read_periods(CASE, table).lengths(options.get("hours"))
    return found.tolist(), " ".join(str(each.message) for each in said)


def stamped(stamps):
    columns = stamps if isinstance(stamps, dict) else {"time": stamps.split("|")}
    return pd.DataFrame(columns).assign(load_scale=1.0)


def lossless():
    """Bus 2 draws 50 MW over a line without resistance."""
    data = CASE.to_dict()
    data["bus"], data["gen"], data["branch"] = data["bus"][:2], data["gen"][:1], data["branch"][:1]
    data["bus"][1, 1:3], data["branch"][0, 1], data["gen"][0, 9] = (1, 50), 2, 0
    kept = {name: data[name] for name in ("baseMVA", "bus", "gen", "branch")}
    return rpf.load_case(kept | {"gencost": data["gencost"][:1]})


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        ("hours,load_scale|2,0.8|3,1.0|0.5,1.1", 26708.64),
        ("time,load_scale,duration_h|night,0.8,2|day,1.0,3|peak,1.1,0.5", 26708.64),
        ("load_scale;Duration (min)|80%;120|100 %;180|110,0%;30", 26708.64),
        ("load_scale (%),length|80,2:00|100,3:00|110,0:30", 26708.64),
        ("time,load_scale|08:00,0.8|08:15,0.9|08:30,1.0|08:45,1.1", HOURLY / 4),
        ("day,load_scale|2025-03-03,.8|2025-03-04,.9|2025-03-05,1|2025-03-06,1.1", HOURLY * 24),
        ("hour,load_p_kw[5]|0,70000|1,110000", 10625.41),
        ("hour,load_p[5] (GW)|0,0.07|1,0.11", 10625.41),
    ],
)
def test_lengths_and_units_give_pypowers_cost(tmp_path, capsys, text, cost):
    path = written(tmp_path, text)
    with warnings.catch_warnings(action="error"):
        assert rpf.solve(rpf.Schedule(CASE, path)).cost == pytest.approx(cost, rel=1e-6)
    assert main(["schedule", "case9", "--periods", str(path)]) == 0
    out, err = capsys.readouterr()
    assert float(out.split("cost ")[1].split()[0]) == pytest.approx(cost, rel=1e-6) and not err


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize("day", ["2025-03-09", "2025-03-30", "2025-10-26", "2025-11-02"])
@pytest.mark.parametrize("step", [0.25, 1.0])
def test_clock_changes_keep_the_length_with_a_zone_and_without(tmp_path, zone, day, step):
    index = pd.date_range(day, periods=int(6 / step), freq=timedelta(hours=step), tz=zone)
    table = pd.DataFrame({"load_scale": 1.0}, index)
    table.to_csv(path := tmp_path / "table.csv")
    for each in (table, path, table.tz_localize(None), table.reset_index()):
        assert lengths(each) == ([step] * len(index), "")


@pytest.mark.parametrize(
    ("stamps", "hours"),
    [
        ("25.07.2016 12:15|25.07.2016 12:30", [0.25] * 2),
        ("01.02.16 23:30|02.02.16 00:00|02.02.16 00:30", [0.5] * 3),
        ("2/1/2016 11:30 PM|2/2/2016 12:00 AM|2/2/2016 12:30 AM", [0.5] * 3),
        ("01/02/2016 08:00|01/02/2016 08:10", [1 / 6] * 2),
        ("2016-07-25T00:00:00.000Z|2016-07-25T00:05:00.000Z", [1 / 12] * 2),
        ("Mon, 25 Jul 2016 22:00|Tue, 26 Jul 2016 00:00", [2] * 2),
        ("Jul 25, 2016|Aug 1, 2016", [168] * 2),
        ("20160725T2330|20160726T0000", [0.5] * 2),
        ("01.01.2025 00:00 - 01.01.2025 00:15|01.01.2025 00:15 - 01.01.2025 00:30", [0.25] * 2),
        ("23:30-23:45|23:45-00:00|00:00-00:15", [0.25] * 3),
        ("2025-10-26 02:30 CEST|2025-10-26 02:00 CET|2025-10-26 02:30 CET", [0.5] * 3),
        ("25.07.2016 23:45|25.07.2016 24:00|26.07.2016 00:15", [0.25] * 3),
        ("2025-01-01|2025-02-01|2025-03-01", [744, 672, 744]),
        ("2025-03-29 00:00+01:00|2025-03-30 00:00+01:00|2025-03-31 00:00+02:00", [24, 23, 24]),
        ("45730.97917|45730.98958|45731", [0.25] * 3),
        ("1741995000|1741995900", [0.25] * 2),
        ("night|day", [1, 1]),
        (
            {"date": ["2025-03-03"] * 2 + ["2025-03-04"], "time": ["12:00", "18:00", "0:00"]},
            [6] * 3,
        ),
        ({"date": ["2025-03-03"] * 2 + ["2025-03-04"], "hour": [23, 24, 1]}, [1] * 3),
        ({"year": 2025, "month": 3, "day": 3, "hour": [7, 8], "minute": [45, 0]}, [0.25] * 2),
        ({"hours": [0, 1, 2]}, [1] * 3),
        ("202401010030|202401010045", [0.25] * 2),
        ("2330|0000|0030", [0.5] * 3),
        ("2A:30|2A:45|2B:00|2B:15", [0.25] * 4),
        ({"minute": [0, 10, 20]}, [1 / 6] * 3),
        ({"Time (s)": [0, 900, 1800]}, [0.25] * 3),
        ({"t": pd.timedelta_range("18h", periods=3, freq="6h")}, [6] * 3),
        ("00:00 - 06:00|06:00 - 12:00|12:00 - 00:00", [6, 6, 12]),
        ({"start": ["0:00", "0:15"], "end": ["0:14", "0:59"]}, [0.25, 0.75]),
        (
            {
                "end": ["2024-01-01 06:00", "2024-01-02 00:00"],
                "start": ["2024-01-01 00:00", "2024-01-01 06:00"],
            },
            [6, 18],
        ),
        ({"time": [1, 2, 3]}, [1] * 3),
        ({"hours": range(1, 25)}, [1] * 24),
        ({"duration": pd.to_timedelta([15, 45], "min")}, [0.25, 0.75]),
    ],
)
def test_stamps_as_people_write_them(stamps, hours):
    found, said = lengths(stamped(stamps))
    assert found == pytest.approx(hours) and not said


@pytest.mark.parametrize(
    ("stamps", "hours", "words"),
    [
        ("08:00|09:00|10:00|14:00", [1] * 4, "gap of 3 h between 10:00 and 14:00"),
        ("08:00|09:00|09:00|10:00", [1] * 4, "09:00 is repeated"),
        ("11:00|10:00|09:00|08:00", [1] * 4, "reverse order"),
        ("2025-03-03 11:00|2025-03-03 10:30", [0.5] * 2, "reverse order"),
        ("08:00|08:15|08:30|09:30|10:30", [0.25, 0.25, 1, 1, 1], "changes to 1 h at 08:30"),
        ("01/02/2025|02/02/2025|03/02/2025", [24] * 3, "day and month are ambiguous"),
        ("2025-03-03 08:00|2025-03-03 8.15|2025-03-03 08:30", [1] * 3, "'2025-03-03 8.15' under"),
        # No clock changes on that day.
        ("2025-06-01 00:00|2025-06-01 01:00|2025-06-01 03:00|2025-06-01 04:00", [1] * 4, "gap"),
        ({"date": ["2025-03-03"] * 3, "slot": list("abc")}, [1] * 3, "the dates repeat"),
        ({"hour": [0, 6, 12]}, [1] * 3, "go up by 6"),
        ({"hours": [1, 2, 3]}, [1] * 3, "duration_hours"),
        ("0.00|0.30|1.00", [1] * 3, "may be times"),
        ({"time": [0, 30, 100]}, [1] * 3, "may be times"),
        ("Mo 08:00|Mo 08:15", [1] * 2, "looks like a time"),
        ("08:00 - 09:00|10:00 - 12:00", [1, 2], "does not end where"),
        ({"time": ["08:00", "09:00"], "weight": 17.0}, [17] * 2, "weight is taken as the periods'"),
    ],
)
def test_odd_stamps_are_named(stamps, hours, words):
    found, said = lengths(stamped(stamps))
    assert found == hours and words in said


def test_hours_win_over_durations_and_those_over_stamps():
    table = stamped("08:00|08:15|11:00").assign(duration_h=2.0)
    assert lengths(table) == ([2] * 3, "") and lengths(table, hours=3) == ([3] * 3, "")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hour,load_scale,day_ahead|0,0.8,31.5|1,1.0,48.2", "day_ahead"),
        ("hour,load_scale,peak_hour|0,0.8,31|1,1.0,48", "peak_hour"),
        ("hour,gen_p_max_mw[3]|0,20|1,|2,20", r"empty cell.*gen_p_max_mw\[3\] in line 3"),
        ("hour,price[1],load_scale|0,20,1|1,,1", r"empty cell.*price\[1\] in line 3"),
    ],
)
def test_what_sets_nothing_is_named(tmp_path, text, words):
    with pytest.warns(UserWarning, match=words):
        rpf.Schedule(CASE, written(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("duration,load_scale|15,1|30,1", "duration_h or duration_min"),
        ("duration_h,load_scale|1,1|0,1", "line 3: duration_h is '0'"),
        ("load_p_kw[5],load_p_mw[5]|1,1", "both give"),
        ("load_p_mw[5] (kW)|1", "nothing for the column"),
        ("load_p_mw[5]|90%", "no finite number"),
        ("load_p_mw[5]|$90", "no finite number"),
        ("load_p_mw[5]|kW|90", "nothing for the column"),
    ],
)
def test_what_could_mean_two_things_is_refused(tmp_path, text, words):
    with pytest.raises(rpf.InputError, match=words):
        rpf.Schedule(CASE, written(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "price[1] ($/MWh)|10|50",
        "price[1] [ct/kWh]|1|5",
        "price[1] in EUR/kWh|0.01|0.05",
        "price[1]|$10.5|$49.5",
        "t;price[1]|1;10,50 \u20ac|2;49,50 EUR",
        'price[1]|"$1,070.00"|"($1,010.00)"',
        "time,price[1],load_p[2]|hh:mm,[ct/kWh],kW|00:00,1,50000|01:00,5,50000",
    ],
)
def test_a_price_may_name_its_unit(tmp_path, text):
    path = written(tmp_path, text)
    frame = pd.read_csv(path, sep=";" if ";" in text else ",")
    frame.to_excel(tmp_path / "periods.xlsx", index=False)
    for table in (path, frame, tmp_path / "periods.xlsx"):
        assert rpf.solve(rpf.Schedule(lossless(), table)).cost == pytest.approx(50 * (10 + 50))


def test_the_column_of_a_unit_that_is_out_of_service_says_so():
    with pytest.raises(rpf.InputError, match=r"gen_p_max_mw\[3\]: .* out of service"):
        rpf.Schedule(CASE.without_generator(3), {"gen_p_max_mw[3]": [50.0]})


@pytest.mark.parametrize("heading", ["efficiency", "Efficiency (%)"])
@pytest.mark.parametrize("saved", ["typed", "shown", "through pandas"])
def test_95_per_cent_is_0_95_however_it_was_saved(tmp_path, heading, saved):
    header, row = ["bus", "power_mw", "energy_mwh", heading], [2, 10, 40]
    source = written(tmp_path, ",".join(header) + "|2,10,40,95%")
    if saved != "typed":
        book = openpyxl.Workbook()
        book.active.append(header), book.active.append([*row, 0.95])
        book.active["D2"].number_format = "0%"
        book.save(source := tmp_path / "batteries.xlsx")
    with warnings.catch_warnings(action="ignore" if saved == "through pandas" else "error"):
        case = lossless().with_batteries(pd.read_excel(source) if " " in saved else source)
    cost = rpf.solve(rpf.Schedule(case, pd.DataFrame({"price[1]": [10, 50]}))).cost
    assert cost == pytest.approx(60 * 10 + (50 - 9.025) * 50)


@pytest.mark.parametrize("p_max", [0, np.inf])
def test_a_ramp_that_cannot_apply_is_named(p_max):
    data = lossless().to_dict()
    data["gen"][0, 8] = p_max
    with pytest.warns(UserWarning, match=r"ramp is a share of Pmax.*generator 1 \(Pmax"):
        rpf.Schedule(rpf.load_case(data), pd.DataFrame({"gen_p_max_mw[1]": [10, 60]}), ramp=0.1)


@pytest.mark.parametrize("ending", ["xlsx", "csv"])
def test_a_stray_cell_adds_one_column_and_not_all_those_before_it(tmp_path, ending):
    from rpf_opt.files.tables import read_table

    book = openpyxl.Workbook()
    book.active.append(["load_scale"]), book.active.append([0.9])
    book.active["XFD1"] = "note"
    book.save(tmp_path / "stray.xlsx")
    (tmp_path / "stray.csv").write_text(f"load_scale{',' * 16383}note\n0.9{',' * 16383}\n")
    table = read_table(tmp_path / f"stray.{ending}", "", "load_scale".__eq__)
    assert table.columns == ["load_scale", "note"] and table.text(0) == ["0.9"]
