"""No command writes over its input, and none loses an output behind a closed pipe."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxq as jq
from jaxq_cli import main

PNG = b"\x89PNG"
WRITING_COMMANDS = [
    ("read log.csv --csv", "log.csv"),
    ("read log.csv --plot", "log.csv"),
    ("fit log.csv --by site --csv", "log.csv"),
    ("fit log.csv --save", "log.csv"),
    ("fit log.csv --plot", "log.csv"),
    ("eval --model queue.json --csv", "queue.json"),
    ("plan --model queue.json --csv", "queue.json"),
    ("plan --model queue.json --plot", "queue.json"),
    ("plan --model queue.json --backtest log.csv --csv", "log.csv"),
    ("plan --model queue.json --backtest log.csv --plot", "log.csv"),
]
"""Each command line ends in a flag that writes, and comes with a file that it reads."""
QUICK_FIT = "fit log.csv --family exponential --arrival-rate 0.5 --replicates 0"


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_log_and_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    starts = np.cumsum(random.exponential(2, 300))
    rows = [f"a,{x},{x + random.exponential()}" for x in starts]
    Path("log.csv").write_text("\n".join(["site,start,end", *rows]))
    jq.save(jq.MGInf(arrival_rate=0.5, service=jq.Exponential(mean=1.0)), "queue.json")


@pytest.fixture
def no_work(monkeypatch):
    """Fail the test if a command gets as far as opening its input."""
    for name in "read_observations", "read_groups", "load":
        monkeypatch.setattr(jq, name, lambda *_, **__: pytest.fail("the work began"))


def run_as_a_process(command, **streams):
    return subprocess.run([sys.executable, "-m", "jaxq", *command.split()], **streams)


def run_behind_a_closed_pipe(command):
    """The exit status, when nobody reads either standard output or the error stream."""
    reading_end, writing_end = os.pipe()
    os.close(reading_end)
    with open(writing_end, "wb") as pipe:
        unbuffered = os.environ | {"PYTHONUNBUFFERED": "1"}
        return run_as_a_process(command, stdout=pipe, stderr=pipe, env=unbuffered).returncode


@pytest.mark.parametrize("make_link", [Path.symlink_to, Path.hardlink_to])
@pytest.mark.parametrize(("command", "source"), WRITING_COMMANDS)
def test_an_input_is_refused_under_another_name(command, source, make_link, no_work, capsys):
    before = Path(source).read_bytes()
    make_link(Path("other.png"), source)
    assert main([*command.split(), "other.png"]) == 2
    assert f"would write over the data in {source}" in capsys.readouterr().err
    assert Path(source).read_bytes() == before


@pytest.mark.parametrize("command", [command for command, _ in WRITING_COMMANDS])
def test_a_path_that_cannot_be_written_is_refused_before_the_work(command, no_work, capsys):
    assert main([*command.split(), "missing/out.png"]) == 2
    assert "cannot write missing/out.png: there is no folder" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit log.csv --by site --csv log.csv", "--csv would write over the data in log.csv"),
        ("fit log.csv --save out.png --plot ./out.png", "--save and --plot would both write"),
        ("fit log.csv --save out.png --plot out", "--save and --plot would both write"),
        ("fit log.csv --plot out.xyz", "must end in one of"),
        ("fit log.csv --plot .", "name of a folder"),
    ],
)
def test_other_refusals_before_the_work(command, message, no_work, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_the_format_of_a_picture_follows_its_name():
    assert main("read log.csv --plot record.SVG".split()) == 0
    assert b"<svg" in Path("record.SVG").read_bytes()
    assert main("read log.csv --plot record".split()) == 0
    assert Path("record.png").read_bytes().startswith(PNG)


def test_a_grid_that_fails_half_way_leaves_the_old_table(monkeypatch):
    Path("grid.csv").write_text("old")
    blocks = iter([{"load": 1.0}])

    def statistics(*_):
        for block in blocks:
            return block
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxq_cli.queues.BLOCK_ROWS", 1)
    monkeypatch.setattr("jaxq_cli.grids._statistics", statistics)
    assert main("eval --arrival-rate 1,2 --mean 1 --csv grid.csv".split()) == 130
    assert Path("grid.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["grid.csv", "log.csv", "queue.json"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_one_output_that_fails_does_not_cost_the_others(capsys):
    assert main("read log.csv --csv /dev/full --plot record.png".split()) == 2
    out, err = capsys.readouterr()
    assert "--csv cannot write /dev/full: No space left" in err
    assert "periods" in out
    assert Path("record.png").read_bytes().startswith(PNG)


def test_standard_output_is_written_directly_and_before_the_report():
    Path("all.txt").write_text("earlier\n")
    with open("all.txt", "a") as file:
        run_as_a_process("read log.csv --csv /dev/stdout", stdout=file, check=True)
    lines = Path("all.txt").read_text().splitlines()
    assert lines[:2] == ["earlier", "start,busy,idle,censored"]
    assert lines[-1].endswith("of the time")


def test_a_fit_can_be_saved_to_a_pipe():
    reading_end, writing_end = os.pipe()
    assert main([*QUICK_FIT.split(), "--save", f"/dev/fd/{writing_end}"]) == 0
    os.close(writing_end)
    with open(reading_end) as pipe:
        assert "fit" in json.load(pipe)["content"]


@pytest.mark.parametrize(
    "command",
    [
        "read log.csv --csv",
        "read log.csv --csv /dev/stdout",
        pytest.param(QUICK_FIT, marks=pytest.mark.slow),
        pytest.param("plan --model queue.json --backtest log.csv", marks=pytest.mark.slow),
        pytest.param("plan --model daily.json --csv", marks=pytest.mark.slow),
    ],
)
def test_a_picture_is_written_behind_a_closed_pipe(command):
    rate = jq.StepRate(rates=[0.2, 0.8], period=24.0)
    jq.save(jq.MtGInf(arrivals=rate, service=jq.Exponential(mean=1.0)), "daily.json")
    assert run_behind_a_closed_pipe(f"{command} --plot out.png") == 0
    assert Path("out.png").read_bytes().startswith(PNG)


def test_a_warning_that_nobody_reads_does_not_stop_the_command():
    with open("log.csv", "a") as log:
        log.write("\nb,never,never")
    command = "read log.csv --by site --csv out.csv"
    assert b"warning" in run_as_a_process(command, capture_output=True).stderr
    Path("out.csv").unlink()
    assert run_behind_a_closed_pipe(command) == 0
    assert Path("out.csv").read_text().startswith("group,start")
