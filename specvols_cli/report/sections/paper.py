"""The part of the page that goes into a paper: what `deposit` last found and wrote."""

import re
import shlex
from itertools import pairwise

from specvols_cli.formats.jobs import deposits
from specvols_cli.formats.jobs.deposits import Movement
from specvols_cli.report import markup
from specvols_cli.report.older import in_todays_words
from specvols_cli.report.result import Result
from specvols_cli.runtime import words

# By the end of a name, after the state's number.
_FILES = {
    "_sharp.mrc": "the sharpened map",
    "_half1.mrc": "the first half-map, unfiltered",
    "_half2.mrc": "the second half-map",
    "_mask.mrc": "the mask of its FSC",
    "_fsc.xml": "the FSC, for the EMDB",
    "_fsc.pdf": "the figure: FSC, FSC by direction, and Guinier plot",
    "_locres.mrc": "the local resolution, in Å",
    "_locres_filtered.mrc": "the map, filtered by that",
    "_particles.star": "its particles",
    "_particles.cs": "its particles, for cryoSPARC",
    ".pdb": "the atomic model",
    ".cif": "the atomic model",
    "processing.csv": "the table above",
    "movements.csv": "how the parts move between the states",
    "methods.txt": "the paragraph below",
    "deposit.cxc": "opens the maps in ChimeraX",
}


def _files(result: Result) -> str:
    record = result.job.recorded(deposits.STAGE)
    assert record
    written = {re.sub(r"^state_\d+", "", file) for file in record.files}
    rows = [[f"state_NNN{end}" if end[0] in "_." else end, what] for end, what in _FILES.items() if end in written]
    folder = dict(pairwise(shlex.split(record.command))).get("-o", "its folder")
    return markup.paragraph(f"Written to {folder}:") + markup.table(["File", "What it is"], rows)


def _movements(movements: list[Movement], field_of_view: float) -> str:
    def row(move: Movement) -> list[str]:
        place = words.vector(value - field_of_view / 2 for value in move.centre)
        part = f"{move.part}: {move.share:.0%} of the mass, at {place} Å"
        return [part, f"{move.first} to {move.second}", f"{move.degrees:.1f}°", f"{move.angstroms:.1f} Å"]

    heading = ["Part, against the stillest", "States", "Turns by", "Its centre moves by"]
    return markup.table(heading, map(row, movements), stacked=True)


def paper(result: Result) -> str:
    deposit = result.deposit
    if deposit is None:
        return ""
    heading, *rows = deposit.table
    parts = [markup.paragraph(in_todays_words(warning), "warning") for warning in deposit.warnings]
    parts.append(markup.side_by_side(heading, rows))
    parts.append(markup.paragraph("An empty cell is for you to fill in: the particle file does not say it.", "note"))
    if deposit.movements:
        parts.append(_movements(deposit.movements, result.mean.field_of_view))
    parts += [_files(result), markup.paragraph(deposit.methods, "methods")]
    return markup.section("For a paper", *parts, name="paper")
