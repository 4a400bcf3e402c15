"""`python -m specvols_cli` is the `specvols` command."""

from specvols_cli.commands.main import main

main()
