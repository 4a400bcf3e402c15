"""The mean map, with each image's noise and contrast, and the junk."""

from specvols_cli import aliases

__getattr__ = aliases.offering("estimate_mean", f"{__name__}.estimate")
