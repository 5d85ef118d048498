"""The manual and the docstrings are true: their examples run, and print what they show."""

import ast
import doctest
import inspect
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import nitfstream
from nitfstream.codecs.coding import Coding
from nitfstream.format.extensions import registry
from tests.support import COMMAND, ROOT
from tests.support import examples as runner
from tools import write_reference

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    path for path in sorted((ROOT / "nitfstream").rglob("*.py")) if b">>> " in path.read_bytes()
]


def docstrings(module):
    """From the source, because those of type aliases and attributes are not kept at run time."""
    for node in ast.walk(ast.parse(module.read_text("utf-8"))):
        match node:
            case ast.Expr(ast.Constant(str(text))) if ">>> " in text:
                yield pytest.param(textwrap.dedent(text), id=f"{module.stem}:{node.lineno}")


@pytest.mark.parametrize("page", [*filter(runner.examples, PAGES)], ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        [sys.executable, "-P", runner.__file__, page],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert result.returncode == 0, result.stderr


def test_the_picture_in_the_readme_is_the_preview_of_the_sample(tmp_path):
    subprocess.run([*COMMAND, "sample", "-o", tmp_path / "islands.ntf"], cwd=ROOT, check=True)
    nitfstream.preview(tmp_path / "islands.ntf", tmp_path / "islands.jpg", size=512)
    with (
        Image.open(tmp_path / "islands.jpg") as made,
        Image.open(ROOT / "docs/islands.jpg") as kept,
    ):
        assert made.size == kept.size
        assert np.abs(np.asarray(made, int) - np.asarray(kept)).mean() < 2


@pytest.mark.parametrize("text", [text for module in MODULES for text in docstrings(module)])
def test_docstring_examples_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for layouts in (registry.TRES, registry.DESS):
        monkeypatch.setattr(layouts, "registered", dict(layouts.registered))
    test = doctest.DocTestParser().get_doctest(text, {}, "example", None, None)
    report = []
    result = doctest.DocTestRunner(False, False, doctest.ELLIPSIS).run(test, out=report.append)
    assert not result.failed, "".join(report)


@pytest.mark.parametrize("name", [*nitfstream.__all__, "open"])
def test_every_public_name_has_an_example_and_explains_its_arguments(name):
    text, thing = write_reference.docstring(name), getattr(nitfstream, name)
    assert "Examples:\n    >>> " in text
    if "Args:" in text:
        explained = re.findall(r"^    \**(\w+): ", text.split("Args:")[1].split("\n\n")[0], re.M)
        names = set(inspect.signature(thing).parameters)
        if "coding" in names:
            names ^= {"coding", *Coding.__optional_keys__}
        assert sorted(explained) == sorted(names)


def test_the_reference_is_up_to_date_and_has_every_public_name():
    assert sorted(" ".join(write_reference.GROUPS.values()).split()) == sorted(
        [*nitfstream.__all__, "open"]
    )
    for path, text in write_reference.generated().items():
        assert path.read_text("utf-8") == text, "run `python -m tools.write_reference`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([-\w/.]*)#?([-\w]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^-\w]", "", h.lower().replace(" ", "-")) for h in headings]
