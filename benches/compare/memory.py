"""A node's resident memory while ten times its capacity streams through it."""

import statistics
from dataclasses import dataclass
from typing import Any

from caches import Site, serve
from load import CONNECTIONS, metric, wrk
from processes import CORES, Failed, memory_field
from source import MIXED_SIZES, SIZES

MIB = 1 << 20
MEAN_BYTES = {**SIZES, "mixed": statistics.mean(MIXED_SIZES)}


@dataclass
class Footprint:
    layer: str
    tiles: int
    resident: int
    peak: int
    bound: float


def stream(site: Site, mebibytes: int, has_disk: bool, layers: list[str]) -> list[Footprint]:
    """One node takes the layers in turn, so each finds the heap as the one before left it. It has all cores."""
    pool: dict[str, Any] = {"cacheCapacity": f"{mebibytes}Mi"}
    if has_disk:
        pool["disk"] = {"size": f"{4 * mebibytes}Mi"}
    server = serve(site, pool, CORES, "MISS")
    [pid], key, footprints = server.pids, 0, []
    for layer in layers:
        start = site.source.fetches()
        while (site.source.fetches() - start) * MEAN_BYTES[layer] < 10 * mebibytes * MIB:
            key += wrk(server, layer, key, 0, seconds=1).requests + CONNECTIONS
        if metric(server, "tilefleet_memory_used_bytes") < 0.98 * mebibytes * MIB - max(MIXED_SIZES):
            raise Failed("the store is not full")
        resident, peak = (memory_field(pid, "status", name) for name in ["VmRSS", "VmHWM"])
        tiles = int(metric(server, "tilefleet_memory_tiles"))
        footprints.append(Footprint(layer, tiles, resident, peak, (1.15 * mebibytes + 48) * MIB))
    return footprints
