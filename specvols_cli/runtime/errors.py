"""The one exception that users are meant to see."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(Exception):
    """Something the user can put right. The message names the file, the row and the remedy."""


class UsageError(InputError):
    """An option that is unknown, out of range or at odds with another. The commands exit with 2."""


class Stopped(InputError):
    """A signal asked the run to stop. It can come between any two lines, so do not take it for bad input."""


@contextmanager
def foreseen() -> Iterator[None]:
    """Turn the system's own refusals into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(str(error)) from error
    except MemoryError as error:
        raise InputError("out of memory. Lower --max-memory, or start a new job with --downsample.") from error
