"""The token file as people save it, and the headers that do and do not name a client."""

import traceback

import pytest

import nitfstream as ns
from nitfstream.receiver.tokens import Tokens

TEXT = "# Senders\nÅsa's drone: s3cret=\n\nground:with:colon\nground:s3cret-2\n"


def read(tmp_path, data):
    (path := tmp_path / "tokens").write_bytes(data)
    return Tokens.read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \t\n"])
def test_a_file_is_read_as_people_save_it(encoding, newline, tmp_path):
    tokens = read(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    headers = "Bearer s3cret=", "bearer  with:colon ", "Bearer s3cret-2"
    assert list(map(tokens.client_for, headers)) == ["Åsa's drone", "ground", "ground"]
    assert "s3cret" not in repr(vars(tokens))


@pytest.mark.parametrize(
    "header",
    [None, "", "Bearer", "Bearer ", "s3cret=", "Basic s3cret=", "Bearer s3cret", "Bearer é"],
)
def test_any_other_header_names_nobody(header, tmp_path):
    assert read(tmp_path, TEXT.encode()).client_for(header) is None


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\ns3cret\n", "line 2 .* is not NAME:TOKEN"),
        (b"s3cret:", "line 1 .* is not NAME:TOKEN"),
        (b":s3cret", "line 1 .* is not NAME:TOKEN"),
        (b"a:s3cret # old", "has a space"),
        (b'a:"s3cret"', "quotation marks"),
        (b"a:s3cret\nb:s3cret", "line 2 .* another client's token"),
        (b"\xc5sa:s3cret", "not UTF-8"),
        (b"# a:s3cret\n", "has no token"),
    ],
)
def test_a_bad_file_is_refused_without_being_quoted(data, cause, tmp_path_factory):
    with pytest.raises(ns.UsageError, match=cause) as caught:
        read(tmp_path_factory.mktemp("bad"), data)
    assert "s3cret" not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None
