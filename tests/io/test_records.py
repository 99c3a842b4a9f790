"""Records that could be misread in silence, each made from known busy periods."""

import contextlib
import json
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from openpyxl.utils.datetime import MAC_EPOCH

import jaxq as jq
from jaxq_cli import main

# The oldest matplotlib warns of its own use of pyparsing.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
STARTS, BUSY = np.array([20, 70, 130, 200, 260]), np.array([17, 14, 9, 30, 12])
MINUTES = np.arange(300)
ON = ((MINUTES[:, None] >= STARTS) & (MINUTES[:, None] < STARTS + BUSY)).any(1)


def at(minutes):
    return pd.Timestamp("2025-06-03") + pd.to_timedelta(minutes, "min")


def busy(columns, **options):
    return jq.read_observations(columns, **options).busy


def written(tmp_path, text):
    (tmp_path / "log").write_text(text, encoding="utf-8")
    return tmp_path / "log"


def test_it_says_what_was_read():
    watts = np.where((MINUTES >= 100) & (MINUTES < 115), np.nan, 900.0 * ON)
    found = jq.read_observations({"time": at(MINUTES), "watts": watts}, above=10)
    reading = found.reading
    assert (reading.kind, reading.columns) == ("readings", {"time": "time", "level": "watts"})
    assert (reading.first, reading.last) == ("2025-06-03 00:00:00", "2025-06-03 04:59:00")
    assert_allclose([reading.busy_share, reading.gap_share], [BUSY.sum() / 299, 15 / 299])
    assert "above 10" in str(found) and "column watts" in str(found)
    with pytest.warns(UserWarning, match="lost to gaps"):
        busy({"time": at(MINUTES), "watts": np.where(MINUTES > 150, np.nan, watts)}, above=10)


def test_the_read_command(tmp_path, capsys):
    record, periods, plot = (str(tmp_path / x) for x in ("meter.csv", "periods.csv", "meter.png"))
    pd.DataFrame({"time": at(MINUTES), "kWh": 50 + np.cumsum(ON)}).to_csv(record, index=False)
    assert main(["read", record, "--above", "0"]) == 2
    assert "give --cumulative" in capsys.readouterr().err
    assert main(["read", record, "--cumulative", "--json", "--csv", periods, "--plot", plot]) == 0
    assert json.loads(capsys.readouterr().out)["reading"]["cumulative"]
    table = pd.read_csv(periods, parse_dates=["start"])
    assert list(table.busy_minutes) == list(BUSY) and list(table.start) == list(at(STARTS - 1))
    assert (tmp_path / "meter.png").stat().st_size > 10_000


@pytest.mark.parametrize("order", ["interleaved", "one after the other", "out of step"])
def test_sources_are_found_by_the_data(order):
    later = 0.5 * (order == "out of step")
    parts = [
        pd.DataFrame({"time": at(MINUTES + shift), "load": 5 * own, "pod": name})
        for name, own, shift in (("a", ON, 0), ("b", np.roll(ON, 5), later))
    ]
    table = pd.concat(parts)
    table = table if order == "one after the other" else table.sort_values("time")
    with pytest.raises(ValueError, match="mixes 2 values of pod"):
        busy(table, above=1)
    assert_allclose(busy(table, above=1, any_of="pod"), BUSY + 5 + later)
    found = jq.state_periods(table.time, table.load, above=1, any_of=table.pod)
    assert_allclose(found.busy, BUSY + 5 + later)


def test_a_column_that_mirrors_the_state_or_the_time_is_no_source():
    columns = {"time": at(MINUTES), "watts": 900 * ON, "mode": np.where(ON, "heat", "rest")}
    columns |= {"hour": MINUTES // 60, "noise": np.random.default_rng(0).integers(3, size=300)}
    assert_allclose(busy(columns, level="watts", above=10), BUSY)


def test_a_count_is_no_state():
    retries = ON + 3 * (MINUTES % 50 == 0)
    found = jq.read_observations({"time": at(MINUTES), "retries": retries})
    assert found.reading.kind == "counts" and list(found.counts) == list(retries)
    with pytest.raises(ValueError, match="cannot tell.*count"):
        busy({"time": at(MINUTES**1.7 % 5000), "retries": retries})


@pytest.mark.parametrize("silence", ["same", "off"])
def test_what_a_silence_means(silence):
    if silence == "same":  # it reports for a while after each change
        kept = np.convolve(np.diff(ON, prepend=True), np.ones(3))[:300] > 0
    else:  # it reports while it is on, and now and then besides
        kept = ON | (MINUTES % 60 == 0)
    record = {"time": at(MINUTES[kept]), "watts": 900 * ON[kept]}
    with pytest.warns(UserWarning) as raised, contextlib.suppress(ValueError):
        busy(record, above=10)
    assert any("give silence" in str(x.message) for x in raised)
    assert_allclose(busy(record, above=10, silence=silence), BUSY)


def test_other_events_are_passed_over_and_unknown_is_a_gap():
    events = "82 44 81 82 unknown 81 43 82 81".split()
    found = jq.state_periods(
        [0, 10, 12, 20, 30, 31, 32, 33, 40, 45], ["81", *events], on=82, off=81
    )
    assert list(found.busy) == [10, 1, 5] and list(found.censored) == [False, True, False]
    assert (found.reading.on, found.reading.off) == (["82"], ["81"])


def test_a_total_with_a_reset_and_a_missed_reading():
    total = 5000.0 + np.cumsum(ON)
    total[210:] -= total[209]
    total[50] = 0
    assert_allclose(jq.state_periods(MINUTES, total, cumulative=True).busy, BUSY)


def test_a_bridge_joins_periods():
    paused = ON & (MINUTES % 10 != 5)
    assert_allclose(busy({"time": at(MINUTES), "state": paused}, bridge=1), BUSY)
    assert_allclose(busy({"start": [0, 3, 9], "end": [2, 5, 10]}, bridge=1), [5, 1])


def test_fillers_and_numbers_that_may_be_dates():
    log = {"date": ["2025-06-03"] * 3, "start": ["1:00:00", "0:00:00", "3:00:00"]}
    with pytest.warns(UserWarning, match="filler"):
        assert_allclose(busy(log | {"end": ["1:10:00", "0:00:00", "3:05:00"]}), [10, 5])
    with pytest.warns(UserWarning, match="clock='excel'"):
        busy({"start": [45800.25, 45800.5], "end": [45800.3, 45800.6]})


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (1.0 * ON, "no reading is above 10"),
        (20.0 + ON, "every reading is above 10"),
        ([""] * 300, "is empty"),
        (["n/a"] * 300, "holds no numbers"),
        (np.where(ON, "1.2 kW", "30 W"), "mixes the units"),
    ],
)
def test_a_message_names_the_cause(cells, cause):
    with pytest.raises(ValueError, match=cause):
        busy({"time": at(MINUTES), "power": cells}, level="power", above=10)


def test_readings_with_units_and_over_uneven_intervals():
    assert_allclose(busy({"time": at(MINUTES), "gpu": np.where(ON, "34 %", "0 %")}, above=10), BUSY)
    edges = np.sort([0, *STARTS, *STARTS + BUSY, 300])
    found = jq.read_observations(
        {"start": edges[:-1], "end": edges[1:], "x": np.arange(11) % 2}, above=0
    )
    assert list(found.busy) == list(BUSY) and found.resolution == 1


@pytest.mark.parametrize(
    "form",
    [
        "%d/%b/%Y:%H:%M:%S +0200",
        "[%d/%b/%Y:%H:%M:%S -0700]",
        "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)",
        "%Y-%m-%dT%H:%M+02:00[Europe/Berlin]",
        "%a %b %d %H:%M:%S CEST %Y",
        "%b %d, %Y at %I:%M:%S %p",
    ],
)
def test_timestamps_of_programs(form, tmp_path):
    log = pd.DataFrame(
        {"start": at(STARTS).strftime(form), "end": at(STARTS + BUSY).strftime(form)}
    )
    assert_allclose(busy(written(tmp_path, log.to_csv(index=False))), BUSY)


@pytest.mark.parametrize(
    "text",
    [
        "start,end\n2025-06-03 22:00,2025-06-03 22:17\n2025-06-03 23:46,2025-06-03 24:00",
        "created,duration\n2025-06-03 22:00,00:17:00\n2025-06-03 23:00,0.00:14:00",
        "finished,duration\n2025-06-03 22:00,PT17M\n2025-06-03 22:15,P0Y0M0DT0H14M",
        "end,duration\n18,17\n34,14",
        "job  start  end\n---  -----  ---\na b      1   18\n        20   34",
        "start    end    note\n1        18     a b\n20       34     c",
        "| start | end |\n|---|---|\n| 1 | 18 |\n| 20 | 34 |",
        "start\tend\n-----\t---\n1\t\t18\n20\t\t\t34",
        '{"jobs": [{"start": 1, "end": 18}, {"start": 20, "end": 34}]}',
        '# two jobs\n{"start": 1, "end": 18}\n{"start": 20, "end": 34}',
    ],
)
def test_ordinary_forms(text, tmp_path):
    assert_allclose(busy(written(tmp_path, text)), [17, 14])
    with tarfile.open(tmp_path / "log.tgz", "w:gz") as archive:
        archive.add(tmp_path / "log", "logs/log")
    assert_allclose(busy(tmp_path / "log.tgz"), [17, 14])


def test_a_unix_time_with_a_duration_is_a_log():
    log = {"timestamp": 1.7e9 + np.array([0, 60, 600]), "duration_s": [120, 120, 60]}
    assert_allclose(busy(log, clock="unix"), [3, 1])
    with pytest.warns(UserWarning, match="clock='unix'"):
        assert_allclose(busy(log), [180, 60])


def test_a_month_is_not_a_minute():
    with pytest.raises(ValueError, match="no fixed length"):
        busy({"start": at(STARTS), "duration": ["PT1M", "P1M", "PT2M", "PT3M", "PT4M"]})


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
def test_a_change_of_the_clocks(day):
    zoned = pd.Timestamp(day, tz="Europe/Berlin") + pd.to_timedelta(MINUTES + 40, "min")
    wall, options = zoned.tz_localize(None), {"timezone": "Europe/Berlin"}
    assert_allclose(busy({"time": wall, "state": ON}, **options), BUSY)
    assert_allclose(jq.state_periods(wall[::-1], ON[::-1], **options).busy, BUSY)
    arrow = pd.Series(zoned).astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin")))
    assert_allclose(jq.state_periods(arrow, ON).starts, jq.state_periods(zoned, ON).starts)


def test_typed_values_stay_typed(tmp_path):
    meters = [2**60, 2**60 + 1, None]
    columns = {"meter": meters, "start": [0, 1, 9], "end": [2, 5, 10]}
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "log.parquet")
    lines = "\n".join(json.dumps(dict(zip(columns, x))) for x in zip(*columns.values()))
    for path in tmp_path / "log.parquet", written(tmp_path, lines):
        assert_allclose(busy(path, where={"meter": 2**60}), [2])
    book = openpyxl.Workbook()
    book.epoch = MAC_EPOCH
    for row in ["start", "end"], [44349, 44349.125], [44350, 44351]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    found = jq.read_observations(tmp_path / "log.xlsx", clock="excel", unit="days", decimal=",")
    assert list(found.busy) == [0.125, 1] and found.reading.first == "2025-06-03 00:00:00"


def test_the_bytes_of_a_parquet_file_are_not_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxq.io.formats.cells.MAX_ROWS", 10)
    table = pa.table({"busy": [1.0, 2], "note": ["\r" * 50] * 2})
    pyarrow.parquet.write_table(table, tmp_path / "log.parquet", compression="none")
    assert_allclose(busy(tmp_path / "log.parquet"), [1, 2])
