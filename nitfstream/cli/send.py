"""`nitfstream send`"""

import json
import os
from collections.abc import Iterable, Iterator

import click

from nitfstream import diagnostics
from nitfstream.cli.console import EXPECTED, describe, print_lines, say
from nitfstream.cli.options import link_to, source_of, upload_options
from nitfstream.errors import LinkError, UsageError, counted
from nitfstream.pipeline.send import Uploader, unfinished
from nitfstream.pipeline.watch import files_in, watch
from nitfstream.transport.link import Link
from nitfstream.transport.receipt import Receipt, UploadRefused, members_of
from nitfstream.transport.sources import as_source
from nitfstream.transport.tus.content import FileChanged


@click.command("send")
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@click.option("--to", metavar="URL", required=True, help="The receiver: https://HOST/files/.")
@click.option("--watch", "watches", is_flag=True, help="Go on sending a folder's new files.")
@click.option("--remove-sent", is_flag=True, help="Remove each file once it is confirmed.")
@upload_options
def command(paths: tuple[str, ...], to: str, watches: bool, remove_sent: bool) -> None:
    """Upload files, whole and once, however often the link drops.

    PATH is a file, a folder, or - for standard input. With no PATH, it finishes what the spool
    holds. Each receipt is printed as a line of JSON. The exit status is 0 if every file is
    confirmed, 1 if one is refused, and 75 if the link was given up and the command can go on later.
    """
    try:
        sender = Uploader(link_to(to, is_destination=True), remove=remove_sent, is_watched=watches)
    except UsageError as error:
        raise click.UsageError(str(error)) from None
    if watches and not (paths and all(map(os.path.isdir, paths))):
        raise click.UsageError("--watch needs a folder, and nothing but folders")
    batch = _SendRun(sender)
    if watches:
        for _ in unfinished(sender.link):  # This drops the receipts of files that have gone.
            pass
        batch.send_found(path for path in watch(paths) if not sender.is_confirmed(path))
    for path in paths:
        if os.path.isdir(path):
            batch.send_found(_free_first(sender, _listed(path)))
        else:
            batch.send(path)
    if not paths:
        batch.send_found(batch.spooled())
    if batch.failures:
        raise SystemExit(1)
    sender.forget()


class _SendRun:
    """Sends file after file. A fault of one file is counted, and one of the link ends the batch."""

    def __init__(self, sender: Uploader) -> None:
        self._sender = sender
        self.failures = 0

    def send_found(self, paths: Iterable[str]) -> None:
        for path in paths:
            self.send(path, may_vanish=True)

    def send(self, path: str, *, may_vanish: bool = False) -> None:
        try:
            if may_vanish:
                _print(self._sender.send_path(path))
            else:
                _print(self._sender.send(as_source(source_of(path))))
        except EXPECTED as error:
            if isinstance(error, LinkError) and not isinstance(error, UploadRefused | FileChanged):
                raise
            if self._sender.is_watched and isinstance(error, FileChanged):
                say(f"{path} has changed, and is sent again once it is complete")
                return
            if may_vanish and isinstance(error, FileNotFoundError) and not os.path.exists(path):
                return  # Another sender has sent and removed it.
            if isinstance(error, UploadRefused) and error.receipt:
                _print(error.receipt)
            self._fail(
                error, f"{Link(path)}: " if isinstance(error, UploadRefused) and path != "-" else ""
            )

    def spooled(self) -> Iterator[str]:
        """Yield the paths that the spool holds for the sender's address, and name the others."""
        has_own, others = False, []
        for found in unfinished(self._sender.link):
            if isinstance(found, Exception):
                self._fail(found)
            elif found[0] == str(self._sender.link):
                has_own = True
                yield found[1]
            else:
                others.append(found)
        for address, path in others:
            diagnostics.warn(f"{path} waits for {address}; to send it here, give it as PATH")
        if others and not has_own:
            self._fail(UsageError(f"the spool holds nothing for {self._sender.link}"))

    def _fail(self, error: Exception, subject: str = "") -> None:
        self.failures += 1
        say(f"error: {subject}{describe(error)}")
        for note in getattr(error, "__notes__", ()):
            say(note)


def _listed(folder: str) -> list[str]:
    paths = files_in(folder)
    if skipped := len(os.listdir(folder)) - len(paths):
        say(f"{folder}: left out {counted(skipped, 'name')}: hidden, unfinished or of a folder")
    return paths


def _free_first(sender: Uploader, paths: list[str]) -> Iterator[str]:
    """Yield the paths, and last of all those that another sender is at, so that both work."""
    busy = []
    for path in paths:
        if sender.is_busy(path):
            busy.append(path)
        else:
            yield path
    yield from busy


def _print(receipt: Receipt) -> None:
    print_lines([json.dumps(members_of(receipt))])
