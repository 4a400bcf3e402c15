"""Messages and progress bars. Everything goes to stderr, and bars only to a terminal."""

import logging
import sys
from collections.abc import Iterable
from typing import TypeVar

from specvols_cli.runtime import ranks

T = TypeVar("T")

log = logging.getLogger("specvols")


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if ranks.index() == 0:
            print(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), file=sys.stderr)


def log_to_stderr() -> None:
    """Show the log, from the first rank only."""
    log.setLevel(logging.INFO)
    if not any(isinstance(handler, _Stderr) for handler in log.handlers):
        log.addHandler(_Stderr())


def bar(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """The items, with a progress bar if someone is watching."""
    if ranks.index() or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, label, total, leave=False, delay=0.5)
