import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import simulate_infinite
from numpy.testing import assert_allclose

from jaxq.fitting.result import Fit
from jaxq_cli import main


def test_help_does_not_load_jax():
    program = """
import sys, jaxq_cli
try: jaxq_cli.main(["fit", "--help"])
finally: print("jax" in sys.modules)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "--arrival-rate" in output and output.endswith("False\n")


@pytest.mark.slow
def test_fit(tmp_path, capsys):
    random = np.random.default_rng(0)
    busy, _ = simulate_infinite(random, 1.0, lambda n: random.gamma(3, 1 / 3, n), 2000)
    np.savetxt(tmp_path / "busy.csv", busy)
    options = "--arrival-rate 1 --family exponential --family gamma --replicates 0 --json --plot"
    assert (
        main(["fit", str(tmp_path / "busy.csv"), *options.split(), str(tmp_path / "fit.png")]) == 0
    )
    best, worst = json.loads(capsys.readouterr().out)["fits"]
    assert best["family"] == "Gamma" and best["aic"] < worst["aic"]
    assert abs(best["parameters"]["shape"] - 3) < 3 * best["stderr"]["shape"]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_is_printed_before_the_bootstrap(tmp_path, capsys, monkeypatch):
    np.savetxt(tmp_path / "busy.csv", 1 + np.random.default_rng(0).exponential(1, 500))
    printed = []
    monkeypatch.setattr(
        Fit, "goodness_of_fit", lambda *_, **__: printed.append(capsys.readouterr())
    )
    main(["fit", str(tmp_path / "busy.csv"), "--arrival-rate", "1", "--family", "deterministic"])
    assert "Deterministic" in printed[0].out


def test_bursty_arrivals_are_called_out(tmp_path, capsys):
    random = np.random.default_rng(1)
    starts = np.cumsum(random.exponential(1, 1500) ** 2)
    np.savetxt(
        tmp_path / "log.csv",
        np.c_[starts, random.exponential(1, 1500)],
        delimiter=",",
        header="start,duration",
        comments="",
    )
    assert (
        main(["fit", str(tmp_path / "log.csv"), "--family", "deterministic", "--replicates", "0"])
        == 0
    )
    assert "The model does not fit" in capsys.readouterr().out


@pytest.mark.slow
def test_eval_and_plan(capsys):
    main(["eval", "--arrival-rate", "0.5:1:2", "--mean", "1", "--capacity", "1,10", "--csv"])
    table = np.genfromtxt(capsys.readouterr().out.splitlines(), delimiter=",", names=True)
    assert_allclose(table["busy_mean"], [1, 2 - 2**-9, 1, 10])
    main(["plan", "--arrival-rate", "143", "--mean", "1", "--service", "deterministic"])
    header, row = map(str.split, capsys.readouterr().out.splitlines())
    assert row[header.index("servers")] == "172"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, [], "no such file"),
        ("1\n2\n3\n4\n5\n", [], "give --arrival-rate"),
        ("1\n2\n", ["--arrival-rate", "1"], "too few periods"),
        ("start,end\n01/02/2024 10:00,01/02/2024 11:00\n", [], "give --dayfirst or --monthfirst"),
    ],
)
def test_an_error_is_one_line(tmp_path, capsys, text, options, message):
    if text:
        (tmp_path / "data.csv").write_text(text)
    assert main(["fit", str(tmp_path / "data.csv"), *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_each_group_is_fitted_and_its_name_stays_text(tmp_path, capsys):
    random, lines = np.random.default_rng(0), ["site,start,end", "tiny,1,2"]
    for name, mean in {"=1+1": 0.5, "north": 2}.items():
        starts = np.cumsum(random.exponential(1, 2000))
        lines += [f"{name},{x},{x + random.exponential(mean)}" for x in starts]
    (tmp_path / "log.csv").write_text("\n".join(lines))
    assert (
        main(
            [
                "fit",
                str(tmp_path / "log.csv"),
                *"--by site --family exponential --csv --job-lengths 0,100".split(),
            ]
        )
        == 0
    )
    out, err = capsys.readouterr()
    _, *rows = (line.split(",") for line in out.splitlines())
    assert [row[0] for row in rows] == ["'=1+1", "north"] and "left out tiny" in err
    assert_allclose([float(row[3]) for row in rows], [0.5, 2], rtol=0.15)


def test_a_large_grid_is_written_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxq_cli.queues.BLOCK_ROWS", 8)
    main(["eval", *"--arrival-rate 0.5:2:7 --mean 1,2,3 --csv".split(), str(tmp_path / "grid.csv")])
    table = np.genfromtxt(tmp_path / "grid.csv", delimiter=",", names=True)
    rates = np.linspace(0.5, 2, 7)[:, None]
    assert_allclose(table["busy_mean"], (np.expm1(rates * [1, 2, 3]) / rates).ravel())
