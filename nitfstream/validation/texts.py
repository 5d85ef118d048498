"""The characters and line ends of a text segment (2500C 5.7.1)."""

import re

from nitfstream.format.rules.findings import Finding, Findings, Part, Severity
from nitfstream.format.text import STRAY_CHARACTER

_CLAUSES = {"STA": "5.7.1.1", "MTF": "5.7.1.2", "UT1": "5.7.1.3", "U8S": "5.7.1.4"}
_LONE_LINE_END = re.compile(r"\r(?!\n)|(?<!\r)\n")
_BEYOND_LATIN = re.compile(r"[^\x00-\xff]")


def check(part: Part, data: bytes, offset: int) -> Findings:
    txtfmt = part.header.txtfmt
    if part.is_legacy or txtfmt not in _CLAUSES:
        return
    encoding = "utf-8" if txtfmt == "U8S" else "latin-1"

    def report(severity: Severity, at: int, message: str) -> Finding:
        clause = f"2500C {_CLAUSES[txtfmt]}"
        return Finding(severity, offset + at, part.name, "TXTFMT", message, clause)

    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        yield report("error", error.start, "the text is not UTF-8")
        return
    rules: tuple[tuple[Severity, re.Pattern[str], str], ...] = (
        ("error", STRAY_CHARACTER[txtfmt], f"is not allowed in {txtfmt}"),
        ("warning", _BEYOND_LATIN, "is beyond the Latin-1 subset of UTF-8"),
        ("warning", _LONE_LINE_END, "ends a line, where CR LF is expected"),
    )
    for severity, pattern, fault in rules:
        if match := pattern.search(text):
            at = len(text[: match.start()].encode(encoding))
            yield report(severity, at, f"the character {match[0]!a} {fault}")
