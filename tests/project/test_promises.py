"""Programs and pickles of each release keep working. released/record.py stored them."""

import base64
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from released.record import mean, models, signatures

import jaxq as jq

RECORDS = sorted((Path(__file__).parents[1] / "released").glob("???????.json"))
each_release = pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)


@each_release
def test_every_released_call_still_fits(path):
    today = signatures(jq)
    for name, then in json.loads(path.read_text())["signatures"].items():
        now = today[name]
        assert {x[0] for x in then} <= {x[0] for x in now}, name
        by_position = [x[0] for x in then if x[1]]
        assert [x[0] for x in now if x[1]][: len(by_position)] == by_position, name
        assert {x[0] for x in now if x[2]} <= {x[0] for x in then if x[2]}, name


@each_release
def test_released_pickles_open(path):
    for shown, stored, value in json.loads(path.read_text())["pickles"]:
        model = pickle.loads(base64.b64decode(stored))
        assert repr(model) == shown
        assert_allclose(mean(model), value, rtol=1e-12)


def test_a_moved_class_opens_before_jaxq_is_imported():
    stored = "b'cjaxq.queues.infinite_busy\\nBusyCycle\\n.'"
    subprocess.run([sys.executable, "-c", f"import pickle; pickle.loads({stored})"], check=True)


def test_new_pickles_name_no_module_but_jaxq():
    stored = pickle.dumps([*models(jq), jq.Euler()])
    assert not [x for _, x, _ in pickletools.genops(stored) if str(x).startswith("jaxq.")]
    assert list(map(repr, pickle.loads(stored)[:-1])) == list(map(repr, models(jq)))
