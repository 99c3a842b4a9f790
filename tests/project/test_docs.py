"""The manual says what the code does: snippets and examples print what they show."""

import doctest
import inspect
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxq as jq
from jaxq.solvers import auto
from jaxq_cli import main
from jaxq_cli.arguments import parse

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("docs/solvers/*.md")]
SAMPLER = ROOT / "docs/guide-sites.md"
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(\d+\.\d+)")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jq, jq.planning, jq.bounds)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def run_block(language, code, names):
    if language == "python":
        exec(code, names)
    for command in map(shlex.split, re.findall(r"(?m)^jaxq (.*)", code)):
        arguments = vars(parse(command))
        inputs = filter(None, map(arguments.get, ("file", "model", "holdout")))
        if all(Path(x).exists() for x in inputs):  # Any other file is the reader's own.
            assert main(command) == 0


def assert_reads_alike(printed, shown):
    """A last decimal may differ by 1."""
    ours, theirs = (NUMBER.split(" ".join(x.split())) for x in (printed, shown))
    assert ours[::2] == theirs[::2], printed
    for got, want in zip(ours[1::2], theirs[1::2]):
        assert abs(float(got) - float(want)) < 1.5 * 10 ** -len(want.split(".")[1]), printed


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted({*PAGES} - {SAMPLER}), ids=lambda page: page.name)
def test_snippets_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names = {}
    for language, code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        with jax.numpy_rank_promotion("allow"):
            run_block(language, code, names)
        printed = capsys.readouterr().out
        if shown or language == "python":
            assert_reads_alike(printed, shown)


@pytest.mark.slow
def test_the_guide_with_a_sampler_recovers_the_simulated_truth():
    """It runs as a user's would, as the tests' own unoptimised XLA makes a sampler slow."""
    blocks = BLOCK.findall(SAMPLER.read_text(encoding="utf-8"))
    checks = """
for name, truth in ("centre", np.log(2)), ("spread", 0.3):
    assert abs(draws[name].mean() - truth) < 3 * draws[name].std(), name
assert covered >= 0.85 and np.corrcoef(means.mean(0), true_means)[0, 1] > 0.6
"""
    script = "\n".join([*(code for _, code, _ in blocks), checks])
    environment = {x: y for x, y in os.environ.items() if not x.startswith(("JAX_", "XLA_"))}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    assert_reads_alike(done.stdout.decode(), "".join(shown for *_, shown in blocks))


@pytest.mark.slow
@pytest.mark.newest
def test_the_commands_of_the_readme_give_no_warning(tmp_path):
    """They run as a user's would, but Python shows even the warnings that it usually hides."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = {x: y for x, y in os.environ.items() if not x.startswith(("JAX_", "XLA_"))}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONWARNINGS": "default"}
    blocks = BLOCK.findall((ROOT / "README.md").read_text(encoding="utf-8"))
    commands = [x for _, code, _ in blocks for x in code.splitlines() if x.startswith("jaxq ")]
    assert len(commands) >= 2
    for command in commands:
        words = [sys.executable, "-m", *shlex.split(command)]
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        # matplotlib says so when its first look at the machine's fonts takes long.
        # jaxq shows its progress when a command takes long, as it may on a busy machine.
        harmless = re.compile("building the font cache|^jaxq: still ")
        messages = [x for x in done.stderr.splitlines() if not harmless.search(x)]
        assert (done.returncode, messages) == (0, []), command


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_in_the_reference_with_its_arguments_and_an_example():
    listed = "".join(x.read_text(encoding="utf-8") for x in ROOT.glob("docs/reference/*.md"))
    for name, thing in PUBLIC.items():
        assert f"::: {name}\n" in listed and ">>>" in thing.__doc__, name
        if inspect.isfunction(thing):
            arguments = thing.__doc__.split("Args:")[1]
            assert all(x in arguments for x in inspect.signature(thing).parameters), name
        else:
            members = (inspect.getattr_static(thing, x) for x in dir(thing) if x[0] != "_")
            own = [x for x in members if isinstance(x, property) or inspect.isfunction(x)]
            assert all(map(inspect.getdoc, own)), name


@pytest.mark.slow
def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for name, thing in PUBLIC.items():
        names = {"jax": jax, "np": np, "jq": jq, "__name__": "example"}
        runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0))
    assert runner.failures == 0 and runner.tries > len(PUBLIC)


def table_of_routes():
    lines = ["| problem | service | times | methods |", "| --- | --- | --- | --- |"]
    for problem, service, times, solvers in auto.ROUTES:
        names = ", then ".join(f"`{x.name.name}`" for x in solvers)
        kinds = service.name.lower().replace("|", " or ")
        lines.append(f"| `{problem.__name__}` | {kinds} | {times:g} | {names} |")
    return "\n".join(lines).replace("| inf |", "| any |")


def test_the_table_of_methods_is_that_of_the_code():
    assert table_of_routes() in (ROOT / "docs/methods.md").read_text(encoding="utf-8")


def test_the_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxq {jq.__version__}\n"


def notebook_cells(kind):
    cells = json.loads((ROOT / "examples/gpu.ipynb").read_text(encoding="utf-8"))["cells"]
    return ["".join(x["source"]) for x in cells if x["cell_type"] == kind]


def test_the_gpu_notebook_has_the_code_of_the_first_guide():
    guide = BLOCK.findall((ROOT / "docs/guide-million.md").read_text(encoding="utf-8"))
    assert notebook_cells("code")[1:-2] == [code.rstrip() for _, code, _ in guide]


def test_the_gpu_notebook_installs_the_extras_that_it_uses():
    extras = re.search(r'pip install "\.\[(.*?)\]"', notebook_cells("markdown")[0])[1]
    # It draws with matplotlib, and its benchmarks have baselines in Numba.
    assert set(extras.split(",")) >= {"plot", "bench", "cuda"}


@pytest.mark.slow
def test_the_gpu_notebook_runs_on_eight_simulated_devices(tmp_path):
    for name in "benchmarks", "tests":
        (tmp_path / name).symlink_to(ROOT / name)
    (folder := tmp_path / "examples").mkdir()
    settings = {"JAXQ_SMALL": "1", "JAX_NUM_CPU_DEVICES": "8", "JAX_NUMPY_RANK_PROMOTION": "allow"}
    done = subprocess.run(
        [sys.executable, "-c", "\n".join([*notebook_cells("code"), "print(mesh.size, 'devices')"])],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for shown in "True True", "rates True", "moments, relative", "x tail_numpy", "8 devices":
        assert shown in done.stdout
    assert (folder / "million.png").read_bytes().startswith(b"\x89PNG")
