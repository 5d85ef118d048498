"""What the receiver makes of a file besides storing it: extracts, a preview, findings, STAC Items.

The consumers read the file from the disk, on a thread of their own. So one that fails or
lags holds up neither the sender nor the file, and none of them can stop another.
"""

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from nitfstream import diagnostics
from nitfstream.errors import NitfError, UsageError
from nitfstream.export.extract import FORMATS, Extractor, ImageFormat
from nitfstream.export.preview import Previewer
from nitfstream.export.stac import stac_items
from nitfstream.frozen import frozen
from nitfstream.limits import Limits
from nitfstream.pipeline.consumer import BuiltIn, RunContext
from nitfstream.pipeline.run import Dispatcher
from nitfstream.pipeline.workers import Cancelled
from nitfstream.transport.atomic import AtomicFile, partial_name
from nitfstream.transport.link import describe
from nitfstream.validation.validator import FAULTS, Validator

_MEDIA_TYPES = {
    "tif": "image/tiff; application=geotiff",
    "cog": "image/tiff; application=geotiff; profile=cloud-optimized",
    "png": "image/png",
    "npy": "application/octet-stream",
}


@dataclass
class Made:
    """The products of one file. A product that was not asked for has no key."""

    files: dict[str, list[Path]] = field(default_factory=dict)
    findings: list[dict[str, object]] | None = None
    warnings: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def paths(self) -> list[Path]:
        return [path for paths in self.files.values() for path in paths]

    def keys(self, place_of: Callable[[Path], str]) -> dict[str, object]:
        """Return the keys for the file's receipt."""
        keys: dict[str, object] = {}
        for key, paths in self.files.items():
            places = map(place_of, paths)
            keys[key] = next(places, None) if key == "preview" else list(places)
        if self.findings is not None:
            keys["findings"] = self.findings
        return keys | {"warnings": self.warnings, "failures": self.failures}


@frozen
class Products:
    extract: bool
    preview: bool
    validate: bool
    stac: bool = False
    format: ImageFormat = "tif"

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise UsageError(f"format is {self.format!r}, expected one of {', '.join(FORMATS)}")

    def make(self, context: RunContext, name: Path) -> Made:
        """Run the consumers on the file that is stored as `name`."""
        if not (self.extract or self.preview or self.validate):
            return Made()
        extractor, validator = Extractor(name.with_suffix(""), format=self.format), Validator()
        picture = name.with_suffix(".png")
        makers: dict[str, Callable[[], BuiltIn]] = {
            "extract": lambda: extractor,
            "preview": lambda: Previewer(picture),
            "validate": lambda: validator,
        }
        consumers, failures = {}, {}
        for key in filter(vars(self).get, makers):
            try:
                consumer = consumers[key] = makers[key]()
                consumer.needs = consumer.needs._replace(isolated=True)
            except OSError as error:
                failures[key] = describe(error)
        dispatcher, stop = Dispatcher(list(consumers.values()), context), None
        with diagnostics.collecting() as warnings:
            try:
                dispatcher.run()
            except (Exception, Cancelled) as error:
                stop = error
        for key, consumer in consumers.items():
            # To the validator, a fault of the file is a finding and no failure.
            is_finding = key == "validate" and isinstance(stop, FAULTS)
            if failure := dispatcher.errors.get(consumer) or (None if is_finding else stop):
                failures[key] = _reason(failure)
        made = Made(warnings=warnings, failures=failures)
        if self.extract:
            made.files["extracted"] = extractor.paths
        if self.preview:
            made.files["preview"] = list(filter(Path.exists, (picture, partial_name(picture))))
        if self.validate:
            made.findings = list(map(dataclasses.asdict, validator.findings))
        return made

    def catalogue(
        self, stored: Path | None, made: Made, href_of: Callable[[Path], str], limits: Limits
    ) -> None:
        """Add a STAC Item for each image of a whole file, with its other products as assets."""
        written = made.files["stac"] = []
        if stored is None:
            made.failures["stac"] = "the file is not whole"
            return
        ending = ".tif" if self.format == "cog" else f".{self.format}"
        images = [
            path
            for path in made.files.get("extracted", ())
            if path.name.startswith("image-") and path.suffixes == [ending]
        ]
        with diagnostics.collecting() as warnings:
            try:
                items = stac_items(stored, href_of(stored), limits=limits)
                for count, item in enumerate(items):
                    # The segments of a split image are extracted apart, and none is the Item.
                    if len(images) == len(items):
                        asset = {"href": href_of(images[count]), "type": _MEDIA_TYPES[self.format]}
                        item["assets"][self.format] = asset | {"roles": ["data"]}
                    for picture in made.files.get("preview", ()):
                        asset = {"href": href_of(picture), "type": _MEDIA_TYPES["png"]}
                        item["assets"]["thumbnail"] = asset | {"roles": ["thumbnail"]}
                    path = stored.with_suffix("") / f"stac-{item['properties']['nitf:image']}.json"
                    path.parent.mkdir(exist_ok=True)
                    with AtomicFile(path, force=True, buffered=True) as output:
                        output.file.write(json.dumps(item).encode() + b"\n")
                        written.append(output.commit())
            except Exception as error:
                made.failures["stac"] = _reason(error)
        made.warnings += [text for text in warnings if text not in made.warnings]


def _reason(error: BaseException) -> str:
    if isinstance(error, Cancelled):
        return "the receiver was stopped"
    return str(error) if isinstance(error, NitfError) else describe(error)
