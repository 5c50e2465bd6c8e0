"""A dashboard's process, and headless Chromium to look at it."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from http.client import HTTPConnection

from anyk.deploy.provision.ports import free_addresses
from support import require
from support.live import fetch, running, wait_for

# Chromium looks up no name, so it can reach nothing but the test's own servers.
_ONLY_LOOPBACK = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"


def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    require(program, "Chromium")
    return program


@contextmanager
def browser_page(**context):
    """On leaving, it fails if a script failed, or the page broke its own security policy."""
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium(), args=[_ONLY_LOOPBACK])
        page, errors = browser.new_page(viewport={"width": 1400, "height": 1000}, **context), []
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("console", lambda line: "Security Policy" in line.text and errors.append(line.text))
        yield page
        browser.close()
    assert errors == []


class Dashboard:
    def __init__(self, address):
        self.address, self.url = address, f"http://{address}/"

    def request(self, method, name, body=None, **headers):
        """The status and the answer. Underscores in the headers' names stand for hyphens."""
        headers = {"Content_Type": "application/json", **headers}
        connection = HTTPConnection(self.address)
        try:
            connection.request(
                method,
                f"/api/{name}",
                body if body is None or isinstance(body, bytes) else json.dumps(body),
                {name.replace("_", "-"): value for name, value in headers.items()},
            )
            response = connection.getresponse()
            return response.status, json.load(response)
        finally:
            connection.close()

    def get(self, name):
        status, answer = self.request("GET", name)
        assert status == 200, answer
        return answer

    def post(self, name, **fields):
        status, answer = self.request("POST", name, fields)
        assert status == 200, answer
        return answer

    def drill(self):
        self.post("drill")
        wait_for(lambda: self.get("recovery")["drill"]["state"] != "running", every_s=0.1)
        return self.get("recovery")


@contextmanager
def dashboard_of(mesh, *flags):
    (address,) = free_addresses(1, [each.address for each in mesh.members.values()])
    words = "dashboard", mesh.path, "--no-browser", "--listen", address, *flags
    with running(*words, stderr=subprocess.PIPE) as process:
        wait_for(lambda: fetch(address, "/")[0] or process.poll() is not None)
        assert process.poll() is None, process.stderr.read().decode()
        yield Dashboard(address)
        process.terminate()
        log = process.communicate()[1].decode()
        assert (process.returncode, "Traceback" in log) == (0, False), log
