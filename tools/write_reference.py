"""Writes three pages of docs/reference from the docstrings, the field tables and the commands.

Run `python -m tools.write_reference` after changing any of those.
"""

import ast
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import click

import nitfstream
from nitfstream.cli import cli
from nitfstream.format.fields import nitf20, nitf21
from nitfstream.format.fields.descriptions import descriptions
from nitfstream.format.fields.table import Field
from nitfstream.format.security import security_names
from nitfstream.format.segments import SegmentKind
from nitfstream.writer.headers import computed_fields
from tools.declare_fields import occurrences, walk

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "<!-- Made by tools/write_reference.py. Change the source, and run it again. -->"

GROUPS = {
    "Arrays and tiles": (
        "read aread open Dataset tiles atiles Tile Window to_display index_blocks BlockIndex"
    ),
    "Headers and metadata": (
        "read_metadata aread_metadata Metadata Segment SegmentKind Header stac_items"
    ),
    "Writing": "write Writer ImageWriter AsyncWriter AsyncImageWriter output_of",
    "Receiving": "Receiver",
    "Sending": "send asend Receipt",
    "Whole jobs": "extract preview convert finalize pack validate avalidate Finding",
    "One pass with several consumers": (
        "run arun Consumer Gate Validator Finalizer Extractor Previewer Converter"
    ),
    "Events": (
        "parse aparse Parser Event FileStart SegmentStart Block SegmentData SegmentEnd "
        "HeaderReplaced Anomaly FileEnd"
    ),
    "Extensions": "Tre register_tre register_des Field Repeat When",
    "Sources, sinks and limits": "Source Sink Link Limits",
    "Errors": (
        "NitfError FormatError TruncatedError LimitError UnsupportedError UsageError LinkError "
        "MarkingError NitfWarning"
    ),
}

HEADERS = {
    None: "File header",
    SegmentKind.IMAGE: "Image",
    SegmentKind.GRAPHIC: "Graphic",
    SegmentKind.TEXT: "Text",
    SegmentKind.DES: "Data extension segment",
    SegmentKind.RES: "Reserved extension segment",
    SegmentKind.SYMBOL: "Symbol",
    SegmentKind.LABEL: "Label",
}

PYTHON_OPENING = """\
# Python

Every name here is imported from `nitfstream`, and `nitfstream.__version__` is the version. Each has
its arguments, errors and an example, which the built manual shows below each table and
`help(nitfstream.read)` shows at the prompt. The keywords that describe an image are listed under
[The writer](writer.md#images), and those of the headers under [Header fields](fields.md)."""

FIELDS_OPENING = """\
# Header fields

The standard writes a field's name in capitals, and nitfstream in lower case. FTITLE is read as
`header.ftitle`, written with the keyword `ftitle=`, and changed with `--set ftitle=`.

The fields are listed in the order of the file, with their sizes in bytes. A size that depends on
other fields is left blank. "Computed" marks a field that the writer fills in itself. "2.1" stands
for NSIF too."""

SECURITY_OPENING = """\
Every header has this group, which makes its [marking](../markings.md). The names below are the file
header's. A subheader has other letters in place of `fs`: `is` for an image, `ss` for a graphic or a
symbol, `ls` for a label, `ts` for a text, `des` for a DES and `re` for a RES. The one exception is
a DES's classification, `declas`."""

COMMANDS_OPENING = """\
# Commands

This is what `nitfstream COMMAND --help` says. [Command line](../command-line.md) explains what all
the commands have in common."""


def table(heads: list[str], rows: Iterator[list[str]]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (heads, *rows)]
    head, *body = (f"| {line} |" for line in lines)
    return "\n".join([head, "|---" * len(heads) + "|", *body])


def docstring(name: str) -> str:
    """A public name's docstring. That of a type alias is only in the source."""
    thing = getattr(nitfstream, name)
    text = thing.__doc__
    if getattr(thing, "__name__", None) != name:
        source = ROOT / "nitfstream" / f"{nitfstream._HOMES[name].replace('.', '/')}.py"
        body = ast.parse(source.read_text("utf-8")).body
        targets = [isinstance(node, ast.AnnAssign) and node.target.id for node in body]
        text = body[targets.index(name) + 1].value.value
    return inspect.cleandoc(text)


def summary(name: str) -> str:
    return " ".join(docstring(name).split("\n\n")[0].split())


def python_page() -> Iterator[str]:
    yield PYTHON_OPENING
    for title, names in GROUPS.items():
        yield f"## {title}"
        yield table(["Name", "Summary"], ([f"`{name}`", summary(name)] for name in names.split()))


def field_rows(kind: SegmentKind | None, names: list[str]) -> Iterator[list[str]]:
    versions = {
        version: {field.name: field for field, *_ in walk(tables[kind])}
        for version, tables in (("2.1", nitf21.TABLES), ("2.0", nitf20.TABLES))
        if kind in tables
    }
    found = occurrences([kind])
    for name in names:
        having = {version: fields[name] for version, fields in versions.items() if name in fields}
        sizes = {version: size(field) for version, field in having.items()}
        first = found[name][0]
        notes = [
            len(having) == 1 and f"{next(iter(having))} only",
            len({*sizes.values()}) > 1 and f"{sizes['2.0']} bytes in 2.0",
            first.loops and "repeated",
            first.is_conditional and "conditional",
            name in computed_fields(kind) and "computed",
        ]
        meaning = descriptions(kind)[name]
        yield [f"`{name}`", size(first.field), meaning, ", ".join(filter(None, notes))]


def size(field: Field) -> str:
    return str(field.width) if isinstance(field.width, int) else ""


def fields_page() -> Iterator[str]:
    yield FIELDS_OPENING
    heads = ["Field", "Size", "Meaning", "Notes"]
    for kind, title in HEADERS.items():
        own = [name for name in occurrences([kind]) if name not in security_names(kind)]
        yield f"## {title}"
        yield table(heads, field_rows(kind, own))
    yield "## Security fields"
    yield SECURITY_OPENING
    yield table(heads, field_rows(None, security_names(None)))


def with_code(text: str) -> str:
    """Help text as one line of Markdown, with its options and patterns set as code."""
    line = " ".join(text.split())
    return re.sub(r"(?<![\w`-])(--[a-z][a-z-]*|[\w.]*\*[\w.*]*\w)", r"`\1`", line)


def option_row(option: click.Parameter, context: click.Context) -> list[str] | None:
    if not isinstance(option, click.Option) or option.hidden or option.name == "help":
        return None
    default = option.get_help_extra(context).get("default")
    note = " Required." if option.required else f" The default is {default}." if default else ""
    return [f"`{option.get_help_record(context)[0]}`", with_code(option.help or "") + note]


def commands_page() -> Iterator[str]:
    """Options that most commands have are listed once, at the end."""
    yield COMMANDS_OPENING
    root = click.Context(cli, info_name="nitfstream")
    contexts = [
        click.Context(cli.get_command(root, name), root, name) for name in cli.list_commands(root)
    ]
    rows = {
        context: list(filter(None, (option_row(each, context) for each in context.command.params)))
        for context in contexts
    }
    shared = [row for row in rows[contexts[0]] if sum(row in own for own in rows.values()) > 6]
    for context, own in rows.items():
        usage = " ".join([context.command_path, *context.command.collect_usage_pieces(context)])
        yield f"## {context.info_name}"
        yield f"`{usage}`"
        yield from map(with_code, re.split(r"\n\s*\n", context.command.help.strip()))
        takes_all = all(row in own for row in shared)
        if listed := [row for row in own if not (takes_all and row in shared)]:
            yield table(["Option", "Meaning"], iter(listed))
        if takes_all:
            yield "It also takes the [options of a source](#options-of-a-source)."
    yield "## Options of a source"
    yield table(["Option", "Meaning"], iter(shared))


def generated() -> dict[Path, str]:
    pages = {"python": python_page(), "fields": fields_page(), "commands": commands_page()}
    return {
        ROOT / "docs" / "reference" / f"{name}.md": "\n\n".join([*parts, NOTICE]) + "\n"
        for name, parts in pages.items()
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
