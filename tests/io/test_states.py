"""Records of state, in files and in memory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_reading import read

import jaxq as jq

# These records are tiny, so one gap is a large part of them.
pytestmark = pytest.mark.filterwarnings("ignore:.*gaps")

MONDAY = pd.Timestamp("2024-03-11")
# On at the start; a whole period with a repeat; one cut by a gap; one after a gap; one at the end.
CHANGES = [
    (0, 1),
    (5, 0),
    (12, 1),
    (13, 1),
    (19, 0),
    (30, 1),
    (34, None),
    (50, 1),
    (53, 0),
    (61, 1),
    (70, 0),
    (72, None),
    (80, 0),
    (83, 1),
    (100, 1),
]


def assert_the_changes(found):
    assert (list(found.busy), list(found.censored)) == ([7, 4, 9, 17], [0, 1, 0, 1])
    assert (list(found.starts), list(found.idle)) == ([12, 30, 61, 83], [11, 8, 5])
    assert found.gaps.tolist() == [[0, 5], [34, 50], [50, 53], [72, 80]]


def record(on, off):
    return [
        (MONDAY + pd.Timedelta(minutes=t), {1: on, 0: off, None: "unavailable"}[x])
        for t, x in CHANGES
    ]


@pytest.mark.parametrize(
    ("on", "off", "options"),
    [
        ("on", "off", {}),
        ("TRUE", "False", {}),
        (1.0, 0.0, {}),
        ("open", "closed", {}),
        ("closed", "open", {"on": "closed"}),
        ("Charging", "Available", {"on": ["charging"]}),
    ],
)
def test_changes_of_state(tmp_path, on, off, options):
    text = "".join(f"{x},{t}\n" for t, x in record(on, off)[::-1])
    assert_the_changes(read(tmp_path, "value,last_changed\n" + text, **options))
    assert_the_changes(jq.state_periods(*zip(*record(on, off)), **options))


def test_regular_readings_with_a_hole():
    t = np.append(np.arange(0, 40, 2), np.arange(100, 120, 2))
    watts = np.where((t >= 10) & (t < 16) | (t >= 34) & (t < 106) | (t == 112), 900.5, 1.5)
    times = MONDAY + pd.to_timedelta(t, "min")
    intervals = pd.DataFrame({"from": times, "to": times + pd.Timedelta("2min"), "kWh": watts})
    for found, cut in (
        (jq.state_periods(times, watts, above=50), 4),
        (jq.read_observations(pd.Series(watts, times, name="watts"), level="watts", above=50), 4),
        (jq.read_observations(intervals, above=50), 6),
    ):
        assert (list(found.busy), list(found.censored), found.resolution) == (
            [6, cut, 2],
            [0, 1, 0],
            2,
        )
        assert_allclose(found.idle, [18, 6])


def test_a_masked_state_is_a_gap():
    found = jq.state_periods(np.arange(6) ** 2, np.ma.masked_equal([0, 1, 9, 0, 1, 0], 9))
    assert (list(found.busy), list(found.censored), found.unit) == ([3, 9], [1, 0], None)


def test_sensors_are_not_mixed():
    frame = pd.DataFrame(
        [(name, *row) for name in "ab" for row in record("on", "off")],
        columns=["entity_id", "time", "state"],
    )
    with pytest.raises(ValueError, match="mixes 2 values of entity_id"):
        jq.read_observations(frame)
    assert_the_changes(jq.read_observations(frame, where={"entity_id": "a"}))
    assert_the_changes(jq.read_groups(frame, "entity_id")["b"])


def test_a_list_with_flags_is_no_record(tmp_path):
    assert list(read(tmp_path, "time,ok\n5.5,yes\n2,no\n7,yes\n3,no\n").busy) == [5.5, 2, 7, 3]
