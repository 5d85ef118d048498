"""What a strict type checker makes of a user's calls."""

import inspect
import runpy

import mypy.api
import pytest

import nitfstream
from nitfstream import codecs
from nitfstream.format.compression import WRITTEN
from nitfstream.pipeline.consumer import BuiltIn
from nitfstream.writer import options
from nitfstream.writer.declared import ImageFields
from nitfstream.writer.image_plan import plan_image
from tests.support import ROOT

RIGHT = """
import datetime, io, pathlib
from typing import assert_type
import numpy as np
import nitfstream

assert_type(nitfstream.__version__, str)
header = nitfstream.read_metadata("scene.ntf").images[0].header
assert_type(header.iid2, str | None)
assert_type(header.marking, str)
pixels = header.ncols * 2
nitfstream.read(pathlib.Path("scene.ntf"))
nitfstream.write("a.ntf", np.eye(2), compression="C3", quality=4, ftitle="x", icom="A comment")

def fill(image: nitfstream.ImageWriter) -> None:
    image.write_rows([[1, 2]])

with nitfstream.Writer(io.BytesIO(), images=1, fdt=datetime.datetime.now()) as writer:
    with writer.image(rows=None, cols=2, dtype="uint8", block=(8, 2), iid2="x") as image:
        fill(image)
        image.update(idatim=datetime.date.today(), corners=[(0, 0), (0, 1), (1, 1), (1, 0)])
    writer.update(ftitle="x")
    writer.text("x", txtitl="Title", tres=[nitfstream.Tre("ABCDEF", b"x")])
    writer.des(pathlib.Path("a.xml"), desid="XML_DATA_CONTENT", length=5)

async def record() -> None:
    async with nitfstream.AsyncWriter("a.ntf", ftitle="x") as writer:
        async with writer.image(rows=1, cols=2, dtype=np.uint8) as image:
            assert_type(image, nitfstream.AsyncImageWriter)
"""

# Each line, with the code of the error that it must give.
MISTAKES = {
    "nitfstream.raed": "attr-defined",
    "nitfstream.read(3.5)": "arg-type",
    "header.nrowz": "attr-defined",
    "header.nrows = 3": "misc",
    "nitfstream.Writer('a.ntf', ftitel='x')": "call-arg",
    "nitfstream.AsyncWriter('a.ntf', ftitle=3)": "arg-type",
    "nitfstream.Writer(3.5)": "arg-type",
    "nitfstream.write('a.ntf', [[1]], compresion='C3')": "call-arg",
    "nitfstream.write('a.ntf', [[1]], rows=1)": "call-arg",
    "writer.image(rows='many')": "arg-type",
    "writer.image(nrows=1)": "call-arg",
    "writer.text('x', iid2='x')": "call-arg",
    "image.update(isclas='S')": "call-arg",
    "image.corners = []": "attr-defined",
}
OPENING = (
    "import nitfstream; header: nitfstream.Header; writer: nitfstream.Writer; "
    "image: nitfstream.ImageWriter"
)


def test_mypy_passes_right_calls_and_finds_each_mistake(tmp_path, monkeypatch):
    (right := tmp_path / "right.py").write_text(RIGHT)
    (wrong := tmp_path / "wrong.py").write_text("\n".join([OPENING, *MISTAKES]))
    monkeypatch.chdir(ROOT)
    arguments = ["--strict", "--config-file=", "--follow-imports=silent", "--no-error-summary"]
    report, failure, _ = mypy.api.run([*arguments, str(right), str(wrong)])
    errors = [line for line in report.splitlines() if ": error:" in line]
    found = [
        (line.split(": error:")[0].rsplit("wrong.py:")[-1], line.split()[-1]) for line in errors
    ]
    expected = [(str(number), f"[{code}]") for number, code in enumerate(MISTAKES.values(), 2)]
    assert found == expected, report + failure


def test_the_declared_fields_are_those_of_the_tables():
    for path, text in runpy.run_path(ROOT / "tools" / "declare_fields.py")["generated"]().items():
        assert path.read_text() == text, "run tools/declare_fields.py"


def test_the_typed_options_of_an_image_are_those_that_the_writer_takes():
    takers = [plan_image, *map(codecs.encoder_factory, WRITTEN)]
    parameters = (p for taker in takers for p in inspect.signature(taker).parameters.values())
    taken = {p.name for p in parameters if p.kind == p.KEYWORD_ONLY}
    fields = ImageFields.__annotations__.keys()
    assert options.ImageDescription.__annotations__.keys() - fields == {*taken, "late"} - fields


def public_classes():
    """Python itself sets attributes on exceptions and on the members of an enumeration.

    A consumer may be subclassed, and so takes any attribute.
    """
    for kind in filter(inspect.isclass, (getattr(nitfstream, n) for n in nitfstream.__all__)):
        is_exempt = issubclass(kind, BaseException | nitfstream.SegmentKind | BuiltIn)
        if not is_exempt and not getattr(kind, "_is_protocol", False):
            yield kind


@pytest.mark.parametrize("kind", [*public_classes()])
def test_no_public_object_takes_an_attribute_that_it_lacks(kind):
    blank = (tuple if issubclass(kind, tuple) else object).__new__(kind)
    with pytest.raises(AttributeError):
        blank.corners = []
