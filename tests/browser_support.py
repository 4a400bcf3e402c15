"""Chromium and Firefox, which open local files only, and a page in them that is used as a person would."""

import base64
import io
import os
import shutil
import time

import numpy as np
import pytest
from PIL import Image

DESKTOP = (1280, 1000)
PHONE = (390, 844)
RIGHT_ARROW = "\ue014"
SHIFT = "\ue008"
_PATIENCE = 60  # seconds

_CHROMIUM_FLAGS = (
    "headless",
    "use-angle=swiftshader",
    "enable-unsafe-swiftshader",
    "disable-gpu-compositing",
    "disable-accelerated-2d-canvas",
    "disable-smooth-scrolling",
    "disable-quic",
    "no-first-run",
    "no-proxy-server",
    "disable-background-networking",
    "disable-component-update",
    "disable-sync",
    "host-resolver-rules=MAP * ~NOTFOUND",
)
_FIREFOX_PREFERENCES = {
    "network.dns.disabled": True,
    "network.trr.mode": 5,  # no names are looked up over HTTPS either
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.proxy.type": 0,  # none, or that would look the names up
    "app.normandy.enabled": False,
    "app.shield.optoutstudies.enabled": False,
    "nimbus.rollouts.enabled": False,
    "services.settings.server": "data:,#remote-settings-dummy/v1",  # Mozilla's value for "do not synchronise"
    "browser.backup.enabled": False,
    "browser.region.update.enabled": False,
    "browser.safebrowsing.downloads.enabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.usage.uploadEnabled": False,
    "dom.push.connection.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "toolkit.telemetry.enabled": False,
    "toolkit.telemetry.unified": False,
    "browser.download.folderList": 2,  # the folder that is named
    "browser.download.alwaysOpenPanel": False,
    "devtools.console.stdout.content": True,
    "dom.w3c_touch_events.enabled": 1,
    "general.smoothScroll": False,
    "webgl.force-enabled": True,  # drawn by the processor
}
_FIREFOX_ENVIRONMENT = {
    "MOZ_CRASHREPORTER_DISABLE": "1",
    "MOZ_REMOTE_SETTINGS_DEVTOOLS": "1",  # or `services.settings.server` is ignored
    "MOZ_WEBGL_FORCE_EGL": "1",  # with the next, WebGL needs no display
    "EGL_PLATFORM": "surfaceless",
}


def _program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"{names[0]} is not installed")


def wait_for(condition):
    """The first value of `condition()` that is true."""
    deadline = time.monotonic() + _PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


class Tab:
    """Places are counted in pixels from an element's centre."""

    def __init__(self, driver, folder):
        self.driver = driver
        self.folder = folder
        self.downloads = folder / "downloads"
        self.downloads.mkdir(exist_ok=True)
        self.size = None

    def open(self, job, size=DESKTOP):
        """The job's report, as at a first visit, scrolled to the explorer."""
        self.visit(job / "report.html", size)
        self.run("document.getElementById('explorer').scrollIntoView()")

    def visit(self, file, size=DESKTOP):
        self.driver.get("about:blank")
        if size != self.size:
            self.resize(*size)
            self.size = size
        self.driver.get(file.as_uri())

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    def run(self, script):
        """Once all that is pending has been drawn."""
        self.driver.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(() => arguments[0]()))")
        return self.driver.execute_script(script)

    def text(self, name):
        self.run("")
        return self[name].text

    def picture(self, selector):
        return self.run(f"return document.querySelector('{selector}').toDataURL()")

    def pixels(self, selector):
        """(rows, columns, 3) of a canvas."""
        png = base64.b64decode(self.picture(selector).partition(",")[2])
        return np.array(Image.open(io.BytesIO(png)).convert("RGB"))

    def array(self, expression):
        return np.array(self.run(f"return Array.from({expression})"))

    def choose(self, name, text):
        self[name].find_element("xpath", f"option[. = '{text}']").click()

    def pointer(self, name, *places, pressed=False, key=None, button=0):
        """Move the mouse through these places, with a key held if one is given."""
        from selenium.webdriver import ActionChains

        actions = ActionChains(self.driver, duration=0).move_to_element_with_offset(self[name], *places[0])
        if key:
            actions.key_down(key)
        if pressed:
            actions.w3c_actions.pointer_action.pointer_down(button)
            actions.w3c_actions.key_action.pause()
        for place in places[1:]:
            actions.move_to_element_with_offset(self[name], *place)
        if pressed:
            actions.w3c_actions.pointer_action.pointer_up(button)
            actions.w3c_actions.key_action.pause()
        if key:
            actions.key_up(key)
        actions.perform()

    def slide(self, name, value):
        self.run(f"const slider = document.getElementById('{name}'); slider.value = {value}; slider.oninput()")

    def touch(self, name, *strokes):
        """Put down a finger for each stroke, move them together through their places, and lift them."""
        from selenium.webdriver.common.actions.action_builder import ActionBuilder

        self.driver.execute_script("arguments[0].scrollIntoView({block: 'nearest'})", self[name])
        actions = ActionBuilder(self.driver)
        for number, (start, *rest) in enumerate(strokes):
            finger = actions.add_pointer_input("touch", f"finger {number}")
            finger.create_pointer_move(0, *start, origin=self[name])
            finger.create_pointer_down(button=0)
            for place in rest:
                finger.create_pointer_move(0, *place, origin=self[name])
            finger.create_pointer_up(button=0)
        actions.perform()

    def download(self, button):
        """Press a button, and return the file that it saves."""
        for earlier in self.downloads.iterdir():
            earlier.unlink()
        self[button].click()

        def finished():
            files = list(self.downloads.iterdir())
            whole = len(files) == 1 and files[0].suffix not in (".part", ".crdownload") and files[0].name[0] != "."
            return whole and files[0].stat().st_size and files[0]

        return wait_for(finished)


class Chromium(Tab):
    def __init__(self, folder):
        webdriver = pytest.importorskip("selenium.webdriver")
        options = webdriver.ChromeOptions()
        options.binary_location = _program("chromium")
        for flag in [*_CHROMIUM_FLAGS, f"user-data-dir={folder / 'user'}"] + ["no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(f"--{flag}")
        options.add_experimental_option("prefs", {"download.default_directory": str(folder / "downloads")})
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        super().__init__(webdriver.Chrome(options, webdriver.ChromeService(_program("chromedriver"))), folder)

    def resize(self, width, height):
        phone = (width, height) == PHONE
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": phone}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.driver.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": phone, "maxTouchPoints": 5})

    def errors(self):
        """Those since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]


class Firefox(Tab):
    def __init__(self, folder):
        webdriver = pytest.importorskip("selenium.webdriver")
        options = webdriver.FirefoxOptions()
        options.binary_location = _program("firefox-esr", "firefox")
        options.add_argument("--headless")
        options.enable_bidi = True  # which can make the page as narrow as a phone's
        for name, value in (_FIREFOX_PREFERENCES | {"browser.download.dir": str(folder / "downloads")}).items():
            options.set_preference(name, value)
        self.log = folder / "firefox.log"
        self.lines_read = 0
        environment = os.environ | _FIREFOX_ENVIRONMENT | {"HOME": str(folder)}
        service = webdriver.FirefoxService(_program("geckodriver"), log_output=str(self.log), env=environment)
        super().__init__(webdriver.Firefox(options, service), folder)

    def resize(self, width, height):
        size = {"width": width, "height": height}
        self.driver.browsing_context.set_viewport(context=self.driver.current_window_handle, viewport=size)

    def errors(self):
        """Those of our pages since the last call. The log has the browser's own too."""
        lines = self.log.read_text(errors="replace").splitlines()[self.lines_read :]
        self.lines_read += len(lines)
        return [line for line in lines if line.startswith("JavaScript error: file:")]
