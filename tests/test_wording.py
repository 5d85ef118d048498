import ast
import io
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import nitfstream
from nitfstream import UsageError
from tests.support import image_file

PIXELS = np.zeros((16, 16), "u1")


def written(**keywords):
    nitfstream.write(file := io.BytesIO(), PIXELS, **keywords)
    return file.getvalue()


@pytest.mark.parametrize(
    ("keywords", "start"),
    [
        ({"fsclas": "U", "isclas": "S", "isclsy": "US"}, "FSCLAS is U, but image 0 is marked S"),
        ({"fsclas": "S"}, "FSCLSY is blank, but FSCLAS is S"),
        ({"imode": "Q"}, "IMODE is 'Q', expected B, P, R or S"),
        ({"iid1": "x" * 11}, "IID1 is 'xxxxxxxxxxx', which takes 11 bytes"),
        ({"irepband": ["R", "G"]}, "IREPBAND is ['R', 'G'], expected a sequence of 1"),
        ({"subsampling": "2x2"}, "IC is NC, which has no subsampling to set"),
    ],
)
def test_a_message_names_the_field_and_the_value(keywords, start):
    with pytest.raises(UsageError) as caught:
        written(**keywords)
    error = caught.value
    assert error.message.startswith(start)
    assert str(error).endswith(error.message)
    assert str(error).count(error.field) == error.message.count(error.field)
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_findings_are_sentences_without_their_place():
    file = image_file(bytes(4), 2, 2).replace(b"NITF02.1003", b"NITF02.1005")
    (finding,) = (each for each in nitfstream.validate(file) if each.field == "CLEVEL")
    assert finding.message == "CLEVEL is 5, but this file needs only 3"


# "cannot write to x" and "dropped x" are left alone: their subject is always the program.
BARE_VERB = re.compile(
    r"(got|found|is|are|was|has|have|ends|starts|may|must|does|needs|lacks|takes|holds"
    r"|applies|belongs|puts|exceeds|differs) "
)
REPORTS = re.compile(r"(?i)(?<!value)error|warn|finding|anomaly|fault|damage")


def openings(node):
    """Yield each literal with which the text of an expression may start."""
    match node:
        case ast.Constant(str(text)):
            yield text
        case ast.JoinedStr([first, *_]) | ast.BinOp(first) | ast.NamedExpr(value=first):
            yield from openings(first)
        case ast.IfExp(body=first, orelse=second):
            yield from (*openings(first), *openings(second))


def messages_without_a_subject(source):
    """Yield the messages in some code that start with a verb.

    A message is an argument of a call that reports something, a value of `message`, or a returned
    text. A plain ValueError is left out: it holds a clause, and its catcher writes the sentence.
    """
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name)) if REPORTS.search(name):
                values = [*node.args, *(keyword.value for keyword in node.keywords)]
            case ast.Assign([ast.Name("message")], value) | ast.Return(value):
                values = [value]
            case _:
                continue
        yield from (text for value in values for text in openings(value) if BARE_VERB.match(text))


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ('raise UsageError(f"got {value}", field="IC")', ["got "]),
        ('message = "is blank" if blank else "IC is wrong"', ["is blank"]),
        ('yield part.warning("ic", "found 3" + hint)', ["found 3"]),
        ('return f"is {level}, but"', ["is "]),
        ('raise FormatError(f"{name} is blank")', []),
    ],
)
def test_the_search_for_messages_without_a_subject(source, found):
    assert list(messages_without_a_subject(source)) == found


def test_no_message_in_the_package_starts_with_a_verb():
    package = Path(nitfstream.__file__).parent
    sources = {path.relative_to(package): path.read_text("utf-8") for path in package.rglob("*.py")}
    assert Path("errors.py") in sources
    found = [(path, text) for path in sources for text in messages_without_a_subject(sources[path])]
    assert found == []


def test_a_message_is_kept_as_it_was_written():
    assert UsageError("got 3", field="IC").message == "got 3"
    assert nitfstream.Finding("error", 0, "image 0", "IC", "is odd", "A-3").message == "is odd"


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("ftitel", "did you mean ftitle?"),
        ("FTITLE", "did you mean ftitle?"),
        ("isource", "did you mean isorce?"),
        ("compresion", "did you mean compression?"),
        ("qualty", "did you mean quality?"),
        ("txtitl", "it belongs to the text header"),
    ],
)
def test_a_misspelt_keyword_suggests_the_right_one(name, hint):
    with pytest.raises(UsageError) as caught:
        written(**{name: "x"})
    assert caught.value.message.startswith(repr(name))
    assert caught.value.message.endswith(hint)


@pytest.mark.parametrize(
    ("call", "right"),
    [
        (lambda writer: writer.image(rows=1, colls=1, dtype="u1").__enter__(), "cols"),
        (
            lambda writer: writer.image(rows=1, cols=1, dtype="u1", late=["corner"]).__enter__(),
            "corners",
        ),
        (lambda writer: writer.text("Hello", txtitle="x"), "txtitl"),
    ],
)
def test_the_writers_methods_suggest_too(call, right):
    with (
        pytest.raises(UsageError, match=f"did you mean {right}"),
        nitfstream.Writer(io.BytesIO()) as writer,
    ):
        call(writer)


@pytest.mark.parametrize(
    ("name", "right"), [("nrowz", "nrows"), ("NROWS", "nrows"), ("corner", "corners")]
)
def test_a_misspelt_attribute_suggests_the_right_one(name, right):
    header = nitfstream.read_metadata(written()).images[0].header
    with pytest.raises(AttributeError, match=rf"did you mean {right}\?"):
        getattr(header, name)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("JPEG", "C3"),
        ("c8", "C8"),
        ("JPEG 2000", "C8"),
        ("lossless_jpeg", "C5"),
        ("None", "NC"),
        ("nm", "NM"),
    ],
)
def test_calls_take_a_compression_by_name_in_any_case(name, code):
    nitfstream.convert(written(compression="C5"), converted := io.BytesIO(), compression=name)
    nitfstream.pack(
        io.BytesIO(bytes(256)), packed := io.BytesIO(), cols=16, dtype="uint8", compression=name
    )
    for file in (written(compression=name), converted.getvalue(), packed.getvalue()):
        assert nitfstream.read_metadata(file).images[0].header.ic == code


def test_an_unknown_compression_lists_the_known_ones():
    with pytest.raises(UsageError, match=r"'jepg', expected one of none \(NC\).*did you mean jpeg"):
        written(compression="jepg")
