"""The part of the page that goes into a paper: what `deposit` last found."""

from specvols_cli.report import markup
from specvols_cli.report.result import Result


def paper(result: Result) -> str:
    deposit = result.deposit
    if deposit is None:
        return ""
    heading, *rows = deposit.table
    parts = [markup.table(heading, rows)]
    if deposit.movements:
        movements = [
            [str(move.part), f"{move.first} to {move.second}", f"{move.degrees:.1f}°", f"{move.angstroms:.1f} Å"]
            for move in deposit.movements
        ]
        parts.append(markup.table(["Part", "States", "Turns by", "Its centre moves by"], movements))
    parts += [markup.paragraph(warning, "warning") for warning in deposit.warnings]
    return markup.section("For a paper", *parts, markup.paragraph(deposit.methods))
