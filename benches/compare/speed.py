"""Requests for each CPU-second, p99 and memory, of each server in each case."""

import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass

from caches import Kind, Server, Site
from load import CONNECTIONS, fetch, wrk
from processes import Failed, cpu_seconds, file_bytes, resident_bytes
from source import SIZES

KEYS = 2000
SAMPLES = 100
MAX_HEAD_BYTES = 512
# Far more than any server answers in one turn, so that no two turns ask for the same new key.
NEW_KEYS = 1_000_000


@dataclass(frozen=True)
class Case:
    title: str
    kind: Kind
    layer: str


CASES = {
    "hit-1k": Case("Local hit, 1 KiB", "hit", "1k"),
    "hit-20k": Case("Local hit, 20 KiB", "hit", "20k"),
    "hit-200k": Case("Local hit, 200 KiB", "hit", "200k"),
    "hop": Case("Peer hop, 20 KiB", "hop", "20k"),
    "disk": Case("Disk hit, 20 KiB", "disk", "20k"),
    "miss": Case("Miss, 20 KiB", "miss", "20k"),
}


@dataclass
class Turn:
    rate: float
    p99_ms: float
    memory: int


@dataclass
class Result:
    """Medians over the turns."""

    rate: float
    slowest: float
    fastest: float
    p99_ms: float
    memory: float


def take_turn(case: Case, site: Site, server: Server, number: int) -> Turn:
    first, keys = (number * NEW_KEYS, 0) if case.kind == "miss" else (0, KEYS)
    fetches, cpu = site.source.fetches(), cpu_seconds(server.pids)
    load = wrk(server, case.layer, first, keys, seconds=1)
    cpu, fetches = cpu_seconds(server.pids) - cpu, site.source.fetches() - fetches
    memory = resident_bytes(server.pids) + file_bytes(site.memory)

    # wrk could look at each reply only by becoming the bottleneck, so totals and a sample stand in.
    if fetches < load.requests if case.kind == "miss" else fetches > 0:
        raise Failed(f"the source was asked {fetches} times for {load.requests} requests")
    size = SIZES[case.layer]
    if not load.requests * size <= load.bytes_read <= (load.requests + CONNECTIONS) * (size + MAX_HEAD_BYTES):
        raise Failed(f"{load.requests} replies came to {load.bytes_read} bytes")
    start = first + NEW_KEYS - SAMPLES if case.kind == "miss" else number * SAMPLES % KEYS
    outcomes = fetch(server, case.layer, range(start, start + SAMPLES))
    # The least memory that a node with a disk can have still holds a few of the tiles.
    if outcomes[server.outcome] < SAMPLES * (0.8 if server.outcome == "DISK" else 1):
        raise Failed(f"X-Cache should be {server.outcome}, and was {dict(outcomes)}")
    return Turn(load.requests / cpu, load.p99_ms, memory)


def measure(case: Case, servers: dict[str, tuple[Site, Server]], rounds: int) -> dict[str, Result]:
    """The servers take short turns, so that a change in the machine's pace falls on all alike."""

    def for_each(work: Callable[[str, Site, Server], object]) -> None:
        for name, (site, server) in servers.items():
            try:
                work(name, site, server)
            except Failed as failure:
                raise Failed(f"{case.title}, {name}: {failure}") from None

    print(case.title, file=sys.stderr)
    turns: dict[str, list[Turn]] = {name: [] for name in servers}
    for_each(lambda _, __, server: fetch(server, case.layer, range(KEYS)))
    for _ in range(rounds + 1):
        for_each(lambda name, site, server: turns[name].append(take_turn(case, site, server, len(turns[name]) + 1)))
    # The first round only warms up.
    return {name: summary(taken[1:]) for name, taken in turns.items()}


def summary(turns: list[Turn]) -> Result:
    rates = [turn.rate for turn in turns]
    p99_ms, memory = statistics.median(t.p99_ms for t in turns), statistics.median(t.memory for t in turns)
    return Result(statistics.median(rates), min(rates), max(rates), p99_ms, memory)
