"""A real MapServer with generated data, and the program in front of it."""

import json
import os
import random
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

SWEREF_EXTENT = (-1200000, 4305696, 2994304, 8500000)


def fields() -> Iterator[object]:
    """A triangle of its own shape and colour in each square degree of Scandinavia, so no two places look alike."""
    dice = random.Random(1)
    for west in range(5, 30):
        for south in range(54, 70):
            corners = [(dice.uniform(0, 0.3), 0.1), (0.9, dice.uniform(0, 0.3)), (dice.uniform(0.3, 0.7), 0.95)]
            ring = [(west + x, south + y) for x, y in [*corners, corners[0]]]
            yield {
                "type": "Feature",
                "properties": {"name": f"field-{west}-{south}", "colour": f"#{dice.getrandbits(24):06x}"},
                "geometry": {"type": "Polygon", "coordinates": [ring]},
            }


@contextmanager
def mapserver(folder: Path, queries: list[str]) -> Iterator[str]:
    """Gives its address, and notes each request's query."""
    shutil.copy(Path(__file__).with_name("world.map"), folder)
    (folder / "fields.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": list(fields())}))
    (folder / "mapserver.conf").write_text(f'CONFIG MAPS world "{folder}/world.map" END END')

    class Cgi(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            query = urlsplit(self.path).query
            queries.append(query)
            variables = {
                "MAPSERVER_CONFIG_FILE": str(folder / "mapserver.conf"),
                "REQUEST_METHOD": "GET",
                "QUERY_STRING": query,
            }
            output = subprocess.check_output(["mapserv"], env={**os.environ, **variables}, timeout=60)
            self.wfile.write(b"HTTP/1.0 200 OK\r\n" + output)

    with ThreadingHTTPServer(("127.0.0.1", 0), Cgi) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/?map=world"
        server.shutdown()


@contextmanager
def tilefleet(source: str) -> Iterator[str]:
    """Three nodes. Gives the address of the first."""
    wms = {"url": source, "layers": ["fields"], "transparent": False}
    everywhere = {"format": "png", "grids": ["WebMercatorQuad", "WorldCRS84Quad", "sweref"], "source": {"wms": wms}}
    layers = [
        {**everywhere, "name": "fields", "attribution": "© <Us> & \x01them"},
        {
            **everywhere,
            "name": "north:limited",
            "source": {"wms": {**wms, "version": "1.1.1"}},
            "bounds": [8, 55, 28, 69],
            "minZoom": 4,
            "maxZoom": 9,
            "dimensions": [{"name": "season", "default": "summer", "values": ["summer", "winter"]}],
        },
        {
            "name": "tiled",
            "format": "png",
            "source": {"xyz": {"url": source + "&mode=tile&tilemode=gmap&layers=fields&tile={x}+{y}+{z}"}},
        },
    ]
    spec = {
        "layers": layers,
        "grids": [{"name": "sweref", "crs": "EPSG:3006", "extent": SWEREF_EXTENT}],
        "pools": [{"name": "all", "cacheCapacity": "32Mi", "replicas": 3}],
    }
    manifest = {"apiVersion": "tilefleet.dev/v1alpha1", "kind": "TileCacheCluster", "metadata": {"name": "gis"}}
    command = [os.environ["TILEFLEET"], "serve", "-f", "-", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]
    variables = {**os.environ, "RUST_LOG": "warn"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=variables) as program:
        try:
            assert program.stdin and program.stdout
            with program.stdin:
                json.dump({**manifest, "spec": spec}, program.stdin)
            yield next(word for line in program.stdout for word in line.split() if word.startswith("http://"))
        finally:
            program.kill()
