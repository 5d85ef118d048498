"""Running a command in this process."""

from click.testing import CliRunner

from nitfstream.cli import cli


def call(*arguments, stdin=b"", status=0):
    result = CliRunner().invoke(
        cli, list(map(str, arguments)), input=bytes(stdin), catch_exceptions=False
    )
    assert result.exit_code == status, result.stderr
    return result
