"""A stage's spare copies of its exports: the tables, scripts and plots that no command reads again.

Users move these to where they need them. Computing the stage again to bring one back would outdate all later stages.
"""

import shutil
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

from specvols_cli.formats.io.atomic import atomic_path
from specvols_cli.formats.jobs.record import Record, is_export

_FASTEST = 1  # of zlib's levels


def archive_name(stage: str) -> str:
    return f".exports-{stage}.zip"


def keep(folder: Path, stage: str, token: str, files: Iterable[str]) -> None:
    """Archive the exports among these files of the folder, for the result with this token."""
    exports = [file for file in files if is_export(file) and (folder / file).exists()]
    if not exports:
        return
    with (
        atomic_path(folder / archive_name(stage)) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=_FASTEST, strict_timestamps=False) as archive,
    ):
        archive.comment = token.encode()
        for file in exports:
            archive.write(folder / file, file)


def restore(stage: Record, file: str, target: Path) -> bool:
    """Write an export as the stage wrote it. False if there is no whole copy, as in a job of format 1 or 2."""
    try:
        with zipfile.ZipFile(stage.path.with_name(archive_name(stage.name))) as archive:
            if archive.comment != stage.token.encode():
                return False
            with archive.open(file) as kept, atomic_path(target) as partial, partial.open("wb") as copy:
                shutil.copyfileobj(kept, copy)
    except (OSError, KeyError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return False
    return True
