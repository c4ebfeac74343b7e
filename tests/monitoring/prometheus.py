"""A real Prometheus, set up from the chart's PodMonitors in the way that the Prometheus Operator would.

Debian builds Prometheus without Kubernetes discovery. It gets all the lab's pods through HTTP discovery instead,
under the labels that Kubernetes discovery gives them.
"""

import json
import re
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import urlopen

from release import Object, kubectl, until_none

META = "__meta_kubernetes_"


def pod_labels(labels: dict[str, str]) -> dict[str, str]:
    return {META + "pod_label_" + re.sub(r"\W", "_", key): value for key, value in labels.items()}


class Discovery(BaseHTTPRequestHandler):
    """A target for each port of each pod that has an address."""

    def do_GET(self) -> None:
        targets = [
            {
                "targets": [f"{pod['status']['podIP']}:{port['containerPort']}"],
                "labels": {
                    META + "namespace": pod["metadata"]["namespace"],
                    META + "pod_name": pod["metadata"]["name"],
                    META + "pod_container_port_name": port.get("name", ""),
                    **pod_labels(pod["metadata"].get("labels", {})),
                },
            }
            for pod in json.loads(kubectl("get --raw /api/v1/pods"))["items"]
            if "podIP" in pod["status"]
            for container in pod["spec"]["containers"]
            for port in container.get("ports", [])
        ]
        with suppress(ConnectionError):
            self.wfile.write(
                b"HTTP/1.0 200 OK\r\nContent-Type: application/json\r\n\r\n" + json.dumps(targets).encode()
            )


@contextmanager
def discovery() -> Iterator[str]:
    with HTTPServer(("127.0.0.1", 0), Discovery) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def relabelling(rules: list[Object]) -> list[Object]:
    names = {"sourceLabels": "source_labels", "targetLabel": "target_label"}
    return [{names.get(key, key): value for key, value in rule.items()} for rule in rules]


def scrape_config(monitor: Object, discovery_url: str) -> Object:
    spec = monitor["spec"]
    (endpoint,) = spec["podMetricsEndpoints"]
    wanted = {**pod_labels(spec["selector"]["matchLabels"]), META + "pod_container_port_name": endpoint["port"]}
    if not spec["namespaceSelector"].get("any"):
        wanted[META + "namespace"] = "|".join(spec["namespaceSelector"]["matchNames"])
    keep = [{"action": "keep", "source_labels": [name], "regex": value} for name, value in wanted.items()]
    return {
        "job_name": f"podMonitor/{monitor['metadata']['name']}",
        "scrape_interval": endpoint["interval"],
        "http_sd_configs": [{"url": discovery_url, "refresh_interval": "3s"}],
        "relabel_configs": keep + relabelling(endpoint["relabelings"]),
    }


@dataclass
class Prometheus:
    address: str
    started: float

    def get(self, path: str, parameters: dict[str, str | float] | None = None) -> Any:
        try:
            with urlopen(f"http://{self.address}/api/v1/{path}?{urlencode(parameters or {})}", timeout=30) as reply:
                return json.load(reply)["data"]
        except HTTPError as error:
            raise AssertionError(f"{parameters}: {error.read().decode()}") from None

    def history(self, query: str) -> list[Object]:
        """The query's series since the start."""
        span: dict[str, str | float] = {"start": self.started, "end": time.time(), "step": 2}
        series: list[Object] = self.get("query_range", {"query": query, **span})["result"]
        return series

    def unready(self) -> list[str]:
        with suppress(OSError), urlopen(f"http://{self.address}/-/ready", timeout=30):
            return []
        return ["a ready Prometheus"]


@contextmanager
def prometheus(scrape_configs: list[Object], rules: Object) -> Iterator[Prometheus]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    config = {"global": {"evaluation_interval": "2s"}, "rule_files": ["rules.yaml"], "scrape_configs": scrape_configs}
    command = ["prometheus", "--config.file=config.yaml", "--storage.tsdb.path=data", "--log.level=error"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.yaml").write_text(json.dumps(config))
        Path(folder, "rules.yaml").write_text(json.dumps(rules))
        with subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder) as process:
            try:
                server = Prometheus(address, time.time())
                until_none(server.unready, 60)
                yield server
            finally:
                process.kill()
