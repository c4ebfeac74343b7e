"""Sources and visitors that give every panel something to show."""

import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from urllib.request import urlopen

from release import Object

# A vector tile with one layer, whose name is 4,000 bytes long.
TILE = b"\x1a\xa3\x1f\x0a\xa0\x1f" + b"x" * 4000


class Source(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        layer, _, x, _ = self.path.strip("/").split("/")
        status = 200 if layer != "flaky" else [200, 404, 500, 429][int(x) % 4]
        body = TILE if status == 200 else b""
        with suppress(ConnectionError):
            self.send_response(status)
            if status == 429:
                self.send_header("Retry-After", "7")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *arguments: object) -> None:
        pass


@contextmanager
def source(host: str) -> Iterator[str]:
    with ThreadingHTTPServer((host, 0), Source) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{host}:{server.server_port}"
        finally:
            server.shutdown()


def manifest(steady: str, flaky: str) -> Object:
    """Small enough to evict and to scale. The flaky layer has a server of its own, as a pause holds for a server."""

    def layer(name: str, server: str) -> Object:
        return {"name": name, "format": "pbf", "source": {"xyz": {"url": f"{server}/{name}/{{z}}/{{x}}/{{y}}"}}}

    pool = {"cacheCapacity": "512Ki", "serviceProcessingCapacity": 100, "disk": {"size": "16Mi", "emptyDir": True}}
    autoscaling = {"minReplicas": 1, "maxReplicas": 2, "targetUtilization": 10}
    spec = {
        "layers": [
            layer("streets", steady),
            {**layer("weather", steady), "prefetch": {"mode": "NewNeighbors"}},
            layer("flaky", flaky),
        ],
        "sourceLimits": [{"host": steady.removeprefix("http://"), "maxConcurrent": 8}],
        "pools": [{**pool, "name": "fixed", "replicas": 2}, {**pool, "name": "elastic", "autoscaling": autoscaling}],
        "replication": {"window": "1s", "sigma": 2},
    }
    return {
        "apiVersion": "tilefleet.dev/v1alpha1",
        "kind": "TileCacheCluster",
        "metadata": {"name": "maps"},
        "spec": spec,
    }


@contextmanager
def visitors(address: str) -> Iterator[None]:
    """At most 90 requests a second."""
    dice, stop = random.Random(1), threading.Event()

    def visit(pause: float, path: Callable[[int], str]) -> None:
        for step in count():
            if stop.wait(pause):
                return
            with suppress(OSError), urlopen(f"{address}/tiles/{path(step)}.pbf", timeout=5) as reply:
                reply.read()

    habits: list[tuple[float, Callable[[int], str]]] = [
        # A crowd that moves every 8 s, so that copies are made and dropped.
        (0.025, lambda _: f"streets/8/{int(time.monotonic() / 8) % 256}/{dice.randrange(3)}"),
        # A few more tiles than fit.
        (0.025, lambda _: f"streets/12/{dice.randrange(24)}/{dice.randrange(24)}"),
        # A pan, which uses some of its prefetches.
        (0.3, lambda step: f"weather/14/{step}/100"),
        (0.3, lambda step: f"flaky/14/{step}/0"),
    ]
    threads = [threading.Thread(target=visit, args=habit) for habit in habits]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
