"""`specvols info`"""

import json
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline.options.inputs import Reading

_INDENT = 24


@click.command("info")
@click.argument("path", metavar="PARTICLES_OR_JOB", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@options.of(Reading)
def command(path: Path, as_json: bool, **given: Any) -> None:
    """Describe a particle file or a job, without computing anything.

    \b
    Example:
      specvols info data/particles.star --json
    """
    from specvols_cli.pipeline.tools.info import describe

    facts = describe(path, Reading.among(given))
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    for key, value in facts.items():
        click.echo(f"{key.replace('_', ' '):{_INDENT - 1}} {_as_text(key, value) or 'none'}")


def _as_text(key: str, value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{name} {state}" for name, state in value.items()]
    items = value if isinstance(value, list) else [value]
    separator = "\n" + " " * _INDENT if key == "warnings" else ", "
    return separator.join("unknown" if item is None else str(item) for item in items)
