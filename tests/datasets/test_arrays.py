"""An array, a DataFrame and a file of the same data give the same table, or the same refusal."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from dynlearn import InputError
from dynlearn.datasets import TimeSeriesTables, read_table

T, Y = [0.0, 0.5, 1.5], [1.0, np.nan, 0.0]
DURATIONS = pd.to_timedelta(T, "s")
DATES = pd.Timestamp("2024-03-01 23:59:59") + DURATIONS
MASKED = np.ma.masked_equal([1, -999, 0], -999)


def assert_is_the_table(source, **options):
    table = read_table(source, ["y"], gaps=["y"], **options)
    np.testing.assert_equal([table.times, table.columns["y"]], [T, Y])


TIMES = {
    "numbers": T,
    "text": [*map(str, T)],
    "categories": pd.Categorical(T),
    "dates": DATES,
    "dates with a zone": DATES.tz_localize("Europe/Paris"),
    "dates as text": DATES.strftime("%d.%m.%Y %H:%M:%S.%f"),
    "clock times": DATES.time,
    "durations": DURATIONS,
    "periods": DATES.to_period("ms"),
}
VALUES = {
    "nullable whole numbers": pd.array([1, None, 0], "Int64"),
    "nullable truths": pd.array([True, None, False], "boolean"),
    "categories": pd.Categorical([1, None, 0]),
    "objects": np.array([Decimal("1.0"), pd.NA, 0.0], object),
    "text": ["1.0", "n/a", " 0"],
    "masked": MASKED,
}


@pytest.mark.parametrize(
    ("time", "y"),
    [*((time, Y) for time in TIMES.values()), *((T, y) for y in VALUES.values())],
    ids=[*TIMES, *VALUES],
)
def test_a_dict_a_frame_a_series_and_their_file_agree(tmp_path, time, y):
    frame = pd.DataFrame(columns := {"time": time, "y": y})
    frame.to_csv(tmp_path / "a.csv", index=False)
    series = frame.set_index("time")["y"]
    for source in (columns, frame, series, series.rename_axis(None), tmp_path / "a.csv"):
        assert_is_the_table(source)


def test_a_mask_marks_gaps_in_an_array_and_in_its_fields():
    assert_is_the_table(np.ma.column_stack([T, MASKED]), names=["time", "y"])
    lines = ["time,y", "0,1", "0.5,", "1.5,0"]
    assert_is_the_table(np.genfromtxt(lines, None, delimiter=",", names=True, usemask=True))
    with pytest.raises(InputError, match="row 1: column 'y' has no value"):
        read_table({"time": T, "y": MASKED}, ["y"])


def test_an_npz_file_may_have_dates(tmp_path):
    np.savez(tmp_path / "a.npz", time=DATES.to_numpy(), y=Y)
    assert_is_the_table(tmp_path / "a.npz")


def test_names_replace_a_frames_header():
    assert_is_the_table(pd.DataFrame({"y": T, "time": Y}), names=["time", "y"])
    assert_is_the_table(pd.Series(Y, T), names=["y"])


def test_a_column_of_times_wins_over_an_index_without_a_name():
    assert_is_the_table(pd.DataFrame({"Time (s)": T, "y": Y}, pd.date_range("2024", periods=3)))


def test_a_column_of_dates_gives_the_day_of_clock_times():
    frame = {"Date": ["2024-03-01", "2024-03-03"], "Time": ["12:00:00", "12:00:01"]}
    assert read_table(frame, []).times.tolist() == [0, 2 * 86400 + 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"time": T, "y": [1, 2j, 3]}, "complex128"),
        ({"time": T, "y": np.array([1, 2j, "3"], object)}, "row 1: '2j' .* not a number"),
        ({"time": T, "y": pd.Categorical(["low", "high", "low"])}, "row 0: 'low' .* not a number"),
        ({"time": T, "y": DATES}, "holds datetime64"),
        ({"time": DATES.insert(1, pd.NaT)[:3], "y": Y}, "row 1: 'NaT' is no time"),
        ({"time": ["12:00:00", "noon", "12:00:02"], "y": Y}, "row 1: 'noon' is not a time"),
        ({"time": pd.Series(T), "y": pd.Series(Y, [2, 1, 0])}, "different row labels"),
        ({"time": T, "y": Y[:2]}, "no columns of one length"),
        (pd.Series(Y, name="y"), "rename_axis"),
        (np.zeros((3, 2)), "`names` of its 2 columns"),
        ([T, Y], "give a path, or a DataFrame"),
    ],
)
def test_what_is_no_column_of_real_numbers_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source, ["y"], gaps=["y"])


def test_summer_time_needs_a_zone():
    dates = pd.date_range("2024-03-31", periods=8, freq="30min", tz="Europe/Paris")
    assert read_table({"time": dates}, []).times.tolist() == [*range(0, 8 * 1800, 1800)]
    with pytest.raises(InputError, match=r"row 4: .* summer time"):
        read_table({"time": dates.tz_localize(None)}, [])


@pytest.mark.parametrize(
    "other", [{"time (s)": T, "y [mV]": T}, {"time / ms": T, "y": T}], ids=["values", "times"]
)
def test_the_units_of_frames_must_agree(other):
    first = pd.DataFrame({"y (V)": T}, DATES)
    with pytest.raises(InputError, match=r"table 1 gives .* but table 0"):
        list(TimeSeriesTables([first, pd.DataFrame(other)], ["y"]))
