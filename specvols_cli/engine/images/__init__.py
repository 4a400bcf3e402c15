"""Images as weighted samples, their noise, and the passes over them."""

from specvols_cli import aliases

__getattr__ = aliases.offering("Images", f"{__name__}.stream")
