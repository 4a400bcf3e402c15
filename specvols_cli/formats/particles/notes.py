"""What a particle file of ours says, in comments that other programs skip, so that it is read as its source was."""

import os
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote, unquote

STACKS = "stacks"
TOMOGRAMS = "tomograms"
OPTIMISATION_SET = "optimisation set"
TILT_SERIES = "tilt series"
_SEPARATOR = ":"


def final_path(path: Path) -> Path:
    """Where a file will be, from the root: a stage's files move up from their hidden folder when all are done."""
    path = Path(os.path.abspath(path))
    return path.parent.parent / path.name if path.parent.name.startswith(".partial-") else path


def ways_to(targets: Iterable[Path], listing: Path) -> str:
    """The ways from a particle file to other paths, escaped as in a URL, since a name may hold any character."""
    folder = final_path(listing).parent.resolve()
    ways = (os.path.relpath(target.resolve(), folder) for target in targets)
    return _SEPARATOR.join(quote(way, errors="surrogateescape") for way in ways)


def noted_paths(listing: Path, note: str) -> list[Path]:
    """The paths of `ways_to` that exist. Earlier releases wrote them without escapes."""
    parts = note.split(_SEPARATOR)
    ways = [*(unquote(part, errors="surrogateescape") for part in parts), *parts, note]
    folder = final_path(listing.resolve()).parent
    paths = (Path(os.path.normpath(folder / way)) for way in ways if way)
    return [path for path in dict.fromkeys(paths) if os.path.exists(path)]


def stacks_note(roots: Iterable[Path], listing: Path) -> str:
    """The ways to the folders from which the stacks' names start; empty if the file lies within them."""
    roots = [root.resolve() for root in roots]
    folder = final_path(listing).parent.resolve()
    return "" if all(folder.is_relative_to(root) for root in roots) else ways_to(roots, listing)
