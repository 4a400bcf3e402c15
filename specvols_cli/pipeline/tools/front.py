"""The library's functions that use a finished job. They stand apart from the stages', which load slowly."""

from collections.abc import Callable
from typing import TypeVar, Unpack

from specvols_cli.pipeline.job import Job, open_for_reading
from specvols_cli.pipeline.options.base import checked
from specvols_cli.pipeline.options.keywords import Location, MovieKeywords, ReconstructKeywords, SelectKeywords
from specvols_cli.pipeline.options.kinds import FileName, Folder
from specvols_cli.pipeline.options.tools import MovieOptions, ReconstructOptions, SelectOptions
from specvols_cli.pipeline.tools.movie import Movie, make_movie
from specvols_cli.pipeline.tools.reconstruct import Reconstruction, write_maps
from specvols_cli.pipeline.tools.select import Selection, write_subset
from specvols_cli.runtime import context, ranks, threads
from specvols_cli.runtime.errors import foreseen

T = TypeVar("T")


def _using(job: Location, thread_count: int | None, work: Callable[[Job], T]) -> T:
    """Under MPI the first rank does the work, and every rank gets its result."""
    ranks.join()
    with foreseen(), context.running(thread_count), threads.single_threaded_blas():
        return ranks.on_first(lambda: work(open_for_reading(job)))


def reconstruct(job: Location, output: Location, **options: Unpack[ReconstructKeywords]) -> Reconstruction:
    """Write the maps of particles, points or states into the folder `output`, as `specvols reconstruct` does."""
    chosen = ReconstructOptions.exactly(options)
    folder = checked("the output", Folder(), output)
    return _using(job, chosen.threads, lambda opened: write_maps(opened, folder, chosen))


def movie(job: Location, output: Location, **options: Unpack[MovieKeywords]) -> Movie:
    """Write maps along the motion into the folder `output`, as `specvols movie` does."""
    chosen = MovieOptions.exactly(options)
    folder = checked("the output", Folder(), output)
    return _using(job, chosen.threads, lambda opened: make_movie(opened, folder, chosen))


def select(job: Location, output: Location, **options: Unpack[SelectKeywords]) -> Selection:
    """Write the particles that meet every condition to the file `output`, as `specvols select` does."""
    chosen = SelectOptions.exactly(options)
    file = checked("the output", FileName(), output)
    return _using(job, None, lambda opened: write_subset(opened, file, chosen))
