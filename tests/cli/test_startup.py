import subprocess
import sys

import numpy as np
import pytest

import nitfstream
from tests.support import ROOT

LIBRARIES = {"numpy", "imagecodecs", "simplejpeg", "PIL", "tifffile", "httpx", "anyio", "ssl"}
PARTS = {"writer", "export", "validation", "rewrite", "importing", "raster"}


def loaded(program, *arguments):
    program = f"import atexit, sys; atexit.register(lambda: print('\\n', *sys.modules)); {program}"
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_importing_the_package_loads_nothing_else():
    modules = loaded("import nitfstream")
    assert {name for name in modules if name.startswith("nitfstream")} == {"nitfstream"}
    assert not modules & LIBRARIES


@pytest.mark.parametrize(
    ("arguments", "compression", "libraries", "parts"),
    [
        ("info IN", "C3", "", ""),
        ("info IN IN --json", "C8", "", ""),
        ("extract IN -o OUT", "NC", "numpy", "export raster"),
        ("preview IN -o OUT", "NC", "numpy PIL", "export raster"),
        ("cat IN", "NC", "numpy", "export raster"),
    ],
)
def test_a_command_loads_only_what_it_uses(tmp_path, arguments, compression, libraries, parts):
    places = {"IN": tmp_path / "a.ntf", "OUT": tmp_path / "out"}
    nitfstream.write(places["IN"], np.ones((32, 32), "u1"), compression=compression)
    words = [places.get(word, word) for word in arguments.split()]
    modules = loaded("from nitfstream.cli import main; main()", *words)
    assert modules & LIBRARIES == set(libraries.split())
    assert {part for part in PARTS if f"nitfstream.{part}" in modules} == set(parts.split())
    assert not modules & {"nitfstream.codecs.jpeg", "nitfstream.codecs.jpeg2000"}
    assert "nitfstream.format.cgm.interpreter" not in modules


def test_a_command_ends_well_though_a_library_has_put_any_object_among_the_modules():
    program = "sys.modules['odd'] = object(); from nitfstream.__main__ import main; main()"
    assert "odd" in loaded(program, "--help")


def test_pack_loads_no_parser(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((32, 32), "u1"))
    words = "pack", tmp_path / "a.npy", "-o", tmp_path / "a.ntf", "--compression", "C3"
    modules = loaded("from nitfstream.cli import main; main()", *words)
    assert "nitfstream.writer" in modules
    assert not modules & {"nitfstream.parser", "nitfstream.format.cgm.interpreter", "xml"}


def test_info_loads_no_format_module_that_only_graphics_or_writing_need(tmp_path):
    nitfstream.write(tmp_path / "a.ntf", np.ones((32, 32), "u1"))
    modules = loaded("from nitfstream.cli import main; main()", "info", tmp_path / "a.ntf")
    assert "nitfstream.format.info" in modules
    unneeded = ("cgm", "chip", "geo.encode", "geo.geokeys", "placeholders", "rules")
    assert not modules & {f"nitfstream.format.{name}" for name in unneeded}


@pytest.mark.parametrize(("command", "most"), [("info", 75), ("extract", 103)])
def test_a_command_loads_few_modules_and_none_of_the_sender_or_receiver(tmp_path, command, most):
    corners = [(2, 1), (2, 2), (1, 2), (1, 1)]
    nitfstream.write(tmp_path / "a.ntf", np.ones((32, 32), "u1"), corners=corners)
    output = ["-o", tmp_path / "out"] if command == "extract" else []
    program = "from nitfstream.__main__ import main; main()"
    modules = loaded(program, command, tmp_path / "a.ntf", *output)
    ours = {name.removeprefix("nitfstream.") for name in modules if name.startswith("nitfstream")}
    # Each costs about 0.3 ms. Import a new one on first use, unless every run needs it.
    assert len(ours) <= most, sorted(ours)
    assert not ours & {"receiver", "cli.receive", "cli.send", "pipeline.send", "transport.tus"}
    assert not ours & {"export.cog", "format.rules", "transport.http", "transport.tcp"}
    assert not modules & {"asyncio", "html", "socket", "starlette", "tempfile", "uvicorn"}
