"""Every Python snippet and `jaxq` command of the README and docs/ runs."""

import json
import re
import shlex
from pathlib import Path

import pytest

from jaxq_cli import main
from jaxq_cli.arguments import parse

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text, names = page.read_text(encoding="utf-8"), {}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(snippet, str(page), "exec"), names)
    for command in map(
        shlex.split, re.findall(r"^jaxq ((?:fit|eval|plan) .*)", text, re.MULTILINE)
    ):
        if command[0] == "fit" and not Path(command[1]).exists():
            parse(command)  # its file is the reader's own
        else:
            assert main(command) == 0
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.slow
def test_the_gpu_notebook_runs_on_a_cpu(monkeypatch, capsys):
    monkeypatch.chdir(ROOT / "examples")
    monkeypatch.setenv("JAXQ_SMALL", "1")
    names = {}
    for cell in json.loads(Path("gpu.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    output = capsys.readouterr().out
    assert "moments, relative" in output and "x tail_numpy" in output
