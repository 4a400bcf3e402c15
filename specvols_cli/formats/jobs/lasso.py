"""The selection file that the report's lasso saves: an outline on two axes of one result."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime.errors import InputError

VERSION = 1
_LARGEST_BYTES = 1 << 22  # an outline drawn by hand takes a few kilobytes; this keeps a stack from being read whole
_FARTHEST = float(np.finfo(np.float32).max)  # the page draws in single precision
_REMEDY = "Draw a lasso in the job's report.html, and save it from there."


@dataclass(frozen=True)
class Lasso:
    result: str  # the token of the laplacian stage that it was drawn on
    axes: tuple[str, str]  # across and up, such as "coordinate 1"
    outline: NDArray  # (corners, 2); the last corner joins the first


def read_lasso(path: Path) -> Lasso:
    content = _read_object(path)
    if content["specvols_selection"] != VERSION:
        raise InputError(f"{path} is a selection file of another version than this release reads. {_REMEDY}")
    result, axes, outline = content.get("result"), content.get("axes"), content.get("outline")
    if not isinstance(result, str):
        raise InputError(f"{path} does not say which result it was drawn on. {_REMEDY}")
    if not (isinstance(axes, list) and len(axes) == 2 and all(isinstance(name, str) for name in axes)):
        raise InputError(f"{path} does not name two axes. {_REMEDY}")
    if not isinstance(outline, list) or len(outline) < 3:
        raise InputError(f"{path} has no outline of three corners or more. {_REMEDY}")
    for number, corner in enumerate(outline, 1):
        if not (isinstance(corner, list) and len(corner) == 2 and all(map(_is_finite_number, corner))):
            raise InputError(f"{path}: corner {number} of the outline is not two finite numbers. {_REMEDY}")
    return Lasso(result, (axes[0], axes[1]), np.array(outline))


def _is_finite_number(value: object) -> bool:
    return isinstance(value, float) and abs(value) <= _FARTHEST


def _read_object(path: Path) -> dict:
    try:
        with path.open("rb") as file:
            content = json.loads(file.read(_LARGEST_BYTES), parse_int=float)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Give the file that the report saved.") from error
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or "specvols_selection" not in content:
        raise InputError(f"{path} is not a selection file, or is damaged. {_REMEDY}")
    return content
