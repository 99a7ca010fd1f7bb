"""The player in headless Chromium, driven through its debugging pipe."""

import json
import os
import select
import shutil
import subprocess

import pytest
from report.synthetic import box_mesh, holed_mesh, write_result

from vegfire import write_report

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no chromium on PATH")


class Tab:
    def __init__(self, process):
        self.process, self.events, self.pending, self.session = process, [], b"", {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.pending:
            assert select.select([self.process.stdout], [], [], 60)[0], "Chromium does not answer"
            piece = self.process.stdout.read(1 << 20)
            assert piece, "Chromium has ended"
            self.pending += piece
        message, _, self.pending = self.pending.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.process.stdin.write(
            json.dumps({"id": 1, "method": method, "params": params, **self.session}).encode() + b"\0"
        )
        while "id" not in (message := self.receive()):
            pass
        return message["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def open(self, file):
        self.events.clear()
        self.call("Page.navigate", url=file.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer
        return answer["result"].get("value")

    def press(self, element, key, code, text=""):
        self.value(f"document.getElementById('{element}').focus()")
        self.call("Input.dispatchKeyEvent", type="keyDown", key=key, windowsVirtualKeyCode=code, text=text)
        self.call("Input.dispatchKeyEvent", type="keyUp", key=key, windowsVirtualKeyCode=code)


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    flags = [*FLAGS.split(), "--disable-component-update", f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += ["--remote-debugging-pipe"] + ["--no-sandbox"] * (os.geteuid() == 0)
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", CHROMIUM, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()


@pytest.mark.parametrize("mesh", [box_mesh(), holed_mesh(3)], ids=["1D", "2D"])
def test_the_player_follows_the_keyboard_on_a_phone(tab, tmp_path, mesh):
    roles = {"states": ["a"], "costates": ["lambda"], "controls": []}
    tab.call("Emulation.setDeviceMetricsOverride", width=375, height=700, deviceScaleFactor=1, mobile=False)
    tab.open(write_report(write_result(tmp_path, mesh, roles, states=())))
    now, picture = "document.getElementById('now').textContent", "document.querySelector('canvas').toDataURL()"
    start = tab.value(picture)
    assert tab.value(now) == "t = 0"
    tab.press("time", "End", 35)
    assert tab.value(now) == "t = 2000"
    assert tab.value(picture) != start
    tab.press("play", "Enter", 13, "\r")
    tab.value("new Promise(done => setTimeout(done, 400))")
    tab.press("play", "Enter", 13, "\r")
    assert 0 < float(tab.value(now)[4:]) < 2000
    assert tab.value("document.documentElement.scrollWidth") <= 375
    assert tab.seen("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded") == []
    fetched = [event["request"]["url"] for event in tab.seen("Network.requestWillBeSent")]
    assert [url for url in fetched if not url.startswith("data:")] == [(tmp_path / "report.html").as_uri()]
