"""The names of the files that go with an output."""

from pathlib import Path


def partial_name(path: Path) -> Path:
    return path.with_suffix(f".partial{path.suffix}")


def svg_name(path: Path) -> Path:
    return path.with_suffix(".svg")
