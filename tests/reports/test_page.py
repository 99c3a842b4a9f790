"""The page of `jaxq report`, for simulated sites, as text and in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest
from helpers import WEEK, as_log, noon_peak, simulated_jobs

from jaxq_cli import main

pytestmark = pytest.mark.slow
HOSTILE = "<img src=x onerror=alert(1)>"
MEASURING = """<body style="margin: 0"><iframe style="border: 0; width: {width}px; height: 800px"
  srcdoc="{page}" onload="
    const page = this.contentDocument;
    const right = x => x.getBoundingClientRect().right;
    const sticksOut = x => right(x) > right(x.parentNode) + 1;
    document.title = JSON.stringify({{
      width: page.documentElement.scrollWidth,
      sticking_out: [...page.querySelectorAll('table, img, pre')].filter(sticksOut).length,
      pictures: [...page.images].map(x => x.naturalWidth > 0),
      fetched: this.contentWindow.performance.getEntriesByType('resource').length,
      sites: [...page.querySelectorAll('h2')].map(x => x.textContent),
      hours: page.querySelectorAll('.week td').length,
    }})"></iframe>"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    weeks = {HOSTILE: 3, "new": 1}
    logs = [
        as_log(*simulated_jobs(0.3, count * WEEK, 20, noon_peak)).assign(**{"<b>site": name})
        for name, count in weeks.items()
    ]
    pd.concat(logs).to_csv(folder / "log.csv", index=False)
    flags = "--by <b>site --family exponential --output".split()
    assert main(["report", str(folder / "log.csv"), *flags, str(folder / "plan.html")]) == 0
    return folder / "plan.html"


def in_chromium(folder, *words):
    if not shutil.which("chromium") and not os.environ.get("JAXQ_REQUIRE_BROWSER"):
        pytest.skip("chromium is not installed")
    # The browser gets no network: every name fails to resolve.
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking".split()
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run(["chromium", *flags, *words], capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_page_as_text_and_in_a_browser(page, tmp_path):
    """It is one test, so that one worker makes the page once."""
    text = page.read_text(encoding="utf-8")
    assert HOSTILE not in text and "<b>" not in text and not re.search("https?:", text)
    assert text.index("All sites") < text.index("Servers by the hour") < text.index("What if")
    for said in "Over 1 week, each planned", "could not be tried", "too few weeks":
        assert said in text

    for width in 1280, 360:
        (tmp_path / "frame.html").write_text(MEASURING.format(width=width, page=html.escape(text)))
        dom = in_chromium(tmp_path, "--dump-dom", (tmp_path / "frame.html").as_uri())
        seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
        assert seen.pop("width") <= width
        assert seen == {
            "sticking_out": 0,
            "pictures": [True] * 6,
            "fetched": 0,
            "sites": [HOSTILE, "new"],
            "hours": 2 * 168,
        }

    in_chromium(tmp_path, f"--print-to-pdf={tmp_path / 'plan.pdf'}", page.as_uri())
    # The table of all sites has a sheet, and each site takes two at most.
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "plan.pdf").read_bytes())) <= 5
