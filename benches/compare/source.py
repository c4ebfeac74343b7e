"""The source behind every cache: an nginx that has a PNG of the layer's size at any coordinates."""

import random
import struct
import urllib.request
import zlib
from contextlib import ExitStack
from pathlib import Path

from processes import LOAD_CORE, free_port, running

# A layer is named for the bytes of its tiles.
SIZES = {"200": 200, "1k": 1 << 10, "20k": 20 << 10, "200k": 200 << 10}
# The layer `mixed` picks one of these by the last two digits of x. They rise evenly in ratio from 200 B to 200 KiB.
MIXED_SIZES = [round(200 * 1024 ** (step / 99)) for step in range(100)]
LAYERS = [*SIZES, "mixed"]
ZOOM = 14


def png(size: int) -> bytes:
    """A blank 256 by 256 image, filled up with noise in a private chunk."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    start = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", struct.pack(">IIBBBBB", 256, 256, 1, 0, 0, 0, 0))
    end = chunk(b"IDAT", zlib.compress(bytes(33 * 256))) + chunk(b"IEND", b"")
    return start + chunk(b"paDd", random.Random(size).randbytes(size - len(start) - len(end) - 12)) + end


def start_nginx(stack: ExitStack, folder: Path, cores: list[int], port: int, http: str) -> int:
    """One worker, with what the usual advice on tuning sets."""
    folder.mkdir()
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    (folder / "nginx.conf").write_text(f"""
        daemon off; pid nginx.pid; worker_processes 1; worker_rlimit_nofile 16384; pcre_jit on;
        events {{ worker_connections 4096; }}
        http {{
            access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
            open_file_cache max=10000 inactive=1h; open_file_cache_valid 1h;
            {temporary}
            {http}
        }}
    """)
    return stack.enter_context(running(cores, ["nginx", "-e", "stderr", "-p", str(folder), "-c", "nginx.conf"], port))


class Source:
    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self.port = free_port()
        self.looks = 0
        files = folder / "tiles"
        files.mkdir()
        for name, size in SIZES.items():
            (files / name).write_bytes(png(size))
        for step, size in enumerate(MIXED_SIZES):
            (files / f"mixed{step:02}").write_bytes(png(size))
        server = rf"""
            server {{
                listen 127.0.0.1:{self.port}; root {files}; default_type image/png;
                rewrite "^/tiles/mixed/\d+/(\d)/" /mixed0$1 last;
                rewrite "^/tiles/mixed/\d+/\d*(\d\d)/" /mixed$1 last;
                rewrite "^/tiles/(\w+)/" /$1 last;
                location = /status {{ stub_status; }}
            }}
        """
        start_nginx(stack, folder / "source", LOAD_CORE, self.port, server)

    def fetches(self) -> int:
        """The requests for tiles so far."""
        self.looks += 1
        with urllib.request.urlopen(f"http://127.0.0.1:{self.port}/status") as reply:
            return int(reply.read().splitlines()[2].split()[2]) - self.looks
