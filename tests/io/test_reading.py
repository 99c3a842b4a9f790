"""Files as people save them give the same result as clean ones."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxq as jq

MINUTES = [(0, 30), (10, 45), (100, 106), (1380, 1500), (20_000, 31_716)]
JOBS = [[dt.datetime(2024, 3, 2, 8) + dt.timedelta(minutes=x) for x in job] for job in MINUTES]
BUSY, IDLE = [45, 6, 120, 11_716], [55, 1274, 18_500]


def log(header, row):
    return "\n".join([header, *(row(start, end) for start, end in JOBS[::-1])]).lstrip() + "\n"


def clock(span):
    return f"{span // dt.timedelta(hours=1)}:{span.seconds // 60 % 60:02}:00"


CLEAN = log("start,end", "{},{}".format)
HOUR = dt.timedelta(hours=1)
LOGS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page, title, blank rows": (
        "Relevé des bornes\n\n" + CLEAN.replace("\n", "\n\n").upper()
    ).encode("cp1252"),
    "no header": log("", "{},{}".format).encode(),
    "day first": log("Begin;Finish", "{:%d.%m.%Y %H:%M};{:%d.%m.%Y %H:%M}".format).encode(),
    "month first": log(
        "StartTime,EndTime", "{:%m/%d/%y %I:%M %p},{:%m/%d/%y %I:%M %p}".format
    ).encode(),
    "month names": log("from,to", "{:%d %b %Y %H:%M},{:%d %b %Y %H:%M}".format).encode(),
    "two columns": log(
        "Start Date,Start Time,End Date,End Time", "{0:%d/%m/%Y,%H:%M},{1:%d/%m/%Y,%H:%M}".format
    ).encode(),
    "offsets": log("start,end", lambda a, b: f'"{a}+00:00","{b + HOUR}+01:00"').encode(),
    "clock durations": log("start,duration", lambda a, b: f"{a},{clock(b - a)}").encode(),
    "decimal commas": log(
        "start;Duration (hours)", lambda a, b: f"{a};{(b - a) / HOUR:.9f}".replace(".", ",")
    ).encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jq.read_observations(path, **options)


@pytest.mark.parametrize("name", LOGS)
def test_logs(tmp_path, name):
    found = read(tmp_path, LOGS[name])
    assert (list(found.busy), list(found.idle), found.resolution, found.skipped) == (
        BUSY,
        IDLE,
        1,
        [],
    )


def test_a_workbook(tmp_path):
    rows = [(start.date(), start.time(), end) for start, end in JOBS]
    pd.DataFrame(rows, columns=["start date", "start time", "end"]).to_excel(
        tmp_path / "log.xlsx", startrow=2
    )
    assert list(jq.read_observations(tmp_path / "log.xlsx").busy) == BUSY


@pytest.mark.parametrize(
    "text",
    [
        "busy\n1.5\n20\n1234.25\n",
        "1.5\n20\n1234.25",
        "Länge\n1,5\n20\n1.234,25\n",
        'x\n1.5\n20\n"1,234.25"',
        "id;busy\n7;1,5\n3;20\n5;1234,25",
        ",x\n0,1.5\n1,20\n2,1234.25",
    ],
)
def test_lists(tmp_path, text):
    found = read(tmp_path, text)
    assert (list(found.busy), found.idle) == ([1.5, 20, 1234.25], None)


def test_unusable_rows_are_reported_by_line(tmp_path):
    text = 'start,end,note\n1,2,"two\nlines"\n3,4,\n\nsoon,6,\n9,8,\n10,11,,extra\n12,14,\n'
    with pytest.warns(UserWarning, match="skipped 3 of 6 rows"):
        found = read(tmp_path, text)
    assert [line for line, _ in found.skipped] == [6, 7, 8]
    assert list(found.busy) == [1, 1, 2]


def test_filters(tmp_path):
    found = read(tmp_path, CLEAN, window=("07:00", "09:00"))
    assert (list(found.busy), list(found.idle)) == ([45, 120], [15])
    assert list(read(tmp_path, CLEAN, dates=("2024-03-03", "2024-03-03"), unit="hours").busy) == [2]
    assert list(
        read(tmp_path, "kind,busy\nRapid A,1\nslow,2\nRAPID B,3", where={"Kind": "rapid*"}).busy
    ) == [1, 3]


def test_a_window_keeps_the_arrival_rate(tmp_path):
    starts = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        np.random.default_rng(0).exponential(100, 100_000).cumsum(), "min"
    )
    text = pd.DataFrame({"start": starts.round("s"), "minutes": 20}).to_csv(index=False)
    assert_allclose(read(tmp_path, text, window=("22:00", "02:00")).idle.mean(), 100, rtol=0.03)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no data"),
        ("busy\n", {}, "no data"),
        ("busy\n1\n2\n-3\n", {}, "line 4: a length must be finite and not negative"),
        ("busy\n1\n2\ninf\n", {}, "line 4"),
        ("busy\n1\n2\n", {"length": "size"}, "no single column is named 'size'"),
        ("a,b\n5,2\n3,4\n", {}, "give length"),
        ("start,end\n01/02/2024 10:00,01/02/2024 11:00\n", {}, "line 2.*give dayfirst"),
        ("busy\n12\n1.234\n77\n", {}, "line 3.*give decimal"),
        ("start,duration\n2024-01-01 10:00,5\n", {}, "give duration_unit"),
        pytest.param("1\n" * 10_000_002, {}, "limit of 10,000,000 rows", id="too long"),
    ],
)
def test_doubts_name_their_remedy(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)
