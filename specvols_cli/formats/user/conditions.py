"""The particles' conditions, from a column of their file or from a table of patterns."""

import csv
import difflib
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import opening
from specvols_cli.formats.particles import columns
from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.formats.particles.stacks import first_appearance
from specvols_cli.imaging.conditions import MOST_CONDITIONS, Conditions
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import InputError

_SEPARATORS = "\t;, "  # the first that a line holds parts its cells
_HEADING = re.compile(r"_?(rln)?(pattern|micrograph|tomo|name)s?[a-z_ ]*", re.IGNORECASE)
_EXAMPLE = "Give a pattern and a condition on each line, such as: *grid2_* treated"


@dataclass(frozen=True)
class _Rule:
    pattern: str
    condition: str
    line: int


def read_conditions(choice: str, particles: Particles) -> tuple[Conditions, list[str]]:
    """The conditions, and any doubts. `choice` names a column, or else a table of patterns."""
    if label := columns.spelling(particles, choice):
        conditions = _of_column(particles, label)
        warnings: list[str] = []
        source = f"{label} of {particles.path}"
    elif opening.is_file(Path(choice)):
        conditions, warnings = _of_patterns(particles, Path(choice))
        source = choice
    else:
        known = columns.column_names(particles)
        similar = difflib.get_close_matches(choice, known, 1, cutoff=0.8)
        advice = f"Did you mean {similar[0]}?" if similar else f"Its columns are {', '.join(known)}."
        raise InputError(f"--conditions {choice} is neither a file nor a column of {particles.path}. {advice}")
    return conditions, warnings + check(conditions, particles, source)


def check(conditions: Conditions, particles: Particles, source: str) -> list[str]:
    """Refuse what cannot be samples, and warn of those that are too small to tell much."""
    names = conditions.names
    if len(names) < 2:
        raise InputError(
            f"{source} puts every particle in one condition, {names[0]}. Give --conditions something that differs "
            "between the samples, or leave it out."
        )
    if len(names) > MOST_CONDITIONS:
        raise InputError(
            f"{source} gives {len(names):,} conditions, past the limit of {MOST_CONDITIONS}. To group micrographs "
            "or tomograms into samples, give --conditions a table of patterns on their names."
        )
    a = particles.acquisition
    originals = np.unique(a.image, return_index=True)[1]
    of_image = conditions.of_particle[originals]
    for row in np.flatnonzero(conditions.of_particle != of_image[a.image])[:1]:
        raise InputError(
            f"{particles.stacks.where(a.first[row])} shows the same image as particle {originals[a.image[row]] + 1}, "
            f"but {source} puts it in another condition. Give each image one condition."
        )
    counts = np.bincount(of_image)
    few = [f"{name} ({count})" for name, count in zip(names, counts, strict=True) if count < limits.FEWEST_PARTICLES]
    return [f"These conditions have too few particles to be compared well: {', '.join(few)}."] if few else []


def _natural_order(name: str) -> list[tuple[float, str]]:
    """Numbers by their value, so that 5min comes before 10min."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", name)
    return [(float(part) if place % 2 else 0.0, part) for place, part in enumerate(parts)]


def _of_column(particles: Particles, label: str) -> Conditions:
    texts = columns.column(particles, label).tolist()
    names = sorted(set(texts), key=_natural_order)
    return _numbered(names, texts)


def _numbered(names: list[str], texts: list[str]) -> Conditions:
    number = {name: index for index, name in enumerate(names)}
    return Conditions(names, np.array([number[text] for text in texts], np.int64))


def _of_patterns(particles: Particles, path: Path) -> tuple[Conditions, list[str]]:
    """Conditions come in the table's order."""
    rules = _read_rules(path)
    kind, texts = _matched_names(particles)
    names, name_of_particle = first_appearance(texts)
    matches = _matches(rules, names)
    for index, name in enumerate(names):
        if not matches[index]:
            raise InputError(
                f"{path} has no pattern for the {kind} {name} ({matches.count([]):,} of {len(names):,} have none). "
                "Add one. A pattern must match the whole name, with or without its folders, and * is any text."
            )
        first = matches[index][0]
        if other := next((rule for rule in matches[index] if rule.condition != first.condition), None):
            raise InputError(
                f"{path}, lines {first.line} and {other.line} put the {kind} {name} in both {first.condition} and "
                f"{other.condition}. Make the patterns narrower."
            )
    used = {rule for matching in matches for rule in matching}
    idle = [rule for rule in rules if rule not in used]
    if idle and idle[0] is rules[0] and _HEADING.fullmatch(idle[0].pattern):
        del idle[0]
    warnings = []
    if idle:
        others = f", nor do {len(idle) - 1:,} later ones" if len(idle) > 1 else ""
        warnings.append(f"{path}, line {idle[0].line}: the pattern {idle[0].pattern} matches no {kind}{others}.")
    in_order = list(dict.fromkeys(rule.condition for rule in rules if rule in used))
    of_name = _numbered(in_order, [matching[0].condition for matching in matches])
    return of_name.take(name_of_particle), warnings


def _matched_names(particles: Particles) -> tuple[str, NDArray | list[str]]:
    """What the patterns are matched with, and each particle's name of that kind."""
    if particles.tilts:
        return "tomogram", columns.column(particles, columns.TOMOGRAM)
    if label := columns.spelling(particles, columns.MICROGRAPH):
        return "micrograph", columns.column(particles, label)
    return "stack", np.array(particles.stacks.names, object)[particles.stacks.stack]


def _matches(rules: list[_Rule], names: list[str]) -> list[list[_Rule]]:
    """Each name's rules. A table may list thousands of plain names, so those are looked up."""
    wild = [rule for rule in rules if re.search(r"[*?[]", rule.pattern)]
    plain: dict[str, list[_Rule]] = {}
    for rule in rules:
        plain.setdefault(rule.pattern, []).append(rule)
    matches = []
    for name in names:
        file_name = re.split(r"[/\\]", name)[-1]
        forms = {name, file_name, file_name.rsplit(".", 1)[0]}
        matching = {rule for form in forms for rule in plain.get(form, [])}
        matching |= {rule for rule in wild for form in forms if fnmatchcase(form, rule.pattern)}
        matches.append(sorted(matching, key=lambda rule: rule.line))
    return matches


def _read_rules(path: Path) -> list[_Rule]:
    rules = []
    for number, written in enumerate(opening.read_lines(path), 1):
        line = written.strip()
        if not line.strip(_SEPARATORS) or line.startswith("#"):
            continue
        cells = _cells(line)
        if len(cells) != 2:
            raise InputError(f"{path}, line {number} does not have two cells. {_EXAMPLE}")
        rules.append(_Rule(pattern=cells[0], condition=cells[1], line=number))
    if not rules:
        raise InputError(f"{path} is empty. {_EXAMPLE}")
    return rules


def _cells(line: str) -> list[str]:
    unquoted = re.sub(r'"[^"]*"', "", line)
    separator = next((mark for mark in _SEPARATORS if mark in unquoted), " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    cells = [cell.strip() for cell in cells if cell.strip()]
    if separator == " " and len(cells) > 2:  # a condition's name may hold spaces
        return [cells[0], " ".join(cells[1:])]
    return cells
