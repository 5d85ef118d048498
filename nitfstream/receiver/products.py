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
from nitfstream.limits import Limits
from nitfstream.parser.events import Event
from nitfstream.pipeline.consumer import BuiltIn, Want
from nitfstream.pipeline.run import run
from nitfstream.pipeline.workers import Cancelled
from nitfstream.transport.atomic import partial_name
from nitfstream.transport.link import describe
from nitfstream.transport.sources import Source
from nitfstream.validation.validator import FAULTS, Validator


@dataclass(frozen=True)
class Products:
    extract: bool
    preview: bool
    validate: bool

    def make(self, sent: Source, name: Path, limits: Limits) -> dict[str, object]:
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
                consumers[key] = _Isolated(makers[key]())
            except OSError as error:
                failures[key] = describe(error)
        with diagnostics.collecting() as warnings:
            try:
                run(sent, *consumers.values(), limits=limits)
            except (Exception, Cancelled) as error:
                for key, consumer in consumers.items():
                    # To the validator, a fault of the file is a finding and no failure.
                    if key != "validate" or not isinstance(error, FAULTS):
                        consumer._error = consumer._error or error
        failures |= {key: _reason(each._error) for key, each in consumers.items() if each._error}
        made: dict[str, object] = {}
        if self.extract:
            made["extracted"] = list(map(str, extractor.paths))
        if self.preview:
            found = (str(path) for path in (picture, partial_name(picture)) if path.exists())
            made["preview"] = next(found, None)
        if self.validate:
            made["findings"] = list(map(dataclasses.asdict, validator.findings))
        return made | {"warnings": warnings, "failures": failures}


class _Isolated(BuiltIn):
    """Keeps a consumer's error, so that the run goes on without that consumer."""

    def __init__(self, consumer: BuiltIn) -> None:
        self._consumer = consumer
        self._error: BaseException | None = None
        self._selection = consumer._selection
        self._hears_anomalies = consumer._hears_anomalies

    def take(self, event: Event, /) -> None:
        try:
            if self._error is None:
                self._consumer.take(event)
        except Exception as error:
            self._error = error

    def finish(self, error: BaseException | None, /) -> None:
        try:
            self._consumer.finish(self._error or error)
        except Exception as further:
            self._error = self._error or further

    def _wants(self, event: Event) -> Want:
        return Want.NOTHING if self._error else self._consumer._wants(event)


def _reason(error: BaseException) -> str:
    if isinstance(error, Cancelled):
        return "the receiver was stopped"
    return str(error) if isinstance(error, NitfError) else describe(error)
