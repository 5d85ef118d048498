"""A scan as strips, cut at restart markers while it arrives."""

from nitfstream.codecs.jpeg.application import JpegDetails
from nitfstream.codecs.jpeg.reading.damage import merged, report
from nitfstream.codecs.jpeg.reading.decoder import Coded, IntervalDecoder
from nitfstream.codecs.jpeg.reading.intervals import IntervalWalk
from nitfstream.codecs.jpeg.reading.stream import Stream
from nitfstream.codecs.layout import Layout, Slot
from nitfstream.codecs.splitting import Steps, Tile

OUT_OF_ORDER = "its JPEG markers are missing or out of order"
TOO_LATE = "they were delivered before the JPEG markers showed it"


def split_strips(
    stream: Stream,
    layout: Layout,
    slot: Slot,
    walk: IntervalWalk,
    step: int,
    details: JpegDetails | None,
) -> Steps:
    """`step` is a multiple of the scan's `cut_rows`."""
    scan, height = walk.scan, slot.window.height
    bands = tuple(slot.bands[band] for band in scan.bands)
    # Subsampled colour is interpolated between rows, so a strip decodes its neighbours' edges too.
    margin = scan.cut_rows if scan.frame.blends_rows else 0
    kept: dict[tuple[int, int], bytes] = {}
    for top in range(0, height, step):
        rows = range(top, min(top + step, height))
        coded = range(max(0, top - margin), min(rows.stop + margin, height))
        first, stop = scan.intervals_above(coded.start), scan.intervals_above(coded.stop)
        yield from walk.advance(stop)
        late = merged((scan.rows_of(run.start, run.stop) for run in walk.retracted), range(top))
        walk.retracted.clear()
        if late:
            yield report(layout, slot, 0, late, TOO_LATE)

        offset = stream.cursor.offset
        intervals: list[slice | bytes] = []
        for number in range(first, stop):
            span = walk.sound.get(number)
            if span and span[0] >= offset:
                intervals.append(slice(span[0] - offset, span[1] - offset))
            elif span in kept:
                intervals.append(kept[span])
            else:
                walk.sound.pop(number, None)
                intervals.append(b"")
        damaged = merged(walk.lost(first, stop), rows)

        next_first = scan.intervals_above(max(0, rows.stop - margin))
        for number in range(first, next_first):
            walk.sound.pop(number, None)
        kept = {
            span: kept[span] if span in kept else bytes(stream.peek(*span))
            for number in range(next_first, stop)
            if (span := walk.sound.get(number))
        }
        # Intervals that damage has moved further down stay in the stream for their own strips.
        ahead = (span[0] for n, span in walk.sound.items() if n >= stop and span[0] >= offset)
        size = next(ahead, walk.position) - offset

        if damaged:
            yield report(layout, slot, top, damaged, OUT_OF_ORDER)
        returned = range(top - coded.start, rows.stop - coded.start)
        decoder = IntervalDecoder(
            (Coded(scan, tuple(intervals)),), len(coded), returned, damaged, layout.dtype
        )
        window = slot.window._replace(row=slot.window.row + top, height=len(rows))
        yield Tile(size, window, bands, decoder, damaged=damaged, details=details)
