"""The kinds of entry in a stage's result. An entry is declared once, and that serves both reading and writing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from numpy.typing import NDArray

from specvols_cli.formats.jobs.record import Record

if TYPE_CHECKING:
    from specvols_cli.formats.jobs.folder import JobFolder

T = TypeVar("T")
_REQUIRED: Any = object()


@dataclass
class Contents:
    """What a stage stores. A map may be given as the function that makes it, so that few are held at once."""

    arrays: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    maps: dict[str, NDArray | Callable[[], NDArray]] = field(default_factory=dict)

    def __or__(self, other: "Contents") -> "Contents":
        return Contents(self.arrays | other.arrays, self.summary | other.summary, self.maps | other.maps)


class Entry(Generic[T]):
    """An attribute of a result. It is read from the files at each use, so keep it in a variable."""

    key = ""  # the attribute's name, unless another is given

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = self.key or name

    def __get__(self, result: "StageResult", owner: type | None = None) -> T:
        return self.read(result.record)

    def read(self, record: Record) -> T:
        raise NotImplementedError

    def store(self, value: T, contents: Contents) -> None:
        raise NotImplementedError


class Array(Entry[NDArray]):
    """An array of the NPZ file."""

    def read(self, record: Record) -> NDArray:
        return record[self.key]

    def store(self, value: NDArray, contents: Contents) -> None:
        contents.arrays[self.key] = value


class Fact(Entry[T]):
    """A value of the summary. `default` stands in where the stage, or its format, has none."""

    def __init__(self, key: str = "", default: T = _REQUIRED) -> None:
        self.key = key
        self.default = default

    def read(self, record: Record) -> T:
        if self.default is _REQUIRED:
            return record.summary[self.key]
        return record.summary.get(self.key, self.default)

    def store(self, value: T, contents: Contents) -> None:
        contents.summary[self.key] = value


class Map(Entry[NDArray]):
    """An MRC file."""

    def __init__(self, file: str) -> None:
        self.file = file

    def read(self, record: Record) -> NDArray:
        return record.maps(self.file)[0]

    def store(self, value: NDArray, contents: Contents) -> None:
        contents.maps[self.file] = value


class MapSeries(Entry[NDArray]):
    """Numbered MRC files, stacked."""

    def __init__(self, prefix: str, first: int, digits: int = 3) -> None:
        self.prefix = prefix
        self.first = first
        self.digits = digits

    def read(self, record: Record) -> NDArray:
        return record.maps(self.prefix)

    def store(self, value: NDArray, contents: Contents) -> None:
        for number, volume in enumerate(value, self.first):
            contents.maps[f"{self.prefix}{number:0{self.digits}d}.mrc"] = volume


@dataclass(frozen=True)
class StageResult:
    """A finished stage, of any released format."""

    record: Record
    stage: ClassVar[str]

    @classmethod
    def of(cls, job: "JobFolder") -> Self:
        """The job's result, or an error that says which command to run."""
        return cls(job.require(cls.stage))

    @classmethod
    def if_done(cls, job: "JobFolder") -> Self | None:
        """The job's result, if it is finished and up to date."""
        record = job.get(cls.stage)
        return cls(record) if record else None

    @classmethod
    def contents(cls, **values: Any) -> Contents:
        """What must be stored for these attributes to have these values."""
        contents = Contents()
        for name, value in values.items():
            vars(cls)[name].store(value, contents)
        return contents

    @property
    def token(self) -> str:
        """New every time the stage is computed."""
        return self.record.token
