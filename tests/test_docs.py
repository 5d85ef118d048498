"""Every example in the README and the docs runs as written, a page at a time."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
INSTALL = re.compile(r"python3 -m venv .* && pip install \S+ && ")
RUNNER = """
import subprocess
for language, code in {blocks!r}:
    if language == "python":
        exec(code, globals())
    else:
        subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True)
"""


def examples(page):
    """Installing is taken as done, and the command that runs these tests is left out."""
    found = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [
        (language, INSTALL.sub("", code)) for language, code in found if "-m pytest" not in code
    ]


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        [sys.executable, "-c", RUNNER.format(blocks=examples(page))],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([-\w/.]*)#?([-\w]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / name if name else page).read_text(), re.M)
        slugs = [re.sub(r"[^-\w]", "", heading.lower().replace(" ", "-")) for heading in headings]
        assert not anchor or anchor in slugs
