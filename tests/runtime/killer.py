"""Runs commands in two folders: undisturbed in the first, and killed again and again in the second.

Usage: killer.py SEED KILLS CALM TROUBLED COMMAND... TROUBLED/kills.json tells how often each was killed.

Every attempt is a fork of this process, and so starts at once. What a kill leaves behind changes only when a file is
renamed or removed, so a kill just before one of those, chosen at random, stands for a kill at any moment.
"""

import json
import math
import os
import random
import signal
import sys
from pathlib import Path

from specvols_cli.commands.main import main
from specvols_cli.engine.images import stream
from specvols_cli.runtime import checkpoint

BATCH_IMAGES = 200
SHARE_WITH_WARNING = 0.25  # of the kills, which are by SIGTERM
CHANGES_TO_STORE = 20  # about as many as storing a result takes


def execute(command):
    sys.argv = ["specvols", *command.split(), "--threads", "1"]
    try:
        main()
    except SystemExit as end:
        return end.code


def batches_of(command):
    """Run it undisturbed, and count its batches."""
    batches = []
    batch_done = checkpoint.Pass.batch_done
    checkpoint.Pass.batch_done = lambda self: batches.append(batch_done(self))
    assert execute(command) == 0, command
    checkpoint.Pass.batch_done = batch_done
    return len(batches)


def attempt(command, changes_left=math.inf, how=None):
    """The exit code of a process that signals itself after so many changes to files."""

    def count_down(event, arguments):
        nonlocal changes_left
        if event in ("os.rename", "os.remove"):
            changes_left -= 1
            if changes_left == 0:
                signal.raise_signal(how)

    if process := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
    code = 99
    try:
        sys.addaudithook(count_down)
        code = execute(command)
    except BaseException as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        sys.stderr.flush()
        os._exit(code)


def finish_despite_kills(command, batches, kills, rng):
    """Returns how often it was killed, which is less than `kills` if it finished before."""
    mean_gap = (batches + CHANGES_TO_STORE) // kills
    for number in range(kills):
        how = signal.SIGTERM if number and rng.random() < SHARE_WITH_WARNING else signal.SIGKILL
        code = attempt(command, rng.randint(1, 2 * mean_gap), how)
        if code == 0:
            return number
        assert code == (1 if how == signal.SIGTERM else -how), (command, code)
    assert attempt(command) == 0, command
    return kills


if __name__ == "__main__":
    seed, kills, calm, troubled, *commands = sys.argv[1:]
    rng = random.Random(int(seed))
    stream.BATCH_IMAGES = BATCH_IMAGES
    os.chdir(calm)
    batches = [batches_of(command) for command in commands]
    os.chdir(troubled)
    os.environ["SPECVOLS_CHECKPOINT_SECONDS"] = "0"
    counts = [finish_despite_kills(*pair, int(kills), rng) for pair in zip(commands, batches, strict=True)]
    Path("kills.json").write_text(json.dumps(counts))
