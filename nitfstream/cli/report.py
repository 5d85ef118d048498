"""Text for a person, on standard output."""

import sys
from collections.abc import Iterable

from nitfstream import notices
from nitfstream.cli.messages import printable


def print_lines(lines: Iterable[str]) -> None:
    """Characters that would steer a terminal, or that it cannot show, are escaped."""
    notices.done()
    encoding = sys.stdout.encoding or "ascii"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()
