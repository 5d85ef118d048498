"""`OutputFile`: one file of `extract`, from its temporary name to its place in a folder or store.

    temporary name --whole--> image-0.tif
          |                        | a trailer proves it untrue, or a consumer stops the run
          +--cut or damaged--> image-0.partial.tif

Invariants:

- The bytes go to an `AtomicFile` of this writer's own, and without `force` a taken name fails the
  commit. A file that another writer has replaced since is neither changed nor renamed.
- A free local name is taken as soon as the segment is whole, so that other programs can start.
- Replacing a file and uploading to a store cannot be undone, so both wait for the last `publish`.
- A file that cannot be published is kept on the local disk, and a warning says where.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from nitfstream import diagnostics
from nitfstream.limits import MIB
from nitfstream.pipeline.consumer import RunContext
from nitfstream.transport.atomic import AtomicFile, naming, partial_name, rename_exclusively
from nitfstream.transport.sinks import ByteSink


class OutputFile:
    """A file called `name` in a folder. Making one checks its names, and creates nothing."""

    def __init__(self, folder: ByteSink, name: str, context: RunContext) -> None:
        self.is_whole = False
        """Whether the file has earned the name without "partial"."""
        self.published: str | None = None
        """The name that the file has in the folder, once it is there."""
        self._folder, self._context = folder, context
        self._final, self._partial = name, partial_name(Path(name)).name
        self._staged: AtomicFile | None = None
        self._identity: os.stat_result | None = None
        for each in map(folder.child, (self._final, self._partial)):
            each.check_is_not(context.source)
            each.check_free()

    @property
    def final_name(self) -> str:
        return self._folder.child(self._final).name

    @property
    def partial_name(self) -> str:
        return self._folder.child(self._partial).name

    @property
    def name(self) -> str:
        """The path or URL for a message."""
        return self.final_name if self.is_whole else self.partial_name

    @property
    def exists(self) -> bool:
        return bool(self._staged or self.published)

    def create(self) -> IO[bytes]:
        """Return the new file, open to read and write. The caller closes it before `publish`."""
        if self._staged:
            self._staged.discard()
        folder = self._folder.local_path or _staging_folder()
        self._staged = AtomicFile(
            folder / self._final, force=self._folder.force, buffered=True, follow_link=False
        )
        return self._staged.file

    @property
    def local_path(self) -> Path:
        """The place of the bytes now, which is not yet a store's."""
        if self._staged:
            return self._staged.temporary
        assert self._folder.local_path and self.published
        return self._folder.local_path / self.published

    def naming_errors(self) -> contextlib.AbstractContextManager[None]:
        """Make an error from the disk name this output, or for a store its local copy."""
        return naming(self._staged.path if self._staged else self.name)

    @contextlib.contextmanager
    def edit(self) -> Iterator[Path]:
        """Give the path at which the closed file may be changed or replaced."""
        self._check_still_ours()
        with self.naming_errors():
            yield self.local_path
        if self._identity:
            self._identity = self.local_path.stat()

    def publish(self, *, is_last: bool) -> None:
        """Put the file under the name that it has earned, unless that must wait to be the last."""
        name = self._final if self.is_whole else self._partial
        if not self.exists or name == self.published:
            return
        sink = self._folder.child(name)
        if self._staged is None:
            self._rename(sink)
        elif is_last:
            self._commit_or_keep(self._staged, sink)
        elif sink.local_path and not (sink.force and sink.exists()):
            self._commit(self._staged, sink)
        else:
            return
        self.published, self._staged = name, None
        if self.is_whole:
            diagnostics.info(f"wrote {sink.name}")

    def remove(self) -> None:
        """Remove the closed file from the local disk, under whatever name it has."""
        if self._staged:
            self._staged.discard()
            if not self._folder.local_path:
                _remove_staging_folder(self._staged)
        elif self.published and self._folder.local_path:
            with contextlib.suppress(FileExistsError, FileNotFoundError):
                self._check_still_ours()
                self.local_path.unlink()
        elif self.published:
            diagnostics.warn(f"{self.name} was stored before the refusal, and is still there")
        self.published = self._staged = None

    def remove_earlier_partial(self) -> None:
        """Remove what an earlier, cut run left of this segment, now that all of it is here."""
        if self.published == self._final and self._folder.force and self._folder.local_path:
            (self._folder.local_path / self._partial).unlink(missing_ok=True)

    def _commit(self, staged: AtomicFile, sink: ByteSink) -> None:
        if sink.local_path:
            self._identity = staged.temporary.stat()
            staged.commit(name=sink.local_path.name)
            return
        with staged.temporary.open("rb") as file, self._context.open(sink) as writer:
            while data := file.read(MIB):
                self._context.cancel.check()
                writer.write(data)
        _remove_staging_folder(staged)

    def _commit_or_keep(self, staged: AtomicFile, sink: ByteSink) -> None:
        try:
            self._commit(staged, sink)
        except BaseException:
            self._staged = None
            diagnostics.warn(f"{sink.name} was not written, and is kept as {staged.keep_partial()}")
            raise

    def _rename(self, sink: ByteSink) -> None:
        assert sink.local_path
        self._check_still_ours()
        with naming(sink.name):
            (os.replace if sink.force else rename_exclusively)(self.local_path, sink.local_path)

    def _check_still_ours(self) -> None:
        if self._staged or not self._identity:
            return
        if not os.path.samestat(self._identity, (path := self.local_path).stat()):
            self.published = None
            raise FileExistsError(f"{path} has been replaced by another writer")


def _staging_folder() -> Path:
    import tempfile  # Only a remote output needs this or `shutil`, which take milliseconds to load.

    return Path(tempfile.mkdtemp(prefix="nitfstream-"))


def _remove_staging_folder(staged: AtomicFile) -> None:
    import shutil

    shutil.rmtree(staged.temporary.parent, ignore_errors=True)
