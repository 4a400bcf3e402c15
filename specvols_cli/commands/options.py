"""Options and value types that commands share. Nothing heavy is imported here, so help and completion are quick."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.runtime import limits, memory, ranks
from specvols_cli.runtime import threads as pool
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    from specvols_cli.formats.job_folder import Job

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _InputFile(click.Path):
    """A missing file is bad input (exit code 1), where click would call it a usage error."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not Path(value).is_file() and not (ctx and ctx.resilient_parsing):
            raise InputError(
                f"{value} {'is a folder, not a file' if Path(value).is_dir() else 'does not exist'}. Check the path."
            )
        return Path(value)


class _Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return memory.parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


class _Box(click.IntRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        box = super().convert(value, param, ctx)
        if box % 2:
            self.fail(f"{box} is odd; boxes must be even", param, ctx)
        return box


class Finite(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number", param, ctx)
        return number


class _Ranges(click.ParamType):
    """A list such as 1,7,20-30, numbered from 1."""

    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[range]:
        matches = [re.fullmatch(r"\s*(\d+)(?:\s*-\s*(\d+))?\s*", part) for part in value.split(",")]
        ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) for match in matches if match]
        if len(ranges) < len(matches) or not all(part and part.start > 0 for part in ranges):
            self.fail(f"{value!r} is not a list such as 1,7,20-30, numbered from 1", param, ctx)
        return ranges


class _Point(click.ParamType):
    name = "x,y,..."

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[float]:
        return [Finite().convert(part, param, ctx) for part in value.split(",")]


def open_for_reading(path: Path, thread_count: int | None = None) -> "Job":
    """A job for a command that runs as one process, with the verdict repeated if it was that nothing moves."""
    from specvols_cli.formats.job_folder import Job

    ranks.refuse_copies()
    pool.use(thread_count)
    opened = Job(path)
    opened.require("mean")
    covariance, laplacian = opened.get("covariance"), opened.get("laplacian")
    if (
        covariance
        and not covariance.summary["significant_components"]
        and (not laplacian or "coords" in laplacian.parents)
    ):
        log.warning(covariance.summary["verdict"])
    return opened


def indices(ranges: list[range], count: int, what: str) -> list[int]:
    """The distinct numbers of a list, from 0, checked against `count`."""
    if (last := max(part.stop for part in ranges) - 1) > count:
        raise InputError(f"there is no {what} {last}: they run from 1 to {count}.")
    return list(dict.fromkeys(number - 1 for part in ranges for number in part))


FILE = _InputFile(path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
BOX = _Box(limits.SMALLEST_BOX, limits.BOX)
RANGES = _Ranges()
POINT = _Point()
POSITIVE = Finite(0, min_open=True)


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def switch(name: str, text: str) -> Decorator:
    """A --no-NAME flag; the command's argument NAME is true unless it is given."""
    return click.option(f"--no-{name}", name.replace("-", "_"), flag_value=False, default=True, help=text)


job = click.argument("job", type=FOLDER)
force = click.option("--force", is_flag=True, help="Replace existing results.")
seed = click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of all random choices.")
threads = click.option("--threads", type=click.IntRange(1, 1024), help="[default: the CPUs this process may use]")
solver = click.option(
    "--solver", type=click.Choice(["grid", "cg"]), default="grid", show_default=True,
    help="grid: a small system per Fourier voxel. cg: the paper's exact equations, much slower.",
)  # fmt: skip
prior = switch("prior", "Plain least squares: no prior and no filter.")
stopping = together(
    click.option(
        "--iterations", type=click.IntRange(1), default=50, show_default=True, help="Most steps of cg and lstsq."
    ),
    click.option("--tolerance", type=POSITIVE, help="Their relative residual. [default: 1e-5; lstsq 1e-3]"),
)
resources = together(
    threads,
    click.option("--max-memory", type=_Size(), help="Per process, such as 4G. [default: 80% of what is allowed]"),
    click.option("--scratch", type=FOLDER, help="For cached images that exceed the memory. [default: the job]"),
)
stage = together(
    seed, force, click.option("--from", "origin", type=FOLDER, help="Take the earlier stages from this job."), resources
)
