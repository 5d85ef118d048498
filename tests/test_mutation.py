"""Seeded damage to small files of every kind. Only `NitfError` may come of it."""

import random

import pytest

import nitfstream as ns
from tools.fuzz import JOBS, draw, exercise, graphic_seeds, layout_seeds, seeds, with_other_field

SEEDS = list(seeds())


def mutated(file, chance):
    data = bytearray(file)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(340, len(data))
        match chance.randrange(5):
            case 0:
                data[at] ^= 1 << chance.randrange(8)
            case 1:
                data[at] = chance.choice(b"0123456789 -\xff\0")
            case 2:
                data[at : at + 4] = chance.choice(
                    [b"9999", b"0000", b"\xff" * 4, bytes(4), b"    "]
                )
            case 3:
                del data[at : at + chance.randint(1, 20)]
            case 4:
                data[at:at] = chance.randbytes(chance.randint(1, 8))
    return bytes(data)


@pytest.mark.parametrize("number", range(len(SEEDS)))
def test_mutations(number):
    assert not [f for f in ns.validate(SEEDS[number]) if f.severity == "error"]
    chance = random.Random(number)
    for _ in range(60):
        exercise(mutated(SEEDS[number], chance))


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.__name__)
def test_every_job_on_mutated_files(job):
    chance = random.Random(job.__name__)
    for file in (*SEEDS[::4], *layout_seeds()):
        exercise(with_other_field(file, chance), [job])
        exercise(mutated(file, chance), [job])


@pytest.mark.parametrize("file", list(graphic_seeds()), ids=["2.1", "2.0"])
def test_mutated_graphics(file):
    assert not [f for f in ns.validate(file) if f.severity == "error"]
    chance = random.Random(len(file))
    for _ in range(25):
        exercise(mutated(file, chance).ljust(len(file)), [draw])


@pytest.mark.parametrize("file", SEEDS[1::3], ids=len)
def test_a_cut_at_any_byte_of_any_codec_delivers_the_complete_blocks(file):
    blocks = [e for e in ns.parse(file) if isinstance(e, ns.Block) and e.raw]
    for size in range(blocks[0].offset - 30, blocks[-1].offset + len(blocks[-1].raw) + 3):
        delivered = []
        with pytest.raises(ns.TruncatedError):
            delivered.extend(e for e in ns.parse(file[:size]) if isinstance(e, ns.Block) and e.raw)
        complete = [block for block in blocks if block.offset + len(block.raw) <= size]
        assert delivered[: len(complete)] == complete
        for rows in delivered[len(complete) :]:  # What the cut block held in full.
            assert (rows.pixels == blocks[len(complete)].pixels[:, : rows.window.height]).all()


@pytest.mark.parametrize("pvtype", [b"SI ", b"XYZ"])
def test_a_trailer_that_changes_the_pixel_type_loses_no_held_block(pvtype):
    streamed = SEEDS[2]
    at = streamed.rindex(b"INTRGB")
    file, received = streamed[:at] + pvtype + streamed[at + 3 :], []
    with pytest.raises(ns.FormatError, match="trailer"):
        received.extend(event.raw for event in ns.parse(file))
    assert file.startswith(b"".join(received))
    assert len(b"".join(received)) > streamed.index(b"TETEXT") - 1
