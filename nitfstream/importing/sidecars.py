"""The text files that lie beside an image and say what its own format cannot."""

from collections.abc import Iterator
from pathlib import Path

from nitfstream.limits import MIB


def gdal_notes(path: Path | None) -> Iterator[str]:
    return beside(path, f"{path.suffix if path else ''}.aux.xml")


def beside(path: Path | None, *endings: str) -> Iterator[str]:
    """The texts of the files whose names are the image's stem with one of these endings."""
    if path is None:
        return
    for ending in dict.fromkeys(form for e in endings for form in (e, e.lower(), e.upper())):
        other = path.with_name(path.stem + ending)
        try:
            if not other.is_file():
                continue
            with other.open("rb") as file:
                data = file.read(MIB)
        except OSError as error:
            raise ValueError(f"as {other.name} cannot be read: {error.strerror}") from None
        is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        yield "\n".join(text.splitlines())
