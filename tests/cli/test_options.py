import click
import pytest
from click.testing import CliRunner

from nitfstream.cli import cli
from nitfstream.cli.options import source_options

HEADERS = " Authorization : Bearer abc \r\n\r\nX-Mission: Pass: 12\r\n"


@click.command()
@source_options
def show(source, limits):
    click.echo(f"{source.headers} {limits.held_bytes}")


def given(*arguments):
    return CliRunner().invoke(show, ["https://example.org/a.ntf", *arguments])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_header_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "h").write_bytes(HEADERS.encode(encoding))
    expected = {"Authorization": "Bearer abc", "X-Mission": "Pass: 12"}
    assert given("--header", f"@{tmp_path / 'h'}").stdout.startswith(str(expected))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n", "holds no header"),
        ("A: b\nsecret\n", "line 2: a header must be written as NAME: VALUE"),
    ],
)
def test_a_bad_header_file_is_named_but_not_quoted(tmp_path, text, cause):
    (tmp_path / "h").write_text(text)
    result = given("--header", f"@{tmp_path / 'h'}")
    assert result.exit_code == 2
    assert cause in result.stderr
    assert "secret" not in result.stderr


def test_sizes():
    assert given("--limit", "held_bytes=2k").stdout.split()[-1] == "2048"
    assert "a size such as" in given("--limit", "held_bytes=lots").stderr
    assert "one of block_bytes" in given("--limit", "bytes=2K").stderr


def test_an_empty_destination_is_wrong_usage():
    result = CliRunner().invoke(cli, ["sample", "-o", ""])
    assert (result.exit_code, result.stderr.splitlines()[-1]) == (2, "Error: DEST is empty")


def test_help_leads_with_the_commands_own_options_and_explains_its_places():
    text = CliRunner().invoke(cli, ["convert", "--help"]).stdout
    parts = ["--output", "--compression", "--timeout", "--limit", "SRC is a path", "DEST is a path"]
    assert sorted(parts, key=" ".join(text.split()).index) == parts
