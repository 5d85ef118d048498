import io

import numpy as np
import pytest

import nitfstream as ns
from tests.support import Pipe, chunks
from tests.support.cgm import Y_UP, metafile

pytestmark = pytest.mark.filterwarnings("error")

LINE = metafile(polyline=(2, 3, 10, 20))


def written(data, **fields):
    sink = io.BytesIO()
    with ns.Writer(sink) as writer:
        with writer.image(rows=1, cols=1, dtype="u1", iloc=(30, 40)) as image:
            image.write_rows(np.zeros((1, 1), "u1"))
        writer.graphic(data, **fields)
    return sink.getvalue()


def box(file):
    header = next(s.header for s in ns.read_metadata(file).segments if s.kind == "graphic")
    return header.sbnd1, header.sbnd2


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (LINE, ((103, 202), (120, 210))),
        (metafile(extent=Y_UP, polyline=(2, 3, 10, 20)), ((80, 202), (97, 210))),
        (metafile(edges=1, edge_width=5, circle=(0, 0, 10)), ((88, 188), (112, 212))),
        (metafile(arc=(0, 0, 1, 0, 0, 1, 10)), ((100, 200), (110, 210))),
        (metafile(), ((100, 200), (100, 200))),
    ],
    ids=["y down", "y up", "wide edge", "quarter circle", "nothing"],
)
@pytest.mark.parametrize("given", [bytes, lambda data: chunks(data, 7)], ids=["whole", "stream"])
def test_the_box_is_worked_out(data, expected, given):
    file = written(given(data), sloc=(100, 200))
    assert box(file) == expected
    assert file.endswith(data)
    assert ns.validate(file) == []


def test_a_box_that_is_given_is_kept():
    assert box(written(LINE, sbnd2=(50, 60))) == ((0, 0), (50, 60))
    with pytest.warns(ns.NitfWarning, match=r"reaches from \(3, 2\) to \(20, 10\)"):
        assert box(written(LINE, sbnd2=(5, 6))) == ((0, 0), (5, 6))


def test_the_box_stops_at_the_origin_of_the_common_coordinates():
    data = metafile(polyline=(-50, -20, 5, 5))
    with pytest.warns(ns.NitfWarning, match="does not hold the graphic"):
        assert box(written(data)) == ((0, 0), (5, 5))
    with pytest.warns(ns.NitfWarning, match="does not hold the graphic"):
        assert box(written(data, salvl=1)) == ((-20, -40), (5, 5))


def test_data_that_is_no_metafile_is_written_with_a_warning():
    with pytest.warns(ns.NitfWarning, match="not a binary CGM"):
        assert written(b"BEGMF 'clear text';").endswith(b"text';")


@pytest.mark.parametrize("declared", [1, [{}]])
def test_the_box_counts_towards_the_complexity_level_on_a_pipe(declared):
    pipe = Pipe()
    with ns.Writer(pipe, graphics=declared) as writer:
        writer.graphic(chunks(metafile(polyline=(0, 0, 3000, 1))))
    assert box(bytes(pipe.data)) == ((0, 0), (1, 3000))
    assert ns.read_metadata(bytes(pipe.data)).header.clevel == 5


def test_a_level_that_has_gone_out_too_low_is_warned_of():
    data = metafile(polyline=(0, 0, 3000, 1))
    with ns.Writer(Pipe(), texts=0, graphics=[{"data": LINE}, {"length": len(data)}]) as writer:
        writer.graphic()
        with pytest.warns(ns.NitfWarning, match="too far for CLEVEL 3"):
            writer.graphic(data)
