"""What the EMDB takes beside a map."""

from pathlib import Path
from xml.etree import ElementTree

from numpy.typing import NDArray

from specvols_cli.formats.io import atomic


def write_fsc(path: Path, fsc: NDArray, field_of_view: float, title: str) -> None:
    """A curve with a value for each shell, as XML."""
    root = ElementTree.Element("fsc", title=title, xaxis="Resolution (A-1)", yaxis="Correlation Coefficient")
    for shell, value in enumerate(fsc):
        coordinate = ElementTree.SubElement(root, "coordinate")
        ElementTree.SubElement(coordinate, "x").text = f"{shell / field_of_view:.6f}"
        ElementTree.SubElement(coordinate, "y").text = f"{value:.6f}"
    ElementTree.indent(root)
    atomic.write_text(path, ElementTree.tostring(root, "unicode") + "\n")
