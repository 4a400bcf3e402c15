"""A map for every cryo-EM particle, by Laplacian spectral volumes."""

from specvols_cli import aliases

__version__ = "1.0.0"

aliases.install()
