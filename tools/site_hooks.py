"""What MkDocs adds to the pages, so that their sources can stay plain Markdown."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
BORROWED = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}
TABLE_OF_NAMES = re.compile(r"(?:^\| `\w+` \|.*\n)+", re.MULTILINE)
NAME = re.compile(r"^\| `(\w+)`", re.MULTILINE)

# Only nitfstream makes these, so their constructors are not shown.
NOT_CONSTRUCTED = """
    Anomaly Block FileEnd FileStart HeaderReplaced SegmentData SegmentEnd SegmentStart
    AsyncImageWriter BlockIndex Finding Header ImageWriter Metadata Segment Tile
"""
OPTIONS = {name: {"merge_init_into_class": False} for name in NOT_CONSTRUCTED.split()}
OPTIONS["Header"]["inherited_members"] = ["fields", "stored"]  # The fields have their own page.
OPTIONS["SegmentKind"] = {"show_if_no_docstring": True}


def on_files(files, config):
    """The two pages that live beside docs/ join it, with their links to match."""
    for page, source in BORROWED.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        text = text.replace("](CONTRIBUTING.md", "](contributing.md")
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown, page, config, files):
    markdown = markdown.replace("](../CONTRIBUTING.md", "](contributing.md")
    if page.file.src_uri == "reference/python.md":
        return TABLE_OF_NAMES.sub(with_docstrings, markdown)
    return markdown


def with_docstrings(rows):
    """Each name in a table links to its docstring, which follows the table."""
    entries = "".join(
        f"\n::: nitfstream.{name}\n    options: {json.dumps(OPTIONS.get(name, {}))}\n"
        for name in NAME.findall(rows[0])
    )
    return NAME.sub(r"| [`\1`][nitfstream.\1]", rows[0]) + entries
