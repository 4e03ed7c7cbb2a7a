"""Dates and durations keep their meaning, their zone and their type, from any table to any result."""

import datetime
import itertools
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xarray as xr
from pyarrow import parquet

import fstensor as fs

pytestmark = pytest.mark.filterwarnings("error::fstensor.FstensorWarning")

HOURS = np.array([-0.5, 1, 24, 30, 50])


def noise(n):
    return np.random.default_rng(2).normal(size=n)


def series(data, **options):
    return fs.search(data, "y ~ 1", model="time-series", lam=1, **options)


def hours(column):
    return column.dt.total_seconds().to_numpy() / 3600


def shifts(fit):
    return [name.removeprefix("level shift at ") for name in fit.params.index if "shift" in name]


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("zone", "first", "step"),
    [
        ("Europe/Berlin", "2023-10-25", 1),
        ("America/New_York", "2023-03-08", 1),
        ("Europe/Rome", "2023-03-22", 3),
    ],
)
def test_a_daily_season_follows_the_clock(zone, first, step):
    t = pd.date_range(first, periods=24 * 8, freq="h", tz=zone)
    t = t[t.hour % step == 0]
    y = 100 + 20 * ((t.hour >= 9) & (t.hour < 18)) + noise(len(t))
    fit = series({"t": t, "y": y}, time="t", seasonal=24 // step).fs.fit()
    assert not fit.units.outlier.any() and not shifts(fit)
    new = pd.DatetimeIndex([f"2023-{month}-01 {hour}:00" for month in ("07", "12") for hour in (6, 9)])
    expected = fit.predict({"t": new.tz_localize(zone)})["median"]
    np.testing.assert_allclose(expected, [100, 120, 100, 120], atol=3)
    for same in new, new.tz_localize(zone).tz_convert("Asia/Tokyo"), new.tz_localize(zone).astype(str):
        np.testing.assert_allclose(fit.predict({"t": same})["median"], expected)


MONTHS = pd.date_range("2015-01-01", periods=48, freq="MS", tz="Europe/Berlin")
MONTHLY = pd.DataFrame(
    {"t": MONTHS, "y": 100 + 10 * (MONTHS.month == 12) + 30 * (np.arange(48) >= 30) + noise(48)}
)


def through(suffix, write):
    def written(table):
        write(table, f"t.{suffix}")
        return f"t.{suffix}"

    return written


FORMS = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "pandas on arrow": lambda table: pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda table: table.astype({"t": object}),
    "dateutil": lambda table: table.assign(t=table.t.dt.tz_convert("dateutil/Europe/Berlin")),
    "text": lambda table: table.astype({"t": str}),
    "categories": lambda table: table.astype({"t": "category"}),
    "index": lambda table: table.set_index("t"),
    "polars columns": lambda table: {"t": pl.from_pandas(table.t), "y": table.y.to_numpy()},
    "csv": through("csv", lambda table, path: table.to_csv(path, index=False)),
    "parquet": through("parquet", lambda table, path: table.set_index("t").to_parquet(path)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.partly_slow(quick=4)
def test_every_form_of_table_keeps_the_zone(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = series(form(MONTHLY), time="t").fs.fit(lam=1, m=48)
    new = pd.date_range("2016-06-01", periods=8, freq="MS")
    zoned = pd.DataFrame({"t": new.tz_localize("Europe/Berlin"), "y": 0.0})
    expected = series(MONTHLY.assign(t=range(48)), time="t").fs.fit(lam=1, m=48).predict({"t": range(17, 25)})
    for rows in form(zoned), {"t": new}:
        np.testing.assert_allclose(fit.predict(rows), expected)


@pytest.mark.slow
def test_months_east_of_greenwich_outlast_an_archive(tmp_path):
    series(MONTHLY.set_index("t"), seasonal=12).fs.save(tmp_path / "a.nc")
    ds = fs.open_archive(tmp_path / "a.nc")
    fit = ds.fs.fit()
    assert shifts(fit) == ["2017-07-01"] and "at 2017-07-01." in str(ds.fs.recommend())
    assert fit.predict({"t": ["2019-12-01"]})["median"].item() == pytest.approx(140, abs=3)
    assert fit.units.index.tolist() == MONTHS.tolist() and str(fit.units.index.tz) == "Europe/Berlin"
    assert ds.sel(unit=fit.subset).sizes["unit"] == len(fit.subset)


def test_offsets_in_a_file_keep_each_time_on_its_own_clock(tmp_path):
    times = pd.date_range(
        "2015-01-01", "2018-07-01", freq="MS", tz="Europe/Istanbul"
    )  # no winter time after 2016
    pd.DataFrame({"t": times, "y": 0}).to_csv(tmp_path / "t", index=False)
    assert fs.read_table(tmp_path / "t").t.map(str).tolist() == list(map(str, times))


def test_new_times_beyond_a_fixed_offset_are_questioned():
    table = pd.DataFrame({"t": pd.date_range("2024-01-01 00:00+01:00", periods=20, freq="h"), "y": noise(20)})
    fit = fs.search(table, "y ~ t", lam=1).fs.fit(lam=1, m=20)
    with pytest.warns(fs.FstensorWarning, match=r"all at UTC\+01:00"):
        fit.predict({"t": ["2024-07-01 08:00+02:00"]})


def test_times_too_fine_for_a_float_are_not_called_repeats():
    with pytest.raises(fs.InputError, match="Subtract the first"):
        series({"t": 17 * 10**17 + np.arange(20), "y": noise(20)}, time="t")


def test_zoned_new_rows_of_a_plain_series_are_read_on_their_own_clock():
    fit = series(MONTHLY.assign(t=MONTHS.tz_localize(None)), time="t").fs.fit(lam=1, m=48)
    with pytest.warns(fs.FstensorWarning, match="local clock"):
        zoned = fit.predict(MONTHLY[29:32])
    np.testing.assert_allclose(zoned, fit.predict({"t": MONTHS[29:32].tz_localize(None)}))


STEPS = np.arange(40)
FAR = (np.datetime64("2500-01") + STEPS.astype("m8[M]")).astype("M8[s]")
STATA_WEEKS = pd.date_range("2020-09-23", periods=14, freq="7D").append(
    pd.date_range("2021", periods=26, freq="7D")
)


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize(
    ("times", "name", "spoken"),
    [
        (1_700_000_000_000 + 10 * STEPS, "1700000000200", None),
        (1_700_000_000_123_456_789 + 10**9 * STEPS, "1700000020123456789", None),
        (1_700_000_000.25 + STEPS, "1700000020.25", None),
        (1e-6 * STEPS, "0.00002", None),
        (pd.period_range("2001Q1", periods=40, freq="Q"), "2006-01-01", "2006Q1"),
        (pd.date_range("2024-01-01", periods=40, freq="250us"), "2024-01-01 00:00:00.005", None),
        (pd.date_range("2024-03-30 12:00", periods=40, freq="h", tz="Europe/Rome"), "2024-03-31 09:00", None),
        (
            pd.date_range("2024-03-28", periods=40, freq="6h", tz="UTC").tz_convert("Europe/Rome"),
            "2024-04-02 02:00",
            None,
        ),
        (pd.to_timedelta(STEPS, "h"), "0 days 20:00:00", None),
        (STATA_WEEKS, "2021-02-12", None),
        (FAR, "2501-09-01", None),
        (FAR.astype("M8[D]").astype(object), "2501-09-01", None),
        (
            xr.date_range("2001", periods=40, freq="MS", calendar="noleap", use_cftime=True),
            "2002-09-01",
            None,
        ),
    ],
)
def test_a_shift_is_named_by_its_time_in_full(times, name, spoken):
    ds = series({"t": times, "y": 100 + 0.3 * noise(40) + 8 * (STEPS >= 20)}, time="t")
    assert shifts(ds.fs.fit()) == [name] and f" at {spoken or name}." in str(ds.fs.recommend())


@pytest.mark.parametrize("times", [pd.date_range("2001", periods=40, freq="MS"), FAR])
def test_row_labels_of_any_table_serve_as_the_time(times):
    y = 100 + noise(40)
    expected = series({"t": STEPS, "y": y}, time="t").events
    table = xr.Dataset({"y": ("time", y)}, {"time": times})
    searches = [series(table), series(table, time="time"), series(table.y), series(pd.Series(y, times))]
    searches.append(fs.search(y=pd.Series(y, times), model="time-series", lam=1))
    for ds in searches:
        np.testing.assert_array_equal(ds.events, expected)
        assert ds.unit.values.tolist() == table.time.values.astype(ds.unit.dtype).tolist()
    fit = searches[3].fs.fit(lam=1, m=40)
    np.testing.assert_allclose(fit.predict(table), fit.predict(pd.DataFrame(index=times)))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(day >= '2021-06-01')", lambda t: t.day >= "2021-06-01"),
        ("I(x * ('2021-06-01' != day))", lambda t: t.x * (t.day != "2021-06-01")),
        ("I(day < as.Date('2021-06-01'))", lambda t: t.day < "2021-06-01"),
        ("I(day.between('2020-06', '2021Q3', inclusive='left'))", lambda t: t.index.isin(range(5, 18))),
        ("I(day.isin(c('2020-02-01', '1 Mar 2020')))", lambda t: t.index.isin([1, 2])),
        ("pmax(day - '2021-06-01', 0)", lambda t: (t.day - t.day[17]).dt.days.clip(0)),
        ("I(day - min(day) >= '366 days')", lambda t: t.index >= 12),
        ("I(stay > '30 hours')", lambda t: t.index > 10),
    ],
)
@pytest.mark.partly_slow(quick=5)
def test_a_date_in_a_formula_is_a_date(term, column, zone):
    day = pd.date_range("2020-01-01", periods=40, freq="MS", tz=zone)
    table = pd.DataFrame({"day": day, "stay": pd.to_timedelta(3 * STEPS, "h"), "x": noise(40)})
    table["y"] = 10 + np.sin(STEPS)
    values = np.asarray(column(table), dtype=float)
    fit = fs.search(table, f"y ~ {term}", lam=1).fs.fit(lam=1, m=40)
    line = np.polyval(np.polyfit(values, table.y, 1), values)
    np.testing.assert_allclose(fit.predict(table.astype({"day": str, "stay": str}))["median"], line)


def test_a_curve_compares_dates_too():
    table = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=40)})
    table["y"] = 10 + 3 * (STEPS >= 20) + 0.1 * noise(40)
    ds = fs.search(
        table, "y ~ a + b*(day >= '2020-01-21')", model="nonlinear", params={"a": 9, "b": 1}, lam=1
    )
    assert ds.fs.fit(lam=1, m=40).params["b"] == pytest.approx(table.y[20:].mean() - table.y[:20].mean())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(day > '01/02/2020')", "not a date written as"),
        ("I(x * (day != 'never'))", "not a date written as"),
        ("I(x * (x != '2020-01-02'))", "compares numbers with the text"),
        ("I(day > '2020-01-02 10:00+01:00')", "has a time zone"),
    ],
)
def test_text_that_is_no_such_date_is_refused(term, message):
    table = {"day": pd.date_range("2020-01-01", periods=40), "x": STEPS, "y": noise(40)}
    with pytest.raises(fs.InputError, match=message):
        fs.search(table, f"y ~ {term}", lam=1)


def read_as(kind, display, values, path):
    getattr(pyreadstat, f"write_{kind}")(
        pd.DataFrame({"T": values}, dtype=float), path, variable_format={"T": display}
    )
    return fs.read_table(path)["T"]


SINCE_1960 = 22_006  # days to 1 April 2020
SINCE_1582 = 159_781


@pytest.mark.parametrize(
    ("kind", "displays", "value"),
    [
        ("dta", "%td %d %-td %tdDD/NN/CCYY %dN/D/Y", SINCE_1960),
        ("dta", "%tc %tcDDmonCCYY_HH:MM %tcHH:MM", SINCE_1960 * 86_400_000),
        ("dta", "%tC", SINCE_1960 * 86_400_000 + 27_000),
        ("dta", "%tm %tmMon_CCYY", 723),
        ("dta", "%tq", 241),
        ("dta", "%tw", 60 * 52 + 13),
        ("sav", "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 QYR8 MOYR8 WKYR10 DATETIME23.2", SINCE_1582 * 86_400),
        ("por", "DATE11 MOYR8", SINCE_1582 * 86_400),
        (
            "xport",
            "DATE9. MONYY7. YYQ6. DDMMYYP10. WORDDATE18. E8601DA10. YEAR4. YYMMN6. NLDATE20.",
            SINCE_1960,
        ),
        ("xport", "DATETIME20.3 E8601DT19. E8601DZ25. DTDATE9. TOD8.", SINCE_1960 * 86_400),
    ],
)
def test_dates_in_every_display_format(kind, displays, value, tmp_path):
    for display in displays.split():
        read = read_as(kind, display, [value, np.nan], tmp_path / "t")
        assert read.tolist() == [pd.Timestamp("2020-04-01"), pd.NaT], display


@pytest.mark.parametrize(
    ("kind", "displays", "per_hour"),
    [
        ("sav", "TIME10 DTIME12 MTIME8", 3600),
        ("xport", "TIME10. HHMM8. MMSS8.2 HOUR5. E8601TM8.", 3600),
        ("dta", "%tcHH:MM:SS %tchh:MM_am", 3_600_000),
    ],
)
def test_durations_in_every_display_format(kind, displays, per_hour, tmp_path):
    for display in displays.split():
        np.testing.assert_array_equal(hours(read_as(kind, display, HOURS * per_hour, tmp_path / "t")), HOURS)


def write_xlsx(path, days, display, system):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1) if system == 1904 else datetime.datetime(1899, 12, 30)
    book.active.append(["x", "t"])
    for row, value in enumerate(days, start=2):
        book.active.append([row, value])
        book.active.cell(row, 2).number_format = display
    book.save(path)


def write_xls(path, days, display, system):
    """The least that makes an Excel 97 workbook: its records, as the one stream of a compound file."""

    def record(kind, layout="", *values, tail=b""):
        body = struct.pack(f"<{layout}", *values) + tail
        return struct.pack("<HH", kind, len(body)) + body

    def head(offset):
        records = [record(0x809, "HH12x", 0x600, 5), record(0x22, "H", system == 1904)]
        records.append(record(0x41E, "HHx", 164, len(display), tail=display.encode()))
        records += [record(0xE0, "HH16x", 0, number_format) for number_format in (0, 164)]
        return b"".join([*records, record(0x85, "IHBx", offset, 0, 1, tail=b"s"), record(0xA)])

    cells = [record(0x204, "HHHHx", 0, j, 0, 1, tail=name) for j, name in enumerate([b"x", b"t"])]
    for row, value in enumerate(days, start=1):
        cells += [record(0x203, "HHHd", row, 0, 0, row + 1), record(0x203, "HHHd", row, 1, 1, value)]
    stream = b"".join([head(len(head(0))), record(0x809, "HH12x", 0x600, 16), *cells, record(0xA)])
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H10x", 62, 3, 0xFFFE, 9, 6)
    header += struct.pack("<9i", 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    sectors = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = b"".join(
        struct.pack("<64sHBB3i36xiq", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, -1, -1, *place)
        for name, kind, place in [("Root Entry", 5, (1, -2, 0)), ("Workbook", 2, (-1, 2, 4096))]
    )
    parts = header.ljust(512, b"\xff"), sectors.ljust(512, b"\xff"), directory.ljust(512, b"\0")
    path.write_bytes(b"".join(parts) + stream.ljust(4096, b"\0"))


@pytest.fixture(
    params=itertools.product([write_xlsx, write_xls], [1900, 1904]), ids=lambda p: f"{p[0].__name__}-{p[1]}"
)
def sheet(request, tmp_path):
    """A function that stores days in a format and reads them back, and the date of day 0."""
    write, system = request.param
    path = tmp_path / write.__name__.replace("_", ".")

    def through(days, display):
        write(path, days, display, system)
        return fs.read_table(path).t

    return through, pd.Timestamp("1904-01-01" if system == 1904 else "1899-12-30")


@pytest.mark.parametrize("display", ["[h]:mm:ss", "h:mm", "mm:ss.0", "h:mm;-h:mm"])
def test_durations_in_a_sheet(display, sheet):
    through, _ = sheet
    cases = [[0, 1, 24, 30, 50, 2000], [0.25, 0.5, 1], [-6, 6, -0.25, -24, -54], [-30, -50, -70]]
    # Excel counts a 29 February 1900, which is day 60.
    for stays in [*cases, [6, 59.5 * 24, 60.5 * 24, 61.5 * 24], [6, 400 * 24, -800 * 24]]:
        np.testing.assert_allclose(hours(through(np.divide(stays, 24).tolist(), display)), stays)


def test_dates_before_the_first_day_of_a_sheet(sheet):
    through, origin = sheet
    days = [-18_000, -2.25, 100, 20_000]
    assert through(days, "yyyy-mm-dd").tolist() == (origin + pd.to_timedelta(days, "D")).tolist()
    with pytest.warns(fs.FstensorWarning, match="column 2 .* numbers of days"):
        assert through([-18_000, -17_000, -9000], "yyyy-mm-dd").tolist() == [-18_000, -17_000, -9000]


def test_durations_in_an_open_document_sheet(tmp_path):
    stays = {"PT06H00M00S": 6, "-PT06H30M00S": -6.5, "PT50H00M00S": 50, "-PT54H00M00S": -54}
    cell = '<table:table-cell office:value-type="{}" office:{}value="{}"/>'.format
    rows = [cell("string", "string-", "x") + cell("string", "string-", "t")]
    rows += [cell("float", "", x) + cell("time", "time-", stay) for x, stay in enumerate(stays)]
    content = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table table:name="s">{content}</table:table>')
    np.testing.assert_allclose(hours(fs.read_table(tmp_path / "t.ods").t), list(stays.values()))


@pytest.mark.parametrize("written", [str, pd.Timedelta.isoformat, lambda time: str(time.to_pytimedelta())])
def test_durations_in_a_text_file(written, tmp_path):
    pd.DataFrame({"x": HOURS, "stay": pd.to_timedelta(HOURS, "h").map(written)}).to_csv(
        tmp_path / "t", index=False
    )
    np.testing.assert_array_equal(hours(fs.read_table(tmp_path / "t").stay), HOURS)


def test_dates_past_2262_in_any_file(tmp_path):
    ends = [datetime.date(2020, 1, 1), datetime.date(9999, 12, 31), datetime.date(1600, 5, 1)]
    table = pd.DataFrame({"y": [1.5, 2, 3], "end": ends})
    pyreadstat.write_sav(table, tmp_path / "t.sav")
    pyreadstat.write_dta(table, tmp_path / "t.dta")
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    spark = pa.table({"end": pa.array(ends).cast(pa.timestamp("us"))})
    parquet.write_table(spark, tmp_path / "spark", use_deprecated_int96_timestamps=True, store_schema=False)
    for path in tmp_path.iterdir():
        assert fs.read_table(path).end.dt.date.tolist() == ends, path.name


def test_the_infinite_date_of_a_database_is_missing(tmp_path):
    parquet.write_table(pa.table({"end": pa.array([1, 2**31 - 1], pa.date32())}), tmp_path / "t")
    with pytest.warns(fs.FstensorWarning, match="infinite or impossible times in rows 2,"):
        assert fs.read_table(tmp_path / "t").end.tolist() == [pd.Timestamp("1970-01-02"), pd.NaT]


def write_r_column(path, values, **attributes):
    """A data frame with the one column t, whose attributes are text."""

    def whole(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def text(*words):
        return whole(16, len(words)) + b"".join(whole(0x40009, len(word)) + word.encode() for word in words)

    def pairs(**named):
        return b"".join(whole(0x402, 1) + text(name)[8:] + value for name, value in named.items()) + whole(
            254
        )

    column = whole(0x30E, len(values)) + struct.pack(f">{len(values)}d", *values)
    column += pairs(**{name.rstrip("_"): text(*words.split()) for name, words in attributes.items()})
    rows = whole(13, 2, -(2**31), -len(values))
    frame = pairs(names=text("t"), **{"class": text("data.frame"), "row.names": rows})
    path.write_bytes(b"X\n" + whole(2, 0x40202, 0x20300, 0x313, 1) + column + frame)


@pytest.mark.parametrize(
    ("attributes", "value", "expected"),
    [
        ({"class_": "Date"}, 2_932_896, pd.Timestamp("9999-12-31")),
        ({"class_": "POSIXct POSIXt", "tzone": "UTC"}, 0.25, pd.Timestamp("1970-01-01 00:00:00.25")),
        ({"class_": "POSIXct POSIXt", "tzone": "Asia/Tokyo"}, 0, pd.Timestamp("1970-01-01 09:00+09:00")),
        ({"class_": "yearmon"}, 2020 + 1 / 12, pd.Timestamp("2020-02-01")),
        ({"class_": "difftime", "units": "hours"}, 50, pd.Timedelta(hours=50)),
        ({"class_": "Duration"}, 180_000, pd.Timedelta(hours=50)),
    ],
)
def test_the_times_of_r(attributes, value, expected, tmp_path):
    write_r_column(tmp_path / "t.rds", [value, -np.inf, np.nan], **attributes)
    with pytest.warns(fs.FstensorWarning, match="infinite or impossible times in rows 2,"):
        read = fs.read_table(tmp_path / "t.rds").t
    assert read.map(str).tolist() == [str(expected), "NaT", "NaT"]
