"""The files of one command outside the job. They appear together or not at all, and never on top of an input."""

import fcntl
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from specvols_cli.formats.io import atomic
from specvols_cli.formats.jobs.outputs import refuse_existing
from specvols_cli.runtime import memory
from specvols_cli.runtime.errors import InputError, UsageError

Inputs = Callable[[], Iterable[tuple[Path, str]]]  # files, each with what it is, such as "the job's input"


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for every link to a file, and every spelling of its path."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Wait for other deliveries to this folder. On a file system that cannot lock a folder, go on without."""
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@dataclass
class Delivery:
    folder: Path
    force: bool  # whether existing files may be replaced
    inputs: Inputs  # called only if something would be replaced, since listing a job's stacks is slow
    _waiting: dict[Path, Path] = field(default_factory=dict)  # the hidden file for each path, in order of writing

    def check(self, paths: Iterable[Path]) -> None:
        """Refuse paths that may not be written. Call it before long work; what is written is checked anyway."""
        paths = list(paths)
        for path in paths:
            if os.path.isdir(path):
                raise InputError(f"{path} is a folder, where a file is to be written. Choose another output.")
            if role := self._role(path):
                raise InputError(f"{path} is {role}. Choose another output.")
            if os.path.exists(path) and not os.path.isfile(path):
                raise InputError(f"{path} is a pipe or a device. Give the name of a regular file.")
        places = [(os.path.realpath(path.parent), path.name) for path in paths]
        if len(set(places)) < len(places):
            repeated = next(path for path, place in zip(paths, places, strict=True) if places.count(place) > 1)
            raise UsageError(f"Two outputs name the same file, {repeated}.")
        refuse_existing(paths, self.force)

    def check_room(self, size: int) -> None:
        """Refuse at once what would only fill the disk. `size` is in bytes."""
        existing = next(folder for folder in (self.folder, *self.folder.absolute().parents) if os.path.exists(folder))
        free = shutil.disk_usage(existing).free
        if 0 < free < size:  # some network disks always answer 0
            raise InputError(
                f"{self.folder} would take {memory.describe(size)}, and its disk has {memory.describe(free)} free. "
                "Ask for less, or choose another disk."
            )

    @contextmanager
    def together(self, earlier: Callable[[], Iterable[Path]] = list) -> Iterator[None]:
        """What the block writes stays hidden until it ends well. The last file is the mark of a whole set.

        `earlier` lists the files that this command wrote the last time, which the new ones supersede.
        """
        atomic.remove_abandoned(self.folder)
        try:
            with atomic.handed_to(self._keep_hidden):
                yield
            with _alone_in(self.folder):
                self._publish(earlier())
        finally:
            self._remove(self._waiting.values())

    @contextmanager
    def one_by_one(self) -> Iterator[None]:
        """For a block that reads its own files back. Each appears at once, and all go again if the block fails."""
        published: list[Path] = []

        def publish(hidden: Path, path: Path) -> None:
            if path not in published:
                self.check([path])
            hidden.replace(path)
            published.append(path)

        with atomic.explain_write_errors(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        atomic.remove_abandoned(self.folder)
        with _alone_in(self.folder), atomic.handed_to(publish):
            try:
                yield
            except BaseException:
                self._remove(published)
                raise

    @cached_property
    def _roles(self) -> dict[tuple[int, int] | None, str]:
        return {_identity(path): role for path, role in self.inputs()}

    def _role(self, path: Path) -> str | None:
        identity = _identity(path)
        return self._roles.get(identity) if identity else None

    def _keep_hidden(self, hidden: Path, path: Path) -> None:
        if path in self._waiting:
            raise UsageError(f"Two outputs name the same file, {path}.")
        self._waiting[path] = hidden

    def _publish(self, earlier: Iterable[Path]) -> None:
        self.check(self._waiting)  # again, since another command may have finished meanwhile
        superseded = [path for path in earlier if path not in self._waiting and not self._role(path)]
        with atomic.explain_write_errors(self.folder):
            for hidden in self._waiting.values():
                hidden.stat()
            marks = list(self._waiting)[-1:] if len(self._waiting) > 1 else []
            for path in superseded + marks:
                path.unlink(missing_ok=True)
            for path, hidden in self._waiting.items():
                hidden.replace(path)

    @staticmethod
    def _remove(paths: Iterable[Path]) -> None:
        for path in paths:
            with suppress(OSError):
                path.unlink()
