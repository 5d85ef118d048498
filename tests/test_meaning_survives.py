"""Whatever copies an image keeps its colours, no-data, position and marking, or names the loss.

Each seed draws an image together with the picture that it should show, which is worked out here.
"""

import io
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import nitfstream as ns
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.format.compression import WRITTEN
from nitfstream.parser.events import state_of

FORMS = ("grey", "rgb", "multi", "ycbcr", "palette", "grey-lut", "two-luts", "band-luts", "bilevel")
DEPTHS = ((8, 8), (8, 6), (12, 12), (12, 10), (16, 11), (16, 16))
PATCHES, SIDE = (2, 3), 16
PLACES = (
    {},
    {"crs": "EPSG:4326", "transform": (4.5e-6, 0, -84.21234, 0, -4.5e-6, 39.81234)},
    {"crs": "EPSG:4326", "transform": (0.05, 0, 179, 0, -0.05, 60)},
    {"crs": "EPSG:32733", "transform": (0.3, 0, 500_000.3, 0, -0.3, 7_000_000.3)},
    {"crs": "EPSG:32617", "transform": (24, 18, 300_000, 18, -24, 4_400_000)},
)
MARKINGS = (
    ("UNCLASSIFIED", {}),
    ("SECRET//REL TO US UK", {"fsclas": "S", "fsclsy": "US", "fsrel": "US UK"}),
    ("UNCLASSIFIED//FO", {"fsclsy": "US", "fsctlh": "FO"}),
)


@dataclass
class Drawn:
    form: str
    file: bytes
    bits: int
    colours: np.ndarray
    """From 0 to 1, for each patch."""
    is_pad: np.ndarray
    place: dict
    marking: str


def draw(seed):
    random = np.random.default_rng(seed)
    form = FORMS[seed % len(FORMS)]
    depths = {"palette": DEPTHS[:2], "bilevel": [(1, 1)], "ycbcr": DEPTHS[:5]}.get(form, DEPTHS)
    nbpp, abpp = map(int, random.choice(depths))
    most, is_left = (1 << abpp) - 1, bool(random.integers(2))
    count = {"rgb": 3, "ycbcr": 3, "band-luts": 3, "multi": 5}.get(form, 1)
    values = random.integers(nbpp > 1, most + 1, (count, *PATCHES))
    colours, fields = colours_of(form, values, most, random)

    order = random.permutation(count)
    values = values[order] << (nbpp - abpp) * is_left
    for name in {"irepband", "lutd"} & fields.keys():
        fields[name] = [fields[name][band] for band in order]
    is_pad = np.zeros(PATCHES, bool)
    if nbpp > 1 and random.integers(2):
        is_pad[1, 1], values[:, 1, 1] = True, 0
        fields |= {"compression": "NM", "pad": 0}
    place, (marking, security) = random.choice(PLACES), MARKINGS[random.integers(len(MARKINGS))]
    pixels = values.astype("u1" if nbpp <= 8 else "u2").repeat(SIDE, 1).repeat(SIDE, 2)
    fields |= {"nbpp": nbpp, "abpp": abpp, "pjust": "RL"[is_left]} | place | security
    if form == "ycbcr":  # The standard has it only with JPEG and JPEG 2000.
        fields["compression"] = "M8" if is_pad.any() else "C8"
    ns.write(file := io.BytesIO(), pixels, **fields)
    return Drawn(form, file.getvalue(), abpp, colours, is_pad, place, marking)


def colours_of(form, values, most, random):
    def tables(count):
        return random.integers(0, 256, (count, most + 1), "u1")

    if form in ("grey", "bilevel"):
        return values / most, {}
    if form in ("rgb", "multi"):
        names = ["R", "G", "B", None, None][: len(values)]
        return values[:3] / most, {"irep": form.upper(), "irepband": names}
    if form == "ycbcr":
        y, cb, cr = values[0], *(values[1:] - (most + 1) // 2)
        rgb = np.stack([y + 1.402 * cr, y - 0.344136 * cb - 0.714136 * cr, y + 1.772 * cb])
        return (rgb / most).clip(0, 1), {"irep": "YCbCr601", "irepband": ["Y", "Cb", "Cr"]}
    if form == "band-luts":
        luts = tables(3)
        shown = np.stack([lut[band] for lut, band in zip(luts, values, strict=True)])
        lutd = [[lut.tobytes()] for lut in luts]
        return shown / 255, {"irep": "MULTI", "irepband": ["R", "G", "B"], "lutd": lutd}
    luts = tables({"palette": 3, "grey-lut": 1, "two-luts": 2}[form])
    luts[:, 0] = 255
    shown = luts[:, values[0]] / 255
    if form == "two-luts":
        shown = (shown[:1] * 256 + shown[1:]) / 257
    return shown, {"irepband": ["LU"], "lutd": [[lut.tobytes() for lut in luts]]}


def heard(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(each.message) for each in said if each.category is ns.NitfWarning)


def check(drawn, file, said, *, tolerance):
    metadata = ns.read_metadata(file)
    header = metadata.images[0].header
    assert not [found for found in ns.validate(file) if found.severity == "error"]
    assert metadata.header.marking == header.marking == drawn.marking

    if "dropped the georeferencing" not in said:
        assert header.crs == drawn.place.get("crs")
    if header.crs:
        corners = np.array([[0, 48, 0, 48], [0, 0, 32, 32], [1, 1, 1, 1]])
        true = np.reshape(drawn.place["transform"], (2, 3))
        miss = (np.reshape(header.transform, (2, 3)) - true) @ corners
        assert np.abs(np.linalg.solve(true[:, :2], miss)).max() <= 0.5

    block = next(event for event in ns.parse(file) if isinstance(event, ns.Block))
    meaning = PixelFormat.of(header, state_of(block).mask)
    stretch = None if any(header.nluts) else (0, (1 << header.abpp) - 1)
    rgba = ns.to_display(ns.read(file), header, pad=meaning.pad, stretch=stretch)
    rgba = rgba[SIDE // 2 :: SIDE, SIDE // 2 :: SIDE].transpose(2, 0, 1) / 255
    if "dropped the no-data value" not in said:
        assert np.array_equal(rgba[3] == 0, drawn.is_pad)
    if not re.search("dropped the LUTs|and so their colours|which they are not", said):
        assert np.abs(rgba[:3] - drawn.colours)[:, ~drawn.is_pad].max() <= tolerance


def is_beyond(drawn, ic):
    """Whether the compression cannot hold such values at all."""
    is_indexed = "lut" in drawn.form or drawn.form == "palette"
    too_deep = drawn.form == "two-luts" or (drawn.bits > 12 and not is_indexed)
    return (ic[1] == "1" and drawn.bits > 1) or (ic[1] == "3" and too_deep)


@pytest.mark.parametrize("seed", range(3 * len(FORMS)))
def test_convert_keeps_the_meaning(seed):
    drawn = draw(seed)
    check(drawn, drawn.file, "", tolerance=0.005)
    lossy = [{"compression": "C8", "quality": 5}]
    for coding in [{"compression": ic} for ic in WRITTEN] + lossy:
        ic, file = coding["compression"], io.BytesIO()
        if is_beyond(drawn, ic):
            with pytest.raises(ns.UsageError):
                heard(ns.convert, drawn.file, file, **coding)
            continue
        said = heard(ns.convert, drawn.file, file, **coding)
        assert "georeferencing" not in said
        is_lossy = ic[1] == "3" or "quality" in coding
        check(drawn, file.getvalue(), said, tolerance=0.07 if is_lossy else 0.02)


@pytest.mark.parametrize("form", ["tif", "png"])
@pytest.mark.parametrize("seed", range(5 * len(FORMS)))
def test_extract_and_pack_keep_the_meaning(tmp_path, seed, form):
    drawn, file = draw(seed), io.BytesIO()
    said = heard(ns.extract, drawn.file, tmp_path, format=form)
    said += heard(ns.pack, tmp_path / f"image-0.{form}", file)
    assert ("georeferencing" in said) == bool(drawn.place and form == "png")
    check(drawn, file.getvalue(), said, tolerance=0.02)


GROUP = {"clsy": "US", "code": "AB", "ctlh": "FO", "rel": "US UK", "dctp": "DD", "dcdt": "20301231"}
GROUP |= {"dg": "C", "dgdt": "20290101", "cltx": 'a <b> & "é"', "catp": "O", "caut": "An  office"}
GROUP |= {"crsn": "A", "srdt": "20200101", "ctln": "123", "clas": "S"}
OLD_GROUP = {"clas": "S", "code": "AB", "ctlh": "NOFORN", "dwng": "999998", "devt": "An event"}


@pytest.mark.parametrize("form", ["tif", "png"])
@pytest.mark.parametrize(
    ("version", "of_file", "of_image"),
    [
        ("NITF02.10", GROUP, GROUP),
        ("NITF02.10", GROUP, {"clas": "U"}),
        ("NITF02.10", {"clas": "U", "clsy": "US", "ctlh": "FO"}, {"clas": "U"}),
        ("NITF02.00", OLD_GROUP, {"clas": "C", "dwng": "991231"}),
    ],
)
def test_extract_and_pack_keep_every_security_field(tmp_path, form, version, of_file, of_image):
    fields = {f"fs{name}": value for name, value in of_file.items()}
    fields |= {f"is{name}": value for name, value in of_image.items()}
    ns.write(source := io.BytesIO(), np.zeros((8, 8), "u1"), version=version, **fields)
    ns.pack(*ns.extract(source.getvalue(), tmp_path, format=form), file := io.BytesIO())
    before, after = ns.read_metadata(source.getvalue()), ns.read_metadata(file.getvalue())
    for name in OLD_GROUP if version == "NITF02.00" else GROUP:
        assert getattr(after.header, f"fs{name}") == getattr(before.header, f"fs{name}")
        old, new = before.images[0].header, after.images[0].header
        assert getattr(new, f"is{name}") == getattr(old, f"is{name}")
