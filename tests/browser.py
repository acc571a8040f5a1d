"""Drives a headless Chromium through a pipe, with the DevTools protocol. It can reach no host."""

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
from pathlib import Path

PROGRAM = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
PATIENCE = 120  # seconds for one answer, on a machine that is busy
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",  # which root cannot have
    "--no-first-run",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1280,900",
]


class Browser:
    """Its profile and its downloads go into `folder`."""

    def __init__(self, folder):
        self.folder, self.events = Path(folder).absolute(), []
        self._received, self._calls, self._session = b"", 0, None
        # The browser reads commands from descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 0</dev/null 1>&2', "sh", PROGRAM, *FLAGS]
        self._process = subprocess.Popen(
            [*command, f"--user-data-dir={self.folder / 'profile'}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            process_group=0,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._process, contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)

    def call(self, method, **parameters):
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": parameters}
        message |= {"sessionId": self._session} if self._session else {}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        answer = self.wait(lambda each: each.get("id") == self._calls)
        assert "error" not in answer, answer
        return answer["result"]

    def wait(self, wanted):
        """Take the first message that is wanted, whether it has come or is yet to come."""
        while (message := next(filter(wanted, self.events), None)) is None:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "The browser is silent."
            data = self._process.stdout.read(1 << 20)
            assert data, "The browser has ended."
            *whole, self._received = (self._received + data).split(b"\0")
            self.events += map(json.loads, whole)
        self.events.remove(message)
        return message

    def open(self, path):
        if self._session is None:
            self.call(
                "Browser.setDownloadBehavior",
                behavior="allowAndName",
                downloadPath=str(self.folder),
                eventsEnabled=True,
            )
            target = self.call("Target.createTarget", url="about:blank")["targetId"]
            self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
            for domain in ("Page", "Runtime", "Log"):
                self.call(f"{domain}.enable")
            self.call("Page.setLifecycleEventsEnabled", enabled=True)
        loader = self.call("Page.navigate", url=Path(path).absolute().as_uri())["loaderId"]
        self.wait(lambda each: {"name": "load", "loaderId": loader}.items() <= each.get("params", {}).items())

    def value(self, expression):
        answer = self.call(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True, userGesture=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def click(self, selector):
        self.value(f"document.querySelector({json.dumps(selector)}).click()")

    def download(self, selector):
        self.click(selector)
        guid = self.wait(lambda each: each.get("method") == "Browser.downloadWillBegin")["params"]["guid"]
        self.wait(lambda each: {"guid": guid, "state": "completed"}.items() <= each.get("params", {}).items())
        return (self.folder / guid).read_bytes()

    def complaints(self):
        """Errors of scripts, and whatever the page's security policy refused."""
        return [
            each
            for each in self.events
            if each.get("method") in ("Runtime.exceptionThrown", "Log.entryAdded")
        ]
