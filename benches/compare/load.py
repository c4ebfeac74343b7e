"""Asks a server for tiles."""

import subprocess
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from caches import Server, admin
from processes import LOAD_CORE, Failed, pinned
from source import SIZES, png

CONNECTIONS = 64
# As load.lua lays keys out.
COLUMNS = 4096


@dataclass
class Load:
    requests: int
    bytes_read: int
    p99_ms: float


def wrk(server: Server, layer: str, first: int, keys: int, seconds: int) -> Load:
    """With no `keys`, each request is for a new one after `first`."""
    command = ["wrk", "--threads", "1", "--connections", str(CONNECTIONS), "--duration", str(seconds)]
    command += ["--timeout", "30", "--script", str(Path(__file__).with_name("load.lua"))]
    command += [f"http://127.0.0.1:{server.port}", "--", server.path.format(layer=layer), str(first), str(keys)]
    output = subprocess.run(pinned(LOAD_CORE, command), check=True, capture_output=True, text=True).stdout
    requests, bytes_read, failed, p99 = map(int, output.splitlines()[-1].split())
    if failed or not requests:
        raise Failed(f"{failed} of {requests} requests failed:\n{output}")
    return Load(requests, bytes_read, p99 / 1000)


def fetch(server: Server, layer: str, keys: Iterable[int]) -> Counter[str | None]:
    """Checks the bytes of each tile, and counts what X-Cache said."""
    outcomes: Counter[str | None] = Counter()
    expected = png(SIZES[layer])
    with closing(HTTPConnection("127.0.0.1", server.port, timeout=60)) as connection:
        for key in keys:
            connection.request(
                "GET", server.path.format(layer=layer) % (key % COLUMNS, key // COLUMNS), headers={"Host": "tiles"}
            )
            reply = connection.getresponse()
            body = reply.read()
            if (reply.status, body) != (200, expected):
                raise Failed(f"a reply has status {reply.status} and {len(body)} bytes: {body[:200]!r}")
            outcomes[reply.getheader("X-Cache")] += 1
    return outcomes


def metric(server: Server, name: str) -> float:
    lines = admin(server.admin_port, "/metrics").decode().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"{name} "))
