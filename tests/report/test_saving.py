"""The pictures and the movie that the explorer saves."""

import base64

import numpy as np
import pytest
from browser_support import wait_for
from PIL import Image
from support import correlation

pytestmark = pytest.mark.slow


def saved_picture(tab, button):
    picture = Image.open(tab.download(button))
    assert picture.format == "PNG" and picture.width == 2400
    return picture.convert("L")


def likeness(picture, on_screen):
    """Of a saved picture, above its legend, and what was on the screen."""
    height, width, _ = on_screen.shape
    shrunk = picture.resize((width, height), box=(0, 0, picture.width, picture.width * height / width))
    return correlation(np.array(shrunk), on_screen.mean(2))


def test_pictures_are_saved_at_print_size(tab, spin):
    tab.open(spin / "job")
    tab.pointer("surface", (0, 0), (60, 20), pressed=True)
    surface = tab.pixels("#surface")
    cloud = tab.picture("#cloud")
    picture = saved_picture(tab, "save-map")
    assert likeness(picture, surface) > 0.95
    assert np.array(picture)[-100:].min() < 100  # the legend's letters

    assert np.mean(np.array(saved_picture(tab, "save-dots")) < 200) > 0.01
    assert np.array_equal(tab.pixels("#surface"), surface) and tab.picture("#cloud") == cloud

    tab.choose("map-view", "slices")
    first_slice = saved_picture(tab, "save-map").crop((8, 0, 792, 784)).resize((32, 32))
    clear = slice(6, -8)  # of the position and the scale bar
    assert correlation(np.array(first_slice)[clear], tab.pixels("#slices canvas").mean(2)[clear]) > 0.95


PLAYER = """<video id="video" src="{}" muted autoplay></video><script>
window.seen = [];
const pen = document.createElement("canvas").getContext("2d");
video.ontimeupdate = () => {{
  pen.drawImage(video, 0, 0, 24, 24);
  seen.push([...pen.getImageData(0, 0, 24, 24).data]);
}};
</script>"""


def test_the_saved_movie_plays_the_motion(tab, complete, tmp_path):
    tab.open(complete / "job")
    tab.choose("map-view", "bodies")
    before = tab.picture("#surface")
    movie = tab.download("save-movie")
    assert movie.name in ("motion.mp4", "motion.webm")
    assert tab.picture("#surface") == before and tab.text("save-movie") == "Save movie"

    source = f"data:video/{movie.suffix[1:]};base64,{base64.b64encode(movie.read_bytes()).decode()}"
    (tmp_path / "player.html").write_text(PLAYER.format(source))
    tab.visit(tmp_path / "player.html")
    wait_for(lambda: tab["video"].get_property("ended"))
    assert tab["video"].get_property("videoWidth") == 1080
    frames = tab.array("window.seen").reshape(-1, 24, 24, 4)[1:, ..., :3]
    orange = frames[..., 0] - frames[..., 2] > 60
    assert orange.any((1, 2)).all() and orange.any(0).sum() > 1.2 * orange.all(0).sum()
