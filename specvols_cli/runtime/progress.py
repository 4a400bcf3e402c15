"""Messages and progress bars. Everything goes to stderr, and bars only to a terminal."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from specvols_cli.runtime import context, ranks


class _Log(logging.LoggerAdapter):
    """Passes messages on to `logging`, and copies them to the run's own file whatever the host lets through.

    The fits' own figures, such as likelihoods, are logged with `debug`, and so are only in that file.
    """

    def log(self, level: int, msg: object, *args: Any, **kwargs: Any) -> None:
        if file := context.current().log_file:
            with suppress(OSError):  # a full disk is reported when a result is written, not for every line
                print(time.strftime("%Y-%m-%d %H:%M:%S"), logging.getLevelName(level), msg, file=file, flush=True)
        super().log(level, msg, *args, **kwargs)


log = _Log(logging.getLogger("specvols"))


@contextmanager
def copied_to(path: Path) -> Iterator[None]:
    """Append this run's messages to a file."""
    run = context.current()
    file = path.open("a", encoding="utf-8", errors="backslashreplace")
    run.log_file = file
    try:
        yield
    finally:
        run.log_file = None
        with suppress(OSError):
            file.close()


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if ranks.index() == 0:
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            print(prefix + record.getMessage(), file=sys.stderr)


def log_to_stderr() -> None:
    """Show the log, from the first rank only."""
    log.setLevel(logging.INFO)
    if not any(isinstance(handler, _Stderr) for handler in log.logger.handlers):
        log.logger.addHandler(_Stderr())


@contextmanager
def bar(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """A function that advances a progress bar by some items, if someone is watching."""
    if ranks.index() or not sys.stderr.isatty():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, leave=False, delay=0.5) as shown:
        yield shown.update
