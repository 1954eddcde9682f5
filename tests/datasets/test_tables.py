"""Tables as people save them give the values that went in, or a message that says why not."""

import io
import zipfile

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal

from dynlearn.datasets import body, records, tables
from dynlearn.datasets.tables import TimeSeriesTables, read_table
from dynlearn.errors import InputError, MissingDataError, TooLargeError

HEADER = "time,drive,réponse"
ROWS = ["0,1.5,0.25", "0.1,-2.25,NaN", "0.25,1234.5,-0.003"]
CLEAN = "\n".join([HEADER, *ROWS, ""])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPACES = CLEAN.replace(",", "   ")
TIMES, DRIVE, RESPONSE = [0, 0.1, 0.25], [1.5, -2.25, 1234.5], [0.25, np.nan, -0.003]


def each_line(template, text=CLEAN):
    return "".join(template.format(line, i) + "\n" for i, line in enumerate(text.splitlines()))


def quoted(text, delimiter):
    return each_line('"{}"', text.replace(delimiter, '","'))


def under_header(line, text=CLEAN):
    return text.replace("\n", f"\n{line}\n", 1)


def among_rows(line):
    return CLEAN.replace("\n0.1", f"\n{line}\n0.1")


def save(folder, content, name="trial.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_the_trial(path):
    table = read_table(path, ["drive", "réponse"], gaps=["réponse"])
    assert list(table.columns) == ["drive", "réponse"]
    assert_array_equal(table.times, np.array(TIMES), strict=True)
    assert_array_equal(table.columns["drive"], DRIVE)
    assert_array_equal(table.columns["réponse"], RESPONSE)


VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": under_header("|---|---|---|", each_line("| {} |", CLEAN.replace(",", " | "))),
    "aligned": each_line("  {}", SPACES),
    "aligned with tabs": SPACES.replace("   ", "\t").replace("\n0\t", "\n0\t\t"),
    "aligned with units": SPACES.replace("time", "Time (s)").replace("drive", "drive [V]"),
    "aligned with title and footer": f"drive against time\n{SPACES}Saved on 3 May 2024\n",
    "aligned with a remark": each_line("ok (so far) {}", SPACES),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": quoted(SEMICOLONS, ";"),
    "quoted": quoted(CLEAN, ","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands by points": SEMICOLONS.replace("1234", "1.234"),
    "thousands by spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32", "cp1252"]},
    "utf-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "titles": f'Run 3, the 5" magnet\nTime,12.5\n2024,1,5\n\n{CLEAN}',
    "comments": among_rows('# paused, "briefly\n#0.05,9,9\n% resumed'),
    "comment under the header": under_header("# time (s), force (N), angle (rad)"),
    "comment after a row": CLEAN.replace("NaN", "NaN # probe fell off"),
    "title among the rows": among_rows("Second sweep,,"),
    "header behind a hash": "# run 3\n# " + SPACES,
    "header repeated": among_rows(HEADER),
    "header on two lines": CLEAN.replace("time", '"Time\n(s)"'),
    "units row": under_header("s,V,1"),
    "units in the header": CLEAN.replace(HEADER, "Time (s),drive / V,réponse [mm]"),
    "blank rows": "\n" + among_rows("\n,,\n  ") + ",,\n",
    "trailing delimiters": each_line("{},"),
    "trailing delimiters on rows only": each_line("{},").replace("réponse,", "réponse"),
    "index": each_line("{1},{0}").removeprefix("0"),
    "index named by a hash": "#" + each_line("{1}\t{0}", CLEAN.replace(",", "\t"))[1:],
    "other columns": each_line('{},"a, b\nand c",inf,\0'),
    "stray spaces": CLEAN.replace(",", "\u00a0, "),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "upper case": CLEAN.upper(),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "fortran": CLEAN.replace("-0.003", "-3.0D-3").replace("0.1,", "1.0d-1,"),
    "footers": CLEAN + "Mean,411.25,0.12\n\nGain,20,\n3 rows exported\n",
    "total beside a label": each_line("ok,{}") + "Total,0.35,1233.75,0.247\n",
    "descending": "\n".join([HEADER, *ROWS[::-1]]),
    **{f"gap {gap!r}": CLEAN.replace("NaN", gap) for gap in ["", " ", "NA", "#N/A", "null", "-"]},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_gives_the_clean_values(tmp_path, variant):
    assert_is_the_trial(save(tmp_path, VARIANTS[variant]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('time,x\n0,"1,234"\n', r'line 2: .* could be 1.234 or 1234.0; set decimal: ","'),
        ("time;x\n0;1.234\n", r"line 2: .* could be 1234.0 or 1.234"),
        ("time;x\n0,5;1\n1;2.5\n", r"line 3: '2.5' .* decimal mark"),
        ("time,x,x\n0,1,2\n", r"line 1: 'x' could be column 2 .* and column 3"),
        ("time (s),time (ms),x\n0,0,2\n", r"line 1: 'time' could be"),
        ("# time x y\n# x against time\n0 1 2\n", r"line 2: this line or line 1"),
        ("# time vs x\n# time y z\n0 1 2\n", r"line 2: this line or line 1"),
        ("time,x\n0,1\n\n0,2\n", r"line 4: time 0.0 repeats line 2"),
        ("time,x\n0,1\n1,1\n2,1\n0.5,1\n", r"line 5: time 0.5 is out of order"),
        ("time,x\n0,1\n1,2,5\n", r"line 3: 3 cells under a header of 2"),
        ("time,x,y\n0,1,2\n1,2", r"line 3: 2 cells under a header of 3"),
        ("time,x\n0,1\n1;2\n", r"line 3: 1 cells"),
        ("time,x\n0,1\n1,high\n", r"line 3: 'high' in column 'x' is not a number"),
        ("time,x\n0,1_0\n", r"line 2: '1_0' .* not a number"),
        ("time,x\n0,1\n1,-inf\n", r"line 3: column 'x' is infinite"),
        ("time,x\n0,1\n1,\n", r"line 3: column 'x' has no value; .* gaps"),
        ("time,x\n0,1\n,2\n", r"line 3: no time"),
        ("time,x\nO.5,1\n1,2\n", r"line 2: 'O.5' is not a number"),
        ("time,x\n0,1\nl.5,2\n", r"line 3: 'l.5' is not a number"),
        ("time,x\n0,1\nERR,ERR\n2,1\n", r"line 3: 'ERR' is not a number"),
        ("time,x\n0,1\nx,time\n2,1\n", r"line 3: 'x' is not a number"),
        ("time,x\n0,1\n12:00:01,1\n", r"line 3: .* elapsed time"),
        ('time,x,note\n0,1,"\n1,2,"\n2,3,\n', r"line 2: a quote is left open"),
        ("id,time,x\n1,0,1\n#2,1,2\n", r"line 3: '#2' could start a comment or a row"),
        ("Run 3\ntime,xx\n0,1\n", r"line 2: Unknown column 'x'. Did you mean 'xx'"),
        ("Run 3\ntimes;x\ns;V\n0;1\n", r"line 2: Unknown column 'time'. Did you mean 'times'"),
        ("0,1\n1,2\n", r"line 1: no header.*`names`"),
        ("Length,3,,0.000,0.5\nSource,CH1,,0.001,0.5\n", r"no header.*`names`"),
        ('time,x,a,b\n0,1,5" pipe,"\n1,2,a,b\n2,3,a,b"\n', r"line 2: a quote is left open"),
        ("time,x\n0,yes\n1,no\n", r"line 2: 'yes' .* not a number"),
        ("time,x\n0,1\n".encode("utf-16-le"), r"UTF-16 without a byte-order mark.*set encoding"),
        ("time,x\n", r"line 1: no numbers"),
        ("", r"is empty"),
        (b"\xd0\xcf\x11\xe0\x00\x00\x01", r"binary data"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_in_one_line(tmp_path, content, message):
    path = save(tmp_path, content)
    with pytest.raises(InputError, match=message) as caught:
        read_table(path, ["x"])
    assert str(caught.value).startswith(str(path))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("time", "decimal", "x"),
    [("0", ",", 1.234), ("0", ".", 1234), ("0,5", None, 1.234), ("0.5", None, 1234)],
)
def test_the_option_or_another_number_settles_the_decimal_mark(tmp_path, time, decimal, x):
    path = save(tmp_path, f"x\ttime\n1,234\t{time}\n")
    assert read_table(path, ["x"], decimal=decimal).columns["x"] == [x]


def test_the_delimiter_and_encoding_can_be_given(tmp_path):
    path = save(tmp_path, "t~ток\n0~2\n".encode("cp1251"))
    assert read_table(path, ["ток"], time="t", delimiter="~", encoding="cp1251").columns["ток"] == 2
    with pytest.raises(InputError, match="cannot be read as utf-8"):
        read_table(path, ["ток"], time="t", encoding="utf-8")


@pytest.mark.parametrize("name", ["θ", "Ω", "ток", "y"])
def test_a_short_file_of_utf8_is_read_as_utf8(tmp_path, name):
    path = save(tmp_path, f"{name}\n\u22121.5\n0.5\n")
    assert read_table(path, [name], period=0.1).columns[name].tolist() == [-1.5, 0.5]


@pytest.mark.parametrize("cell", ["inf", "OVERLOAD", "#DIV/0!", "***", ""])
def test_without_times_an_unreadable_sample_is_not_dropped(tmp_path, cell):
    with pytest.raises(InputError, match="line 4"):
        read_table(save(tmp_path, f"y\n1\n2\n{cell}\n4\n"), ["y"], period=1.0, gaps=["y"])


def test_a_refusal_names_an_encoding_that_was_only_a_guess(tmp_path):
    path = save(tmp_path, "time,ток\n0,2\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"Unknown column .* read as \w+; set encoding"):
        read_table(path, ["ток"])
    with pytest.raises(InputError, match=r"no column 'ток'.* set encoding"):
        read_table(path, ["ток"], optional=["ток"])


@pytest.mark.parametrize(
    "options",
    [
        {"gaps": "x"},
        {"gaps": ["y"]},
        {"decimal": ";"},
        {"delimiter": "tab"},
        {"time": 0},
        {"names": "tx"},
        {"encoding": 8},
        {"optional": None},
    ],
)
def test_a_wrong_option_is_named(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read_table(save(tmp_path, "time,x\n0,1\n"), ["x"], **options)


def test_an_absent_optional_column_does_not_borrow_one_in_another_case(tmp_path):
    table = read_table(save(tmp_path, "time,V,i\n0,1,2\n"), ["v", "V", "I"], optional=["v", "I"])
    assert table.columns == {"V": [1], "I": [2]}


def test_gaps_do_not_excuse_infinities(tmp_path):
    with pytest.raises(InputError, match=r"line 2: column 'x' is infinite"):
        read_table(save(tmp_path, "time,x\n0,1e999\n"), ["x"], gaps=["x"])


def test_values_and_line_numbers_carry_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(body, "_BLOCK", 10)
    text = "time;x\n" + "".join(f"{i};{i},125\n" for i in range(1, 50)) + "50;50,1250\n"
    table = read_table(save(tmp_path, text), ["x"])
    assert_array_equal(table.columns["x"], np.arange(1, 51) + 0.125)
    with pytest.raises(InputError, match="line 52: 'oops'"):
        read_table(save(tmp_path, text + "51;oops\n"), ["x"])


def test_npz_gives_the_same_table_and_leaves_other_arrays_alone(tmp_path):
    arrays = {"Time": TIMES[::-1], "drive": np.float32(DRIVE[::-1]), "réponse": RESPONSE[::-1]}
    np.savez_compressed(tmp_path / "trial.npz", **arrays, settings={"gain": 2})
    path = (tmp_path / "trial.npz").rename(tmp_path / "TRIAL.NPZ")
    assert_is_the_trial(path)
    assert torch.from_numpy(read_table(path, []).times).tolist() == TIMES


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1, 2, 3], r"shape \(3,\) for 2 times"),
        ([[1], [2]], r"shape \(2, 1\)"),
        ([1j, 2], "complex128"),
        ([None, 2], "not an NPZ file of plain numbers"),
        ([1, np.nan], "index 1: column 'x' has no value"),
    ],
)
def test_an_npz_array_that_is_not_a_column_of_numbers_is_refused(tmp_path, x, message):
    np.savez(tmp_path / "trial.npz", time=[0, 1], x=x)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "trial.npz", ["x"])


@pytest.mark.parametrize("member", ["xl/workbook.xml", "content.xml"])
def test_a_damaged_or_foreign_workbook_is_told_apart_from_text(tmp_path, member):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(member, "")
    with pytest.raises(InputError, match=r"workbook .* save it .*as CSV"):
        read_table(save(tmp_path, content.getvalue()), ["x"])


def test_the_size_limits_cover_files_unpacked_arrays_and_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 2000)
    monkeypatch.setattr(records, "MAX_LINE_LENGTH", 100)
    np.savez_compressed(tmp_path / "packed.npz", time=np.zeros(1000))
    for path in [
        tmp_path / "packed.npz",
        save(tmp_path, "\n" * 2001),
        save(tmp_path, "1" * 101, "l"),
    ]:
        with pytest.raises(TooLargeError, match=path.name):
            read_table(path, [])


@pytest.fixture
def trials(tmp_path):
    folder = tmp_path / "bench [1]"
    folder.mkdir()
    for name, x in [("run10.csv", 10), ("Run2.CSV", 2), ("run1.tsv", 1)]:
        save(folder, f"time,x\n0,{x}\n", name)
    for litter in ["._run1.csv", "~$run1.csv", "README.txt", "plot.png"]:
        save(folder, "litter", litter)
    return folder


def test_a_folder_gives_its_trials_in_natural_order_without_litter(trials):
    dataset = TimeSeriesTables(trials, ["x"])
    assert len(dataset) == 3
    assert [table.columns["x"].item() for table in dataset] == [1, 2, 10]


def test_a_list_keeps_its_order_and_counts_each_file_once(trials):
    dataset = TimeSeriesTables([trials / "run10.csv", f"{trials.parent}/**/*.csv"], ["x"])
    assert [path.name for path in dataset.paths] == ["run10.csv", "Run2.CSV"]


def test_an_entry_that_matches_nothing_is_named(trials):
    with pytest.raises(MissingDataError, match=r"No table matches .*run3\.csv"):
        TimeSeriesTables([trials, trials / "run3.csv"], ["x"])
    with pytest.raises(MissingDataError, match="no such file"):
        read_table(trials / "run3.csv", ["x"])


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    samples=st.dictionaries(st.floats(-1e9, 1e9), st.floats(allow_infinity=False), min_size=1),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", "|,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "# 20 °C", "x against time"]),
    cell=st.sampled_from(["{}", '"{}"', " {} "]),
    descending=st.booleans(),
)
def test_any_numbers_survive_any_mix_of_habits(
    tmp_path_factory, samples, marks, encoding, newline, title, cell, descending
):
    delimiter, decimal = marks
    rows = [["Time (s)", "note", "X"]] + [
        [f"{t:.17e}".replace(".", decimal), "ok", repr(x).replace(".", decimal)]
        for t, x in sorted(samples.items(), reverse=descending)
    ]
    text = newline.join([title, *(delimiter.join(map(cell.format, row)) for row in rows)])
    path = save(tmp_path_factory.getbasetemp(), text.encode(encoding))
    table = read_table(path, ["x"], gaps=["x"])
    assert_array_equal(table.times, sorted(samples))
    assert_array_equal(table.columns["x"], [samples[t] for t in sorted(samples)])
