import gzip

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from torch_oem.io import read

VALUES = [[1.5, -2000.25], [nan, 3], [4, 5]]
ROWS = "2024-01-01,1.5,-2000.25\n2024-01-02,,3\n2024-01-03,4,5\n"
CLEAN = "date,a,b\n" + ROWS
SAME_TABLE = {
    "clean": CLEAN,
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
    "thousands commas": CLEAN.replace("-2000.25", '"-2,000.25"'),
    "brackets": CLEAN.replace("-2000.25", "(2000.25)"),
    "typographic minus": CLEAN.replace("-2000", "−2000"),
    "Fortran exponent": CLEAN.replace("1.5", "0.15D+01"),
    "title": "Station 12, report 2024\n\n" + CLEAN,
    "padded title that is a date": "2024-03-01,,\n,,\n" + CLEAN,
    "metadata table": "lat,lon,height\n54.2,9.1,12\n\n" + CLEAN,
    "comments": "# made 2024-01-01, by 3\n" + CLEAN.replace("2024-01-02", "# pause\n2024-01-02"),
    "commented header": "# about\n# " + CLEAN,
    "group row": "When,What,\n" + CLEAN,
    "rule": "date,a,b\n----,----,----\n" + ROWS,
    "empty rows": CLEAN.replace("2024-01-02", "\n,,\n  \n2024-01-02") + ",,\n\n",
    "repeated header": CLEAN.replace("2024-01-02", "date,a,b\n2024-01-02"),
    "total": CLEAN + "Total,5.5,-1992.25\n",
    "footnote": CLEAN + "\nSource: survey of 2024\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on data only": "date,a,b\n" + ROWS.replace("\n", ",\n"),
    "quoted line break": 'date,a,b,note\n2024-01-01,1.5,-2000.25,"x,\ny"\n2024-01-02,,3,z\n2024-01-03,4,5,5" pipe\n',
    "whitespace": "date a b\n2024-01-01 1.5 -2000.25\n2024-01-02 NA 3\n2024-01-03\t4 5\n",
    "fixed width": "date         a       b\n2024-01-01 1.5-2000.25\n2024-01-02        3.00\n2024-01-03 4.0    5.00\n",
    "R row names": '"date" "a" "b"\n"1" 2024-01-01 1.5 -2000.25\n"2" 2024-01-02 NA 3\n"3" 2024-01-03 4 5\n',
    "pandas index": ",date,a,b\n0,2024-01-01,1.5,-2000.25\n1,2024-01-02,,3\n2,2024-01-03,4,5\n",
    "station and flags": "STN,date,a,b,a_flag\n7,2024-01-01,1.5,-2000.25,0\n7,2024-01-02,,3,9\n7,2024-01-03,4,5,0\n",
    "newest first": "date,a,b\n" + "".join(reversed(ROWS.splitlines(keepends=True))),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_every_dialect_gives_the_same_table(saved, content):
    record = read(saved(content))
    assert record.columns == ["a", "b"]
    assert_array_equal(record.values, VALUES)
    assert list(record.times.day) == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Höhe °", e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        ("δ18O", "utf-8"),
    ],
)
def test_encodings(saved, name, encoding):
    assert read(saved(f"date,{name},b\n{ROWS}".encode(encoding))).columns == [name, "b"]


@pytest.mark.parametrize(("name", "encoding"), [("температура воздуха", "cp1251"), ("平均気温のデータ", "cp932")])
def test_other_code_pages_are_named(saved, name, encoding):
    path = saved(f"date,{name},b\n{ROWS}".encode(encoding))
    with pytest.raises(ValueError, match="--encoding"):
        read(path)
    assert read(path, encoding=encoding).columns == [name, "b"]


@pytest.mark.parametrize(
    "spelling", ["NA", "n/a", "NaN", "null", "None", "-", "--", ".", "?", "****", "#N/A", "#DIV/0!", "MM"]
)
def test_spellings_of_a_missing_value(saved, spelling):
    record = read(saved(f"a,b\n{spelling},1\n2,{spelling}\n3,4\n"))
    assert_array_equal(record.values, [[nan, 1], [2, nan], [3, 4]])
    assert record.warnings == []


def test_an_unknown_word_is_missing_and_is_mentioned(saved):
    path = saved("date,a\n2024-01-01,Ice\n2024-01-02,2\n2024-01-03,3\n")
    assert_array_equal(read(path).values[:, 0], [nan, 2, 3])
    assert "'Ice' in line 2" in read(path).warnings[0]
    assert read(path, missing=["Ice"]).warnings == []


@pytest.mark.parametrize(
    ("content", "columns", "units", "rows"),
    [
        ("1.5 2.5\n0.5 4\n", ["column1", "column2"], {}, 2),
        ("# x y\n1.5e0 2.5e0\n", ["x", "y"], {}, 1),
        ("a,b\nm/s,[K]\n1,2\n", ["a", "b"], {"a": "m/s", "b": "K"}, 1),
        ("year,10,20\n2001,1.5,2.5\n2002,3.5,4.5\n", ["10", "20"], {}, 2),
        ("0,1\n0.5,1.5\n0.25,2.5\n", ["0", "1"], {}, 2),
        (",0,1\n0,0.5,1.5\n1,0.25,2.5\n2,1.5,1.5\n", ["0", "1"], {}, 3),
        ("Nile flow\nyear volume\n1871 1120\n1872 1160\n", ["volume"], {}, 2),
        (",A,,B,\nyear,x,y,x,y\n2001,1,2,3,4\n", ["A x", "A y", "B x", "B y"], {}, 1),
        ("Report of station 12\n\na b\n0.25 0.25\n-1.5 -1.5", ["a", "b"], {}, 2),
        ("1,2\n3,4\n5,6\n", ["column1", "column2"], {}, 3),
        ("mm\n1\n2\n", ["mm"], {}, 2),
        ("a,a\n1,2\n", ["a", "a_2"], {}, 1),
        ("Year  Air temp  Wind speed\n2001  1.5  2.5\n2002  3.5  4.5\n", ["Air temp", "Wind speed"], {}, 2),
        ("time a\n2024-01-01 00:00 1.5\n2024-01-01 01:00 2.5\n", ["a"], {}, 2),
        ("level\n1,5\n2,25\n", ["level"], {}, 2),
        ("a,b\nNA,NA\n1,2\n,\n3,4\n", ["a", "b"], {}, 4),
        ("date,min,max,mm,NO\n2024-01-01,1,2,3,4\n2024-01-02,2,3,4,5\n", ["min", "max", "mm", "NO"], {}, 2),
        (
            '"TOA5","site","CR1000","12"\n"TIMESTAMP","RECORD","T","RH"\n"TS","RN","Deg C","%"\n"","","Avg","Smp"\n'
            '"2024-01-01 00:00:00",0,1.5,"NAN"\n"2024-01-01 00:10:00",1,2.5,40\n',
            ["T", "RH"],
            {"T": "Deg C", "RH": "%"},
            2,
        ),
    ],
)
def test_headers(saved, content, columns, units, rows):
    record = read(saved(content))
    assert (record.columns, record.units, record.rows) == (columns, units, rows)


def test_an_empty_line_in_one_column_is_a_missing_value_except_at_the_end(saved):
    assert_array_equal(read(saved('x\n1\n\n3\n""\n5\n\n\n')).values[:, 0], [1, nan, 3, nan, 5])


def test_a_code_declared_in_a_comment_is_honoured(saved):
    assert read(saved("# Missing value: -99.99\na\n1\n-99.99\n")).missing == 1
    assert read(saved("# Missing values: 12\na\n1\n12\n")).missing == 0


def test_columns_are_chosen_and_empty_ones_explained(saved):
    path = saved("year,a,b,c,site\n2001,1,,3,x\n2004,4,,6,x\n")
    assert read(path).describe().splitlines() == [
        "Read 2 rows of 2 columns: a, c",
        "Missing: 0 of 4 values",
        "Time: 2001 to 2004, in steps of 3 years",
        "Left out (empty): b",
        "Left out (text): site",
    ]
    assert_array_equal(read(path, columns=["C", "b"]).values, [[3, nan], [6, nan]])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "No rows of numbers"),
        (bytes(range(256)) * 4, {}, "not a table"),
        ("a,b\n1,2\n3,inf\n", {}, "Line 3: 'inf' in column b is infinite"),
        ("a,b\n1,2\n3,<0.5\n", {}, "Line 3: '<0.5' in column b is not a number"),
        ("a,b\nabout 1.5,2.5\n3.5,4.5\n5.5,6.5\n", {}, "Line 2: 'about 1.5'"),
        ("a\nabout 1.5\n3.5\n5.5\n", {}, "Line 2"),
        ("a,b\n1,2\n3,4\n5,6,7\n", {}, "Line 4 has 3 fields"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {}, "Line 2 has 4 fields, but the header has 2"),
        ("a b\n1.5 2.5\n10.255\n3 4\n", {}, "Line 3 has 1 field"),
        ('a,b\n1,2\n3,"4\n5,6\n', {}, "Line 3 opens a quote"),
        ("year,name\n2001,x\n", {}, "No column holds observations"),
        ("a,b\n1,2\n", {"columns": ["c"]}, "no column 'c' for --columns. The columns are: a, b"),
        ("a,b\n1,2\n", {"encoding": "rot13"}, "--encoding rot13 is not known"),
        ("a,b\n1,2\n", {"decimal": ";"}, "a point or a comma"),
        ("a,b\n1,2\n", {"columns": ["a", "a"]}, "twice"),
        ("a,b\n1,2\n", {"missing": ["c=9"]}, "no column 'c' for --missing"),
        ("a,u\n1,2\n3,\n", {"inputs": ["u"]}, "Line 3: the input u is missing"),
    ],
)
def test_bad_input_names_its_cause(saved, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(saved(content), **options)


def test_a_missing_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "absent.csv")


def test_a_wide_table(saved, tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 3000))
    np.savetxt(tmp_path / "wide.txt", values)
    assert_array_equal(read(tmp_path / "wide.txt").values, values)
