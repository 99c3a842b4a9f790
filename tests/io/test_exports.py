"""Exports whose names, zones or formats could mislead, all made from the same simulated jobs."""

import datetime as dt
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

import jaxq as jq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(0)
MONDAY = pd.Timestamp("2024-07-15")
MINUTES = 97 * np.arange(40) + RANDOM.integers(0, 20, 40)
BUSY = RANDOM.integers(10, 60, 40)
STARTS = MONDAY + pd.to_timedelta(MINUTES, "min")
ENDS = STARTS + pd.to_timedelta(BUSY, "min")
UNIX = int(MONDAY.timestamp()) + 60 * MINUTES
read = jq.read_observations


def assert_the_jobs(found):
    assert found.unit == "minutes"
    assert_allclose(found.job_starts, MINUTES)
    assert_allclose(found.job_lengths, BUSY)


@pytest.mark.parametrize("name", ["submitted", "epoch", "created_at", "x", "ts", "start_ms"])
@pytest.mark.parametrize(
    ("duration", "per_minute"),
    [("duration_s", 60), ("elapsed_time_sec", 60), ("durationMs", 60_000), ("minutes", 1)],
)
def test_unix_starts_with_durations(name, duration, per_minute):
    for clock, per_second in [("unix", 1), ("unix-ms", 1000)][name == "start_ms" :]:
        table = {name: UNIX * per_second, duration: BUSY * per_minute, "job_id": UNIX[::-1]}
        assert_the_jobs(read(table, clock=clock))
        if per_minute != 60 * per_second:
            assert_the_jobs(read(table))
            continue
        with pytest.warns(UserWarning, match=f"clock='{clock}'"):
            assert_allclose(read(table).job_lengths, BUSY * per_minute)


def test_unix_times_that_the_duration_tells_apart():
    table = {"c": UNIX + 60 * BUSY, "a": UNIX - 500, "b": UNIX, "duration": 60_000 * BUSY}
    assert_the_jobs(read(table, clock="unix"))
    with pytest.raises(ValueError, match="look like Unix times: give start"):
        read(table | {"duration": BUSY[::-1]})
    assert_the_jobs(read({"finalTimestamp": UNIX + 60 * BUSY, "duration_min": BUSY}))
    assert_the_jobs(read({"logged": UNIX * 10**9, "duration_min": BUSY}))


def test_a_duration_with_no_unit_beside_unix_milliseconds():
    table = {"launched": 1000 * UNIX, "duration": 60 * BUSY}
    with pytest.warns(UserWarning) as raised:
        read(table)
    assert "give duration_unit" in str(raised[0].message)
    assert_the_jobs(read(table, duration_unit="seconds"))


def test_a_list_with_large_numbers_stays_a_list():
    for table in (
        {"logged": UNIX, "busy_minutes": BUSY},
        {"order_id": UNIX, "duration": BUSY},
        {"caller": RANDOM.integers(2e9, 4e9, 40), "duration": BUSY},
    ):
        assert read(table).reading.kind == "busy periods"


@pytest.mark.parametrize(
    "part",
    [
        lambda t: t.hour,
        lambda t: t.hour + t.minute / 60,
        lambda t: (t.hour + 2) % 24,
        lambda t: 60 * t.hour + t.minute,
        lambda t: 100 * t.hour + t.minute,
        lambda t: t.strftime("%H:%M"),
        lambda t: t.strftime("%Y-%m-%d"),
    ],
)
@pytest.mark.parametrize("names", [("created", "ended"), ("plug_in", "plug_out")])
def test_parts_of_a_timestamp_are_passed_over(part, names):
    parts = {"startTime": part(STARTS), "endTime": part(ENDS)}
    assert_the_jobs(read(parts | dict(zip(names, (STARTS, ENDS)))))
    assert_the_jobs(read({"start_hour": part(STARTS), names[0]: STARTS, "duration_min": BUSY}))


def test_other_numbers_named_start_and_end():
    stations = {"start_station": BUSY, "end_station": BUSY + 1}
    assert_the_jobs(read(stations | {"closed": ENDS, "opened": STARTS}))
    plain = {
        "start": MINUTES / 200,
        "end": (MINUTES + BUSY) / 200,
        "exported": MONDAY + dt.timedelta(0.4),
    }
    assert_allclose(read(plain).job_lengths, BUSY / 200)


def with_suffix(suffix):
    return {"start": STARTS.astype(str) + suffix, "end": ENDS.astype(str) + suffix}


@pytest.mark.parametrize(
    ("name", "zone", "hours"),
    [
        ("CST", "Asia/Shanghai", 8),
        ("CST", "America/Mexico_City", -6),
        ("CDT", "America/Havana", -4),
        ("PST", "Asia/Manila", 8),
        ("IST", "Europe/Dublin", 1),
        ("IST", "Asia/Kolkata", 5.5),
        ("BST", "Europe/London", 1),
        ("BST", "Asia/Dhaka", 6),
        ("AST", "Asia/Riyadh", 3),
        ("ICT", "Asia/Bangkok", 7),
        ("WIB", "Asia/Jakarta", 7),
    ],
)
def test_an_abbreviation_means_what_it_does_in_the_zone(name, zone, hours):
    found = read(with_suffix(f" {name}"), timezone=zone)
    assert_the_jobs(found)
    assert found.zone == zone and set(found.utc_offsets) == {60 * hours}


def test_an_abbreviation_of_another_zone():
    found = read(with_suffix(" PDT"), timezone="America/New_York")
    assert_allclose(found.job_starts, MINUTES + 180)
    with pytest.warns(UserWarning, match="CST has several meanings.*UTC-6"):
        read(with_suffix(" CST"), timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("suffix", "zone", "offset"),
    [
        ("", None, None),
        (" ICT", None, None),
        ("Z", "UTC", 0),
        (" UTC", "UTC", 0),
        ("+05:30", None, 330),
        (" CEST", None, 120),
        (" Europe/Paris", "Europe/Paris", 120),
        ("+02:00[Europe/Paris]", "Europe/Paris", 120),
    ],
)
def test_the_zone_that_text_carries(suffix, zone, offset):
    found = read(with_suffix(suffix), window=("00:00", "23:59"))
    assert_the_jobs(found)
    assert found.zone == zone
    assert found.utc_offsets is None if offset is None else list(found.utc_offsets) == [offset] * 40


@pytest.mark.parametrize("year", [2024, 2040])
def test_a_typed_column_keeps_its_zone(tmp_path, year):
    shift = pd.Timestamp(year, 10, 26) - MONDAY
    starts = (STARTS + shift).tz_localize("UTC").tz_convert("Europe/Berlin")
    each = [x.to_pydatetime() for x in starts]
    offsets = [x.utcoffset().total_seconds() / 60 for x in each]
    table = pd.DataFrame({"start": starts, "end": starts + (ENDS - STARTS)})
    table.to_parquet(tmp_path / "log.parquet")
    for source in table[::-1], table.astype(object), tmp_path / "log.parquet":
        found = read(source)
        assert found.zone == "Europe/Berlin" and list(found.utc_offsets) == offsets
        assert_allclose(found.job_lengths, BUSY)
        assert_allclose(np.diff(found.job_starts - found.utc_offsets), np.diff(MINUTES))
        assert found.reading.first == f"{each[0]:%Y-%m-%d %H:%M:%S}"
    states = np.arange(40) % 2
    for found in (
        read({"time": starts, "state": states}),
        jq.state_periods(starts, states),
        jq.state_periods(each, states),
    ):
        assert found.zone == "Europe/Berlin"
        assert list(found.utc_offsets) == offsets[1::2][: len(found.starts)]


def test_the_origin_is_not_after_any_job():
    starts = pd.to_datetime(["2024-07-14 08:00", "2024-07-14 10:00", "2024-07-15 10:00"])
    found = read({"start": starts, "minutes": [180, 5, 5]}, window=("09:00", "18:00"))
    assert found.reading.origin == "2024-07-08 00:00:00" and found.job_starts.min() > 0
    assert found.gaps.tolist() == [[6 * 1440 + 1080, 7 * 1440 + 540]]


@pytest.mark.parametrize("only_changes", [False, True])
def test_a_record_that_is_polled_too_seldom(only_changes):
    random = np.random.default_rng(1)
    starts = random.exponential(30, 2000).cumsum()
    ends = np.sort(starts + random.exponential(10, 2000))

    def polled(step):
        t = np.arange(0, starts[-1], step)
        on = np.searchsorted(starts, t) > np.searchsorted(ends, t)
        kept = np.diff(on, prepend=~on[0]) | (not only_changes)
        return {"time": MONDAY + pd.to_timedelta(t[kept], "min"), "state": on[kept]}

    read(polled(0.5))
    with pytest.warns(UserWarning, match="step of 10 minutes.*much too long"):
        read(polled(10))
    with pytest.warns(UserWarning, match="much too long"):
        jq.state_periods(*polled(10).values())


def test_an_int96_end_in_the_year_9999(tmp_path):
    ends = [*ENDS[:-1].to_pydatetime(), dt.datetime(9999, 12, 31, 23, 59, 59)]
    table = pa.table({"start": STARTS, "end": pa.array(ends, pa.timestamp("us"))})
    pyarrow.parquet.write_table(
        table, tmp_path / "log.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    found = read(tmp_path / "log.parquet")
    assert_allclose(found.job_lengths[:-1], BUSY[:-1])
    assert list(np.flatnonzero(found.job_censored)) == [39]


def test_a_strict_workbook(tmp_path):
    pd.DataFrame({"start": STARTS, "end": ENDS}).to_excel(tmp_path / "usual.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as usual,
        zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict,
    ):
        for name in usual.namelist():
            part = usual.read(name).decode()
            for space in "spreadsheetml/2006/main", "officeDocument/2006/relationships":
                own = f"purl.oclc.org/ooxml/{space.replace('2006/', '')}"
                part = part.replace(f"schemas.openxmlformats.org/{space}", own)
            strict.writestr(name, part.replace("<workbook ", '<workbook conformance="strict" '))
    assert_the_jobs(read(tmp_path / "strict.xlsx"))


@pytest.mark.parametrize("method", [zipfile.ZIP_LZMA, zipfile.ZIP_BZIP2])
def test_a_damaged_zip(tmp_path, method):
    path = tmp_path / "log.zip"
    with zipfile.ZipFile(path, "w", method) as archive:
        archive.writestr("log.csv", pd.DataFrame({"start": STARTS, "end": ENDS}).to_csv())
    assert_the_jobs(read(path))
    whole = path.read_bytes()
    for at in range(40, 200, 20):
        path.write_bytes(whole[:at] + b"\xff" * 8 + whole[at + 8 :])
        with pytest.raises(ValueError, match="damaged|cannot be opened"):
            read(path)
