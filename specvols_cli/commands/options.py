"""Click options made from the pipeline's typed ones, and the value types of the command line."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from specvols_cli.pipeline.options import kinds
from specvols_cli.pipeline.options.base import Force, Option, Options, Threads, all_options
from specvols_cli.runtime import context, ranks
from specvols_cli.runtime.errors import foreseen

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FOLDER = click.Path(file_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)


def _plain_type(kind: kinds.Kind) -> click.ParamType:
    """What turns a word into a value of this kind, and completes it in the shell."""
    if isinstance(kind, kinds.Choice):
        return click.Choice(kind.names)
    if isinstance(kind, kinds.File):
        return click.Path(readable=False, path_type=Path)
    types: dict[type, click.ParamType] = {
        kinds.Count: click.INT,
        kinds.Amount: click.FLOAT,
        kinds.Folder: FOLDER,
        kinds.FileName: NEW_FILE,
    }
    return types.get(type(kind), click.STRING)


class Checked(click.ParamType):
    """A value of one of the pipeline's kinds."""

    def __init__(self, kind: kinds.Kind) -> None:
        self.kind = kind
        self.plain = _plain_type(kind)
        self.name = "file" if isinstance(kind, kinds.File) else self.plain.name

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str | None:
        return self.plain.get_metavar(param, ctx)

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list:
        return self.plain.shell_complete(ctx, param, incomplete)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        value = self.plain.convert(value, param, ctx)
        try:
            if not (ctx and ctx.resilient_parsing):
                self.kind.check(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)
        return value


FILE = Checked(kinds.File())


def _click_option(known: Option) -> Decorator:
    """It gives None unless it is on the command line: the defaults are the pipeline's."""
    about = known.about
    default = about.automatic or (known.default if not isinstance(about.kind, kinds.Flag) else None)
    notes = "; ".join(filter(None, ["" if default is None else f"default: {default}", about.kind.span]))
    settings: dict[str, Any] = {"default": None, "help": about.help + (f" [{notes}]" if notes else "")}
    if not isinstance(about.kind, kinds.Flag):
        flags = filter(None, [about.short, known.flag(), known.name])
        word_types = about.kind.words or Checked(about.kind)
        return click.option(*flags, type=word_types, metavar=about.metavar, multiple=about.repeated, **settings)
    if known.default is None:
        return click.option(f"{known.flag(True)}/{known.flag(False)}", known.name, **settings)
    return click.option(known.flag(), known.name, is_flag=True, flag_value=not known.default, **settings)


def taking(options: Iterable[Option]) -> Decorator:
    """Add these of the pipeline's options to a command."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for known in reversed(list(options)):
            function = _click_option(known)(function)
        return function

    return decorate


def of(*classes: type[Options]) -> Decorator:
    return taking(all_options(classes).values())


job = click.argument("job", type=FOLDER)
particles = click.argument("particles", type=FILE)
new_job = click.option("-o", "--output", "job", required=True, type=FOLDER, metavar="JOB", help="The job folder.")
force = click.option("--force", is_flag=True, help=Force.listed()[0].about.help)
threads = of(Threads)


@contextmanager
def one_process(thread_count: int | None = None) -> Iterator[None]:
    """The run of a command that has no form for several ranks."""
    ranks.refuse_copies()
    with foreseen(), context.running(thread_count):
        yield
