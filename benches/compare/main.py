"""Measures Tilefleet beside nginx, Varnish and MapProxy, or checks a node's bound on memory."""

import argparse
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import memory
import report
import speed
from caches import SERVERS, Kind, Site
from processes import CORES, Failed
from source import LAYERS, Source


def folder(stack: ExitStack, parent: str) -> Path:
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tilefleet-", dir=parent)))
    # When root starts nginx, its workers run as another user.
    path.chmod(0o755)
    return path


def new_site(stack: ExitStack, source: Source, kind: Kind) -> Site:
    return Site(stack, source, kind, folder(stack, "/dev/shm"), folder(stack, "/var/tmp"))


def compare(source: Source, arguments: argparse.Namespace) -> None:
    results: report.Results = {}
    for case in (speed.CASES[name] for name in arguments.cases):
        with ExitStack() as stack:
            sites = {name: new_site(stack, source, case.kind) for name in arguments.servers}
            servers = {name: (site, server) for name, site in sites.items() if (server := SERVERS[name](site))}
            results[case.title] = speed.measure(case, servers, arguments.rounds)
    print(report.speed_table(results))
    if arguments.chart:
        arguments.chart.write_text(report.chart(results))


def check_memory(source: Source, arguments: argparse.Namespace) -> None:
    with ExitStack() as stack:
        footprints = memory.stream(new_site(stack, source, "miss"), arguments.mib, arguments.disk, arguments.sizes)
    print(report.memory_table(footprints))
    if any(footprint.peak > footprint.bound for footprint in footprints):
        raise Failed("the node passed its bound")


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="benches/compare/run", description=__doc__)
    commands = parser.add_subparsers()
    parser.set_defaults(run=compare)
    parser.add_argument("--cases", nargs="+", choices=speed.CASES, default=list(speed.CASES))
    parser.add_argument("--servers", nargs="+", choices=SERVERS, default=list(SERVERS))
    parser.add_argument("--rounds", type=positive, default=9, help="turns of one second for each server (default: 9)")
    parser.add_argument("--chart", type=Path, metavar="SVG", help="where to write a chart")
    command = commands.add_parser("memory", help=memory.__doc__)
    command.set_defaults(run=check_memory)
    command.add_argument("--mib", type=positive, default=16, help="the node's cacheCapacity (default: 16)")
    command.add_argument("--disk", action="store_true", help="give it a disk of four times that")
    command.add_argument("--sizes", nargs="+", choices=LAYERS, default=["mixed", "200", "mixed"], help="in turn")
    return parser.parse_args()


def main() -> None:
    arguments = parse()
    # So that the servers and their files go too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if len(CORES) < 2:
            raise Failed("it takes two cores, one for the server and one for the load")
        with ExitStack() as stack:
            arguments.run(Source(stack, folder(stack, "/dev/shm")), arguments)
    except Failed as failure:
        sys.exit(f"error: {failure}")


if __name__ == "__main__":
    main()
