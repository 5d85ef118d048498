"""Runs the examples of one page in the current folder: `python examples.py PAGE`.

A `python` or `sh` block is an example. A `text` block straight after one is what it must print,
where "..." stands for any text. All the Python blocks of a page share their variables.
"""

import contextlib
import doctest
import re
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.DOTALL)
INSTALL = re.compile(r"python3 -m venv .* && pip install \S+ && ")
# The time of the run, and sizes that depend on the version of a codec.
VARYING = re.compile(r"\d{4}-\d\d-\d\dT[\d:]+Z|\d+,\d{3}(?= bytes)")


def examples(page):
    """Installing is taken as done, and the command that runs the tests is left out."""
    found = EXAMPLE.findall(page.read_text("utf-8"))
    return [
        (language, INSTALL.sub("", code), shown)
        for language, code, shown in found
        if "-m pytest" not in code
    ]


def run(language, code, variables):
    """What an example prints. It goes to a file, which a job in the background may keep open."""
    with tempfile.TemporaryFile("a+", encoding="utf-8") as output:
        if language == "python":
            with contextlib.redirect_stdout(output):
                exec(code, variables)
            status = 0
        else:
            shell = ["bash", "-euo", "pipefail", "-c", code]
            status = subprocess.run(shell, stdout=output, stderr=output).returncode
        output.seek(0)
        return status, output.read()


def matches(shown, printed):
    return doctest.OutputChecker().check_output(
        VARYING.sub("...", shown), printed, doctest.ELLIPSIS
    )


if __name__ == "__main__":
    variables = {"__name__": "__main__"}
    for language, code, shown in examples(Path(sys.argv[1])):
        status, printed = run(language, code, variables)
        if status or (shown and not matches(shown, printed)):
            sys.exit(f"This example:\n{code}\nended with status {status}, and printed:\n{printed}")
