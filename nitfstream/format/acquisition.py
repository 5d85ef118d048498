"""`Acquisition`: when, from what and in what conditions an image was taken.

Several TREs give the same facts under other names. Each fact here comes from the first TRE that has
a value in range, so a code for "unknown", such as 999 for cloud, falls through to the next.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta

from nitfstream.format.geo.igeolo import GeoFields
from nitfstream.format.geo.tres import to_full_image
from nitfstream.frozen import frozen

_INCH = 0.0254
_SPACING_UNITS = {"f": 12 * _INCH, "m": 1.0}
_DAY = 86_400
_NO_NAMES = ("", "unknown", "unk", "n/a", "none")


@frozen(kw_only=True)
class Acquisition:
    """How an image was taken, from whichever fields and TREs say so. What is unknown is None.

    Attributes:
        platform: The satellite or aircraft.
        instrument: The sensor.
        start: When the image was begun, in UTC.
        end: When it was finished.
        gsd: The distance on the ground between this image's pixels, in metres.
        cloud_cover: The percentage of the scene that clouds hide.
        sun_azimuth: The sun's direction, in degrees clockwise from north.
        sun_elevation: The sun's height above the horizon, in degrees.
        incidence_angle: The angle at the scene between the vertical and the sensor, in degrees.
        niirs: The predicted rating of what can be made out in the image, from 0 to 9.
    """

    platform: str | None = None
    instrument: str | None = None
    start: datetime | None = None
    end: datetime | None = None
    gsd: float | None = None
    cloud_cover: float | None = None
    sun_azimuth: float | None = None
    sun_elevation: float | None = None
    incidence_angle: float | None = None
    niirs: float | None = None


def read_acquisition(geo: GeoFields, idatim: datetime | None, isorce: str | None) -> Acquisition:
    """Return the acquisition that an image's TREs, date and source describe."""
    dataset = geo.fields("CSDIDA")
    code, vehicle = dataset.get("platform_code"), dataset.get("vehicle_id")
    numbered = f"{code}{vehicle:02}" if code and vehicle is not None else code
    platforms = *_values(geo, "CSEXRB.platform_id"), numbered, *_values(geo, "STDIDC.mission")
    sensors = _values(geo, "CSEXRB.sensor_id ACFTB.sensor_id PIAIMC.sensname PIAIMB.sensname")
    start, end = _times(geo, idatim)
    incidence = number(geo, "CSEXRB.obliquity_angle CSEXRA.obliquity_angle USE00A.obl_ang", 0, 90)
    if incidence is None and (graze := number(geo, "EXPLTB.graze_ang", 0, 90)) is not None:
        incidence = round(90 - graze, 6)
    return Acquisition(
        platform=_name([*platforms, isorce]),
        instrument=_name(list(sensors)),
        start=start,
        end=end,
        gsd=_gsd(geo),
        cloud_cover=number(geo, "CSEXRB.cloud_cover PIAIMC.cloudcvr PIAIMB.cloudcvr", 0, 100),
        sun_azimuth=number(geo, "CSEXRB.sun_azimuth CSEXRA.sun_azimuth USE00A.sun_az", 0, 360),
        sun_elevation=number(
            geo, "CSEXRB.sun_elevation CSEXRA.sun_elevation USE00A.sun_el", -90, 90
        ),
        incidence_angle=incidence,
        niirs=number(geo, "CSEXRB.predicted_niirs CSEXRA.predicted_niirs", 0, 9),
    )


def number(geo: GeoFields, fields: str, least: float, most: float) -> float | None:
    """Return the first value in range of some fields, each named like "USE00A.sun_el"."""
    for value in _values(geo, fields):
        with contextlib.suppress(ValueError):
            if least <= float(str(value)) <= most:
                return float(str(value))
    return None


def _values(geo: GeoFields, fields: str) -> Iterator[object]:
    for field in fields.split():
        tag, _, name = field.partition(".")
        yield geo.fields(tag).get(name)


def _name(candidates: Sequence[object]) -> str | None:
    names = (str(each).strip("\0 ") for each in candidates if each is not None)
    return next((name for name in names if name.lower() not in _NO_NAMES), None)


def _gsd(geo: GeoFields) -> float | None:
    fields = "CSEXRB.geo_mean_gsd CSEXRA.geo_mean_gsd USE00A.mean_gsd PIAIMC.meangsd"
    metres = (number(geo, fields, 0.01, 1e12) or 0) * _INCH
    if not metres:
        aircraft = geo.fields("ACFTB")
        sides = (
            (number(geo, f"ACFTB.{axis}_spacing", 0, 1e7) or 0)
            * _SPACING_UNITS.get(str(aircraft.get(f"{axis}_spacing_units")).lower(), 0)
            for axis in ("row", "col")
        )
        metres = math.sqrt(math.prod(sides))
    return round(metres * reduction(geo), 8) or None


def reduction(geo: GeoFields) -> float:
    """Return the side of a chip's pixel, in those of the image that its TREs describe."""
    if outwards := to_full_image(geo):
        a, b, _, d, e, _ = outwards
        return math.sqrt(abs(a * e - b * d))
    return 1.0


def _times(geo: GeoFields, idatim: datetime | None) -> tuple[datetime | None, datetime | None]:
    others = _values(geo, "STDIDC.acquisition_date AIMIDB.acquisition_date CSDIDA.time")
    stated = idatim or next(filter(None, map(_date, others)), None)
    for tag in ("CSEXRB", "CSEXRA"):
        seconds = number(geo, f"{tag}.time_first_line_image", 0, _DAY)
        duration = number(geo, f"{tag}.time_image_duration", -_DAY, _DAY)
        if seconds is None:
            continue
        with contextlib.suppress(OverflowError):
            if day := _date(geo.fields(tag).get("day_first_line_image")):
                first = day + timedelta(seconds=seconds)
            elif stated and getattr(stated, "precision", "second") not in ("year", "month"):
                first = _at_time_of_day(stated, seconds)
            else:
                continue
            if duration is None:
                return first, None
            last = first + timedelta(seconds=duration)  # A scan may run from the last line up.
            return min(first, last), max(first, last)
    return stated, None


def _at_time_of_day(near: datetime, seconds: float) -> datetime:
    """Return the moment nearest to `near`, perhaps across midnight, that has this time of day."""
    moment = datetime(near.year, near.month, near.day, tzinfo=UTC) + timedelta(seconds=seconds)
    if getattr(near, "precision", None) == "day":
        return moment
    return moment + timedelta(days=round((near - moment).total_seconds() / _DAY))


def _date(value: object) -> datetime | None:
    """Return the time that CCYYMMDD or CCYYMMDDhhmmss spells."""
    text = str(value)
    try:
        return datetime.fromisoformat(f"{text[:8]}T{text[8:] or '00'}Z")
    except ValueError:
        return None
