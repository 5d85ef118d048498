import json
import os
import signal

import numpy as np
import pytest
import tifffile
from PIL import Image

import nitfstream
from nitfstream.cli.batch import map_in_processes
from nitfstream.cli.outputs import output_names
from nitfstream.pipeline import workers
from tests.support.commands import call

NAMES = ["a.ntf", "junk.ntf", "missing.ntf", "cut.ntf", "more/a.ntf"]


@pytest.fixture(autouse=True, params=[1, 2], ids=["one core", "two cores"])
def inputs(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(workers, "COUNT", request.param)
    (tmp_path / "more").mkdir()
    nitfstream.write("a.ntf", np.full((40, 40), 1, "u1"), ftitle="First", block=16)
    nitfstream.write("more/a.ntf", np.full((40, 80), 2, "u1"), ftitle="Second")
    (tmp_path / "junk.ntf").write_bytes(b"junk" * 200)
    (tmp_path / "cut.ntf").write_bytes((tmp_path / "a.ntf").read_bytes()[:-300])


def json_lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_info_gives_a_line_for_each_in_order():
    result = call("info", "--json", *NAMES, status=1)
    lines = json_lines(result)
    assert [line.pop("source") for line in lines] == NAMES
    assert [bool(line["error"]) for line in lines] == [False, True, True, True, False]
    assert lines[4] == json.loads(call("info", "--json", "more/a.ntf").stdout)
    assert lines[3] == json.loads(call("info", "--json", "cut.ntf", status=1).stdout)
    assert "nitfstream: missing.ntf: error: No such file or directory\n" in result.stderr
    assert result.stderr.endswith("3 of 5 inputs failed\n")


def test_info_heads_each_report_with_its_name():
    first, second = (call("info", name).stdout for name in ("a.ntf", "more/a.ntf"))
    both = call("info", "a.ntf", "more/a.ntf")
    assert both.stdout == f"==> a.ntf <==\n{first}\n==> more/a.ntf <==\n{second}"
    assert not both.stderr


def test_validate_fails_if_any_file_does():
    lines = json_lines(call("validate", "--json", *NAMES, status=1))
    assert [bool(line["findings"]) for line in lines] == [False, True, False, True, False]
    assert [bool(line["error"]) for line in lines] == [False, False, True, False, False]
    assert call("validate", "a.ntf", "more/a.ntf").stdout.count("no errors") == 2
    call("validate", "a.ntf", "cut.ntf", status=1)


def test_extract_gives_each_a_folder():
    result = call("extract", *NAMES, "-o", "out", status=1)
    assert sorted(os.listdir("out")) == ["a", "a-2", "cut"]
    assert (tifffile.imread("out/a/image-0.tif") == 1).all()
    assert (tifffile.imread("out/a-2/image-0.tif") == 2).all()
    assert os.listdir("out/cut") == ["image-0.partial.tif"]
    assert "nitfstream: more/a.ntf: wrote out/a-2/image-0.tif" in result.stderr
    assert "nitfstream: cut.ntf: warning: " in result.stderr


def test_preview_replaces_nothing_unless_forced():
    arguments = "preview", "a.ntf", "more/a.ntf", "-o", "small", "--no-banners"
    call(*arguments)
    with Image.open("small/a.png") as first, Image.open("small/a-2.png") as second:
        assert (first.width / first.height, second.width / second.height) == (1, 2)
    assert call(*arguments, status=1).stderr.count("exists") == 2
    call(*arguments, "--force")


@pytest.mark.parametrize(
    "arguments",
    [
        "info a.ntf -",
        "preview a.ntf cut.ntf -o -",
        "preview a.ntf cut.ntf -o one.png",
        "preview a.ntf cut.ntf -o junk.ntf",
        "preview a.ntf -o more",
    ],
)
def test_wrong_usage(arguments):
    assert "Error" in call(*arguments.split(), status=2).stderr


def test_names_are_safe_and_distinct():
    expected = {
        "x/Scene.NTF": "Scene",
        "y/scene.nitf.gz": "scene-3",
        "scene-2.ntf": "scene-2",
        "frame.on1": "frame.on1",
        "..": "input",
        "-rf\n\x1b\udcff.ntf": "rf___",
        "nul.ntf": "_nul",
        "é" * 200: "é" * 100,
        nitfstream.Link("https://me:secret@example.com/a/..%2F..%2Fb.ntf?key=c/d"): "_.._b",
    }
    assert output_names(list(expected)) == list(expected.values())


def doubled_unless_three(number):
    if number == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return 2 * number


def test_a_process_that_dies_costs_one_item():
    results = map_in_processes(doubled_unless_three, range(6), 2, lambda code: code)
    assert list(results) == [0, 2, 4, -signal.SIGKILL, 8, 10]


@pytest.mark.parametrize("command", ["info", "validate"])
def test_json_lines_has_one_shape_for_any_number_of_inputs(command):
    several = json_lines(call(command, "--json", "a.ntf", "more/a.ntf"))
    assert json_lines(call(command, "--json-lines", "a.ntf", "more/a.ntf")) == several
    assert json_lines(call(command, "--json-lines", "a.ntf")) == several[:1]


@pytest.mark.parametrize("command", ["extract", "preview"])
def test_quiet_leaves_only_what_went_wrong(command):
    assert call(command, "a.ntf", "more/a.ntf", "-o", "sound", "--quiet").stderr == ""
    assert call(command, "a.ntf", "-o", "one/", "--quiet").stderr == ""
    said = call(command, "a.ntf", "junk.ntf", "-o", "mixed", "-q", status=1).stderr
    assert "junk.ntf: error" in said and "wrote" not in said


def test_quiet_validation_reports_only_files_with_findings():
    report = call("validate", "a.ntf", "cut.ntf", "--quiet", status=1).stdout
    assert "cut.ntf" in report and "a.ntf" not in report


@pytest.mark.parametrize(("command", "made"), [("extract", "/image-0.tif"), ("preview", ".png")])
def test_skip_existing_does_only_what_is_left(tmp_path, command, made):
    call(command, "a.ntf", "missing.ntf", "-o", "out", status=1)
    (tmp_path / f"out/a{made}").write_bytes(b"kept")
    call(command, "a.ntf", "more/a.ntf", "-o", "out", "--skip-existing")
    assert (tmp_path / f"out/a{made}").read_bytes() == b"kept"
    assert (tmp_path / f"out/a-2{made}").exists()


@pytest.mark.parametrize("leftover", ["text-0.partial.txt", "text-0.txt.0123abcd.part"])
def test_skip_existing_redoes_an_extraction_that_was_cut_short(tmp_path, leftover):
    (tmp_path / "out").mkdir()
    for name in ("image-0.tif", leftover):
        (tmp_path / "out" / name).write_bytes(b"old")
    call("extract", "a.ntf", "-o", "out", "--skip-existing")
    assert tifffile.imread("out/image-0.tif").shape == (40, 40)


def test_an_idle_process_that_misses_its_signal_still_ends(monkeypatch):
    monkeypatch.setattr("multiprocessing.process.BaseProcess.terminate", lambda process: None)
    assert list(map_in_processes(abs, [-1, -2, -3], 2, lambda code: None)) == [1, 2, 3]
