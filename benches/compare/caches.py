"""Each cache, set up for each kind of measurement."""

import json
import os
import secrets
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from processes import SERVER_CORE, free_port, running
from source import LAYERS, ZOOM, Source, start_nginx

Kind = Literal["hit", "hop", "miss", "disk"]
TOKEN = os.environ["TILEFLEET_TOKEN"] = secrets.token_hex(16)


@dataclass
class Site:
    """Where one cache is set up. All that it starts ends with `stack`."""

    stack: ExitStack
    source: Source
    kind: Kind
    # Empty folders, on a tmpfs and on a disk.
    memory: Path
    disk: Path

    @property
    def mebibytes(self) -> int:
        """Room for all tiles, but for misses so little that each one evicts."""
        return 64 if self.kind == "miss" else 1024


@dataclass
class Server:
    port: int
    pids: list[int]
    # What X-Cache must say. MapProxy has no such header.
    outcome: str | None
    path: str = f"/tiles/{{layer}}/{ZOOM}/%d/%d.png"
    admin_port: int = field(default=0, kw_only=True)


def admin(port: int, path: str, document: Any = None) -> bytes:
    body, method = (None, "GET") if document is None else (json.dumps(document).encode(), "PUT")
    headers = {"Authorization": f"Bearer {TOKEN}"}
    with urllib.request.urlopen(
        urllib.request.Request(f"http://127.0.0.1:{port}{path}", body, headers, method=method)
    ) as reply:
        return bytes(reply.read())


def serve(site: Site, pool: dict[str, Any], cores: list[int], outcome: str) -> Server:
    """One node with its planner. Nothing is tuned."""
    url = f"http://127.0.0.1:{site.source.port}/tiles/LAYER/{{z}}/{{x}}/{{y}}.png"
    layers = [
        {"name": name, "format": "png", "source": {"xyz": {"url": url.replace("LAYER", name)}}} for name in LAYERS
    ]
    manifest = {
        "apiVersion": "tilefleet.dev/v1alpha1",
        "kind": "TileCacheCluster",
        "metadata": {"name": "bench"},
        "spec": {"layers": layers, "pools": [{"name": "holders", **pool}]},
    }
    file, port, admin_port = site.disk / "cluster.json", free_port(), free_port()
    file.write_text(json.dumps(manifest))
    command = [os.environ["TILEFLEET"], "serve", "-f", str(file), *listen(port, admin_port)]
    command += ["--data-dir", str(site.disk)] if "disk" in pool else []
    server = Server(port, [site.stack.enter_context(running(cores, command, port))], outcome, admin_port=admin_port)
    # The tile port answers once the node has its plan.
    urllib.request.urlopen(f"http://127.0.0.1:{port}/layers.json").close()
    return server


def listen(port: int, admin_port: int) -> list[str]:
    return ["--listen", f"127.0.0.1:{port}", "--admin-listen", f"127.0.0.1:{admin_port}"]


def tilefleet(site: Site) -> Server:
    pool: dict[str, Any] = {"cacheCapacity": f"{site.mebibytes}Mi"}
    if site.kind == "hop":
        return tilefleet_tiers(site, pool)
    if site.kind == "disk":
        pool = {"cacheCapacity": "1Mi", "disk": {"size": f"{site.mebibytes}Mi"}}
    return serve(site, pool, SERVER_CORE, site.kind.upper())


def tilefleet_tiers(site: Site, pool: dict[str, Any]) -> Server:
    """An entrance and two holders. They are three processes, as nginx's are, which `serve` would not give."""
    with ExitStack() as brief:
        model = serve(Site(brief, site.source, site.kind, site.memory, site.disk), pool, SERVER_CORE, "")
        plan = json.loads(admin(model.admin_port, "/v1/plan"))
    for layer in plan["settings"]["layers"]:
        layer["pools"] = ["holders"]
    settings = site.disk / "settings.json"
    settings.write_text(json.dumps({"format": plan["format"], **plan["settings"]}))

    pools = {"entrance": "entrances", "first": "holders", "second": "holders"}
    ports = {name: (free_port(), free_port()) for name in pools}
    plan["members"] = [
        {**plan["members"][0], "name": name, "pool": pools[name], "address": f"127.0.0.1:{ports[name][1]}"}
        for name in pools
    ]
    pids = []
    for name, (port, admin_port) in ports.items():
        command = [os.environ["TILEFLEET"], "node", "--name", name, "--pool", pools[name], *listen(port, admin_port)]
        command += ["--capacity", pool["cacheCapacity"], "--settings", str(settings), "--drain-delay", "0s"]
        pids.append(site.stack.enter_context(running(SERVER_CORE, command, admin_port)))
    for _, admin_port in ports.values():
        admin(admin_port, "/v1/plan", plan)
    return Server(ports["entrance"][0], pids, "PEER")


def nginx(site: Site) -> Server:
    def start(name: str, upstream: str, http: str) -> tuple[int, int]:
        port = free_port()
        proxy = f"""
            upstream next {{ {upstream} keepalive 128; keepalive_requests 100000000; }}
            proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_buffer_size 32k; proxy_buffers 8 32k;
            {http}
            server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://next; }} }}
        """
        return port, start_nginx(site.stack, site.disk / name, SERVER_CORE, port, proxy)

    def cache(name: str) -> tuple[int, int]:
        folder = (site.disk if site.kind == "disk" else site.memory) / f"{name}-cache"
        http = f"""
            proxy_cache_path {folder} keys_zone=tiles:16m max_size={site.mebibytes}m inactive=1d use_temp_path=off
                manager_files=10000;
            proxy_cache tiles; proxy_cache_valid 1d; proxy_cache_lock on;
            add_header X-Cache $upstream_cache_status;
        """
        return start(name, f"server 127.0.0.1:{site.source.port};", http)

    tiers = [cache("first")]
    if site.kind == "hop":
        tiers.append(cache("second"))
        servers = "".join(f"server 127.0.0.1:{port};" for port, _ in tiers)
        tiers.append(start("entrance", f"hash $request_uri consistent; {servers}", ""))
    return Server(tiers[-1][0], [pid for _, pid in tiers], "MISS" if site.kind == "miss" else "HIT")


def varnish(site: Site) -> Server:
    def start(name: str, backends: list[int], vcl: str) -> tuple[int, int]:
        port, file = free_port(), site.disk / f"{name}.vcl"
        lines = [f'backend b{at} {{ .host = "127.0.0.1"; .port = "{to}"; }}' for at, to in enumerate(backends)]
        file.write_text("\n".join(["vcl 4.1;", "import directors;", *lines, vcl]))
        storage = f"file,{site.disk}/tiles" if site.kind == "disk" else "malloc"
        command = ["varnishd", "-F", "-j", "none", "-T", "none", "-a", f"127.0.0.1:{port}", "-f", str(file)]
        command += ["-n", str(site.disk / name), "-s", f"{storage},{site.mebibytes}m", "-t", "86400"]
        # One pool for the one core, and as little of the shared log as can be had.
        command += ["-p", "thread_pools=1", "-p", "thread_pool_min=200", "-p", "vsl_space=1m"]
        command += ["-p", f"vsl_mask={','.join(f'-{tag}' for tag in VARNISH_LOG_TAGS.split())}"]
        return port, site.stack.enter_context(running(SERVER_CORE, command, port))

    outcome = """
        sub vcl_deliver { if (obj.hits > 0) { set resp.http.X-Cache = "HIT"; } else { set resp.http.X-Cache = "MISS"; } }
    """
    shard = """
        sub vcl_init { new ring = directors.shard(); ring.add_backend(b0); ring.add_backend(b1); ring.reconfigure(); }
        sub vcl_recv { set req.backend_hint = ring.backend(by=URL); return (pass); }
    """
    tiers = [start("first", [site.source.port], outcome)]
    if site.kind == "hop":
        tiers.append(start("second", [site.source.port], outcome))
        tiers.append(start("entrance", [port for port, _ in tiers], shard))
    return Server(tiers[-1][0], [pid for _, pid in tiers], "MISS" if site.kind == "miss" else "HIT")


VARNISH_LOG_TAGS = """
    ReqStart ReqMethod ReqURL ReqProtocol ReqHeader ReqUnset ReqAcct RespProtocol RespStatus RespReason RespHeader
    RespUnset BereqMethod BereqURL BereqProtocol BereqHeader BereqUnset BereqAcct BerespProtocol BerespStatus
    BerespReason BerespHeader VCL_call VCL_return Timestamp Hit Filters
"""


def mapproxy(site: Site) -> Server | None:
    """Under uWSGI, with files for a cache. It has no way to ask a peer."""
    if site.kind == "hop":
        return None
    grid, url = "GLOBAL_WEBMERCATOR", f"http://127.0.0.1:{site.source.port}/tiles/LAYER/%(z)s/%(x)s/%(y)s.png"
    store = site.disk if site.kind == "disk" else site.memory
    configuration = {
        "services": {"tms": {"origin": "nw"}},
        "layers": [{"name": name, "title": name, "sources": [f"c{name}"]} for name in LAYERS],
        "caches": {f"c{name}": {"grids": [grid], "sources": [f"s{name}"]} for name in LAYERS},
        "sources": {f"s{name}": {"type": "tile", "grid": grid, "url": url.replace("LAYER", name)} for name in LAYERS},
        "globals": {
            "cache": {"base_dir": str(store / "tiles"), "meta_size": [1, 1], "meta_buffer": 0},
            "image": {"paletted": False},
        },
    }
    port, file = free_port(), site.disk / "mapproxy.yaml"
    file.write_text(json.dumps(configuration))
    program = f"from mapproxy.wsgiapp import make_wsgi_app; application = make_wsgi_app({str(file)!r})"
    # A worker of uWSGI keeps one connection at a time, so each reply closes its own.
    command = ["uwsgi_python3", "--http-socket", f"127.0.0.1:{port}", "--add-header", "Connection: close"]
    command += ["--master", "--processes", "2", "--listen", "1024", "--disable-logging", "--die-on-term"]
    pid = site.stack.enter_context(running(SERVER_CORE, [*command, "--eval", program], port))
    return Server(port, [pid], None, f"/tiles/{{layer}}/EPSG3857/{ZOOM}/%d/%d.png")


SERVERS: dict[str, Callable[[Site], Server | None]] = {
    "Tilefleet": tilefleet,
    "nginx": nginx,
    "Varnish": varnish,
    "MapProxy": mapproxy,
}
