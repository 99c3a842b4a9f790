"""The forms of real job logs, all made from the same simulated jobs."""

import datetime as dt
import gzip
import os
import traceback
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from test_reading import BUSY, CLEAN, HOUR, IDLE, JOBS, LOGS, clock, log, read

import jaxq as jq
from jaxq.io.formats import cells

FRAME = pd.DataFrame(JOBS, columns=["start", "end"])
WIDE = str.maketrans("0123456789:-", "０１２３４５６７８９：－")


def unix(moment):
    return int(moment.replace(tzinfo=dt.UTC).timestamp())


def minutes(start, end):
    return (end - start) // dt.timedelta(minutes=1)


def both(form):
    return log("start,end", lambda a, b: f"{a:{form}},{b:{form}}")


def lasting(text):
    return log("start,duration", lambda a, b: f"{a},{text(minutes(a, b))}")


FORMS = {
    "unnamed columns": CLEAN.replace("\n", ",,\n").replace("08:30:00,,", "08:30:00,,a note"),
    "lists in cells": log("start,end,tags", "{},{},a; b; c".format),
    "numbers in cells": log("start,end,ports", "{},{},1; 2; 3".format),
    "a huge cell": log("start,end,note", f'{{}},{{}},"{"x" * 200_000}"'.format),
    "row names": log('"start","end"', lambda a, b: f'"{unix(a)}",{a},{b}'),
    "row names and spaces": log('"start" "end"', lambda a, b: f'"r{unix(a)}" "{a}" "{b}"'),
    "suffixes": lasting(lambda x: f"{x // 60}h {x % 60}m" if x > 59 else f"{60 * x}s"),
    "words": lasting("{} min".format),
    "ISO durations": lasting(lambda x: f"P{x // 1440}DT{x % 1440}M"),
    "Slurm": lasting(lambda x: f"{x // 1440}-" * (x >= 1440) + f"{x // 60 % 24:02}:{x % 60:02}:00"),
    "compact": both("%Y%m%dT%H%M%S"),
    "digits alone": both("%Y%m%d%H%M"),
    "zone names": log("start,end", lambda a, b: f"{a} CET,{b + HOUR} CEST"),
    "a zone before the year": both("%a %b %d %H:%M:%S PST %Y"),
    "a region": both("%Y-%m-%d %H:%M Europe/Paris"),
    "full width": CLEAN.translate(WIDE),
    "Japanese": both("%Y年%m月%d日 %H:%M"),
    "Unix beside minutes": log("start,duration_minutes", lambda a, b: f"{unix(a)},{minutes(a, b)}"),
    "hours beside minutes": log(
        "start (h),minutes", lambda a, b: f"{minutes(JOBS[0][0], a) / 60:.9f},{minutes(a, b)}"
    ),
    "JSON Lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
} | {
    f"a date column, {form}": log(
        "date\tstart\tduration", lambda a, b, form=form: f"{a:{form}}\t{a:%H:%M}\t{clock(b - a)}"
    )
    for form in ("%y%m%d", "%Y%m%d", "%d%m%Y", "%d %B %Y")
}


def assert_whole(found):
    assert (list(found.busy), list(found.idle), found.skipped) == (BUSY, IDLE, [])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FORMS)
def test_forms(tmp_path, name):
    assert_whole(read(tmp_path, FORMS[name]))


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("unix", unix),
        ("unix-ms", lambda x: 1000 * unix(x)),
        ("excel", lambda x: unix(x) / 86400 + 25569),
    ],
)
@pytest.mark.filterwarnings("ignore:the times are read as plain")
def test_numbers_as_clock_times(tmp_path, name, number):
    text = log("start,end", lambda a, b: f"{number(a)},{number(b)}")
    found = read(tmp_path, text, clock=name)
    assert_whole(found)
    assert found.starts[0] == found.job_starts[0] == (5 * 24 + 8) * 60  # a Saturday at 8
    assert list(found.job_lengths) == [30, 35, 6, 120, 11_716]
    with pytest.warns(UserWarning, match="does not apply"):
        assert read(tmp_path, text, unit="hours").unit is None


def test_containers(tmp_path):
    assert_whole(read(tmp_path, gzip.compress(CLEAN.encode())))
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("export/log.csv", CLEAN)
    FRAME.to_parquet(tmp_path / "log.parquet")
    zoned = FRAME.apply(lambda column: column.dt.tz_localize("Asia/Tokyo"))
    spans = pd.DataFrame({"duration": (FRAME.end - FRAME.start).values}, FRAME.start)
    for source in (tmp_path / "log.zip", tmp_path / "log.parquet", FRAME, spans, zoned):
        assert_whole(jq.read_observations(source))
    assert jq.read_observations(zoned).starts[0] == (5 * 24 + 8) * 60


def test_a_workbook_with_long_durations_notes_and_a_far_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported on", dt.date(2024, 4, 1)])
    sheet = book.create_sheet("jobs")
    sheet.append(["start", "duration"])
    for row, (start, end) in enumerate(JOBS, 2):
        sheet.append([start, (end - start) / dt.timedelta(days=1)])
        sheet.cell(row, 2).number_format = "h:mm:ss"
    sheet["XFD100000"] = "stray"
    book.save(tmp_path / "log.xlsx")
    assert_whole(jq.read_observations(tmp_path / "log.xlsx"))


@pytest.mark.parametrize("end", ["now", "today", "2024", "2024-03", "March 2024"])
def test_a_word_is_no_time(tmp_path, end):
    with pytest.warns(UserWarning, match="the end is not a time"):
        assert list(read(tmp_path, f"{CLEAN}2023-12-31 23:00:00,{end}").busy) == BUSY


@pytest.mark.parametrize("end", ["9999-12-31 23:59:59", "2038-01-19 03:14:07"])
def test_a_far_end_means_still_running(tmp_path, end):
    found = read(tmp_path, f"{CLEAN}2024-03-17 00:00:00,{end}")
    assert list(found.busy) == BUSY and list(found.censored) == [0, 0, 0, 1]
    assert found.job_censored.sum() == 1


def test_jobs_that_were_never_closed():
    starts = np.arange(0, 1000, 10.0)
    jobs = {"start": starts, "end": starts + np.append([900, 0], np.full(98, 2))}
    with pytest.warns(UserWarning, match="1 of 100 jobs hold 82%.*job_lengths"):
        jq.read_observations(jobs)
    with pytest.warns(UserWarning, match="skipped 2 of 100"):
        assert list(jq.read_observations(jobs, job_lengths=(0, 2)).busy) == [2] * 98


def test_groups_share_what_the_whole_file_settles(tmp_path):
    rows = [
        "a,01/02/2024 10:00,01/02/2024 11:00",
        "b,13/02/2024 10:00,13/02/2024 10:05",
        "c,?,?",
        "a,02/02/2024 10:00,02/02/2024 10:30",
    ]
    (tmp_path / "log.csv").write_text("\n".join(["site,start,end", *rows]))
    with pytest.warns(UserWarning, match="skipped 1|left in 1 groups: c"):
        found = jq.read_groups(tmp_path / "log.csv", "Site")
    assert {name: list(x.busy) for name, x in found.items()} == {"a": [60, 30], "b": [5]}
    assert_allclose(found["a"].idle, [1380])
    assert list(jq.read_groups(tmp_path / "log.csv", "site", where={"site": ["a", "b"]})) == [
        "a",
        "b",
    ]


def test_one_long_row_pads_no_other(tmp_path):
    with pytest.warns(UserWarning, match="more cells than the header"):
        assert (
            len(read(tmp_path, "busy,x\n" + "1," * 1_000_000 + "\n" + "2,3\n" * 10_000).busy)
            == 10_000
        )


def test_the_limit_holds_once_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="once unpacked"):
        read(tmp_path, gzip.compress(b" " * (2 << 20)))
    with pytest.raises(ValueError, match="cut off"):
        read(tmp_path, gzip.compress(CLEAN.encode())[:-9])
    with pytest.raises(ValueError, match="line 7: a quote is never closed"):
        read(tmp_path, CLEAN + '"2024-01-01\n' + CLEAN)


STATES = "time,state\n" + "".join(
    f"2024-01-01 0{i}:00,{x}\n" for i, x in enumerate("off on off on ? off".split())
)
COUNTS = "time,cars\n" + "".join(f"2024-01-01 0{i}:00,{x}\n" for i, x in enumerate("3072514"))
REPLY = '[{"metric": {"pod": "a"}, "values": [[60, "3"], [120, "0"], [180, "7"], [240, "2"]]}]'
SEEDS = [
    x.encode()
    for x in (*FORMS.values(), STATES, COUNTS, REPLY, "busy,idle,censored\n1,2,no\n3,,yes")
    if len(x) < 2000
]
SEEDS += [*LOGS.values(), FRAME.to_parquet(), gzip.compress(CLEAN.encode(), mtime=0)]
PIECES = [
    x.encode()
    for x in ("", *',;\t"\n:-. 09T{[\0²٣', "1e999", "9" * 30, " UTC", "+99", "0000", "PK\3\4")
]


@settings(
    max_examples=int(os.environ.get("JAXQ_FUZZ", 150)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.sampled_from(SEEDS),
    st.lists(
        st.tuples(
            st.integers(0, 999),
            st.sampled_from([0, 1, 2, 20, 400]),
            st.sampled_from(PIECES) | st.binary(max_size=4),
        ),
        max_size=6,
    ),
    st.sampled_from(
        [
            {},
            {},
            {"clock": "unix"},
            {"window": ("9:00", "18:00")},
            {"above": 3},
            {"duration_unit": "hours"},
            {"time": 0},
            {"count": 1, "silence": "same"},
            {"arrivals": 1, "cumulative": True},
            {"start": 0, "end": 1},
        ]
    ),
)
def test_a_damaged_file_gives_periods_or_a_clear_error(tmp_path, content, changes, options):
    for place, cut, piece in changes:
        at = len(content) * place // 1000
        content = content[:at] + piece + content[at + cut :]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = read(tmp_path, content, **options)
    except ValueError as error:
        first = error.__cause__ if type(error.__cause__) is ValueError else error
        assert "raise" in traceback.extract_tb(first.__traceback__)[-1].line, error
        assert "jaxq" in traceback.extract_tb(first.__traceback__)[-1].filename, error
    else:
        assert np.isfinite(found.busy).all() and (found.busy >= 0).all()


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+05:30", "%d.%m.%Y\u202f%H:%M"]
)
def test_a_large_file_is_read_like_a_small_one(tmp_path, form):
    starts = pd.date_range("2024-03-11 01:00", periods=40_000, freq="10min")
    jobs = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta("3min")})
    jobs.loc[30_000, "end"] = None
    with pytest.warns(UserWarning, match="line 30002"):
        found = read(tmp_path, jobs.to_csv(index=False, date_format=form))
    assert set(found.busy) == {3} and len(found.busy) == 39_999 and found.starts[0] == 60
