import json

from tests.support import image_file, run

SOUND = image_file(bytes(4), 2, 2)


def test_warnings_alone_exit_0():
    result = run("validate", "-", stdin=SOUND.replace(b"02.1003", b"02.1005"))
    assert result.returncode == 0
    assert result.stdout.decode().splitlines() == [
        "warning: file header, CLEVEL, byte 9: CLEVEL is 5, but this file needs only 3 [2500C 5.9]",
        "no errors, 1 warning",
    ]


def test_an_error_exits_1():
    result = run("validate", "--json", "-", stdin=SOUND.replace(b"BF01", b"\x1b[2J"))
    (finding,) = json.loads(result.stdout)
    assert (result.returncode, result.stderr) == (1, b"")
    assert list(finding) == ["severity", "offset", "segment", "field", "message", "clause"]
    assert (finding["severity"], finding["field"], finding["offset"]) == ("error", "STYPE", 11)


def test_a_missing_file_is_no_finding(tmp_path):
    result = run("validate", tmp_path / "missing.ntf")
    assert (result.returncode, result.stdout) == (1, b"")
    assert b"missing.ntf" in result.stderr
