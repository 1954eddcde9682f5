"""Dates, workbooks, files with no header and programs' own layouts give a clean file's values."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest

from dynlearn.datasets import TimeSeriesTables, read_table, tables
from dynlearn.errors import InputError, TooLargeError


@pytest.fixture
def read(tmp_path):
    def read(text, column="v", **options):
        (tmp_path / "trial.txt").write_text(text, encoding="utf-8")
        return listed(read_table(tmp_path / "trial.txt", [column], **options))

    return read


def listed(table):
    return table.times.tolist(), *(column.tolist() for column in table.columns.values())


def stamped(stamps, header="time;v"):
    return "\n".join([header, *(f"{stamp};{i}" for i, stamp in enumerate(stamps))])


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (["2024-02-28T23:59:59", "2024-03-01T00:00:00.1"], [0, 86401.1]),
        (["2024-03-01 12:00:00.000000001", "2024-03-01 12:00:00.000000003"], [0, 2e-9]),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+0200"], [0, 60]),
        (["2024-03-01T12:00:00Z", "2024-03-01T09:00:00-03:30"], [0, 1800]),
        (["2024-12-31", "2025-01-02"], [0, 2 * 86400]),
        (["2024/03/01 12:00", "2024/03/01 12:30"], [0, 1800]),
        (["01.03.2024 12:00:00,25", "02.03.2024 12:00:00,5"], [0, 86400.25]),
        (["01/03/2024 12:00:00", "01/03/2024 12:00:02"], [0, 2]),
        (["12/03/2024 00:00", "13/03/2024 00:00"], [0, 86400]),
        (["3/12/2024 11:59 PM", "3/13/2024 12:01 AM"], [0, 120]),
        (["29-Feb-2024 12:00:00", "01-Mar-2024 12:00:00"], [0, 86400]),
        (['"Feb 29, 2024 12:00:00"', '"Mar 1, 2024 12:00:00"'], [0, 86400]),
        (["12:00:00", "12:00:00.1", "12:00:00.3"], [0, 0.1, 0.3]),
        (["23:59:59", "00:00:00", "0:00:01"], [0, 1, 2]),
        (["06:00:00", "20:00:00"], [0, 14 * 3600]),
        (["23:00:00", "49:00:00"], [0, 26 * 3600]),
        (["0 days 23:00:00", "2 days 01:00:00.5"], [0, 26 * 3600 + 0.5]),
        (["11:59:59 AM", "12:00:00 PM", "1:00:00 PM"], [0, 1, 3601]),
        (["59:59.5", "00:00.0", "00:01.5"], [0, 0.5, 2]),
    ],
)
def test_dates_and_clock_times_become_seconds_from_the_first(read, stamps, seconds):
    assert read(stamped(stamps)) == (seconds, list(range(len(stamps))))


def test_a_log_with_the_newest_row_first_is_turned_round(read):
    assert read(stamped(["00:00:02", "00:00:00", "23:59:59"])) == ([0, 1, 3], [2, 1, 0])


def test_a_column_of_dates_beside_the_clock_gives_the_day(read):
    text = stamped(["2024-03-01;12:00:00", "2024-03-03;12:00:01"], "Date;Time;v")
    assert read(text) == ([0, 2 * 86400 + 1], [0, 1])


def test_titles_and_a_repeated_header_lose_no_row_with_a_clock_time(read):
    text = "Time,11:59:00\nRun 3\ntime,v\n12:00:00,1\ntime,v\n12:00:01,2\nMean,1.5\n"
    assert read(text) == ([0, 1], [1, 2])


@pytest.mark.parametrize(
    ("stamps", "time_format", "seconds"),
    [
        (["12:30", "12:31"], "%H:%M", 60),
        (["59:59", "00:00"], "%M:%S", 1),
        (["01/03/2024", "02/03/2024"], "%d/%m/%Y", 86400),
        (["01/03/2024", "02/03/2024"], "%m/%d/%Y", 31 * 86400),
    ],
)
def test_an_ambiguous_time_is_refused_until_its_form_is_given(read, stamps, time_format, seconds):
    with pytest.raises(InputError, match=r"line \d: .* could .*set time_format"):
        read(stamped(stamps))
    assert read(stamped(stamps), time_format=time_format)[0] == [0, seconds]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["2024-02-28", "2024-02-30"], "line 3: .* no date in the calendar"),
        (["2024-02-28 12:00:00", "2024-02-30 12:00:00"], "line 3: .* no date in the calendar"),
        (["2024-03-01 12:00:00Z", "2024-03-01 13:00:00"], "line 3: .* not written like the first"),
        (["2024-03-01 12:00Z", "2024-03-01 13:00"], "line 3: .* not written like the first"),
        (["12:00:00", "12:00:61", "12:01:02"], "line 3: '12:00:61' is not a time"),
        (["12:00:00", "12:00:00"], "line 3: .* repeats line 2"),
        (["12:00:00", "12:00:02", "12:00:03", "12:00:01"], "line 5: .* out of order"),
        (["06:00:00", "20:00:00", "10:00:00"], "line 4: .* pause of over 12 hours.* Date"),
        (["20:00:00", "10:00:00"], "line 3: .* pause of over 12 hours"),
        (["2024-03-01", "3024-03-01"], "line 3: "),
    ],
)
def test_a_wrong_time_is_named(read, stamps, message):
    with pytest.raises(InputError, match=message):
        read(stamped(stamps))


def test_excels_dates_as_days_are_refused_until_their_form_is_given(read):
    text = stamped(["45352.5", "45352.500694", "45353.000012"]).replace(";", ",")
    with pytest.raises(InputError, match=r'line 2: .* looks like a date .*time_format: "excel"'):
        read(text)
    assert read(text, time_format="excel")[0] == pytest.approx([0, 60, 43201], abs=0.05)
    assert read(text, time_format="number")[0] == [45352.5, 45352.500694, 45353.000012]


@pytest.mark.parametrize("step", [0.125, 1, 7])
def test_round_numbers_that_may_be_excels_dates_are_refused_unless_they_have_a_unit(read, step):
    rows = f"45352,0\n{45352 + step},1"
    with pytest.raises(InputError, match="looks like a date"):
        read(f"time,v\n{rows}")
    assert read(f"time,v\n{rows}", time_format="excel")[0] == [0, 86400 * step]
    assert read(f"time (s),v\n{rows}")[0] == [45352, 45352 + step]


@pytest.mark.parametrize(
    ("day", "options"),
    [
        ("2024-03-31 ", {}),
        ("31.03.2024 ", {}),
        ("10/03/2024 ", {}),
        ("2024-03-31;", {}),
        ("31_03_2024 ", {"time_format": "%d_%m_%Y %H:%M:%S"}),
    ],
)
def test_the_hour_that_summer_time_skips_is_not_read_as_time_that_passed(read, day, options):
    clock = ["01:40:00", "01:50:00", "03:00:00", "03:10:00"]
    text = stamped([day + time for time in clock], "date;time;v" if ";" in day else "time;v")
    with pytest.raises(InputError, match=r"line 4: .* summer time"):
        read(text, **options)
    assert read(text.replace("2024", "2025"), **options)[0] == [0, 600, 4800, 5400]


LABVIEW = """LabVIEW Measurement\t
Date\t2024/03/01
Time\t12:00:00.5
***End_of_Header***\t

Time\t12:00:00.5\t
X_Dimension\tTime\t
***End_of_Header***\t\t
X_Value\tv\tComment
0,000000\t5,000000\tfirst run
0,500000\t6,000000
"""


@pytest.mark.parametrize(
    ("text", "time"),
    [
        (LABVIEW, "X_Value"),
        ('"time" "v"\n"1" 0 5\n"2" 0.5 6\n', "time"),
        ('"v";"time";"w"\n"a";5;0;NA\n"b";6;0,5;1\n', "time"),
        ('"time"\t"v"\n"1"\t2024-03-01 12:00:00\t5\n"2"\t2024-03-01 12:00:00.5\t6\n', "time"),
        ('"time","v"\n"0","5", # not a row name\n"0.5",6,\n', "time"),
        ('"","time","v"\n"1",0,5\n"2",0.5,6\n', "time"),
    ],
)
def test_labviews_and_rs_layouts_are_read(read, text, time):
    assert read(text, time=time) == ([0, 0.5], [5, 6])


@pytest.mark.parametrize("end", [",", ",,,"])
def test_a_rigol_export_gets_its_times_from_the_start_and_the_increment(read, end):
    text = f"X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-0.5,0.25,\n0,1,5{end}\n1,2,6{end}\n"
    assert read(text, "CH2", time="X") == ([-0.5, -0.25], [5, 6])


@pytest.mark.parametrize(
    "text", ["time v\n1 0 5\n2 1 6\n", '"time"\t"v"\n"1"\t"0"\t"5"\n', "time,v,note\n0,1,a\n1,2"]
)
def test_a_spare_or_missing_cell_that_no_program_explains_is_refused(read, text):
    with pytest.raises(InputError, match="cells under a header"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "0,5,9\n0.5,6,9\n",
        "0;5;9\n0,5;6;9\n",
        "0\t5,0\t9\n0,5\t6,0\t9\n",
        "# run 3\nFirst sweep\n 0.0e0  5  9\n 5.0e-1  6  9\n",
        "12:00:00,5,9\n12:00:00.5,6,9\n",
        "v,time\n5,0\n6,0.5\n",
        "t,CH1,CH2\n0,5,9\n0.5,6,9\n",
        "Time,1,2\n0,5,9\n0.5,6,9\n",
        "time,u,v\n0,5,9\n0.5,6,9\n",
    ],
)
def test_names_stand_in_for_a_header_or_replace_one_of_as_many_columns(read, text):
    assert read(text, names=["time", "v", ""]) == ([0, 0.5], [5, 6])


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("0,5,9\n1,6,9\n", ["time", "v"], "line 1: 3 cells under a header of 2"),
        ("O,5\n1,6\n", ["time", "v"], "line 1: 'O' is not a number"),
        ("0,5\n", ["t", "v"], "Unknown column 'time'"),
    ],
)
def test_names_that_do_not_fit_the_rows_are_refused(read, text, names, message):
    with pytest.raises(InputError, match=message):
        read(text, names=names)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


NOON = dt.datetime(2024, 3, 1, 12)
LATER = NOON + dt.timedelta(seconds=0.5)


@pytest.mark.parametrize(
    "times",
    [(0, 0.5), (NOON, LATER), (NOON.time(), LATER.time()), (NOON - NOON, LATER - NOON)],
    ids=["numbers", "dates", "clock times", "durations"],
)
def test_the_sheet_that_has_the_columns_is_read(tmp_path, times):
    rows = [["Run 3"], [], ["note", "Time\n(s)", "v"], ['a, "b', times[0], 1 / 3]]
    rows += [[None, times[1], -2e-7], ["Total", 0.5 if times[0] == 0 else None, 0.3]]
    path = workbook(
        tmp_path / "a.xlsx", notes=[["time", "12 May"]], data=[[None, *r] for r in rows]
    )
    assert listed(read_table(path, ["v"])) == ([0, 0.5], [1 / 3, -2e-7])


def test_a_workbook_from_pandas_or_with_no_header_is_read(tmp_path):
    frame = pd.DataFrame({"time": [0, 0.5], "v": [5, 6]})
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_excel(tmp_path / "b.XLSX", header=False, index=False, engine="openpyxl")
    trials = TimeSeriesTables(tmp_path, ["v"], names=["time", "v"], decimal=",")
    assert list(map(listed, trials)) == [([0, 0.5], [5, 6])] * 2
    frame.to_csv(tmp_path / "a.csv")
    assert TimeSeriesTables(tmp_path, ["v"]).paths == [tmp_path / "a.csv"]


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": [["time", "v"], [0, "#DIV/0!"]]}, "sheet 'a', line 2: '#DIV/0!'"),
        ({"a": [["time", "w"], [0, 1]]}, "sheet 'a', line 1: Unknown column 'v'"),
        (dict.fromkeys("ab", (("time", "v"), (0, 1))), "sheets 'a' and 'b' both"),
        ({}, "is empty"),
    ],
)
def test_a_wrong_or_ambiguous_workbook_is_refused(tmp_path, sheets, message):
    with pytest.raises(InputError, match=message):
        read_table(workbook(tmp_path / "a.xlsx", **sheets), ["v"], gaps=["v"])


def test_the_size_limit_covers_an_unpacked_workbook(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", a=[["time"], *[[0]] * 1000])
    monkeypatch.setattr(tables, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(TooLargeError):
        read_table(path, [])


def two_tables(folder, first, second):
    for name, header in (("a.csv", first), ("b.csv", second)):
        (folder / name).write_text(f"{header}\n0,1\n", encoding="utf-8")
    return list(TimeSeriesTables(folder, ["v"]))


@pytest.mark.parametrize(
    "second", ["time (ms),v (V)", "time (s),v [mV]", "time,v\nmin,V", "time,v / millivolts"]
)
def test_tables_in_different_units_are_refused(tmp_path, second):
    with pytest.raises(InputError, match=r"b\.csv gives .*a\.csv in .*not converted"):
        two_tables(tmp_path, "time (s),v (V)", second)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("second", ["time [us],v (Volts)", "time,v\nmicroseconds,V", "time,v"])
def test_another_spelling_of_a_unit_or_none_is_accepted(tmp_path, second):
    assert len(two_tables(tmp_path, "time (µs),v / V", second)) == 2


@pytest.mark.parametrize(("first", "second"), [("V", "counts"), ("mM", "µM"), ("mV", "MV")])
def test_any_two_units_that_differ_are_refused(tmp_path, first, second):
    with pytest.raises(InputError, match=r"not converted.*`names`"):
        two_tables(tmp_path, f"time,v ({first})", f"time,v ({second})")
    assert len([*TimeSeriesTables(tmp_path, ["v"], names=["time", "v"])]) == 2


def test_a_word_for_a_unit_may_differ_in_case(tmp_path):
    assert len(two_tables(tmp_path, "time,v (Counts)", "time,v (counts)")) == 2
