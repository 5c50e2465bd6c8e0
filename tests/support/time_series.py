"""Private InfluxDB and VictoriaMetrics servers on loopback, read with their own query languages."""

import base64
import json
import shutil
import subprocess
from http.client import HTTPConnection
from urllib.parse import urlencode

from anyk.deploy.provision.ports import free_addresses
from support import require
from support.live import fetch, wait_for

PASSWORD = "s3cret/p@ss word"


class _Server:
    def __init__(self, folder, command):
        require(shutil.which(command[0]), "influxdb and victoria-metrics")
        self.url, self.folder, self._command = f"http://{self.address}", folder, command
        self.start()

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log)
        wait_for(lambda: self._process.poll() is not None or fetch(self.address, "/ping")[0])
        assert self._process.poll() is None, (self.folder / "log").read_text()

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def kill(self):
        self._process.kill()
        self._process.wait()

    def post(self, path, body=b"", **query):
        login = base64.b64encode(f"admin:{PASSWORD}".encode()).decode()
        connection = HTTPConnection(self.address)
        try:
            headers = {"Authorization": f"Basic {login}"}
            connection.request("POST", f"{path}?{urlencode(query)}", body, headers)
            response = connection.getresponse()
            text = response.read().decode()
        finally:
            connection.close()
        assert response.status < 300, text
        return text


class InfluxDB(_Server):
    def __init__(self, folder, *, has_password=False, body_bytes=25_000_000):
        self.address, backups = free_addresses(2)
        (folder / "influxdb.conf").write_text(f"""
            reporting-enabled = false
            reporting-disabled = true
            bind-address = "{backups}"
            [meta]
            dir = "{folder}/meta"
            [data]
            dir = "{folder}/data"
            wal-dir = "{folder}/wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "{self.address}"
            auth-enabled = {json.dumps(has_password)}
            max-body-size = {body_bytes}
        """)
        super().__init__(folder, ["influxd", "-config", folder / "influxdb.conf"])
        if has_password:
            self.query(f"CREATE USER admin WITH PASSWORD '{PASSWORD}' WITH ALL PRIVILEGES")

    def query(self, influxql):
        """Rows, without their empty cells."""
        (result,) = json.loads(self.post("/query", db="anyk", epoch="ns", q=influxql))["results"]
        return [
            {name: x for name, x in zip(series["columns"], row, strict=True) if x is not None}
            for series in result.get("series", [])
            for row in series["values"]
        ]

    def values(self):
        return sorted(row["value"] for row in self.query("SELECT value FROM reading"))


class VictoriaMetrics(_Server):
    def __init__(self, folder, *flags):
        (self.address,) = free_addresses(1)
        places = f"-httpListenAddr={self.address}", f"-storageDataPath={folder}/data"
        super().__init__(folder, ["victoria-metrics", *places, "-search.latencyOffset=1ms", *flags])

    def query(self, metricsql):
        self.post("/internal/force_flush")
        return json.loads(self.post("/api/v1/query", query=metricsql, nocache=1))["data"]["result"]

    def values(self):
        found = self.query("reading_value[1d]")
        return sorted(float(value) for series in found for _, value in series["values"])
