"""Typed, frozen options. A field's default, range and help stand once, and serve the library and the commands."""

import difflib
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from specvols_cli.pipeline.options.kinds import Count, Flag, Folder, Kind, Size
from specvols_cli.runtime.errors import UsageError


@dataclass(frozen=True)
class About:
    """All that is known of an option but its name and default."""

    kind: Kind
    help: str
    short: str = ""  # a further flag of one letter
    flag: str = ""  # if it is not the name with dashes
    metavar: str | None = None
    automatic: str = ""  # what the default, None, stands for
    replaces: tuple[str, ...] = ()  # stages whose results this file stands in for
    recorded: bool = True  # false if it cannot change a result, or enters the particles' fingerprint
    repeated: bool = False  # whether it may be given several times; its value is then a tuple


def option(default: Any, kind: Kind, help: str, **details: Any) -> Any:
    """A field of an `Options` class. A `Flag` that is on by default gives --no-NAME, which `help` describes."""
    return field(default=default, metadata={"about": About(kind, help, **details)})


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    about: About

    def flag(self, value: Any = None) -> str:
        """Its spelling on the command line; for a switch, the one that gives `value` or overturns the default."""
        dashed = self.name.replace("_", "-")
        switched_off = isinstance(self.about.kind, Flag) and (self.default is True or value is False)
        return self.about.flag or (f"--no-{dashed}" if switched_off else f"--{dashed}")


def checked(what: str, kind: Kind, value: Any) -> Any:
    try:
        return kind.check(value)
    except ValueError as error:
        raise UsageError(f"Invalid value for {what}: {error}.") from error


@dataclass(frozen=True)
class Options:
    """Every instance is valid. Subclasses extend `__post_init__` with the rules between their fields."""

    def __post_init__(self) -> None:
        for known in self.listed():
            value = getattr(self, known.name)
            if known.about.repeated and value is not None:
                kind = known.about.kind
                values = tuple(checked(known.flag(), kind, one) for one in kind.several(value))
                object.__setattr__(self, known.name, values or None)
            elif value is not None or known.default is not None:
                object.__setattr__(self, known.name, checked(known.flag(), known.about.kind, value))

    @classmethod
    def listed(cls) -> list[Option]:
        """Its options, the class's own before those that it inherits."""
        own_first = sorted(fields(cls), key=lambda known: known.name not in vars(cls))
        return [Option(known.name, known.default, known.metadata["about"]) for known in own_first]

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """From those of the given values that it knows. None is the same as not given."""
        return cls(**{known.name: given[known.name] for known in fields(cls) if given.get(known.name) is not None})

    @classmethod
    def exactly(cls, given: Mapping[str, Any]) -> Self:
        """Like `among`, but a name that it does not know is an error."""
        refuse_unknown(given, all_options([cls]))
        return cls.among(given)

    def settled(self, planar: bool) -> Self:
        """With the defaults filled in that depend only on whether the input is a plain stack."""
        return self


def all_options(classes: Iterable[type[Options]]) -> dict[str, Option]:
    return {known.name: known for options in classes for known in options.listed()}


def refuse_unknown(given: Iterable[str], known: Mapping[str, Option]) -> None:
    for name in given:
        if name not in known:
            similar = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {similar[0]}?" if similar else f"There are: {', '.join(known)}."
            raise UsageError(f"No such option: {name}. {advice}")


def command_line(words: Iterable[object], given: Mapping[str, Any], known: Mapping[str, Option]) -> str:
    """The shell command that does the same as a call with these options."""
    line = ["specvols", *map(str, words)]
    for name, value in given.items():
        kind = known[name].about.kind
        if value is None or (isinstance(kind, Flag) and value == known[name].default):
            continue
        if isinstance(kind, Flag):
            line.append(known[name].flag(bool(value)))
        elif isinstance(kind, Size):
            line += [known[name].flag(), value if isinstance(value, str) else f"{value // 1024}K"]
        else:
            for one in kind.several(value) if known[name].about.repeated else [value]:
                line += [known[name].about.short or known[name].flag(), str(kind.check(one))]
    return shlex.join(line)


@dataclass(frozen=True)
class Threads(Options):
    threads: int | None = option(None, Count(1, 1024), "Threads.", automatic="the CPUs this process may use")


@dataclass(frozen=True)
class Resources(Threads):
    max_memory: int | None = option(
        None, Size(), "Per process, such as 4G.", metavar="SIZE", automatic="80% of what is allowed"
    )
    scratch: Path | None = option(None, Folder(), "For cached images that exceed the memory.", automatic="the job")


@dataclass(frozen=True)
class Seed(Options):
    seed: int = option(0, Count(0), "Seed of all random choices.")


@dataclass(frozen=True)
class Force(Options):
    force: bool = option(False, Flag(), "Replace existing results.")


@dataclass(frozen=True)
class Common(Resources, Force, Seed):
    """What every stage takes."""

    origin: Path | None = option(None, Folder(), "Take the earlier stages from this job.", flag="--from")
