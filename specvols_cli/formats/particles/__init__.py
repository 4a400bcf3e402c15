"""Particle files of any kind, and their stacks."""

from specvols_cli import aliases

__getattr__ = aliases.offering("read_particles", f"{__name__}.reader")
