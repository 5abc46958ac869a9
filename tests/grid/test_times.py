"""One rule for time: which row and which price each period gets."""

import warnings

import numpy as np
import pandas as pd
import pytest
from library_grids import feeder
from pandapower import to_json
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import rpf_opt as rpf
from rpf_opt.cli import main

NET = feeder(1.0, 1.0)
MORNING = pd.date_range("2016-07-25 10:00", periods=4, freq="h")
YEAR = pd.date_range("2016-01-01", "2016-12-31", freq="h", tz="Europe/Berlin")
AUTUMN = pd.date_range("2016-10-30 01:00", periods=8, freq="30min", tz="Europe/Berlin")
BY_HOUR = 1.0 * np.arange(24)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def study(index, **options):
    """The first load's MW are the row's number."""
    profile = pd.DataFrame({0: 1.0 * np.arange(len(index))}, index)
    return rpf.load_study(NET, {("load", "p_mw"): profile}, check=False, **options)[1]


def rows(index, **options):
    return study(index, **options)["load_p_mw[1]"].round(9).tolist()


def prices(index, price, **options):
    return study(index, price=price, **options)["price[1]"].tolist()


@pytest.mark.parametrize(
    ("index", "hours"), [(YEAR, 10), (YEAR.astype(str), 10), (YEAR.tz_convert("UTC"), 12)]
)
def test_zoned_prices_meet_a_wall_clock(index, hours):
    price = pd.Series(1.0 * YEAR.hour, index)
    assert prices(MORNING, price, zone="Europe/Berlin") == [10, 11, 12, 13]
    with pytest.warns(UserWarning, match="price has a time zone and the profile has none"):
        assert prices(MORNING, price) == [hours + k for k in range(4)]


@pytest.mark.parametrize(
    "price",
    [
        pd.Series(BY_HOUR, pd.RangeIndex(24, name="hour")),
        pd.Series(BY_HOUR, np.arange(24))[::-1],
        pd.Series(BY_HOUR, range(1, 25)),
        pd.Series(BY_HOUR, [f"{hour}:00" for hour in range(24)]),
        pd.Series(BY_HOUR, YEAR[:24].time),
        pd.Series(BY_HOUR, pd.timedelta_range(0, periods=24, freq="h")),
        pd.Series([13.0, 12, 11, 10], MORNING[::-1]),
        pd.Series([10.0, 11, 12, 13]),
    ],
)
def test_a_price_goes_by_its_labels(price):
    assert prices(MORNING, price) == [10, 11, 12, 13]


def test_a_price_goes_by_row_numbers_and_by_names():
    assert prices([4, 5, 6], pd.Series([6.0, 5, 4, 3], [6, 5, 4, 3])) == [4, 5, 6]
    assert prices(["day", "night"], pd.Series({"night": 1.0, "day": 2.0})) == [2, 1]
    with pytest.warns(UserWarning, match="taken in their order"):
        assert prices(["day", "night"], pd.Series({"a": 1.0, "b": 2.0})) == [1, 2]
    with pytest.warns(UserWarning, match="price has no labels"):
        prices(pd.date_range("2016-07-25 06:00", periods=24, freq="h"), pd.Series(BY_HOUR))


def test_a_period_gets_the_mean_price_over_its_length():
    quarters = pd.date_range("2016-07-25 11:00", periods=12, freq="15min")
    times = pd.date_range("2016-07-24", "2016-07-25 10:00", freq="h").append(quarters)
    price = pd.Series(np.r_[np.zeros(35), np.tile([0, 100, 100, 100], 3)], times)
    assert prices(MORNING, price) == [0, 75, 75, 75]
    tariff = pd.Series({"06:00": 30.0, "11:30": 50.0, "13:00": 10.0})
    assert prices(MORNING, tariff) == [30, 40, 50, 10]


def test_each_pass_of_the_autumn_hour_has_its_own_rows_and_prices():
    clock, hourly = AUTUMN.tz_localize(None), AUTUMN[::2].tz_localize(None)
    price = pd.Series([1.0, 2, 3, 4], hourly)
    assert prices(clock, price, start=4, count=3) == [3, 3, 4]
    assert prices(clock, price[~hourly.duplicated()]) == [1, 1, 2, 2, 2, 2, 4, 4]
    assert rows(clock, start=AUTUMN[5], count=1, zone="Europe/Berlin") == [5]
    with pytest.warns(UserWarning, match="start has a time zone"):
        assert rows(clock, start="2016-10-30 02:30+01:00", count=1) == [5]
    with pytest.warns(UserWarning, match="occurs twice"):
        assert rows(clock, start="2016-10-30 02:30", count=1) == [3]


@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_the_hour_that_london_skips_is_not_taken_for_berlins(zone):
    clock = pd.date_range("2025-03-29 22:00", periods=6, freq="h", tz="Europe/London").tz_localize(
        None
    )
    assert prices(clock[1:], pd.Series(BY_HOUR[:6], clock), zone=zone) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("index", "options", "words"),
    [
        (MORNING.append(MORNING + pd.Timedelta(days=1)), {"start": "2016-07-25 18:00"}, "gap"),
        (MORNING[::-1], {"start": "2016-07-25 11:00"}, "back in time"),
        (MORNING, {"start": "2016-07-25 08:00"}, "the rows run from"),
        (MORNING, {"price": pd.Series(range(5), MORNING[[0, 1, 1, 2, 3]])}, "two values"),
        (MORNING, {"price": pd.Series([1.0, 2, 3], [9, 10, 11])}, "no value for"),
        ([4, 5, 6], {"price": pd.Series([1.0, 2, 3], [5, 6, 7])}, "no row 4"),
        (MORNING, {"zone": "Europe/Berln"}, "Did you mean Europe/Berlin"),
        (
            pd.date_range("2016-03-27", periods=4, freq="h"),
            {"price": pd.Series(1.0, YEAR), "zone": "Europe/Berlin"},
            "02:00:00, which the clock of price skips",
        ),
    ],
)
def test_what_could_mean_two_things_is_refused(index, options, words):
    with pytest.raises(rpf.InputError, match=words):
        study(index, **options)


def test_profiles_are_matched_by_time_and_must_share_their_steps():
    p = pd.DataFrame({0: [1.0, 2, 3, 4]}, MORNING)
    table = rpf.load_study(NET, {"load.p_mw": p, "load.q_mvar": p[::-1] / 10})[1]
    assert table["load_q_mvar[1]"].tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])
    with pytest.raises(rpf.InputError, match="has no row 2016-07-25 10:30"):
        rpf.load_study(NET, {"load.p_mw": p, "load.q_mvar": p.resample("30min").ffill()})


def test_controllers_take_their_turns_and_look_rows_up_by_label(tmp_path):
    net = feeder(1.0, 1.0)
    late = pd.DataFrame({"p": [0.1, 0.2, 0.3]}, [1, 2, 3])
    ConstControl(net, "load", "p_mw", 1, "p", DFData(late), order=1)
    both = pd.DataFrame([[1.0, 9], [2, 9], [3, 9]])
    ConstControl(net, "load", "p_mw", np.array([0, 1]), [0, 1], DFData(both))
    to_json(net, path := str(tmp_path / "net.json"))
    for source in (net, path):
        table = rpf.load_study(source, start=1, count=2)[1]
        np.testing.assert_allclose(table.filter(like="load_p"), [[2, 0.1], [3, 0.2]])
    with pytest.raises(rpf.InputError, match="controller 0 has no row 0"):
        rpf.load_study(net)


@pytest.mark.parametrize(
    "text",
    [
        "Time (UTC),price|2016-07-25 08:00,$10|2016-07-25 09:00,$20",
        "date;hour;price|;;ct/kWh|25.07.2016;11;2,0|25.07.2016;10;1,0",
        "hour,price|11,20|10,10|9,99",
        "price|10|10|20|20",
    ],
)
def test_the_command_reads_a_price_by_its_times(tmp_path, capsys, text):
    net = feeder(1.0)
    stamps = pd.date_range("2016-07-25 10:00", periods=4, freq="30min")
    ConstControl(net, "load", "p_mw", 0, "p", DFData(pd.DataFrame({"p": [1.0, 1, 0, 0]}, stamps)))
    to_json(net, path := str(tmp_path / "net.json"))
    (tmp_path / "price.csv").write_text(text.replace("|", "\n"))
    assert main(["schedule", path, "--price", str(tmp_path / "price.csv"), "--zone", "CET"]) == 0
    out, err = capsys.readouterr()
    assert float(out.split("cost ")[1].split()[0]) == pytest.approx(10, abs=0.1) and not err


def test_a_study_is_compared_with_runpp_in_its_heaviest_period():
    net = feeder(1.0, 1.0)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    net.user_pf_options = {"consider_line_temperature": True}
    profiles = {"load.p_mw": pd.DataFrame({0: [1.0, 3, 2, 1]}, MORNING)}
    with warnings.catch_warnings(record=True, action="always") as said:
        rpf.load_study(net, profiles)
        rpf.load_study(net, profiles, check=False)
    differs = ["runpp in period 2016-07-25 11:00:00 by" in str(each.message) for each in said]
    assert sum(differs) == 1
