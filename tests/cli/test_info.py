import json
import struct
import subprocess
import sys

import pytest
from click.testing import CliRunner

from nitfstream.cli import cli
from nitfstream.format.info import plain
from tests.support import (
    ROOT,
    SECURITY,
    corpus_names,
    des_subheader,
    image_file,
    image_subheader,
    nitf_file,
    restream,
    run,
    text_subheader,
)

TRE = b"GEOLOB00048000360000000180000-084.5000000000+039.2500000000"
FILE = nitf_file(
    images=[(image_subheader(2, 3, tres=b"NOSUCH00002\0\xff", overflow=1), bytes(6))],
    texts=[(text_subheader(), b"Hello\x1b[2J\x9b\x7f")],
    des=[(des_subheader("TRE_OVERFLOW", b"IXSHD 001"), TRE)],
)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_summary_leads_with_the_highest_marking():
    file = image_file(bytes(4), 2, 2)
    start, _, end = file.rpartition(SECURITY)
    lines = run("info", "-", stdin=start + b"S" + SECURITY[1:] + end).stdout.decode().splitlines()
    assert lines[0] == "SECRET"
    assert "  Marking       UNCLASSIFIED, which is below a segment's" in lines
    assert "  Size          2 rows x 2 columns, 1 band" in lines


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_control_characters_are_escaped(options):
    result = run("info", "-", *options, stdin=FILE.replace(b"STATION ", b"\x1b]0;x\x07\r\n"))
    assert b"Hello" in result.stdout
    assert result.stdout.decode().replace("\n", "").isprintable()


def test_json_has_final_headers_and_decoded_tres():
    file = restream(FILE)
    info = strict(run("info", "--json", "-", stdin=file).stdout)
    image, text, *_ = info["segments"]
    assert (info["header"]["fl"], info["header"]["fdt"]) == (len(file), "2026-01-01T00:00:00Z")
    assert (image["header"]["ncols"], image["length"], image["position"]) == (3, 6, [0, 0])
    assert image["tres"][0]["data"] == "00ff"
    assert image["tres"][1]["fields"] == {"arv": 360000, "brv": 180000, "lso": -84.5, "pso": 39.25}
    assert (text["text"], info["error"]) == ("Hello\x1b[2J\x9b\x7f", None)


def test_json_has_no_bare_nan():
    assert plain({"gain": struct.unpack(">ff", b"\x7f\xc0\0\0\xff\x80\0\0")}) == {
        "gain": ["nan", "-inf"]
    }


def test_a_cut_file_is_shown_and_then_fails():
    cut = FILE[: FILE.index(b"Hello")]
    result = run("info", "-", stdin=cut)
    assert (result.returncode, result.stderr.count(b"\n")) == (1, 1)
    assert b"Text 0, length not known" in result.stdout
    assert "the input ends" in strict(run("info", "--json", "-", stdin=cut).stdout)["error"]


def test_anomalies_are_shown():
    result = run("info", "-", stdin=image_file(bytes(4), 2, 2, tres=b"junk"))
    assert result.returncode == 0
    assert b"Anomalies\n  image 0: IXSHD ends with 4 bytes" in result.stdout


def test_no_heavy_library_is_imported(corpus):
    code = (
        "import sys; from nitfstream.cli import cli;"
        "cli(['info', sys.argv[1]], standalone_mode=False);"
        "print(*sys.modules, file=sys.stderr)"
    )
    command = [sys.executable, "-c", code, corpus / "jitc-2.1/ns3321a.nsf"]
    modules = set(subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stderr.split())
    assert "nitfstream.cli.info" in modules
    assert not modules & {"imagecodecs", "PIL", "httpx", "http.client", "tifffile", "xarray"}


def test_every_sample(corpus):
    for name in corpus_names(lambda entry: not entry.get("truncated")):
        text, data = (
            CliRunner().invoke(cli, ["info", str(corpus / name), *more])
            for more in ([], ["--json"])
        )
        assert (text.exit_code, data.exit_code) == (0, 0), name
        assert text.stdout.splitlines()[0] == strict(data.stdout)["marking"]
