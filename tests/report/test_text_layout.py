"""The page's text, tables and charts in real browsers: on a desktop, on a phone and in print."""

import base64
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from browser_support import DESKTOP, PHONE
from report_support import TWO_SUBUNITS, result_of, saying

from specvols_cli.report import charts, markup, page
from specvols_cli.report.charts import Axis, Chart
from specvols_cli.report.result import Result

pytestmark = pytest.mark.slow

NAMES = ["<b>apo", "a_very_long_name_of_a_sample_that_has_no_space_to_break_at"]
FAULTS = """
const faults = [];
const boxOf = (element) => element.getBoundingClientRect();
document.querySelectorAll("details").forEach((details) => details.open = true);
if (document.documentElement.scrollWidth > arguments[0]) faults.push("the page is too wide");
for (const drawing of document.querySelectorAll("svg.chart, svg.portrait")) {
  const frame = boxOf(drawing);
  const labels = [...drawing.querySelectorAll("text")];
  labels.forEach((label, index) => {
    const box = boxOf(label);
    const inside = box.left > frame.left - 1 && box.right < frame.right + 1
      && box.top > frame.top - 1 && box.bottom < frame.bottom + 1;
    if (!inside) faults.push(`clipped: ${label.textContent}`);
    if (Math.min(box.width, box.height) < 9 && label.textContent.length > 2) faults.push(`tiny: ${label.textContent}`);
    for (const other of labels.slice(0, index)) {
      const second = boxOf(other);
      if (box.left < second.right && second.left < box.right && box.top < second.bottom && second.top < box.bottom) {
        faults.push(`${label.textContent} covers ${other.textContent}`);
      }
    }
  });
}
for (const cell of document.querySelectorAll("td, th:first-child, table:not(.tables *) th, dd")) {
  for (const word of cell.textContent.matchAll(/(?<!\\S)[A-Za-z]{2,12}(?!\\S)/g)) {
    const range = new Range();
    range.setStart(cell.firstChild, word.index);
    range.setEnd(cell.firstChild, word.index + word[0].length);
    if ([...range.getClientRects()].filter((line) => line.width > 1).length > 1) faults.push(`broken: ${word[0]}`);
  }
}
return faults;
"""


def awkward_charts():
    """With the longest labels that numbers can have, and with the most bars."""
    axes = [Axis.around("far from 0", [-1.2345e7, -1.2344e7]), Axis.around("tiny", [-3e-9, 4e-9]), Axis.around("", [2])]
    drawn = [Chart(axis, axis) for axis in axes] + [charts.shares("state", 1, {"one": np.full((999, 3), 0.001)})]
    return markup.grid(chart.figure("") for chart in drawn)


@pytest.fixture(scope="module")
def crowded(hinged, tmp_path_factory):
    """A page with every section, and with names and numbers that are hard to fit."""
    result = result_of(hinged / "job")
    comparison = replace(result.landscape.comparison, names=np.array(NAMES))
    result = replace(
        result,
        mean=saying(result.mean, conditions=NAMES),
        landscape=replace(result.landscape, comparison=comparison, subunits=TWO_SUBUNITS),
        deposit=replace(result.deposit, table=[[*row, *row[1:] * 4] for row in result.deposit.table]),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Result, "of", lambda model, acquisition: result)
        text = page.render(result, None, commands=[f"specvols run {NAMES[1] * 3}"])
    file = tmp_path_factory.mktemp("crowded") / "report.html"
    file.write_text(text.replace('<section id="methods">', f'{awkward_charts()}<section id="methods">'))
    return file


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_the_motion_is_on_the_first_screen_and_nothing_is_clipped_covered_or_broken(tab, crowded, size):
    tab.visit(crowded, size)
    for first in ("#moves .views", "#moves li"):
        assert tab.run(f"return document.querySelector('{first}').getBoundingClientRect().bottom") < size[1]
    assert "turns by" in tab.text("moves") and NAMES[0] in tab.text("conditions")
    assert tab.driver.execute_script(FAULTS, size[0]) == []


def test_a_bodys_part_of_the_picture_has_the_colour_beside_its_name(tab, crowded):
    """The head, which is the body that moves, is at the top of the front view."""
    tab.visit(crowded)
    script = """
    const picture = new Image();
    picture.onload = () => {
      const canvas = new OffscreenCanvas(picture.width, picture.height).getContext("2d");
      canvas.drawImage(picture, 0, 0);
      arguments[0]([...canvas.getImageData(0, 0, picture.width, picture.height).data]);
    };
    picture.src = document.querySelector("#moves image").getAttribute("href");
    """
    pixels = np.reshape(tab.driver.execute_async_script(script), (2, -1, 4)).astype(int)
    above, below = np.mean(pixels[..., 0] - pixels[..., 2] > 80, 1)  # orange
    assert above > 0.05 and below == 0
    swatch = "getComputedStyle(document.querySelectorAll('#bodies .key-colour')[1]).backgroundColor"
    assert tab.run(f"return {swatch}") == "rgb(255, 165, 0)"


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")
def test_print_has_every_section_and_the_last_column_of_a_wide_table(tab, crowded, tmp_path):
    tab.visit(crowded)
    (tmp_path / "page.pdf").write_bytes(base64.b64decode(tab.driver.print_page()))
    printed = subprocess.run(["pdftotext", tmp_path / "page.pdf", "-"], capture_output=True, text=True).stdout
    for title in ("What moves", "The states", "The conditions", "The bodies", "One sharp map", "Methods"):
        assert title in printed
    assert "`" not in printed
    assert "Drag to turn" not in printed and printed.count("300\n") >= 10  # the voltage, in each of ten columns
