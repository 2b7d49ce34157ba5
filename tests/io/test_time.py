import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from torch_oem.io import from_labelled, read


def table(header, stamps):
    return f"{header};x\n" + "".join(f"{stamp};{i}.5\n" for i, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    ("header", "spelling", "frequency"),
    [
        *(
            ("date", spelling, "D")
            for spelling in (
                *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d"),
                *("%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%a %d %b %Y"),
            )
        ),
        *(("when", s, "h") for s in ("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M")),
        *(("month", spelling, "MS") for spelling in ("%Y-%m", "%b %Y", "%m/%Y", "%YM%m")),
        ("date", "%Y%m", "MS"),
        ("date", "%y%m%d", "D"),
        ("date", "%Y%j", "D"),
        ("rok;mesic;den", "%Y;%m;%d", "D"),
        ("MESS_DATUM", "%Y%m%d%H", "h"),
        ("TIMESTAMP_START", "%Y%m%d%H%M", "30min"),
        ("Date;Time", "%d/%m/%Y;%H:%M:%S", "h"),
        ("Date;Time", "%d/%m/%Y;%H.%M.%S", "h"),
        ("date;time", "%Y-%m-%d;%H%M", "30min"),
        ("date;hour", "%Y-%m-%d;%H", "h"),
        ("Day;Month;Year", "%d;%m;%Y", "D"),
        ("year;month", "%Y;%b", "MS"),
        ("year;doy", "%Y;%j", "D"),
        ("yy;mm;dd;hh;mm", "%y;%m;%d;%H;%M", "10min"),
    ],
)
def test_spellings_of_time(saved, header, spelling, frequency):
    times = pd.date_range("1999-12-31" if frequency != "MS" else "1999-11-01", periods=30, freq=frequency)
    record = read(saved(table(header, times.strftime(spelling))))
    assert list(record.times) == list(times)
    assert record.columns == ["x"]
    assert (record.dt == 1).all()


@pytest.mark.parametrize(
    ("header", "stamps", "step", "cycles"),
    [
        ("year", [1871, 1872, 1875], "1 year", 5),
        ("t", [0.1, 0.2, 0.3, 0.5], "0.1 units of t", 5),
        ("time (s)", [1700000000.1, 1700000000.2, 1700000000.4], "0.1 units of time (s)", 4),
        ("date", [45292, 45293, 45295], "1 day", 4),
        ("date", ["2024-01-31", "2024-02-29", "2024-04-30"], "1 month", 4),
        ("date", ["1650-07-01", "1651-07-01", "1653-07-01"], "1 year", 4),
        ("date", ["2024-01-16 12:00", "2024-02-15 12:00", "2024-03-16 12:00", "2024-04-16"], "1 month", 4),
        ("period", ["2023Q3", "2023Q4", "2024Q2"], "3 months", 4),
        ("time", ["10:00:00.25", "10:00:00.5", "10:00:01"], "250 milliseconds", 4),
        ("day;hour", ["1;22", "1;23", "2;1"], "1 hour", 4),
        ("year;week", ["2020;52", "2020;53", "2021;2"], "7 days", 4),
        ("time", ["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00", "2024-10-27T03:00+01:00"], "1 hour", 3),
        ("datetime;tz_cd", ["2024-11-03 01:00;EDT", "2024-11-03 01:00;EST", "2024-11-03 02:00;EST"], "1 hour", 3),
    ],
)
def test_even_steps_with_gaps(saved, header, stamps, step, cycles):
    record = read(saved(table(header, stamps)))
    assert (record.step, record.rows, record.columns) == (step, len(stamps), ["x"])
    assert_array_equal(record.dt, np.ones(cycles))


def test_columns_without_names_can_be_time(saved):
    assert list(read(saved("1871 5.5\n1872 3.5\n1873 4.5\n1875 1.5\n")).times) == [1871, 1872, 1873, 1874, 1875]
    record = read(saved("1961 1 30 5.5\n1961 1 31 3.5\n1961 2 1 4.5\n"))
    assert (record.columns, record.step) == (["column4"], "1 day")


def test_no_time(saved):
    for record in (read(saved("x\n4\n5\n")), read(saved("year,x\n1,4\n1,5\n"), time="none")):
        assert (record.step, record.columns, record.times.name) == (None, ["x"], "time")
        assert isinstance(record.times, pd.RangeIndex)
        assert list(record.times) == [0, 1]


def test_uneven_steps_are_measured_in_usual_ones(saved):
    record = read(saved(table("time", [0, 10, 20, 23, 33, 58, 68, 88])))
    assert_allclose(record.dt, [1, 1, 1, 0.3, 1, 2.5, 1, 1, 1])
    assert list(record.times[~record.present]) == [78]


def test_jitter_does_not_make_a_fine_grid():
    seconds = 600 * np.arange(200) + np.random.default_rng(0).integers(-5, 6, 200)
    record = from_labelled(pd.Series(np.ones(200), pd.to_datetime(seconds, unit="s")))
    assert len(record.dt) == 200
    assert_allclose(record.dt[1:], np.diff(seconds) / 600, rtol=5e-3)


def test_a_stray_row_does_not_change_the_step(saved):
    record = read(saved(table("time", sorted([*range(0, 3000, 60), 601]))))
    assert (record.step, len(record.dt)) == ("60 units of time", 51)


@pytest.mark.parametrize("frequency", ["10min", "B", "MS", "ME", "QE", "YS"])
@pytest.mark.parametrize("kept", [0.9, 0.5, 0.15])
def test_deleted_rows_equal_blank_rows(frequency, kept):
    random = np.random.default_rng(1)
    series = pd.Series(random.normal(size=200), pd.date_range("1900-01-01", periods=200, freq=frequency))
    keep = np.r_[True, random.random(198) < kept, True]
    deleted, blank = from_labelled(series[keep]), from_labelled(series.where(keep))
    assert_array_equal(deleted.values, blank.values)
    assert_array_equal(deleted.dt, blank.dt)
    assert (list(deleted.times), deleted.step) == (list(blank.times), blank.step)


def test_ambiguous_dates_need_an_option(saved):
    path = saved(table("date", ["01/01/2024", "01/02/2024", "01/03/2024"]))
    with pytest.raises(ValueError, match=r"Line 3: the date '01/02/2024'.*--time 'date:day-first'"):
        read(path)
    assert read(path, time="date:day-first").step == "1 month"
    assert read(path, time="date:%m/%d/%Y").step == "1 day"


def test_even_spacing_settles_ambiguous_dates(saved):
    record = read(saved(table("date", ["01/11/2023", "01/12/2023", "01/01/2024"])))
    assert record.step == "1 month"


def test_time_can_be_named(saved):
    path = saved("a,b,c,x\n2024,2,28,1.5\n2024,2,29,2.5\n2024,3,2,3.5\n")
    assert list(read(path, time="a,b,c").times.day) == [28, 29, 1, 2]
    assert list(read(saved("depth,x\n5,1\n10,2\n"), time="depth").times) == [5, 10]


def test_shuffled_rows_are_sorted_with_a_warning(saved):
    record = read(saved(table("year", [2001, 2003, 2002, 2004])))
    assert_array_equal(record.values[:, 0], [0.5, 2.5, 1.5, 3.5])
    assert "line 4" in record.warnings[0]


def test_inputs_hold_their_value_over_a_gap(saved):
    record = read(saved("day,x,u\n1,1.5,10\n2,2.5,20\n5,3.5,30\n"), inputs=["u"])
    assert_array_equal(record.values[:, 0], [1.5, 2.5, nan, nan, 3.5])
    assert_array_equal(record.inputs["u"], [10, 20, 20, 20, 30])


@pytest.mark.parametrize(
    ("header", "stamps", "message"),
    [
        ("year", [2001, 2002, 2003, 2002], "Lines 3 and 5 have the same time, 2002"),
        ("date", ["2023-02-27", "2023-02-28", "2023-02-29"], "Line 4: '2023-02-29' in date is not a time"),
        ("date", ["2023-02-27", "", "2023-03-01"], "Line 3: '' in date"),
        ("date", ["first", "second"], "Line 2: 'first' in date"),
        ("time", [1, 2, 3, 10**12], "Line 5: .* too long a gap"),
        ("month", [11, 12, 1], "Line 4 goes back in time"),
        ("time", ["23:58", "23:59", "00:00"], "Line 4 goes back in time from line 3"),
    ],
)
def test_bad_times_name_their_rows(saved, header, stamps, message):
    with pytest.raises(ValueError, match=message):
        read(saved(table(header, stamps)))
