"""What the receiver makes of a file besides storing it: extracted files, a preview, findings.

The consumers read the file on a thread of their own while it is being stored. So one that fails or
lags holds up neither the sender nor the file, and none of them can stop another.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from nitfstream import diagnostics
from nitfstream.errors import NitfError
from nitfstream.export.extract import Extractor
from nitfstream.export.preview import Previewer
from nitfstream.pipeline.consumer import BuiltIn, RunContext
from nitfstream.pipeline.run import Dispatcher
from nitfstream.pipeline.workers import Cancelled
from nitfstream.transport.atomic import partial_name
from nitfstream.transport.link import describe
from nitfstream.validation.validator import FAULTS, Validator


@dataclass(frozen=True)
class Products:
    extract: bool
    preview: bool
    validate: bool

    def make(self, context: RunContext, name: Path) -> dict[str, object]:
        """Run the consumers on the file that is stored as `name`. Returns keys for its receipt."""
        extractor, validator = Extractor(name.with_suffix("")), Validator()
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
        made: dict[str, object] = {}
        if self.extract:
            made["extracted"] = list(map(str, extractor.paths))
        if self.preview:
            found = (str(path) for path in (picture, partial_name(picture)) if path.exists())
            made["preview"] = next(found, None)
        if self.validate:
            made["findings"] = list(map(dataclasses.asdict, validator.findings))
        return made | {"warnings": warnings, "failures": failures}


def _reason(error: BaseException) -> str:
    if isinstance(error, Cancelled):
        return "the receiver was stopped"
    return str(error) if isinstance(error, NitfError) else describe(error)
