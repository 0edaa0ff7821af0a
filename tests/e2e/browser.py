"""Just enough WebDriver to watch a page in a real Chromium."""

import base64
import json
import shutil
import subprocess
from contextlib import closing, contextmanager
from http.client import HTTPConnection

from bard.lab.ports import reserve_ports
from bard.lab.processes import wait_until

PATIENCE_S = 120
ENTER, ESCAPE, BACKSPACE, END, DOWN = "\ue007\ue00c\ue003\ue010\ue015"
_FLAGS = [
    "--headless",
    "--no-sandbox",  # which root cannot have
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--hide-scrollbars",
]


class Browser:
    def __init__(self, address):
        self._address, self._session = address, ""

    def call(self, path, body=None, method="POST"):
        with closing(HTTPConnection(*self._address, timeout=PATIENCE_S)) as connection:
            payload = None if body is None else json.dumps(body)
            connection.request(method, self._session + path, payload)
            response = connection.getresponse()
            value = json.load(response)["value"]
        assert response.status == 200, value
        return value

    def is_ready(self):
        try:
            return self.call("/status", method="GET")["ready"]
        except ConnectionError:
            return False

    def begin(self):
        options = {
            "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": _FLAGS},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        }
        session = self.call("/session", {"capabilities": {"alwaysMatch": options}})
        self._session = f"/session/{session['sessionId']}"

    def visit(self, url):
        self.call("/url", {"url": url})

    def run(self, script, *arguments):
        return self.call("/execute/sync", {"script": script, "args": arguments})

    def text(self, selector, kind="innerText"):
        script = "return document.querySelector(arguments[0])?.[arguments[1]] ?? ''"
        return self.run(script, selector, kind)

    def wait_for(self, selector, words):
        assert wait_until(lambda: words in self.text(selector), PATIENCE_S), self.text("body")

    def press(self, keys):
        strokes = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", {"actions": [{"type": "key", "id": "keys", "actions": strokes}]})

    def click(self, selector):
        found = "return !!document.querySelector(arguments[0])"
        assert wait_until(lambda: self.run(found, selector), PATIENCE_S), self.text("body")
        self.run("document.querySelector(arguments[0]).click()", selector)

    def save_downloads_in(self, folder):
        self._devtools("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))

    def errors(self):
        return [entry["message"] for entry in self.call("/se/log", {"type": "browser"})]

    def _devtools(self, command, **parameters):
        return self.call("/goog/cdp/execute", {"cmd": command, "params": parameters})

    def pose(self, width, height, scheme="light"):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self._devtools("Emulation.setDeviceMetricsOverride", **size)
        features = [
            {"name": "prefers-color-scheme", "value": scheme},
            {"name": "prefers-reduced-motion", "value": "reduce"},
        ]
        self._devtools("Emulation.setEmulatedMedia", features=features)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("/screenshot", method="GET")))


@contextmanager
def open_browser():
    with reserve_ports(1) as (address,):
        command = ["chromedriver", f"--port={address.port}", "--silent"]
        with subprocess.Popen(command) as driver:
            try:
                browser = Browser(address)
                assert wait_until(browser.is_ready, PATIENCE_S), "chromedriver did not start."
                browser.begin()
                try:
                    yield browser
                finally:
                    browser.call("", method="DELETE")
            finally:
                driver.terminate()
