"""Records of counts, and replies of Prometheus. All the data are simulated."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxq as jq
from jaxq_cli import main

# The oldest matplotlib warns of its own use of pyparsing.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
RANDOM = np.random.default_rng(0)
MONDAY = pd.Timestamp("2024-07-15")
MINUTES = 15 * np.arange(192)
TIMES = MONDAY + pd.to_timedelta(MINUTES, "min")
UNIX = int(MONDAY.timestamp()) + 60 * MINUTES
CARS = RANDOM.poisson(40 + 20 * np.sin(2 * np.pi * MINUTES / 1440))
DELAYS = pd.to_timedelta(RANDOM.integers(1, 600, len(TIMES)), "s")
UNEVEN = MONDAY + pd.to_timedelta(RANDOM.exponential(900, len(TIMES)).cumsum().round(), "s")
STEP = pd.Timedelta("15min")
LATER = MONDAY + pd.Timedelta("9D")
read = jq.read_observations


def assert_the_cars(found, kind="counts"):
    assert found.reading.kind == kind
    assert_array_equal(found.counts, CARS)
    assert_allclose(found.times, MINUTES)
    assert found.gaps.shape == (0, 2)


def test_what_a_record_of_counts_holds():
    found = read({"time": TIMES, "cars": CARS})
    assert_the_cars(found)
    assert found.busy.shape == (0,) and found.counts.dtype == found.times.dtype == float
    assert found.idle is found.starts is found.job_starts is found.zone is found.utc_offsets is None
    assert found.reading.origin == found.reading.first == "2024-07-15 00:00:00"
    assert (found.reading.last, found.reading.step) == ("2024-07-16 23:45:00", 15)
    assert "number present" in repr(found) and "--arrivals" in str(found)
    assert "--arrivals" not in str(read({"time": TIMES, "cars": CARS}, count="cars"))
    assert_the_cars(pickle.loads(pickle.dumps(found)))


UNASKED = {
    "shuffled": pd.DataFrame({"time": TIMES, "cars": CARS}).sample(frac=1, random_state=0),
    "Unix seconds": {"epoch": UNIX, "cars": CARS},
    "Unix milliseconds": {"Time": 1000 * UNIX, "cars": CARS},
    "Unix nanoseconds": {"time": 10**9 * UNIX, "cars": CARS},
    "a date and a time": {"date": TIMES.date, "time": TIMES.time, "cars": CARS},
    "plain minutes": {"minutes": MINUTES, "cars": CARS},
    "plain times": {"t": MINUTES, "cars": CARS},
    "named like a duration": {"timestamp": TIMES, "busy_gpus": CARS},
    "a queue's length": {"ts": UNIX, "queue_length": CARS},
    "other columns": {"id": 7, "site": "north", "time": TIMES, "cars": CARS, "share": CARS / 99},
    "intervals": {"from": TIMES, "to": TIMES + STEP, "cars": CARS},
    "intervals that were copied": {"start": TIMES, "end": TIMES + STEP, "etl": LATER, "n": CARS},
    "copied at once": {"a": LATER, "cars": CARS, "b": TIMES},
    "copied each day": {"seen": TIMES, "batch": TIMES.floor("D") + 99 * STEP, "cars": CARS},
    "copied soon after": {"ingested_at": TIMES + DELAYS, "observed": TIMES, "cars": CARS},
    "no telling name": {"created_at": TIMES, "updated_at": TIMES + DELAYS, "cars": CARS},
    "a start and a copy": {"period_start": TIMES, "loadtime": TIMES + DELAYS, "cars": CARS},
    "in two zones": {"time_utc": TIMES - 8 * STEP, "time_local": TIMES, "cars": CARS},
    "two Unix times": {"stamp": UNIX, "inserted": UNIX + DELAYS.seconds, "cars": CARS},
}


@pytest.mark.parametrize("name", UNASKED)
def test_whole_numbers_at_even_times_are_counts(name, tmp_path):
    table = pd.DataFrame(UNASKED[name])
    table.to_csv(tmp_path / "record.csv", index=False)
    assert_the_cars(read(tmp_path / "record.csv"))
    column = next(x for x in table if x in ("cars", "n", "busy_gpus", "queue_length"))
    assert_the_cars(read(table, count=column))
    assert_the_cars(read(table, arrivals=column), "arrivals")


@pytest.mark.parametrize(
    "table",
    [
        {"time": UNEVEN, "cars": CARS},
        {"time": UNEVEN, "busy_gpus": CARS},
        {"time": TIMES, "cars": CARS + 0.5},
        {"time": TIMES, "cars": CARS, "free": 99 - CARS},
        {"time": TIMES, "watts": CARS},
        {"date": (MONDAY + pd.to_timedelta(np.arange(192) ** 2, "D")).date, "count": CARS},
        {"seen": UNEVEN, "copy": LATER, "cars": CARS},
        {"seen": UNEVEN, "loadtime": UNEVEN + DELAYS, "cars": CARS},
        {"seen": TIMES, "copy": LATER, "cars": CARS, "free": 99 - CARS},
        {"seen": TIMES, "heard": TIMES + DELAYS / 10, "cars": RANDOM.permutation(CARS)},
        {"from": TIMES, "to": TIMES + STEP, "kWh": CARS / 7},
    ],
)
def test_any_other_file_is_refused(table):
    with pytest.raises(ValueError, match="give.* count"):
        read(table)


@pytest.mark.parametrize(
    ("table", "kind"),
    [
        ({"start": TIMES, "end": TIMES + DELAYS, "passengers": CARS}, "jobs"),
        ({"start": TIMES, "end": TIMES + STEP / 3, "passengers": CARS}, "jobs"),
        ({"submitted": TIMES, "completed": TIMES + DELAYS, "count": CARS}, "jobs"),
        ({"a": UNEVEN, "b": UNEVEN + DELAYS, "count": CARS}, "jobs"),
        ({"load_time": UNEVEN, "unload_time": UNEVEN + DELAYS, "kg": DELAYS.seconds}, "jobs"),
        ({"timestamp": TIMES, "duration_s": CARS}, "jobs"),
        ({"timestamp": TIMES, "busy_minutes": CARS}, "jobs"),
        ({"start": MINUTES, "length": CARS}, "jobs"),
        ({"date": pd.date_range(MONDAY, periods=192).date, "busy": CARS}, "busy periods"),
        ({"minutes": RANDOM.permutation(192) + 1, "count": CARS}, "busy periods"),
        (
            {"time": TIMES, "occupied": CARS > 0, "cars": CARS, "state": MINUTES % 900 > 400},
            "states",
        ),
    ],
)
def test_logs_and_lists_with_whole_numbers_are_no_counts(table, kind):
    assert read(table).reading.kind == kind


def test_scheduled_jobs_with_no_telling_names_are_jobs_with_a_warning():
    with pytest.warns(UserWarning, match="read as a log of jobs.*give count"):
        found = read({"a": TIMES, "b": TIMES + 2 * DELAYS, "items": RANDOM.permutation(CARS)})
    assert len(found.job_lengths) == 192


def test_a_threshold_makes_readings_of_counts():
    table = {"time": TIMES, "cars": np.where(MINUTES % 900 > 400, CARS, 0)}
    assert read(table, above=0).reading.kind == "readings"
    assert_array_equal(read(table, count="cars", above=0).busy, read(table, above=0).busy)


def test_a_column_named_arrivals_names_the_other_flag():
    found = read({"time": TIMES, "arrivals": CARS})
    assert_the_cars(found, "arrivals")
    assert "--count" in str(found)


def test_arrivals_are_placed_at_the_start_of_their_interval():
    assert_the_cars(read({"interval_end": TIMES + STEP, "n": CARS}, arrivals="n"), "arrivals")
    table = {"start": [0, 10, 40, 100], "end": [10, 40, 45, 120], "n": [3, 9, 1, 4]}
    with pytest.warns(UserWarning, match="lost to gaps"):
        assert read(table, arrivals="n").gaps.tolist() == [[45, 100]]


def test_bad_and_repeated_rows_are_skipped():
    table = pd.DataFrame({"time": TIMES, "cars": CARS.astype(object)})
    table.loc[[3, 5, 7], "cars"] = -1, None, "n/a"
    with pytest.warns(UserWarning, match="4 of 193 rows.*negative.*missing.*repeated"):
        found = read(pd.concat([table, table.iloc[[50]]]))
    assert_array_equal(found.counts, np.delete(CARS, [3, 5, 7]))
    assert_array_equal(found.times, np.delete(MINUTES, [3, 5, 7]))


def test_averages_and_uneven_times_are_read_when_named():
    with pytest.warns(UserWarning, match="averaging hides peaks"):
        found = read({"time": UNEVEN, "cars": CARS / 2}, count="cars", unit="hours")
    assert_allclose(found.times, (UNEVEN - MONDAY) / pd.Timedelta("1h"))
    assert not len(found.gaps) and found.reading.step is None


def test_the_rounding_of_uneven_times_is_no_step():
    t = np.random.default_rng(3).geometric(0.2, 192).cumsum()
    assert not len(read({"t": t, "n": CARS}, count="n").gaps)
    found = read({"t": t, "n": CARS.cumsum()}, arrivals="n", cumulative=True)
    assert_array_equal(found.counts, CARS[1:])


def test_holes_and_the_hours_left_out_are_gaps():
    kept = np.delete(np.arange(192), [10, *range(40, 50)])
    table = {"time": TIMES[kept], "cars": CARS[kept]}
    assert read(table).gaps.tolist() == [[600, 750]]
    assert read(table, arrivals="cars").gaps.tolist() == [[150, 165], [600, 750]]
    found = read(table, window=("06:00", "18:00"))
    assert found.gaps.tolist() == [[600, 750], [1080, 1800]]
    assert (found.times[0], found.times[-1]) == (360, 2505)
    assert_array_equal(read(table, dates=("2024-07-16", None)).counts, CARS[96:])
    with pytest.raises(ValueError, match="no count is left: none lies within"):
        read(table, dates=("2025-01-01", None))


def test_a_silence_may_mean_zero_or_no_change():
    counts = np.r_[2, np.random.default_rng(1).poisson(0.7, 190), 9]
    sparse = {"time": TIMES[counts > 0], "n": counts[counts > 0]}
    assert_array_equal(read(sparse, count="n", silence="off").counts, counts)
    assert_allclose(read(sparse, arrivals="n", silence="off").times, MINUTES)
    with pytest.warns(UserWarning) as raised:
        read(sparse, arrivals="n")
    assert "silence='off'" in str(raised[0].message)
    moved = np.diff(counts, prepend=-1) != 0
    changes = {"time": TIMES[moved], "n": counts[moved]}
    assert_array_equal(read(changes, count="n", silence="same").counts, counts)


def test_a_count_that_is_written_on_change_is_weighted_by_time():
    random = np.random.default_rng(2)
    starts = random.exponential(1, 5000).cumsum()
    ends = starts + random.exponential(0.5, 5000)
    order = np.argsort(np.r_[starts, ends])
    table = {"t": np.r_[starts, ends][order], "n": np.repeat([1, -1], 5000)[order].cumsum()}
    found = read(table, count="n")
    assert found.reading.silence == "same" and np.ptp(np.diff(found.times)) < 1e-9
    assert_allclose(found.counts.mean(), (ends - starts).sum() / ends.max(), rtol=0.02)
    table["n"] = np.where(np.arange(10_000) == 77, np.nan, table["n"])
    with pytest.warns(UserWarning, match="missing"):
        times = read(table, count="n").times
    assert not ((times >= table["t"][77]) & (times < table["t"][78])).any()


def test_a_running_total():
    total = 1000 + np.r_[0, CARS[:-1].cumsum()]
    total[100:] -= total[99]
    table = {"time": TIMES, "calls": total}
    for options in {}, {"count": "calls"}, {"arrivals": "calls"}:
        with pytest.raises(ValueError, match="running total.*cumulative=True"):
            read(table, **options)
    found = read(table, arrivals="calls", cumulative=True)
    assert_array_equal(found.counts, CARS[:-1])
    assert_array_equal(found.times, MINUTES[:-1])
    assert_array_equal(read(table, count="calls", cumulative=False).counts, total)
    holed = pd.DataFrame(table).drop([20, 21])
    found = read(holed, arrivals="calls", cumulative=True)
    assert_array_equal(found.counts, np.delete(CARS[:-1], [19, 20, 21]))
    assert found.gaps.tolist() == [[285, 330]]
    with pytest.raises(ValueError, match="running total"):
        read({"time": TIMES, "today": CARS.reshape(-1, 8).cumsum(1).ravel()})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": "n", "arrivals": "n"}, "either count or arrivals"),
        ({"count": "n", "cumulative": True}, "give arrivals"),
        ({"arrivals": "n", "silence": "same"}, "do not hold through a silence"),
        ({"count": "n", "silence": "off"}, "needs regular samples"),
        ({"count": "n", "silence": "loud"}, "silence must be one of"),
        ({"count": "n", "bridge": 2}, "bridge does not apply"),
        ({"count": "note"}, "holds no numbers"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        read({"time": UNEVEN, "n": CARS, "note": "fine"}, **options)


@pytest.mark.parametrize("shift", ["0s", "20s", "450s"])
def test_several_sources(shift):
    parts = [
        pd.DataFrame({"time": TIMES + pd.Timedelta(late), "lot": name, "cars": cars})
        for name, late, cars in (("a", "0s", CARS), ("b", shift, CARS[::-1]))
    ]
    table = pd.concat(parts)
    with pytest.raises(ValueError, match="mixes 2 values of lot.*--by.*where"):
        read(table, count="cars")
    with pytest.raises(ValueError, match="mixes 2 values of lot"):
        read(table)
    assert_the_cars(read(table, where={"lot": "a"}))
    assert_array_equal(jq.read_groups(table, "lot")["b"].counts, CARS[::-1])


def test_sources_with_no_label_and_labels_of_no_source():
    with pytest.raises(ValueError, match="repeat the time"):
        read({"time": TIMES.repeat(2), "cars": np.c_[CARS, CARS + 1].ravel()})
    table = {"time": TIMES, "cars": CARS, "day_name": TIMES.day_name()}
    table |= {"sky": RANDOM.choice(["sun", "rain"], 192), "load": np.where(CARS > 40, "hi", "lo")}
    assert_the_cars(read(table))


@pytest.mark.parametrize("step", ["15min", "1h"])
def test_counts_when_the_clocks_go_back(step):
    zoned = pd.date_range("2024-10-26 20:00", periods=192, freq=step, tz="Europe/Berlin")
    wall = zoned.tz_localize(None)
    for found in (
        read({"time": zoned, "cars": CARS}),
        read({"time": wall, "cars": CARS}, timezone="Europe/Berlin"),
    ):
        assert found.zone == "Europe/Berlin" and set(found.utc_offsets) == {60, 120}
        assert_array_equal(found.counts, CARS)
        assert_allclose(np.diff(found.times - found.utc_offsets), pd.Timedelta(step).seconds / 60)
        assert not len(found.gaps)


def reply(tmp_path, series, whole=True):
    result = [
        {"metric": labels, "values": [[int(t), str(x)] for t, x in zip(UNIX, values)]}
        for labels, values in series
    ]
    content = {"status": "success", "data": {"resultType": "matrix", "result": result}}
    (tmp_path / "reply.json").write_text(json.dumps(content if whole else result))
    return tmp_path / "reply.json"


@pytest.mark.parametrize("whole", [True, False])
def test_a_prometheus_reply(tmp_path, whole):
    labels = {"__name__": "in_flight", "code": "200", "le": "5", "time": "x", "up": "1"}
    series = [(labels | {"pod": "a"}, CARS), (labels | {"pod": "b"}, CARS[::-1])]
    path = reply(tmp_path, series, whole)
    with pytest.raises(ValueError, match="mixes 2 values of pod"):
        read(path)
    for options in {}, {"count": "value"}, {"count": "in_flight"}, {"clock": "unix"}:
        found = read(path, where={"pod": "a"}, **options)
        assert_the_cars(found)
        assert found.zone == "UTC" and not found.utc_offsets.any()
    assert_array_equal(jq.read_groups(path, "pod")["b"].counts, CARS[::-1])
    assert read(path, where={"pod": "a"}, timezone="Asia/Tokyo").times[0] == 540


def test_prometheus_states_averages_and_missing_values(tmp_path):
    found = read(reply(tmp_path, [({}, 1 * (MINUTES % 900 >= 450))]))
    assert (found.unit, found.zone, list(found.busy)) == ("minutes", "UTC", [450] * 3)
    with pytest.warns(UserWarning, match="1 where the count is missing"):
        assert_array_equal(read(reply(tmp_path, [({}, ["NaN", *CARS[1:]])])).counts, CARS[1:])
    with pytest.raises(ValueError, match="give count"):
        read(reply(tmp_path, [({}, CARS / 8)]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"status": "error", "errorType": "bad_data", "error": "no step"}, "failed: no step"),
        ({"data": {"resultType": "matrix", "result": []}}, "matched no series"),
        ({"data": {"resultType": "vector", "result": []}}, "range query"),
        ([{"metric": {}, "value": [1, "2"]}], "range query"),
        ([{"metric": {}, "values": [1, 2]}], "pairs"),
        ([{"metric": {}, "values": []}], "no data"),
    ],
)
def test_other_prometheus_replies(tmp_path, content, message):
    (tmp_path / "reply.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "reply.json")


def test_the_read_command(tmp_path, capsys):
    record, samples, plot = (str(tmp_path / x) for x in ("in.csv", "out.csv", "out.png"))
    table = pd.DataFrame({"time": TIMES, "cars": CARS, "free": 99 - CARS}).drop(range(40, 50))
    table.to_csv(record, index=False)
    assert main(["read", record]) == 2
    assert "--count or --arrivals" in capsys.readouterr().err
    assert (
        main(["read", record, "--count", "cars", "--json", "--csv", samples, "--plot", plot]) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["samples"], printed["reading"]["kind"]) == (182, "counts")
    assert_array_equal(read(samples).counts, table.cars)
    assert (tmp_path / "out.png").stat().st_size > 10_000
    assert main(["read", record, "--arrivals", "cars", "--csv"]) == 0
    assert capsys.readouterr().out.startswith("time,arrivals\n2024-07-15 00:00:00,")
