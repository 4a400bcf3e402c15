"""The selection file that the report's lasso saves: some outlines, each on two axes of one result."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime.errors import InputError

_ONE_OUTLINE = 1  # the version that has the keys of a part at its top
_SEVERAL_OUTLINES = 2
_LARGEST_BYTES = 1 << 22  # an outline drawn by hand takes a few kilobytes; this keeps a stack from being read whole
_FARTHEST = float(np.finfo(np.float32).max)  # the page draws in single precision
_REMEDY = "Draw a lasso in the job's report.html, and save it from there."


@dataclass(frozen=True)
class Part:
    axes: tuple[str, str]  # across and up, such as "coordinate 1"
    outline: NDArray  # (corners, 2); the last corner joins the first


@dataclass(frozen=True)
class Lasso:
    """It holds the particles that are inside any of its parts."""

    result: str  # the token of the laplacian stage that it was drawn on
    parts: list[Part]


def read_lasso(path: Path) -> Lasso:
    content = _read_object(path)
    version = content["specvols_selection"]
    if version not in (_ONE_OUTLINE, _SEVERAL_OUTLINES):
        raise InputError(f"{path} is a selection file of another version than this release reads. {_REMEDY}")
    result = content.get("result")
    if not isinstance(result, str):
        raise InputError(f"{path} does not say which result it was drawn on. {_REMEDY}")
    if version == _ONE_OUTLINE:
        return Lasso(result, [_part(content, str(path))])
    parts = content.get("parts")
    if not (isinstance(parts, list) and parts and all(isinstance(part, dict) for part in parts)):
        raise InputError(f"{path} has no list of parts. {_REMEDY}")
    return Lasso(result, [_part(part, f"{path}, part {number}") for number, part in enumerate(parts, 1)])


def _part(content: dict, where: str) -> Part:
    axes = content.get("axes")
    outline = content.get("outline")
    if not (isinstance(axes, list) and len(axes) == 2 and all(isinstance(name, str) for name in axes)):
        raise InputError(f"{where} does not name two axes. {_REMEDY}")
    if not isinstance(outline, list) or len(outline) < 3:
        raise InputError(f"{where} has no outline of three corners or more. {_REMEDY}")
    for number, corner in enumerate(outline, 1):
        if not (isinstance(corner, list) and len(corner) == 2 and all(map(_is_finite_number, corner))):
            raise InputError(f"{where}: corner {number} of the outline is not two finite numbers. {_REMEDY}")
    return Part((axes[0], axes[1]), np.array(outline))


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
