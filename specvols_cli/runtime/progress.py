"""Messages and progress bars. Everything goes to stderr, and bars only to a terminal."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from specvols_cli.runtime import ranks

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


@contextmanager
def bar(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """A function that advances a progress bar by some items, if someone is watching."""
    if ranks.index() or not sys.stderr.isatty():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, leave=False, delay=0.5) as shown:
        yield shown.update
