"""The live part of the page: its controls and styles, its scripts, and the data that they draw."""

from specvols_cli.report.explorer.extras import Extras
from specvols_cli.report.explorer.section import SCRIPTS, explorer

__all__ = ["SCRIPTS", "Extras", "explorer"]
